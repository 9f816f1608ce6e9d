//! Records what became of deliveries.

use std::{collections::BTreeMap, ops::Range};

use hookwright_domain::{
    delivery::{Report, Verdict},
    event::EventState,
    id::EventId,
    name::ProjectKey,
    outcome::{Cause, Failure},
    time::Timestamp,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Tx;
use crate::{
    Catalog, Result,
    db::{Kind::Number, Rows, Sql, Table},
    entity::{attempt, delivery, queue},
    stats::Tally,
};

const DEATHS: Table = Table {
    name: "deaths",
    columns: &[("route", Number), ("cause", Number), ("untold", Number), ("last_at", Number)],
    on_conflict: "ON CONFLICT (route, cause) DO UPDATE \
                  SET untold = deaths.untold + excluded.untold, last_at = excluded.last_at",
};

impl Tx {
    /// Applies reports, and returns the ids of the deliveries that they applied to.
    ///
    /// A report applies only to a delivery that still has its number of attempts, so a report that is
    /// repeated after a commit with no answer changes nothing.
    pub(crate) async fn record(&mut self, reports: &[&Report]) -> Result<FxHashSet<i64>> {
        let mut groups: BTreeMap<(bool, u32), Vec<i64>> = BTreeMap::new();
        for report in reports {
            let retry = matches!(report.verdict, Verdict::Retry(_));
            groups.entry((retry, report.attempts)).or_default().push(report.ticket.id.0.0);
        }
        let (mut applied, mut retried) = (FxHashSet::default(), FxHashMap::default());
        for ((retry, attempts), ids) in groups {
            let delete = Sql::new("DELETE FROM queue WHERE id IN (?) AND attempts = ?")
                .list(ids)
                .bind(i64::from(attempts));
            if retry {
                let rows = delete.push("RETURNING *").models::<queue::Model>(&self.session).await?;
                retried.extend(rows.into_iter().map(|row| (row.id, row)));
            } else {
                applied.extend(delete.push("RETURNING id").all::<i64>(&self.session).await?);
            }
        }
        applied.extend(retried.keys());
        let reports: Vec<&Report> = reports
            .iter()
            .copied()
            .filter(|report| applied.contains(&report.ticket.id.0.0))
            .collect();

        let retries = reports.iter().filter_map(|report| match report.verdict {
            Verdict::Retry(due) => Some(retried.get(&report.ticket.id.0.0)?.retry_row(due)),
            _ => None,
        });
        self.session.insert(&Rows::of(&queue::TABLE, retries)).await?;
        for report in
            reports.iter().filter(|report| is_final(report) && !report.ordering_key.is_empty())
        {
            self.keys.insert((report.ticket.route, report.ordering_key.clone()));
        }
        self.archive(&reports).await.map(|()| applied)
    }

    /// Ends the queue's `rows` with no request.
    pub(crate) async fn end(&mut self, rows: Vec<queue::Model>, verdict: &Verdict) -> Result<()> {
        let reports: Vec<_> = rows.into_iter().map(|row| row.report(verdict)).collect();
        self.record(&reports.iter().collect::<Vec<_>>()).await.map(drop)
    }

    /// Marks events as dropped by a reorg, and cancels their unfinished deliveries.
    pub async fn invalidate_events(
        &mut self,
        project: ProjectKey,
        events: &[EventId],
    ) -> Result<()> {
        let ids = || events.iter().map(|id| id.serial.0);
        let mark = Sql::new("UPDATE events SET state = ? WHERE project = ? AND id IN (?)");
        mark.bind(i64::from(EventState::Invalidated.code()))
            .bind(project.0)
            .list(ids())
            .execute(&self.session)
            .await?;
        let rows: Vec<queue::Model> = Sql::new("SELECT * FROM queue WHERE event IN (?)")
            .list(ids())
            .models(&self.session)
            .await?;
        self.notice.forget.extend(rows.iter().map(|row| row.ticket().route));
        self.end(rows, &Verdict::Cancelled(Failure::new(Cause::Reorg, "its block left the chain")))
            .await
    }

    /// Adds reports to the history.
    pub(super) async fn archive(&mut self, reports: &[&Report]) -> Result<()> {
        let (numbers, reports) = (self.take_ticks(reports.len()).await?, reports.iter().copied());
        for rows in history(reports.clone(), numbers, self.now) {
            self.session.insert(&rows).await?;
        }
        let deaths = count(&self.store.catalog(), reports, self.now, &mut self.tally);
        Ok(self.session.insert(&deaths).await?)
    }
}

/// The finished deliveries and the attempts of `reports`, which take one of `numbers` each.
pub(super) fn history<'a>(
    reports: impl Iterator<Item = &'a Report> + Clone,
    numbers: Range<i64>,
    now: Timestamp,
) -> [Rows<'a>; 2] {
    let finished = reports.clone().filter(|report| is_final(report));
    let attempts = reports.zip(numbers).filter_map(|(report, seq)| attempt::row(report, seq));
    [
        Rows::of(&delivery::TABLE, finished.map(|report| delivery::row(report, now))),
        Rows::of(&attempt::TABLE, attempts),
    ]
}

/// Adds reports to the statistics, and returns the deaths that need an alert.
pub(super) fn count<'a>(
    catalog: &Catalog,
    reports: impl Iterator<Item = &'a Report>,
    now: Timestamp,
    tally: &mut Tally,
) -> Rows<'static> {
    let mut deaths = BTreeMap::<(i64, Cause), i64>::new();
    for report in reports {
        let Some(route) = catalog.route(report.ticket.route) else { continue };
        tally.at(route.stream, now).add_report(report);
        if let Verdict::Dead(failure) = &report.verdict
            && catalog.stream(route.stream).is_some_and(|stream| !stream.id.is_system())
        {
            *deaths.entry((route.key.0, failure.cause)).or_default() += 1;
        }
    }
    let rows = deaths.into_iter().map(|((route, cause), count)| {
        [route.into(), cause.code().into(), count.into(), now.millis().into()]
    });
    Rows::of(&DEATHS, rows)
}

pub(super) fn is_final(report: &Report) -> bool {
    !matches!(report.verdict, Verdict::Retry(_))
}
