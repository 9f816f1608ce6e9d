//! Counts per stream and minute.
//!
//! They gather in memory and are written now and then, so a crash loses the last few. The history
//! itself is exact.

use std::{collections::BTreeMap, time::Duration};

use hookwright_domain::{
    delivery::{Report, Verdict},
    name::StreamKey,
    time::{MINUTE, Timestamp},
};
use rustc_hash::FxHashMap;

use crate::{
    Result, Store,
    db::{Kind::Number, Rows, Sql, Table},
};

const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// A flush of many streams is followed by a longer pause, of this much for each.
const PAUSE_PER_ROW: Duration = Duration::from_millis(1);

const TABLE: Table = Table {
    name: "stats",
    columns: &[
        ("stream", Number),
        ("minute", Number),
        ("events", Number),
        ("succeeded", Number),
        ("failed", Number),
        ("dead", Number),
        ("cancelled", Number),
        ("total_micros", Number),
        ("max_micros", Number),
    ],
    on_conflict: "ON CONFLICT (stream, minute) DO UPDATE SET
        events = stats.events + excluded.events,
        succeeded = stats.succeeded + excluded.succeeded,
        failed = stats.failed + excluded.failed,
        dead = stats.dead + excluded.dead,
        cancelled = stats.cancelled + excluded.cancelled,
        total_micros = stats.total_micros + excluded.total_micros,
        max_micros = CASE WHEN stats.max_micros > excluded.max_micros
            THEN stats.max_micros ELSE excluded.max_micros END",
};

#[derive(Clone, Copy, Debug, Default, sea_orm::FromQueryResult)]
pub struct Counts {
    pub events: i64,
    pub succeeded: i64,
    pub failed: i64,
    pub dead: i64,
    pub cancelled: i64,
    /// The latency of all attempts together.
    pub total_micros: i64,
    pub max_micros: i64,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.events += other.events;
        self.succeeded += other.succeeded;
        self.failed += other.failed;
        self.dead += other.dead;
        self.cancelled += other.cancelled;
        self.total_micros = self.total_micros.saturating_add(other.total_micros);
        self.max_micros = self.max_micros.max(other.max_micros);
    }

    pub(crate) fn add_report(&mut self, report: &Report) {
        if let Some((_, outcome)) = &report.request {
            let (micros, succeeded) =
                (outcome.latency.as_micros() as i64, i64::from(outcome.succeeded()));
            self.add(&Self {
                succeeded,
                failed: 1 - succeeded,
                total_micros: micros,
                max_micros: micros,
                ..Self::default()
            });
        }
        self.dead += i64::from(matches!(report.verdict, Verdict::Dead(_)));
        self.cancelled += i64::from(matches!(report.verdict, Verdict::Cancelled(_)));
    }
}

#[derive(sea_orm::FromQueryResult)]
struct Row {
    minute: i64,
    #[sea_orm(nested)]
    counts: Counts,
}

pub(crate) fn minute(time: Timestamp) -> i64 {
    time.seconds().div_euclid(MINUTE.as_secs().cast_signed())
}

/// Counts that are not stored yet.
#[derive(Default)]
pub(crate) struct Tally(FxHashMap<(StreamKey, i64), Counts>);

impl Tally {
    pub fn at(&mut self, stream: StreamKey, time: Timestamp) -> &mut Counts {
        self.0.entry((stream, minute(time))).or_default()
    }

    pub fn absorb(&mut self, other: Self) {
        for (key, counts) in other.0 {
            self.0.entry(key).or_default().add(&counts);
        }
    }
}

impl Store {
    /// Takes in the counts of a commit.
    pub(crate) fn count(&self, tally: Tally) {
        let mut totals = self.totals.lock();
        tally.0.values().for_each(|counts| totals.add(counts));
        self.tally.lock().absorb(tally);
    }

    /// A stream's counts for each minute from `start` to before `end` that has any.
    pub async fn stats(
        &self,
        stream: StreamKey,
        start: Timestamp,
        end: Timestamp,
    ) -> Result<BTreeMap<Timestamp, Counts>> {
        let minutes = minute(start)..=minute(end - Duration::from_millis(1));
        // No flush of this node runs between the two reads.
        let _steady = self.flushing.read().await;
        let sql = Sql::new("SELECT * FROM stats WHERE stream = ? AND minute >= ? AND minute <= ?");
        let rows = sql
            .bind(stream.0)
            .bind(*minutes.start())
            .bind(*minutes.end())
            .models::<Row>(&self.reader)
            .await?;
        let (mut stats, tally) = (BTreeMap::<_, Counts>::new(), self.tally.lock());
        let unstored =
            tally.0.iter().filter(|((key, minute), _)| *key == stream && minutes.contains(minute));
        for (minute, counts) in rows
            .iter()
            .map(|row| (row.minute, &row.counts))
            .chain(unstored.map(|((_, minute), counts)| (*minute, counts)))
        {
            stats.entry(Timestamp::from_millis(minute * 60_000)).or_default().add(counts);
        }
        Ok(stats)
    }

    pub(crate) async fn flush_stats_regularly(&self) {
        let mut rows = 0;
        loop {
            tokio::time::sleep(FLUSH_INTERVAL.max(PAUSE_PER_ROW * rows).min(MINUTE)).await;
            rows = self.flush_stats().await.unwrap_or(0);
        }
    }

    /// Returns how many rows it wrote.
    pub(crate) async fn flush_stats(&self) -> Result<u32> {
        if self.tally.lock().0.is_empty() {
            return Ok(0);
        }
        let _flushing = self.flushing.write().await;
        let session = self.writer.begin().await?;
        let tally = std::mem::take(&mut *self.tally.lock());
        // In order of key, so that two nodes cannot deadlock.
        let sorted: BTreeMap<_, _> = tally.0.iter().collect();
        let rows = sorted.into_iter().map(|((stream, minute), c)| {
            [
                stream.0,
                *minute,
                c.events,
                c.succeeded,
                c.failed,
                c.dead,
                c.cancelled,
                c.total_micros,
                c.max_micros,
            ]
            .map(Into::into)
        });
        let written = async {
            session.insert(&Rows::of(&TABLE, rows)).await?;
            session.commit().await
        };
        match written.await {
            Ok(()) => Ok(tally.0.len() as u32),
            Err(error) => {
                self.tally.lock().absorb(tally);
                Err(error.into())
            }
        }
    }
}
