//! The ways that a webhook travels. Each makes one attempt and says how it ended; none retries.

mod http;
mod jetstream;
mod oauth2;
mod rabbitmq;
mod sqs;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use hookwright_domain::{
    Invalid,
    destination::Requirements,
    event::Content,
    id::{DeliveryId, EventId},
    outcome::{Cause, Failure, Outcome},
    target::{Protocol, TargetUrl, Tls},
};
use tokio::time::{Instant, timeout};

use self::{http::Http, jetstream::JetStream, rabbitmq::RabbitMq, sqs::Sqs};
use crate::{Client, Request, failure};

/// How long the connections of a destination outlast its last message, at least.
const IDLE: Duration = Duration::from_secs(60);

/// Destinations with the same of these share a connection.
type Peer = (TargetUrl, Option<Arc<Tls>>);

/// A signed webhook, and what a transport needs to know beside it.
pub struct Message<'a> {
    pub request: Request,
    pub requirements: &'a Requirements,
    pub content: &'a Content,
    pub event: EventId,
    /// `None` for a test.
    pub delivery: Option<DeliveryId>,
}

impl Message<'_> {
    /// For a broker's deduplication. A retry has the same one, and a replay, which is a new delivery,
    /// has another.
    fn id(&self) -> String {
        self.delivery
            .map_or_else(|| self.event.to_string(), |delivery| format!("{}:{delivery}", self.event))
    }

    fn headers(&self) -> impl Iterator<Item = (&str, String)> {
        let all = self.request.headers.iter();
        all.map(|(name, value)| {
            (name.as_str(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        })
    }

    fn peer(&self) -> Peer {
        (self.request.url.clone(), self.requirements.tls.clone())
    }
}

trait Transport {
    /// It succeeds only once the receiver has taken the message for good.
    async fn send(&self, message: Message<'_>) -> Outcome;
}

pub(crate) struct Transports {
    http: Arc<Http>,
    jetstream: JetStream,
    rabbitmq: RabbitMq,
    sqs: Sqs,
}

impl Transports {
    pub(crate) fn new(client: &Client) -> Self {
        let http = Arc::new(Http::new(client.clone()));
        let (jetstream, rabbitmq) = (JetStream::new(client.clone()), RabbitMq::new(client.clone()));
        Self { sqs: Sqs(http.clone()), http, jetstream, rabbitmq }
    }

    /// The rarer ways are boxed, or every request would carry the room for them.
    pub(crate) async fn send(&self, message: Message<'_>) -> Outcome {
        match message.request.url.protocol() {
            Protocol::Http => self.http.send(message).await,
            Protocol::JetStream => Box::pin(self.jetstream.send(message)).await,
            Protocol::RabbitMq => Box::pin(self.rabbitmq.send(message)).await,
            Protocol::Sqs => Box::pin(self.sqs.send(message)).await,
            Protocol::Postgres => failed(bad_url(Invalid::new("is a database's")), Duration::ZERO),
        }
    }
}

/// The outcome of `sending`, which gives a broker's receipt.
async fn timed(limit: Duration, sending: impl Future<Output = Result<String, Failure>>) -> Outcome {
    let started = Instant::now();
    let result = timeout(limit, sending).await;
    let latency = started.elapsed();
    match result.unwrap_or_else(|_| Err(failure::timed_out(limit, latency))) {
        Ok(receipt) => {
            Outcome { response_body: failure::detail(receipt), latency, ..Outcome::default() }
        }
        Err(failure) => failed(failure, latency),
    }
}

fn failed(failure: Failure, latency: Duration) -> Outcome {
    Outcome { failure: Some(failure), latency, ..Outcome::default() }
}

fn bad_url(invalid: Invalid) -> Failure {
    Failure::new(Cause::Broker, invalid.at("url").to_string())
}

/// The first connection that `dial` makes, or else the failure that got furthest.
pub async fn first_of<C, F: Future<Output = Result<C, Failure>>>(
    addresses: Vec<SocketAddr>,
    dial: impl Fn(SocketAddr) -> F,
) -> Result<C, Failure> {
    let mut worst = Failure::new(Cause::Connect, "the host has no address");
    for address in addresses {
        match dial(address).await {
            Ok(connection) => return Ok(connection),
            Err(failure) if worst.cause == Cause::Connect => worst = failure,
            Err(_) => {}
        }
    }
    Err(worst)
}
