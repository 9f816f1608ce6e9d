//! Runs a replay job over a range of blocks. A batch of events and the job's progress commit
//! together, so each block is replayed once.

use std::time::Duration;

use hookwright_domain::{
    chain::Chain,
    id::JobId,
    name::ProjectKey,
    replay::{JobState, ReplayJob, Source},
    share::Tenant,
};
use hookwright_store::Tx;
use tokio::time::sleep;

use crate::{
    Error, Evm, Result,
    error::pause_after,
    replay::{Depth, Scan, check_branch},
    rpc::{Client, Fault},
};

/// Nodes that answer, but will not give a block, get this many tries. An outage is waited out.
const MAX_REFUSALS: u32 = 8;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(200);

struct Runner {
    evm: Evm,
    /// Kept from step to step, for what it has learnt of tokens and nodes.
    client: Option<(Chain, Client)>,
}

/// Runs until the job has ended, or it is dropped.
pub async fn run(evm: Evm, project: ProjectKey, id: JobId) {
    let (mut runner, mut failures, mut refusals) = (Runner { evm, client: None }, 0_u32, 0);
    loop {
        let result = match runner.evm.store.replays.job(project, id).await {
            Ok(Some(job)) if job.state == JobState::Running => match runner.step(&job).await {
                Err(error) if is_final(&error, &mut refusals) => runner.fail(&job, &error).await,
                result => result,
            },
            Ok(_) => return,
            Err(error) => Err(error.into()),
        };
        match result {
            Ok(()) => (failures, refusals) = (0, 0),
            Err(error) => {
                if failures == MAX_REFUSALS {
                    tracing::warn!(job = %id, %error, "a replay of blocks is held up");
                }
                sleep(pause_after(failures)).await;
                failures = failures.saturating_add(1);
            }
        }
    }
}

fn is_final(error: &Error, refusals: &mut u32) -> bool {
    match error {
        Error::Ended(_) | Error::Invalid(_) => true,
        Error::Nodes(error) if error.fault == Fault::Down => false,
        Error::Nodes(_) | Error::PastHead { .. } => {
            *refusals += 1;
            *refusals >= MAX_REFUSALS
        }
        Error::Store(_) | Error::Unconfirmed(_) | Error::Overtaken => false,
    }
}

impl Runner {
    async fn step(&mut self, job: &ReplayJob) -> Result<()> {
        let Source::Blocks { stream, chain_id, from_block, to_block } = job.source else {
            return Err(Error::Ended("it is not a replay of blocks".to_owned()));
        };
        let (evm, next) = (&self.evm, from_block + job.processed);
        evm.store.refresh().await?;
        let stream =
            evm.store.catalog().stream(stream).filter(|stream| !stream.has_ended()).cloned();
        let stream = stream
            .ok_or_else(|| Error::Ended("the stream was deleted or terminated".to_owned()))?;
        let room = evm.store.replays.room_in(&stream).await?;
        if room == 0 {
            sleep(WAIT_FOR_ROOM).await;
            return Ok(());
        }
        let (chain, source) = evm.chain_of(&stream, chain_id).await?;
        self.client.take_if(|(old, _)| old.urls != chain.urls);
        let (_, client) = self.client.get_or_insert_with(|| (chain.clone(), evm.client(&chain)));
        let depth = Depth::reaching(client, &chain, next).await?;
        let end = if source.settings().confirmed_only { depth.unconfirmed } else { depth.head + 1 };
        if next >= end {
            return Err(Error::Unconfirmed(next));
        }
        let scan = Scan::new(&evm.store, client, &stream, source);
        let blocks = scan.range(next..=to_block.min(end - 1), room).await?;
        let events = evm.replays(&chain, depth, &blocks).await;

        let (mut tx, mut job) = begin(evm, job).await?;
        check_branch(&tx, &chain, &blocks).await?;
        job.processed += blocks.len() as u64;
        job.replayed += events.fanouts.iter().map(|fanout| fanout.deliveries() as u64).sum::<u64>();
        if job.processed >= job.total {
            job.finish(JobState::Succeeded, tx.now);
        }
        tx.publish(&events.fanouts).await?;
        tx.put_replay_job(&job).await?;
        Ok(tx.commit().await?)
    }

    async fn fail(&self, job: &ReplayJob, error: &Error) -> Result<()> {
        let (mut tx, mut job) = begin(&self.evm, job).await?;
        job.error = error.to_string();
        job.finish(JobState::Failed, tx.now);
        tx.put_replay_job(&job).await?;
        Ok(tx.commit().await?)
    }
}

/// Begins a change to a job, unless it was cancelled or moved on since it was `read`.
async fn begin(evm: &Evm, read: &ReplayJob) -> Result<(Tx, ReplayJob)> {
    let tx = evm.store.writer.begin(Tenant::call(read.project)).await?;
    match tx.replay_job(read.project, read.id).await? {
        Some(job) if job.state == JobState::Running && job.processed == read.processed => {
            Ok((tx, job))
        }
        _ => Err(Error::Overtaken),
    }
}
