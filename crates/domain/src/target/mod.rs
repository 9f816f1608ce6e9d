//! Where a request goes and the headers that it adds. Both can hold credentials, so neither prints
//! them, and reads show [`MASK`] in their place.

mod echo;
mod headers;
mod url;

pub use self::echo::Echoes;
pub use self::headers::Headers;
pub use self::url::TargetUrl;

/// Stands for a hidden value in reads. An update that sends it back keeps that value.
pub const MASK: &str = "***";
