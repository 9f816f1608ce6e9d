//! The group commit: all publishes and outcomes that arrive during one commit share the next.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use hookwright_domain::{
    delivery::Report,
    id::{DeliveryId, EventId},
    lane::Rating,
    name::Epoch,
};
use rustc_hash::FxHashSet;
use tokio_util::sync::CancellationToken;

use super::{
    Fanout, Tx,
    inbox::{Group, Publish, Share},
};
use crate::{
    Error, Recorded, Result, Signal, Store,
    db::{Kind::Number, Rows, Sql, Table},
};

/// Outcomes that could not be stored are tried again after this long.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

const SUCCESS_RATES: Table = Table {
    name: "success_rates",
    columns: &[("route", Number), ("round", Number), ("rate", Number)],
    on_conflict: "ON CONFLICT (route) DO UPDATE SET round = excluded.round, rate = excluded.rate",
};

#[derive(Debug)]
pub enum Published {
    Stored(Vec<EventId>),
    /// Nothing was stored, because the configuration had changed. The catalog is current now.
    Stale,
}

/// An outcome to store. It is answered by a [`Recorded`], however long the database is away.
#[derive(Debug)]
pub struct Record {
    /// The lease under which the request was made.
    pub epoch: Epoch,
    pub report: Box<Report>,
    pub rating: Option<Rating>,
    /// Whether it needs a commit now.
    pub urgent: bool,
}

impl Store {
    /// Stores all of the events or none, and returns once they are on disk. With the `revision` that
    /// they were fanned out at, it first checks that no change has come since.
    pub async fn publish(&self, fanouts: Vec<Fanout>, revision: Option<i64>) -> Result<Published> {
        self.inbox.publish(fanouts, revision)?.await.map_err(|_| Error::Stopping)?
    }

    pub fn record(&self, records: &mut Vec<Record>) {
        self.inbox.record(records);
    }

    /// PostgreSQL takes two writers, so there a publish need not wait for outcomes to be stored.
    pub(crate) async fn commit_groups(self: Arc<Self>, stop: CancellationToken) {
        if self.is_clustered() {
            tokio::join!(
                self.commit_share(Share::Publishes, &stop),
                self.commit_share(Share::Records, &stop)
            );
        } else {
            self.commit_share(Share::All, &stop).await;
        }
        self.inbox.close();
    }

    async fn commit_share(self: &Arc<Self>, share: Share, stop: &CancellationToken) {
        let mut failing = false;
        while let Some(mut group) = stop.run_until_cancelled(self.inbox.next(share)).await {
            let Some(result) = stop.run_until_cancelled(self.commit_group(&mut group)).await else {
                break;
            };
            if let Err(error) = &result {
                if !failing {
                    tracing::error!(%error, "cannot commit; publishes are refused until it works again");
                }
                for publish in group.publishes {
                    let _ = publish.reply.send(Err(error.clone()));
                }
                self.inbox.put_back(group.records);
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            failing = result.is_err();
        }
    }

    /// On success it has answered everyone in `group`.
    async fn commit_group(self: &Arc<Self>, group: &mut Group) -> Result<()> {
        if self.commit_plain(group).await? {
            return Ok(());
        }
        // SQLite locks at `BEGIN`, and its catalog changes only through this process.
        let mut tx =
            if self.is_clustered() { self.begin().await? } else { self.begin_bare().await? };
        let is_stale =
            |publish: &mut Publish| publish.revision.is_some_and(|revision| revision < tx.revision);
        for publish in group.publishes.extract_if(.., is_stale) {
            let _ = publish.reply.send(Ok(Published::Stale));
        }
        let sizes: Vec<_> = group.publishes.iter().map(|publish| publish.fanouts.len()).collect();
        let fanouts = group
            .publishes
            .iter_mut()
            .flat_map(|publish| std::mem::take(&mut publish.fanouts))
            .collect();
        let mut ids = tx.publish(fanouts).await?.into_iter();
        let applied = tx.record_own(&group.records).await?;
        tx.finish().await?;

        for (publish, size) in group.publishes.drain(..).zip(sizes) {
            let _ = publish.reply.send(Ok(Published::Stored(ids.by_ref().take(size).collect())));
        }
        self.answer_records(&mut group.records, |id| applied.contains(&id.0.0)).await;
        Ok(())
    }

    pub(super) async fn answer_records(
        &self,
        records: &mut Vec<Record>,
        applied: impl Fn(DeliveryId) -> bool,
    ) {
        if records.is_empty() {
            return;
        }
        self.shortcut.settle().await;
        let answer = |Record { epoch, report, .. }| {
            let verdict = applied(report.ticket.id).then_some(report.verdict);
            Recorded { epoch, ticket: report.ticket, verdict }
        };
        self.signal(Signal::Recorded(records.drain(..).map(answer).collect()));
        self.attempts_recorded.send_replace(());
    }
}

impl Tx {
    /// Applies the records whose lease still stands. Those of a lost one are another node's to make.
    async fn record_own(&mut self, records: &[Record]) -> Result<FxHashSet<i64>> {
        let leases: Option<Vec<i64>> = match records {
            [] => return Ok(FxHashSet::default()),
            _ if self.store.is_clustered() => {
                Some(Sql::new("SELECT epoch FROM nodes").all(&self.session).await?)
            }
            _ => None,
        };
        let own = || {
            records.iter().filter(|record| {
                leases.as_ref().is_none_or(|leases| leases.contains(&record.epoch.0))
            })
        };
        let applied = self.record(&own().map(|record| &*record.report).collect::<Vec<_>>()).await?;
        self.session.insert(&ratings(own())).await?;
        Ok(applied)
    }
}

/// The last success rate of each route.
pub(super) fn ratings<'a>(records: impl IntoIterator<Item = &'a Record>) -> Rows<'static> {
    let ratings: BTreeMap<_, _> = (records.into_iter())
        .filter_map(|record| Some((record.report.ticket.route.0, record.rating?)))
        .collect();
    let rows = ratings.into_iter().map(|(route, Rating { round, rate })| {
        [route.into(), round.into(), i32::from(rate.get()).into()]
    });
    Rows::of(&SUCCESS_RATES, rows)
}
