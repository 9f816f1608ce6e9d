//! Evaluates the blocks of a pause for the streams that asked to, between the live steps.

use std::time::Duration;

use hookwright_domain::{delivery::Origin, health::StreamState};
use hookwright_store::Gap;
use tokio::time::Instant;

use super::{Follower, Pace};
use crate::{Error, Result, events::Events, replay::Scan};

const RETRY: Duration = Duration::from_secs(10);

impl Follower<'_> {
    /// Narrows the next gap whose stream has room. Old blocks that no node serves hold up only this.
    pub(super) async fn catch_up(&mut self) -> Result<Pace> {
        if self.gaps.is_empty() || self.catch_up_at > Instant::now() {
            return Ok(Pace::Idle);
        }
        self.roster.update(&self.evm.store, &self.chain);
        for _ in 0..self.gaps.len() {
            self.gaps.rotate_left(1);
            let Some(&gap) = self.gaps.back() else { break };
            match self.narrow(gap).await {
                Ok(None) => {}
                Ok(Some(from)) => {
                    self.gaps.pop_back();
                    self.gaps.extend((from <= gap.to).then_some(Gap { from, ..gap }));
                    return Ok(Pace::Busy);
                }
                Err(Error::Nodes(error)) => {
                    let (chain, block) = (self.chain.id, gap.from);
                    tracing::warn!(chain, block, %error, "a resumed stream cannot catch up yet");
                    self.catch_up_at = Instant::now() + RETRY;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Pace::Idle)
    }

    /// The gap's new start, or `None` if it must wait.
    async fn narrow(&mut self, gap: Gap) -> Result<Option<u64>> {
        let (store, progress) = (&self.evm.store, self.chain.progress.clone());
        let mut events = Events::new(store, self.chain.id, Origin::Event);
        let (mut next, mut waiting) = (gap.to + 1, Vec::new());
        if let Some((stream, source)) = self.roster.get(gap.stream).filter(|(s, _)| !s.has_ended())
        {
            let room = store.replays.room_in(stream).await?;
            if room == 0 || stream.health.state == StreamState::Paused {
                return Ok(None);
            }
            let scan = Scan::new(store, self.client, stream, source.clone());
            next = gap.from;
            for (hash, report) in scan.range(gap.from..=gap.to, room.div_ceil(2)).await? {
                // The next live step finds this reorg, and shortens the gap.
                if self.trail.get(next).is_some_and(|known| known != hash) {
                    return Ok(None);
                }
                waiting.extend(
                    report.and_then(|r| self.announce(&mut events, r, hash, progress.confirmed)),
                );
                next += 1;
            }
        }
        events.filter().await;
        let mut tx = self.begin(&progress).await?;
        tx.narrow_gap(self.chain.key, gap, next).await?;
        tx.put_reports(self.chain.key, &waiting).await?;
        tx.publish(&events.fanouts).await?;
        self.commit(tx, progress).await.map(|()| Some(next))
    }
}
