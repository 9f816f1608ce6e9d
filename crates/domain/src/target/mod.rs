//! Where a request goes and the headers that it adds. Both can hold credentials, so neither prints
//! them, and reads show [`MASK`] in their place.

pub mod broker;
mod credentials;
mod echo;
mod headers;
mod scheme;
mod url;
#[cfg(test)]
mod url_tests;

pub use self::credentials::{Credential, OAuth2, Tls};
pub use self::echo::Echoes;
pub use self::headers::{Headers, check_event_headers};
pub(crate) use self::headers::{event_header_name, signature_header_name};
pub use self::scheme::Protocol;
pub use self::url::TargetUrl;

/// Stands for a hidden value in reads. An update that sends it back keeps that value.
pub const MASK: &str = "***";
