//! Webhooks that other services send to a source.

use axum::Router;

use crate::Api;

impl Api {
    /// The routes under `/in/`.
    pub fn inbound(&self) -> Router {
        Router::new()
    }
}
