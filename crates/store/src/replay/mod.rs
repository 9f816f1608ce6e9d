//! Replays: of one delivery, and the jobs for many.

mod legs;
mod step;

use std::{sync::Arc, time::Duration};

use hookwright_domain::{
    delivery::{Delivery, Origin},
    event::Event,
    id::{DeliveryId, JobId},
    name::{ProjectKey, StreamKey},
    outcome::Cause,
    replay::{JobState, ReplayJob, Source},
    stream::Route,
    time::{TimeRange, Timestamp},
};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};
pub use step::Pace;

use crate::{
    Fanout, Page, Paging, Result, Store, Tx,
    db::{Kind::Number, Rows, Sql, Table},
    entity::{replay_job, upsert},
    history::deliveries,
};

const LEGS: Table = Table {
    name: "replay_legs",
    columns: &[("job", Number), ("route", Number), ("next_id", Number)],
    on_conflict: "",
};

async fn get(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    id: JobId,
) -> Result<Option<ReplayJob>> {
    let row = replay_job::Entity::find_by_id(id.0.0).one(db).await?;
    row.filter(|row| row.project == project.0).map(replay_job::Model::read).transpose()
}

impl Store {
    pub async fn replay_job(&self, project: ProjectKey, id: JobId) -> Result<Option<ReplayJob>> {
        get(&self.reader, project, id).await
    }

    pub async fn replay_jobs(
        &self,
        project: ProjectKey,
        paging: Paging,
    ) -> Result<Page<ReplayJob>> {
        let jobs = replay_job::Entity::find()
            .filter(replay_job::Column::Project.eq(project.0))
            .filter(replay_job::Column::Id.lt(paging.range(TimeRange::default()).end))
            .order_by_desc(replay_job::Column::Id)
            .limit(paging.size as u64 + 1);
        let jobs = jobs
            .all(&self.reader)
            .await?
            .into_iter()
            .map(replay_job::Model::read)
            .collect::<Result<_>>()?;
        Ok(Page::of(jobs, paging.size, |job| job.id.0))
    }

    /// Of all projects, oldest first.
    pub async fn running_replay_jobs(&self) -> Result<Vec<ReplayJob>> {
        let running = replay_job::Column::State.eq(JobState::Running.code());
        let jobs = replay_job::Entity::find().filter(running).order_by_asc(replay_job::Column::Id);
        jobs.all(&self.reader).await?.into_iter().map(replay_job::Model::read).collect()
    }

    /// Counts what a job has to go through and, unless this is a dry run, starts it.
    pub async fn create_replay_job(
        self: &Arc<Self>,
        project: ProjectKey,
        source: Source,
        target: Option<StreamKey>,
        dry_run: bool,
    ) -> Result<ReplayJob> {
        // A job takes what finished before the millisecond of its id, so this one must pass.
        tokio::time::sleep(Duration::from_millis(1)).await;
        let id = JobId(self.next_serial(Timestamp::now()));
        let (state, error) = (JobState::Running, String::new());
        let mut job = ReplayJob {
            id,
            project,
            source,
            target,
            state,
            total: 0,
            processed: 0,
            replayed: 0,
            error,
            finished_at: None,
        };
        let routes = self.plan(&mut job).await?;
        if dry_run {
            return Ok(job);
        }
        let mut tx = self.begin().await?;
        if job.total == 0 {
            job.finish(JobState::Succeeded, tx.now);
        } else {
            let legs = routes.into_iter().map(|route| [id.0.0.into(), route.0.into(), 0.into()]);
            tx.session.insert(&Rows::of(&LEGS, legs)).await?;
        }
        tx.put_replay_job(&job).await?;
        tx.notice.timers = true;
        if matches!(job.source, Source::Blocks { .. }) {
            // The chain source runs these, and looks for work when the revision moves.
            tx.revise();
        }
        tx.commit().await.map(|()| job)
    }

    /// A delivery has passed its filter already, unless it died of it.
    fn replay_fanout(
        &self,
        old: &Delivery,
        event: Event,
        route: &Arc<Route>,
        now: Timestamp,
    ) -> Fanout {
        let mut route = route.clone();
        if route.connection.filter.is_some()
            && old.failure.as_ref().is_none_or(|failure| failure.cause != Cause::Filter)
        {
            Arc::make_mut(&mut route).connection.filter = None;
        }
        self.route_event(route.project, event, &[route], Origin::Replay(Some(old.ticket.id)), now)
    }
}

impl Tx {
    pub async fn replay_job(&self, project: ProjectKey, id: JobId) -> Result<Option<ReplayJob>> {
        get(&self.session, project, id).await
    }

    pub async fn put_replay_job(&mut self, job: &ReplayJob) -> Result<()> {
        if job.state != JobState::Running {
            Sql::new("DELETE FROM replay_legs WHERE job = ?")
                .bind(job.id.0.0)
                .execute(&self.session)
                .await?;
        }
        Ok(upsert(&self.session, &[replay_job::Model::new(job)?]).await?)
    }

    pub async fn delivery(&self, project: ProjectKey, id: DeliveryId) -> Result<Option<Delivery>> {
        deliveries::get(&self.session, project, id).await
    }

    /// Replays a finished delivery of `event`, and takes it off the dead letter queue. Returns `None`
    /// if it died of its filter, and that filter now rejects it.
    pub async fn replay_delivery(
        &mut self,
        old: &Delivery,
        event: Event,
        route: &Arc<Route>,
    ) -> Result<Option<Delivery>> {
        let fanout = self.store.replay_fanout(old, event, route, self.now);
        let Some(id) = fanout.first_delivery() else { return Ok(None) };
        self.dispatch(vec![fanout]).await?;
        self.take_dead_letters(route.project, vec![old.ticket.id]).await?;
        self.delivery(route.project, id).await
    }
}
