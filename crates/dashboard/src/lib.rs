//! The web dashboard. It owns the pages and their assets, and touches nothing but the public gRPC
//! API, which it calls in process with the visitor's key. It therefore shows and does exactly what
//! that key may, keeps no state, and works on any node of a cluster.
//!
//! A request passes `guard` (cross-site check, security headers), `page::frame` (the layout) and
//! `session` (who is calling) on its way to a handler in `pages`, which builds its markup from the
//! parts in `view`.

mod api;
mod assets;
mod choice;
mod guard;
mod page;
mod pages;
mod paging;
mod params;
mod session;
mod stats;
mod view;

use axum::{Router, extract::DefaultBodyLimit, middleware};
use tonic::service::Routes;

/// Forms hold a key or a few filters, never a payload.
const MAX_FORM_BYTES: usize = 16 * 1024;

/// How the dashboard is served.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Whether the listener speaks TLS, so that the sign-in cookie can be marked `Secure`.
    pub tls: bool,
}

#[derive(Clone)]
struct Server {
    api: Routes,
    options: Options,
}

/// The dashboard's routes. `api` holds the server's gRPC services, authentication included.
pub fn router(api: Routes, options: Options) -> Router {
    let server = Server { api: api.prepare(), options };
    pages::routes()
        .layer(middleware::from_fn_with_state(server.clone(), session::require))
        .merge(pages::sign_in::routes().with_state(server))
        .merge(assets::routes())
        .layer(DefaultBodyLimit::max(MAX_FORM_BYTES))
        .layer(middleware::from_fn(guard::refuse_cross_site))
        .layer(middleware::from_fn(page::frame))
        .layer(middleware::map_response(guard::add_headers))
}
