//! What every request is served with.

use tonic::service::Routes;

/// How the pages are served.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Whether the listener speaks TLS, so that cookies can be marked `Secure`.
    pub tls: bool,
}

#[derive(Clone)]
pub struct Server {
    pub api: Routes,
    pub options: Options,
}
