//! The live attempt log. Each watcher reads the history at its own pace, so it can neither slow
//! delivery nor miss an attempt.

use std::{sync::Arc, time::Duration};

use hookwright_api::v1::{
    WatchAttemptsRequest, WatchAttemptsResponse, delivery_service_server::DeliveryService,
};
use hookwright_domain::{At, Invalid, access::Caller, id::Cursor, replay::Scope};
use hookwright_store::{AttemptFilter, Store};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Response, Status};

use crate::wire::{self, Refusal};

const BATCH: usize = 256;
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// How often a watcher looks for the attempts of other nodes.
const POLL: Duration = Duration::from_millis(200);
/// The least time between two reads that reach the end of the log.
const BREATH: Duration = Duration::from_millis(10);

type Item = Result<WatchAttemptsResponse, Status>;

pub struct Watch {
    store: Arc<Store>,
    stop: CancellationToken,
}

impl Watch {
    /// Watchers end with `UNAVAILABLE` at `stop`.
    pub fn new(store: Arc<Store>, stop: CancellationToken) -> Self {
        Self { store, stop }
    }

    async fn open(
        &self,
        caller: Caller,
        request: WatchAttemptsRequest,
    ) -> Result<ReceiverStream<Item>, Refusal> {
        let scope = wire::scope(
            &self.store.catalog(),
            caller.project,
            "",
            &request.stream_id,
            &request.destination_id,
        )?;
        let cursor: Option<Cursor> = wire::optional(&request.cursor).at("cursor")?;
        let (pruned, last) = self.store.attempt_log_span().await?;
        let cursor = cursor.unwrap_or(last);
        if cursor > last {
            return Err(Invalid::new(
                "is past the end of this database's log; leave it empty to start from now",
            )
            .at("cursor")
            .into());
        }
        check_no_gap(cursor, pruned)?;

        let (out, receiver) = mpsc::channel(16);
        // Kept for the error, which a watcher that has stopped reading must not be able to hold up.
        let last_word = out.clone().try_reserve_owned();
        let (store, stop) = (self.store.clone(), self.stop.clone());
        tokio::spawn(async move {
            let succeeded = request.failures_only.then_some(false);
            let watcher = Watcher { store: &store, caller: &caller, scope, succeeded, out: &out };
            let refusal = tokio::select! {
                Err(refusal) = watcher.follow(cursor) => refusal,
                () = out.closed() => return,
                () = stop.cancelled() => Status::unavailable("the node is stopping; call again with the last cursor").into(),
                () = revoked(&store, &caller) => Refusal::revoked(),
            };
            if let Ok(last_word) = last_word {
                last_word.send(Err(refusal.into()));
            }
        });
        Ok(ReceiverStream::new(receiver))
    }
}

#[tonic::async_trait]
impl DeliveryService for Watch {
    type WatchAttemptsStream = ReceiverStream<Item>;

    async fn watch_attempts(
        &self,
        request: Request<WatchAttemptsRequest>,
    ) -> Result<Response<Self::WatchAttemptsStream>, Status> {
        Ok(Response::new(self.open(wire::caller(&request)?, request.into_inner()).await?))
    }
}

async fn revoked(store: &Store, caller: &Caller) {
    let mut revisions = store.revisions();
    while store.catalog().admits(caller) && revisions.changed().await.is_ok() {}
}

fn check_no_gap(cursor: Cursor, pruned: Cursor) -> Result<(), Refusal> {
    if cursor < pruned {
        let problem = "retention has removed attempts after it; leave it empty to start from now";
        return Err(Refusal::new(Code::OutOfRange, "cursor", problem));
    }
    Ok(())
}

struct Watcher<'a> {
    store: &'a Store,
    caller: &'a Caller,
    scope: Scope,
    succeeded: Option<bool>,
    out: &'a mpsc::Sender<Item>,
}

impl Watcher<'_> {
    async fn follow(&self, mut cursor: Cursor) -> Result<(), Refusal> {
        let (mut recorded, mut keep_alive) = (self.store.attempts_recorded(), Instant::now());
        loop {
            if keep_alive <= Instant::now() {
                self.send(WatchAttemptsResponse { attempt: None, cursor: cursor.to_string() })
                    .await?;
                keep_alive = Instant::now() + KEEP_ALIVE;
            }
            recorded.mark_unchanged();
            let (_, last) = self.store.attempt_log_span().await?;
            if last > cursor {
                let (responses, reached) = self.read(cursor, last).await?;
                for response in responses {
                    self.send(response).await?;
                    keep_alive = Instant::now() + KEEP_ALIVE;
                }
                cursor = reached;
            }
            if cursor >= last {
                sleep(BREATH).await;
                let quiet = if self.store.is_clustered() {
                    POLL
                } else {
                    keep_alive.duration_since(Instant::now())
                };
                let _ = timeout(quiet, recorded.changed()).await;
            }
        }
    }

    /// A batch after `cursor`, and how far it reaches.
    async fn read(
        &self,
        cursor: Cursor,
        last: Cursor,
    ) -> Result<(Vec<WatchAttemptsResponse>, Cursor), Refusal> {
        // Every route that has an attempt up to `last` must be known.
        self.store.refresh().await?;
        let filter = AttemptFilter::new(
            self.store.catalog().select(self.caller.project, &self.scope),
            self.succeeded,
        );
        let attempts = self.store.attempts_between(&filter, cursor, last, BATCH).await?;
        check_no_gap(cursor, self.store.attempt_log_span().await?.0)?;
        let (reached, catalog) =
            (attempts.get(BATCH - 1).map_or(last, |attempt| attempt.cursor), self.store.catalog());
        let responses = attempts.into_iter().map(|attempt| WatchAttemptsResponse {
            cursor: attempt.cursor.to_string(),
            attempt: Some(wire::attempt(&catalog, attempt)),
        });
        Ok((responses.collect(), reached))
    }

    async fn send(&self, response: WatchAttemptsResponse) -> Result<(), Refusal> {
        self.out
            .send(Ok(response))
            .await
            .map_err(|_| Status::cancelled("the watcher has gone").into())
    }
}
