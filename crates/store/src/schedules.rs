//! Work that waits for its time: scheduled events and cron schedules.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use hookwright_domain::{
    delivery::Origin,
    event::{Event, EventState},
    id::EventId,
    name::{ProjectKey, ScheduleId, StreamKey},
    schedule::Schedule,
    time::Timestamp,
};
use sea_orm::{ConnectionTrait, EntityTrait};

use crate::{
    Fanout, Result, Store, Tx,
    db::Sql,
    entity::{schedule, upsert},
    history::events::{self, SELECT_STUBS, Stub},
};

const BATCH: i64 = 500;
/// A page of schedules ends once their payloads take this much.
const PAGE_BYTES: i64 = 2 << 20;

/// Ends a transaction's loop before it holds the write lock for long.
pub(crate) struct Budget {
    until: Instant,
    deliveries: usize,
}

impl Budget {
    pub fn new() -> Self {
        Self { until: Instant::now() + Duration::from_millis(100), deliveries: 10_000 }
    }

    /// Returns whether any is left.
    pub fn spend(&mut self, fanout: &Fanout) -> bool {
        self.deliveries = self.deliveries.saturating_sub(fanout.deliveries());
        self.deliveries > 0 && Instant::now() < self.until
    }
}

async fn get(db: &impl ConnectionTrait, project: ProjectKey, id: &str) -> Result<Option<Schedule>> {
    let row = schedule::Entity::find_by_id((project.0, id.to_owned())).one(db).await?;
    row.map(schedule::Model::read).transpose()
}

impl Store {
    pub async fn schedule(&self, project: ProjectKey, id: &ScheduleId) -> Result<Option<Schedule>> {
        get(&self.reader, project, id.as_str()).await
    }

    /// A page of schedules by id, and whether there are more.
    pub async fn schedules(
        &self,
        project: ProjectKey,
        stream: Option<StreamKey>,
        after: Option<&ScheduleId>,
        size: usize,
    ) -> Result<(Vec<Schedule>, bool)> {
        let select = |columns: &str, most: usize| {
            let sql =
                Sql::new(format!("SELECT {columns} FROM schedules WHERE project = ? AND id > ?"));
            let sql = sql.bind(project.0).bind(after.map_or("", ScheduleId::as_str));
            sql.and("stream = ?", stream.map(|stream| stream.0))
                .push("ORDER BY id LIMIT ?")
                .bind(most as i64)
        };
        let sizes =
            select("CAST(length(payload) + COALESCE(length(details), 0) AS BIGINT)", size + 1)
                .all::<i64>(&self.reader)
                .await?;
        let before =
            sizes.iter().scan(0, |total, bytes| Some(std::mem::replace(total, *total + bytes)));
        let fitting = before.take(size).take_while(|bytes| *bytes < PAGE_BYTES).count();
        let rows = select("*", fitting).models::<schedule::Model>(&self.reader).await?;
        Ok((
            rows.into_iter().map(schedule::Model::read).collect::<Result<_>>()?,
            fitting < sizes.len(),
        ))
    }

    /// Fires a batch of what is due, and returns when something is next due.
    pub async fn fire_due(self: &Arc<Self>, now: Timestamp) -> Result<Option<Timestamp>> {
        let next = "SELECT (SELECT deliver_at FROM events WHERE state = 1 ORDER BY deliver_at LIMIT 1),
            (SELECT next_run_at FROM schedules WHERE next_run_at IS NOT NULL ORDER BY next_run_at LIMIT 1)";
        let (event, schedule): (Option<i64>, Option<i64>) =
            Sql::new(next).one(&self.reader).await?;
        let next = event.into_iter().chain(schedule).min().map(Timestamp::from_millis);
        if next.is_some_and(|next| next <= now) {
            let mut tx = self.begin().await?;
            tx.dispatch_due_events().await?;
            tx.fire_due_schedules().await?;
            tx.commit().await?;
        }
        Ok(next)
    }
}

impl Tx {
    pub async fn event(&self, project: ProjectKey, id: EventId) -> Result<Option<Event>> {
        events::get(&self.session, project, id).await
    }

    /// Stores the state and time of an event that was `Scheduled`.
    pub async fn reschedule(&mut self, project: ProjectKey, event: &Event) -> Result<()> {
        self.notice.timers = true;
        let sql =
            Sql::new("UPDATE events SET state = ?, deliver_at = ? WHERE project = ? AND id = ?");
        let sql = sql
            .bind(i64::from(event.state.code()))
            .bind(event.content.deliver_at.map(Timestamp::millis));
        Ok(sql.bind(project.0).bind(event.id.serial.0).execute(&self.session).await.map(drop)?)
    }

    pub async fn schedule(&self, project: ProjectKey, id: &ScheduleId) -> Result<Option<Schedule>> {
        get(&self.session, project, id.as_str()).await
    }

    pub async fn put_schedule(&mut self, project: ProjectKey, schedule: &Schedule) -> Result<()> {
        self.notice.timers = true;
        Ok(upsert(&self.session, &[schedule::Model::new(project, schedule)]).await?)
    }

    /// Returns whether there was one.
    pub async fn delete_schedule(&mut self, project: ProjectKey, id: &ScheduleId) -> Result<bool> {
        let deleted =
            schedule::Entity::delete_by_id((project.0, id.to_string())).exec(&self.session).await?;
        Ok(deleted.rows_affected > 0)
    }

    /// Fans out the due events of the project that has the oldest one.
    async fn dispatch_due_events(&mut self) -> Result<()> {
        let due = |select: &str| {
            Sql::new(select).push("WHERE state = 1 AND deliver_at <= ?").bind(self.now.millis())
        };
        let oldest = due("SELECT project FROM events").push("ORDER BY deliver_at, id LIMIT 1");
        let Some(project) = oldest.first(&self.session).await?.map(ProjectKey) else {
            return Ok(());
        };
        let batch = due(SELECT_STUBS)
            .push("AND project + 0 = ? ORDER BY deliver_at, id LIMIT ?")
            .bind(project.0)
            .bind(BATCH);
        let stubs = batch.models::<Stub>(&self.session).await?;

        let (mut fanouts, mut budget) = (Vec::new(), Budget::new());
        for event in events::fill(&self.session, project, &stubs[..events::fitting(&stubs)]).await?
        {
            let stream = self.store.catalog().stream(event.stream).cloned();
            let routes = stream.as_ref().map_or(&[][..], |stream| &stream.connections);
            let fanout = self.store.route_event(project, event, routes, Origin::Event, self.now);
            let more = budget.spend(&fanout);
            fanouts.push(fanout);
            if !more {
                break;
            }
        }
        let mark = Sql::new("UPDATE events SET state = ? WHERE project = ? AND id IN (?)")
            .bind(i64::from(EventState::Dispatched.code()));
        let ids: Vec<_> = fanouts.iter().map(|fanout| fanout.event.id.serial.0).collect();
        mark.bind(project.0).list(ids).execute(&self.session).await?;
        self.dispatch(fanouts).await
    }

    /// An occurrence and the move to the next one commit together, so each fires exactly once.
    async fn fire_due_schedules(&mut self) -> Result<()> {
        let due = Sql::new(
            "SELECT project, id FROM schedules WHERE next_run_at <= ? ORDER BY next_run_at LIMIT ?",
        );
        let mut budget = Budget::new();
        for (project, id) in
            due.bind(self.now.millis()).bind(BATCH).all::<(i64, String)>(&self.session).await?
        {
            let project = ProjectKey(project);
            let Some(mut schedule) = get(&self.session, project, &id).await? else { continue };
            let (content, stream) =
                (schedule.fire(self.now), self.store.catalog().stream(schedule.stream).cloned());
            self.put_schedule(project, &schedule).await?;
            let Some((content, stream)) = content.zip(stream) else { continue };
            let fanout = self.store.fan_out(&stream, content, Origin::Event, self.now);
            let more = budget.spend(&fanout);
            self.publish(vec![fanout]).await?;
            if !more {
                break;
            }
        }
        Ok(())
    }
}
