//! Opens connections for the pool: directly or through the proxy, with or without TLS.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hookwright_domain::target::TargetUrl;
use http::Uri;
use http::uri::Scheme;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tower::{Service, ServiceExt, service_fn};

use super::dns::Lookup;
use super::socket::{Socket, Stream};

type BoxError = Box<dyn Error + Send + Sync>;

/// The pool finishes a connection in the background when its request found another. Without a limit
/// of its own, a stalled handshake there would keep its socket for good.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(300);
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The pool clones it for each request, so it is one pointer.
#[derive(Clone)]
pub(super) struct Connector(Arc<Ways>);

struct Ways {
    tcp: HttpConnector<Lookup>,
    tls: TlsConnector,
    proxy: Option<TargetUrl>,
}

pub(super) fn is_https(uri: &Uri) -> bool {
    uri.scheme() == Some(&Scheme::HTTPS)
}

impl Connector {
    pub(super) fn new(lookup: Lookup, tls: ClientConfig, proxy: Option<TargetUrl>) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(lookup);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        Self(Arc::new(Ways { tcp, tls: Arc::new(tls).into(), proxy }))
    }

    async fn connect(self, target: Uri) -> Result<Socket, BoxError> {
        let Some(proxy) = &self.0.proxy else {
            return Ok(Socket::new(self.dial(target).await?, false));
        };
        if !is_https(&target) {
            return Ok(Socket::new(self.dial(proxy.uri().clone()).await?, true));
        }
        let connector = self.clone();
        let dial = service_fn(move |uri| {
            let connector = connector.clone();
            async move { connector.dial(uri).await.map(TokioIo::new) }
        });
        let mut tunnel = Tunnel::new(proxy.uri().clone(), dial);
        if let Some(credentials) = proxy.authorization() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        let stream = tunnel.call(target.clone()).await?.into_inner();
        Ok(Socket::new(self.secure(&target, stream).await?, false))
    }

    async fn dial(&self, uri: Uri) -> Result<Box<dyn Stream>, BoxError> {
        let stream = self.0.tcp.clone().oneshot(uri.clone()).await?.into_inner();
        if is_https(&uri) { self.secure(&uri, stream).await } else { Ok(Box::new(stream)) }
    }

    async fn secure(
        &self,
        uri: &Uri,
        stream: impl Stream + 'static,
    ) -> Result<Box<dyn Stream>, BoxError> {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned())?;
        Ok(Box::new(self.0.tls.connect(name, stream).await?))
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<Socket>;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, target: Uri) -> Self::Future {
        let socket = tokio::time::timeout(CONNECT_TIMEOUT, self.clone().connect(target));
        Box::pin(async { socket.await?.map(TokioIo::new) })
    }
}
