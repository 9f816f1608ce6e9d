//! Sends spans to the collector in batches, as OTLP over HTTP.

use std::time::Duration;

use bytes::Bytes;
use hookwright_domain::{outcome::Outcome, target::TargetUrl};
use hookwright_net::{Client, Request};
use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE};
use prometheus_client::metrics::counter::Counter;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Tracer, otlp};
use crate::metrics::Metrics;

const QUEUE_SPANS: usize = 8192;
const BATCH_SPANS: usize = 512;
/// How long a span waits for others to fill its batch.
const LINGER: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The waits before the second and the third try.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const MAX_RETRY_AFTER: Duration = Duration::from_secs(30);
/// How long the last spans may hold up a stopping node.
const STOP_GRACE: Duration = Duration::from_secs(3);

pub struct Collector {
    pub client: Client,
    /// The whole URL, with its `/v1/traces`.
    pub url: TargetUrl,
    pub sample_ratio: f64,
}

pub struct Exporter {
    collector: Collector,
    node_name: String,
    queue: mpsc::Receiver<otlp::Span>,
    dropped: Counter,
    failing: bool,
}

impl Exporter {
    pub fn new(collector: Collector, node_name: String, metrics: &Metrics) -> (Self, Tracer) {
        let ((sender, queue), dropped) =
            (mpsc::channel(QUEUE_SPANS), metrics.dropped_spans.clone());
        let tracer = Tracer {
            sample_ratio: collector.sample_ratio,
            queue: sender,
            dropped: dropped.clone(),
        };
        (Self { collector, node_name, queue, dropped, failing: false }, tracer)
    }

    /// Exports until `stop`, and then what is left.
    pub async fn run(mut self, stop: CancellationToken) {
        let mut exporting = std::pin::pin!(self.export_all(&stop));
        if stop.run_until_cancelled(exporting.as_mut()).await.is_none() {
            let _ = timeout(STOP_GRACE, exporting).await;
        }
    }

    async fn export_all(&mut self, stop: &CancellationToken) {
        loop {
            let mut batch = Vec::new();
            self.gather(&mut batch, stop).await;
            if batch.is_empty() {
                return;
            }
            let count = batch.len() as u64;
            let outcome = self.send(otlp::request(&self.node_name, batch).into()).await;
            match &outcome.failure {
                Some(error) if !self.failing => {
                    tracing::warn!(%error, "cannot export spans; check --otlp-endpoint");
                }
                None if self.failing => tracing::info!("spans are exported again"),
                _ => {}
            }
            self.failing = !outcome.succeeded();
            self.dropped.inc_by(if self.failing { count } else { 0 });
        }
    }

    /// Waits for a span, and then for a full batch or the end of [`LINGER`]. After `stop` it takes
    /// only what is there.
    async fn gather(&mut self, batch: &mut Vec<otlp::Span>, stop: &CancellationToken) {
        let wait = async {
            self.queue.recv_many(batch, BATCH_SPANS).await;
            let fill =
                async { while self.queue.recv_many(batch, BATCH_SPANS - batch.len()).await > 0 {} };
            let _ = timeout(LINGER, fill).await;
        };
        stop.run_until_cancelled(wait).await;
        let room = BATCH_SPANS - batch.len();
        batch.extend(std::iter::from_fn(|| self.queue.try_recv().ok()).take(room));
    }

    /// Tries again after the failures that OTLP calls retryable.
    async fn send(&self, body: Bytes) -> Outcome {
        let mut pauses = PAUSES.into_iter();
        loop {
            let protobuf = HeaderValue::from_static("application/x-protobuf");
            let request = Request {
                method: Method::POST,
                url: self.collector.url.clone(),
                headers: HeaderMap::from_iter([(CONTENT_TYPE, protobuf)]),
                body: body.clone(),
                timeout: REQUEST_TIMEOUT,
            };
            let outcome = self.collector.client.send(request).await;
            let retryable = matches!(outcome.status, None | Some(429 | 502..=504));
            let Some(pause) = pauses.next().filter(|_| retryable) else { return outcome };
            sleep(pause.max(outcome.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER))).await;
        }
    }
}
