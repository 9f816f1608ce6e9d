//! Every outbound request: webhooks, and calls to chain nodes.
//!
//! One call is one request. Nothing is redirected or retried here, and no address is dialled that
//! the [`NetworkPolicy`] denies.
//!
//! With a proxy it is the proxy that dials. The target's name is then resolved here first, and the
//! request goes only if all its addresses are allowed. A name may resolve differently for the proxy
//! a moment later, so the proxy needs its own rules. Its own address is trusted.

mod connect;
mod dns;
mod failure;
mod response;
mod scrub;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hookwright_domain::Invalid;
use hookwright_domain::network::NetworkPolicy;
use hookwright_domain::outcome::{Cause, Failure, Outcome};
use hookwright_domain::target::TargetUrl;
use http::header::{
    self, ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION,
};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::Instant;
use url::Host;

use self::connect::Connector;
use self::dns::{Guard, Lookup, Names};
pub use self::dns::{Resolver, SystemResolver};
use self::scrub::Scrubber;
pub use self::tls::provider as crypto_provider;

const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("Hookwright/", env!("CARGO_PKG_VERSION")));
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub struct ClientOptions {
    pub network: NetworkPolicy,
    /// Certificates to trust beside the system's.
    pub extra_roots_pem: Option<Vec<u8>>,
    pub proxy: Option<TargetUrl>,
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("the CA file {0}; give a file of PEM certificates")]
    Roots(String),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

pub struct Request {
    pub method: Method,
    /// Its credentials are sent unless `headers` has an `authorization`.
    pub url: TargetUrl,
    /// Values marked sensitive are scrubbed from the recorded answer. `user-agent` has a default.
    pub headers: HeaderMap,
    pub body: Bytes,
    pub timeout: Duration,
}

/// Clones share one connection pool.
#[derive(Clone)]
pub struct Client {
    http: Arc<legacy::Client<Connector, Full<Bytes>>>,
    guard: Guard,
    proxy: Option<TargetUrl>,
}

impl Client {
    pub fn new(options: ClientOptions) -> Result<Self, ClientError> {
        Self::with_resolver(options, Arc::new(SystemResolver))
    }

    pub fn with_resolver(
        options: ClientOptions,
        resolver: Arc<dyn Resolver>,
    ) -> Result<Self, ClientError> {
        let names = Names::new(resolver);
        let guard = Guard::new(options.network, names.clone());
        let lookup = match options.proxy {
            None => Lookup::Guarded(guard.clone()),
            Some(_) => Lookup::Trusted(names),
        };
        let tls = tls::config(options.extra_roots_pem.as_deref())?;
        // The connector never offers HTTP/2. That would put every destination of a host on one
        // connection, where a hanging one can take all the streams.
        let http = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .set_host(false)
            .http1_ignore_invalid_headers_in_responses(true)
            .build(Connector::new(lookup, tls, options.proxy.clone()));
        Ok(Self { http: Arc::new(http), guard, proxy: options.proxy })
    }

    /// Refuses, when it is saved, a URL whose host is an address that could never be dialled.
    pub fn check_literal(&self, url: &TargetUrl) -> Result<(), Invalid> {
        let checked = literal(url).map_or(Ok(()), |address| self.guard.check(address));
        checked.map_err(|failure| Invalid::new(failure.message))
    }

    /// Sends one webhook. The status decides the outcome, whatever becomes of the body.
    pub async fn send(&self, request: Request) -> Outcome {
        let started = Instant::now();
        let Request { method, url, headers, body, timeout } = request;
        let proxy_credentials = self.proxy.as_ref().and_then(TargetUrl::authorization);
        let scrubber =
            Scrubber::new(headers.values().chain(url.authorization()).chain(proxy_credentials));
        match tokio::time::timeout(timeout, self.start(method, &url, headers, body)).await {
            Ok(Ok(answer)) => response::record(answer, &scrubber, started, timeout).await,
            unanswered => Outcome {
                failure: unanswered.unwrap_or_else(|_| Err(failure::timed_out(timeout))).err(),
                latency: started.elapsed(),
                ..Outcome::default()
            },
        }
    }

    /// Posts JSON and returns the status, any `Retry-After` and the whole body. A body over
    /// `max_bytes` is a [`Cause::Transport`] failure.
    pub async fn fetch(
        &self,
        url: &TargetUrl,
        json_body: Bytes,
        timeout: Duration,
        max_bytes: usize,
    ) -> Result<(StatusCode, Option<Duration>, Bytes), Failure> {
        let headers = [(CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        let exchange = async {
            let headers = HeaderMap::from_iter(headers);
            let mut answer = self.start(Method::POST, url, headers, json_body).await?;
            let mut body = Vec::new();
            while let Some(chunk) =
                response::next_chunk(answer.body_mut()).await.map_err(failure::classify)?
            {
                if body.len() + chunk.len() > max_bytes {
                    let message = format!("the answer is too large: over {max_bytes} bytes");
                    return Err(Failure::new(Cause::Transport, message));
                }
                body.extend_from_slice(&chunk);
            }
            let retry_after = response::retry_after(answer.headers(), SystemTime::now);
            Ok((answer.status(), retry_after, body.into()))
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| failure::timed_out(timeout))?
    }

    /// Sends a request and waits for the head of its answer.
    async fn start(
        &self,
        method: Method,
        url: &TargetUrl,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>, Failure> {
        // The connector dials an IP literal without asking its resolver.
        match (literal(url), url.url().domain()) {
            (Some(address), _) => self.guard.check(address)?,
            (None, Some(name)) if self.proxy.is_some() => {
                Box::pin(self.guard.check_name(name)).await?
            }
            _ => {}
        }
        if let Some(credentials) = url.authorization() {
            headers.entry(AUTHORIZATION).or_insert_with(|| credentials.clone());
        }
        if body.is_empty() && method != Method::GET {
            // Some servers answer 411 when the length is left out.
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        headers.entry(header::USER_AGENT).or_insert(USER_AGENT);
        headers.entry(ACCEPT).or_insert(const { HeaderValue::from_static("*/*") });
        headers.entry(HOST).or_insert_with(|| url.host_header().clone());
        // In a tunnel the target would read this header, so there the connector sends it.
        if let Some(credentials) = self.proxy.as_ref().and_then(TargetUrl::authorization)
            && !connect::is_https(url.uri())
        {
            headers.insert(PROXY_AUTHORIZATION, credentials.clone());
        }
        let mut request = http::Request::new(Full::new(body));
        *request.method_mut() = method;
        *request.uri_mut() = url.uri().clone();
        *request.headers_mut() = headers;
        self.http.request(request).await.map_err(failure::classify)
    }
}

fn literal(url: &TargetUrl) -> Option<IpAddr> {
    match url.url().host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}
