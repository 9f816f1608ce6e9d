//! The quiet stream. Its publisher and its receiver have a thread and a connection of their own, so
//! that only the server can delay them.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use hookwright_api::v1::{Connection, Event, event_service_client::EventServiceClient};
use tokio::{
    sync::oneshot,
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};
use tonic::transport::Channel;

use super::scene::is_refusal;
use crate::{
    api,
    ledger::{self, Call, Routing},
    load::{self, PAYLOAD},
    receiver::{Answer, Receiver},
    server::Server,
    tasks::{OwnThread, PATIENCE},
};

const STREAM: &str = "quiet";
const PERIOD: Duration = Duration::from_millis(50);
const SCHEDULED_AHEAD: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Immediate,
    /// Its events are scheduled and pass a filter. They count as late from when they fall due.
    Scheduled,
}

pub struct Quiet {
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result<Vec<(Call, usize)>>>,
    receiver: Receiver,
    _thread: OwnThread,
}

pub struct Outcome {
    /// For each event, the milliseconds from when it was meant to go out to its webhook.
    pub latencies: Vec<f64>,
    /// The calls that had to be repeated.
    pub refused: usize,
}

impl Quiet {
    pub async fn start(server: &Server, kind: Kind) -> Result<Self> {
        let (thread, url) = (OwnThread::start()?, server.url().to_owned());
        let receiver = thread.spawn(Receiver::start(Answer::Ok)).await??;
        let channel = thread.spawn(async move { api::channel(&url).await }).await??;
        let ids = server.api.create_destinations(STREAM, receiver.destinations(1)).await?;
        let filter = if kind == Kind::Scheduled { "payload.amount > 100" } else { "" };
        let connection = Connection { filter: filter.to_owned(), ..api::connection(&ids[0]) };
        server.api.create_stream(STREAM, vec![connection], None).await?;
        // This one opens the server's connection to the receiver, and is not counted.
        let (call, _) = publish(channel.clone(), Instant::now(), kind).await?;
        ledger::account(&receiver, &[call], Routing::Paired).await?;

        let (stop, stopped) = oneshot::channel();
        let task = thread.spawn(run(channel, kind, stopped));
        Ok(Self { stop, task, receiver, _thread: thread })
    }

    /// Stops publishing, and fails unless each event so far arrives once.
    pub async fn finish(self) -> Result<Outcome> {
        drop(self.stop);
        let calls = self.task.await?.context("on the quiet stream")?;
        let (calls, refusals): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
        let receipt = ledger::account(&self.receiver, &calls, Routing::Paired).await;
        let latencies = receipt.context("on the quiet stream")?.latencies;
        Ok(Outcome { latencies, refused: refusals.iter().sum() })
    }
}

async fn run(
    channel: Channel,
    kind: Kind,
    mut stopped: oneshot::Receiver<()>,
) -> Result<Vec<(Call, usize)>> {
    let (mut ticks, mut calls) = (tokio::time::interval(PERIOD), JoinSet::new());
    loop {
        tokio::select! {
            tick = ticks.tick() => calls.spawn(publish(channel.clone(), tick.into_std(), kind)),
            _ = &mut stopped => break,
        };
    }
    let calls = timeout(PATIENCE, calls.join_all()).await.context("a Publish never got through")?;
    calls.into_iter().collect()
}

/// Repeats a refused call with the same key, as a client should, and returns how often it did.
async fn publish(channel: Channel, mut due: Instant, kind: Kind) -> Result<(Call, usize)> {
    let mut event = Event { idempotency_key: load::random_key(), ..load::event(&PAYLOAD) };
    if kind == Kind::Scheduled {
        event.deliver_time = Some((SystemTime::now() - due.elapsed() + SCHEDULED_AHEAD).into());
        due += SCHEDULED_AHEAD;
    }
    let (mut client, mut refused) = (EventServiceClient::new(channel), 0);
    let event_ids = loop {
        match client.publish(load::request(STREAM, vec![event.clone()])).await {
            Err(status) if is_refusal(&status) => refused += 1,
            answer => break answer?.into_inner().event_ids,
        }
        sleep(PERIOD).await;
    };
    let answered = Instant::now();
    Ok((Call { started: due, answered, stream: 0, ordering_key: None, event_ids }, refused))
}
