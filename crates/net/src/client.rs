//! Makes one request, and reads its answer.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hookwright_domain::Invalid;
use hookwright_domain::outcome::{Cause, Failure, Outcome};
use hookwright_domain::target::TargetUrl;
use http::header::{self, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::time::Instant;

use crate::dns::Names;
use crate::guard::Guard;
use crate::scrub::Scrubber;
use crate::{ClientError, ClientOptions, Resolver, SystemResolver, failure, response};

const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("Hookwright/", env!("CARGO_PKG_VERSION")));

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
pub struct Client(Arc<Shared>);

struct Shared {
    http: reqwest::Client,
    guard: Guard,
    proxy_credentials: Option<HeaderValue>,
}

impl Client {
    pub fn new(options: ClientOptions) -> Result<Self, ClientError> {
        Self::with_resolver(options, Arc::new(SystemResolver))
    }

    pub fn with_resolver(
        options: ClientOptions,
        resolver: Arc<dyn Resolver>,
    ) -> Result<Self, ClientError> {
        let guard =
            Guard::new(options.network.clone(), Names::new(resolver), options.proxy.clone());
        let http = options.build(guard.clone())?;
        let proxy_credentials = options.proxy.as_ref().and_then(TargetUrl::authorization).cloned();
        Ok(Self(Arc::new(Shared { http, guard, proxy_credentials })))
    }

    /// Refuses, when it is saved, a URL whose host is an address that could never be dialled.
    pub fn check_literal(&self, url: &TargetUrl) -> Result<(), Invalid> {
        self.0.guard.check_literal(url).map_err(|failure| Invalid::new(failure.message))
    }

    /// Sends one webhook. The status decides the outcome, whatever becomes of the body.
    pub async fn send(&self, request: Request) -> Outcome {
        let started = Instant::now();
        let Request { method, url, headers, body, timeout } = request;
        let proxy_credentials = &self.0.proxy_credentials;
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
            while let Some(chunk) = answer.chunk().await.map_err(failure::classify)? {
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
    ) -> Result<reqwest::Response, Failure> {
        self.0.guard.check(url).await?;
        if let Some(credentials) = url.authorization() {
            headers.entry(AUTHORIZATION).or_insert_with(|| credentials.clone());
        }
        if body.is_empty() && method != Method::GET {
            // Some servers answer 411 when the length is left out.
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        // Not a default of the client, which reqwest would also send to the proxy with `CONNECT`.
        headers.entry(header::USER_AGENT).or_insert(USER_AGENT);
        // Left out, it would be formatted anew for each request.
        headers.entry(HOST).or_insert_with(|| url.host_header().clone());
        let mut request = reqwest::Request::new(method, url.url().clone());
        *request.headers_mut() = headers;
        *request.body_mut() = Some(body.into());
        self.0.http.execute(request).await.map_err(failure::classify)
    }
}
