//! The blocks that paused streams skip.
//!
//! A pause or a resume moves the version of the project's chains. A follower therefore never commits
//! a block that it matched under the other state, and a gap begins and ends exactly at its cursor.

use hookwright_domain::{chain::ChainKey, health::StreamState, name::StreamKey, stream::Stream};

use crate::{Result, Store, Tx, db::Sql, entity::count};

/// The blocks that a resumed stream still has to catch up on, both ends included.
#[derive(Clone, Copy, Debug)]
pub struct Gap {
    pub stream: StreamKey,
    pub from: u64,
    pub to: u64,
}

impl Store {
    pub async fn gaps(&self, chain: ChainKey) -> Result<Vec<Gap>> {
        let sql = "SELECT stream, from_block, to_block FROM chain_gaps WHERE chain = ? AND to_block IS NOT NULL";
        let rows = Sql::new(sql).bind(chain.0).all::<(i64, i64, i64)>(&self.reader).await?;
        let gap = |(stream, from, to)| Gap {
            stream: StreamKey(stream),
            from: count(from),
            to: count(to),
        };
        Ok(rows.into_iter().map(gap).collect())
    }
}

const OF_PROJECT: &str = "chain IN (SELECT key FROM chains WHERE project = ?)";

impl Tx {
    /// Keeps the blocks of a stream's pause to be evaluated. Call it before the resumed stream is put.
    pub async fn catch_up_on_pause(&mut self, stream: &Stream) -> Result<()> {
        let processed = "(SELECT processed FROM chains WHERE key = chain)";
        let close = Sql::new(format!(
            "UPDATE chain_gaps SET to_block = {processed} \
             WHERE {OF_PROJECT} AND stream = ? AND to_block IS NULL AND from_block <= {processed}"
        ));
        close.bind(stream.project.0).bind(stream.key.0).execute(&self.session).await?;
        Ok(())
    }

    /// Takes the blocks below `next` out of a gap.
    pub async fn narrow_gap(&mut self, chain: ChainKey, gap: Gap, next: u64) -> Result<()> {
        let sql = match next > gap.to {
            true => Sql::new("DELETE FROM chain_gaps"),
            false => Sql::new("UPDATE chain_gaps SET from_block = ?").bind(next.cast_signed()),
        };
        let sql = sql.push("WHERE chain = ? AND stream = ? AND from_block = ?").bind(chain.0);
        sql.bind(gap.stream.0).bind(gap.from.cast_signed()).execute(&self.session).await?;
        Ok(())
    }

    /// Opens or forgets the gaps of an EVM stream that is being put.
    pub(crate) async fn track_pause(&mut self, new: &Stream) -> Result<()> {
        let paused =
            |stream: &Stream| stream.health.state == StreamState::Paused && !stream.deleted;
        let was_paused = self.store.catalog().stream(new.key).is_some_and(|old| paused(old));
        let sql = match (was_paused, paused(new)) {
            (false, false) => return Ok(()),
            (true, false) => Sql::new(format!(
                "DELETE FROM chain_gaps WHERE stream = ? AND to_block IS NULL AND {OF_PROJECT}"
            )),
            (_, true) => Sql::new(
                "INSERT INTO chain_gaps (chain, stream, from_block) \
                 SELECT key, ?, processed + 1 FROM chains WHERE NOT EXISTS \
                 (SELECT 1 FROM chain_gaps WHERE chain = key AND stream = ? AND to_block IS NULL) \
                 AND project = ?",
            )
            .bind(new.key.0),
        };
        sql.bind(new.key.0).bind(new.project.0).execute(&self.session).await?;
        let fence = Sql::new("UPDATE chains SET version = version + 1 WHERE project = ?");
        fence.bind(new.project.0).execute(&self.session).await?;
        Ok(())
    }

    /// What follows `fork` will be matched again: by active streams at once, by paused ones later.
    pub(super) async fn rewind_gaps(&mut self, chain: ChainKey, fork: u64) -> Result<()> {
        let fork = fork.cast_signed();
        for sql in [
            Sql::new("DELETE FROM chain_gaps WHERE to_block IS NOT NULL AND from_block > ?"),
            Sql::new("UPDATE chain_gaps SET to_block = ? WHERE to_block > ?").bind(fork),
            Sql::new("UPDATE chain_gaps SET from_block = ? WHERE from_block > ?").bind(fork + 1),
        ] {
            sql.bind(fork).push("AND chain = ?").bind(chain.0).execute(&self.session).await?;
        }
        Ok(())
    }
}
