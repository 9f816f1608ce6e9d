//! The files embedded in the binary.

use axum::{Router, response::IntoResponse, routing::get};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use crate::params::Params;

pub struct Asset {
    path: &'static str,
    content_type: &'static str,
    text: &'static str,
    version: u64,
}

pub static STYLE: Asset = Asset::new(
    "/assets/dashboard.css",
    "text/css; charset=utf-8",
    include_str!("../assets/dashboard.css"),
);
pub static SCRIPT: Asset = Asset::new(
    "/assets/dashboard.js",
    "text/javascript; charset=utf-8",
    include_str!("../assets/dashboard.js"),
);
pub static ICON: Asset =
    Asset::new("/assets/icon.svg", "image/svg+xml", include_str!("../assets/icon.svg"));

impl Asset {
    const fn new(path: &'static str, content_type: &'static str, text: &'static str) -> Self {
        // FNV-1a.
        let mut version: u64 = 0xcbf2_9ce4_8422_2325;
        let mut bytes = text.as_bytes();
        while let [byte, rest @ ..] = bytes {
            version = (version ^ *byte as u64).wrapping_mul(0x0100_0000_01b3);
            bytes = rest;
        }
        Self { path, content_type, text, version }
    }

    pub fn url(&self) -> String {
        format!("{}?v={}", self.path, self.version)
    }

    fn serve(&self, params: &Params) -> impl IntoResponse + use<> {
        // During a rolling upgrade an old node can be asked for a new node's version. Its answer
        // must not be cached under that address.
        let current = params.get("v").parse() == Ok(self.version);
        let cache = if current { "max-age=31536000, immutable" } else { "no-store" };
        ([(CONTENT_TYPE, self.content_type), (CACHE_CONTROL, cache)], self.text)
    }
}

pub fn routes() -> Router {
    [&STYLE, &SCRIPT, &ICON].into_iter().fold(Router::new(), |router, asset| {
        router.route(asset.path, get(move |params: Params| async move { asset.serve(&params) }))
    })
}
