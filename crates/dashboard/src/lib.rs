//! The web dashboard. It owns the pages and their assets, and touches nothing but the public gRPC
//! API, which it calls in process with the visitor's key.

/// How the dashboard is served.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Whether the listener speaks TLS, so that the sign-in cookie can be marked `Secure`.
    pub tls: bool,
}

/// The dashboard's routes. `api` holds the server's gRPC services, authentication included.
pub fn router(_api: tonic::service::Routes, _options: Options) -> axum::Router {
    axum::Router::new()
}
