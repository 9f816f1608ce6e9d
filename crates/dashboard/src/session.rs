//! Who is visiting. The cookie holds the API key itself and every request checks it again, so a
//! revoked key is signed out at once and no node keeps a session.

use axum::{
    extract::{FromRequestParts, Request, State},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};
use hookwright_api::v1::{Caller, api_key::Role};
use http::{HeaderMap, Method, StatusCode, header, request::Parts};
use tonic::Code;

use crate::{
    Options, Server,
    api::{Api, Key},
    guard,
    page::Problem,
    view::link,
};

#[derive(Clone)]
pub struct Session {
    pub api: Api,
    caller: Caller,
}

impl Session {
    /// Whether to offer actions. The API enforces the role either way.
    pub fn can_act(&self) -> bool {
        matches!(self.caller.role(), Role::Admin | Role::Operator)
    }
}

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        parts.extensions.remove().ok_or(StatusCode::UNAUTHORIZED)
    }
}

/// Gives the handler a [`Session`], or sends the visitor to sign in.
pub async fn require(
    State(server): State<Server>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let api = Api::new(&server.api, Cookie::new(server.options).read(request.headers()));
    let caller = match api.caller().await {
        Ok(caller) => caller,
        Err(status) if status.code() == Code::Unauthenticated => {
            let page = request.uri().path_and_query().map_or("/", |target| target.as_str());
            let back = if request.method() == Method::GET && page != "/" { page } else { "" };
            return Ok(Redirect::to(&link::to("/sign-in", [("next", back)])).into_response());
        }
        Err(status) => return Err(status.into()),
    };
    if caller.api_key_id.is_empty() {
        guard::require_loopback_host(request.uri(), request.headers())?;
    }
    request.extensions_mut().insert(Session { api, caller: caller.clone() });
    let mut response = next.run(request).await;
    response.extensions_mut().insert(caller);
    Ok(response)
}

/// The sign-in cookie. It lasts until the browser closes.
pub struct Cookie {
    name: &'static str,
    secure: bool,
}

impl Cookie {
    pub fn new(options: Options) -> Self {
        // Browsers let neither a sibling domain nor plain HTTP set a `__Host-` cookie.
        let name = if options.tls { "__Host-hookwright_key" } else { "hookwright_key" };
        Self { name, secure: options.tls }
    }

    /// Also marks it `Secure` when the browser reaches us over HTTPS through a proxy.
    pub fn for_request(mut self, headers: &HeaderMap) -> Self {
        let origin = headers.get(header::ORIGIN);
        self.secure |= origin.is_some_and(|origin| origin.as_bytes().starts_with(b"https://"));
        self
    }

    fn read(&self, headers: &HeaderMap) -> Option<Key> {
        // Bytes, because another program's cookie in the same header need not be ASCII.
        headers
            .get_all(header::COOKIE)
            .iter()
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
            .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='))
            .find(|(name, _)| *name == self.name)
            .and_then(|(_, value)| Key::parse(value))
    }

    pub fn set(&self, key: &Key) -> [(header::HeaderName, String); 1] {
        self.header(key.expose(), "")
    }

    pub fn clear(&self) -> [(header::HeaderName, String); 1] {
        self.header("", "; Max-Age=0")
    }

    fn header(&self, value: &str, age: &str) -> [(header::HeaderName, String); 1] {
        let Self { name, secure } = self;
        let secure = if *secure { "; Secure" } else { "" };
        let line = format!("{name}={value}; Path=/; HttpOnly; SameSite=Lax{secure}{age}");
        [(header::SET_COOKIE, line)]
    }
}
