//! Makes load, and accounts for every event of it.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use hookwright_api::v1::{Event, PublishRequest, event::Body};
use http::header::CONTENT_TYPE;
use tokio::task::JoinSet;

use crate::{api::Api, publisher::Publisher, receiver::Receiver};

/// How long to wait for any progress.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const EVENT_TYPE: &str = "order.paid";

/// 1,024 bytes of JSON that does not compress away.
pub static PAYLOAD: LazyLock<String> = LazyLock::new(|| {
    let (start, end) = (r#"{"type":"order.paid","id":4211,"amount":129.95,"note":""#, r#""}"#);
    let mut rng = fastrand::Rng::with_seed(1);
    let note: String = (start.len() + end.len()..1024).map(|_| rng.alphanumeric()).collect();
    [start, &note, end].concat()
});

/// Publishers that each make their next call when the last one is answered.
#[derive(Clone, Copy)]
pub struct Load {
    pub publishers: usize,
    pub per_call: usize,
    pub events: usize,
    pub event_type: &'static str,
}

/// An acknowledged `Publish`.
pub struct Call {
    started: Instant,
    /// The index of its stream.
    stream: usize,
    pub event_ids: Vec<String>,
}

/// Where the events of stream `n` must arrive.
#[derive(Clone, Copy)]
pub enum Routing {
    /// At destination `n`.
    Paired,
    /// At each of this many destinations.
    FanOut(usize),
}

/// Webhooks that have all arrived, once each.
pub struct Receipt {
    /// From the start of the first call to the last webhook.
    pub elapsed: Duration,
    /// For each webhook, the milliseconds since the start of its call.
    pub latencies: Vec<f64>,
}

impl Load {
    pub fn new(publishers: usize, per_call: usize, events: usize) -> Self {
        Self { publishers, per_call, events, event_type: EVENT_TYPE }
    }

    /// Publishes to `streams` in turn.
    pub async fn publish(self, api: &Api, streams: &[String]) -> Result<Vec<Call>> {
        let (api, streams) = (api.clone(), Arc::<[String]>::from(streams));
        in_parallel(self.publishers, self.events.div_ceil(self.per_call), move |call| {
            let stream = call % streams.len();
            let count = self.per_call.min(self.events - call * self.per_call);
            let request = request(&streams[stream], self.event_type, count);
            publish(api.publisher(call), stream, request)
        })
        .await
    }
}

/// Publishes single events at a steady rate, whether or not earlier calls have been answered.
pub async fn paced(api: &Api, stream: &str, per_second: u32, events: usize) -> Result<Vec<Call>> {
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / per_second);
    let mut calls = JoinSet::new();
    for call in 0..events {
        ticks.tick().await;
        calls.spawn(publish(api.publisher(call), 0, request(stream, EVENT_TYPE, 1)));
    }
    calls.join_all().await.into_iter().collect()
}

fn request(stream: &str, event_type: &str, count: usize) -> PublishRequest {
    let body = Some(Body::Payload(PAYLOAD.clone()));
    let event = Event { event_type: event_type.to_owned(), body, ..Default::default() };
    PublishRequest { stream_id: stream.to_owned(), events: vec![event; count] }
}

async fn publish(client: Publisher, stream: usize, request: PublishRequest) -> Result<Call> {
    let (count, started) = (request.events.len(), Instant::now());
    let event_ids = client.publish(request).await.context("Publish")?.event_ids;
    ensure!(event_ids.len() == count, "{count} events were given {} ids", event_ids.len());
    Ok(Call { started, stream, event_ids })
}

/// Waits for the webhooks of `calls`, and fails unless each came once, intact, to the right URL.
pub async fn account(receiver: &Receiver, calls: &[Call], routing: Routing) -> Result<Receipt> {
    let events: usize = calls.iter().map(|call| call.event_ids.len()).sum();
    let expected = match routing {
        Routing::Paired => events,
        Routing::FanOut(destinations) => events * destinations,
    };
    let arrivals = receiver.take(expected).await?;
    let ids = calls.iter().flat_map(|c| c.event_ids.iter().map(move |id| (id.as_bytes(), c)));
    let ledger: HashMap<&[u8], &Call> = ids.collect();
    let (mut seen, mut latencies) = (HashSet::new(), Vec::new());
    for arrival in &arrivals {
        let id = String::from_utf8_lossy(&arrival.event);
        let call = ledger.get(&*arrival.event);
        let call = call.with_context(|| format!("{id} came, but is not from this run"))?;
        let belongs = match routing {
            Routing::Paired => arrival.destination == call.stream,
            Routing::FanOut(destinations) => arrival.destination < destinations,
        };
        ensure!(belongs, "{id} came to the wrong destination");
        ensure!(arrival.intact, "{id} came altered or unsigned");
        ensure!(seen.insert((&arrival.event, arrival.destination)), "{id} came twice");
        latencies.push((arrival.time - call.started).as_secs_f64() * 1e3);
    }
    let first = calls.iter().map(|call| call.started).min().context("nothing was published")?;
    let last = arrivals.iter().map(|arrival| arrival.time).max().context("nothing came")?;
    Ok(Receipt { elapsed: last - first, latencies })
}

/// The limit: requests per second of 64 concurrent POSTs with no server between.
pub async fn limit(receiver: &Receiver, requests: usize) -> Result<f64> {
    let client = reqwest::Client::builder().no_proxy().build()?;
    let url = reqwest::Url::parse(&receiver.url(0))?;
    let started = Instant::now();
    in_parallel(64, requests, move |_| {
        let request = client.post(url.clone()).header(CONTENT_TYPE, "application/json");
        let answer = request.body(PAYLOAD.as_str()).send();
        async move {
            answer.await?.error_for_status()?;
            Ok(())
        }
    })
    .await?;
    let elapsed = started.elapsed();
    receiver.take(requests).await?;
    Ok(requests as f64 / elapsed.as_secs_f64())
}

/// Runs `job` for each index below `count`, on `workers` tasks. The results are in index order.
pub async fn in_parallel<T, F>(
    workers: usize,
    count: usize,
    job: impl Fn(usize) -> F + Send + Sync + 'static,
) -> Result<Vec<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send,
{
    let shared = Arc::new((AtomicUsize::new(0), job));
    let mut tasks = JoinSet::new();
    for _ in 0..workers {
        let shared = shared.clone();
        tasks.spawn(async move {
            let ((next, job), mut results) = (&*shared, Vec::new());
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                if index >= count {
                    return anyhow::Ok(results);
                }
                results.push((index, job(index).await?));
            }
        });
    }
    let mut results = Vec::new();
    while let Some(part) = tasks.join_next().await {
        results.extend(part??);
    }
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// Asks `done` after each `pause` until it says yes, for at most [`PATIENCE`].
pub async fn until(
    what: &str,
    pause: Duration,
    mut done: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let started = Instant::now();
    loop {
        tokio::time::sleep(pause).await;
        if done().await? {
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain for {what}");
    }
}
