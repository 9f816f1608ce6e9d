//! The blocks that paused streams skip.
//!
//! A pause or a resume moves the version of the project's chains. A follower therefore never commits
//! a block that it matched under the other state, and a gap begins and ends exactly at its cursor.

use hookwright_domain::{
    chain::{Chain, ChainKey},
    health::StreamState,
    name::StreamKey,
    share::Tenant,
    stream::Stream,
};
use sea_orm::{
    ColumnTrait, EntityTrait, ExprTrait, QueryFilter,
    sea_query::{Expr, Query},
};

use super::Chains;
use crate::{
    Change, Result, Tx,
    entity::{
        chain,
        chain_gap::{Column, Entity, Model},
        count, upsert,
    },
};

/// The blocks that a resumed stream still has to catch up on, both ends included.
#[derive(Clone, Copy, Debug)]
pub struct Gap {
    pub stream: StreamKey,
    pub from: u64,
    pub to: u64,
}

/// The gap of a pause that has not ended.
fn open_gap(chain: i64, stream: &Stream) -> Expr {
    Column::Chain.eq(chain).and(Column::Stream.eq(stream.key.0)).and(Column::ToBlock.is_null())
}

impl Chains {
    pub async fn gaps(&self, chain: &Chain) -> Result<Vec<Gap>> {
        let conn = self.db.background(Tenant::call(chain.project)).await?;
        let rows = Entity::find().filter(Column::Chain.eq(chain.key.0)).all(&conn).await?;
        let gap = |row: Model| {
            Some(Gap {
                stream: StreamKey(row.stream),
                from: count(row.from_block),
                to: count(row.to_block?),
            })
        };
        Ok(rows.into_iter().filter_map(gap).collect())
    }
}

impl Change {
    /// Keeps the blocks of a stream's pause to be evaluated. Call it before the resumed stream is put.
    pub async fn catch_up_on_pause(&mut self, stream: &Stream) -> Result<()> {
        for (chain, processed) in self.halt_followers(stream).await? {
            let mut close = Query::update();
            close
                .table(Entity)
                .value(Column::ToBlock, processed)
                .and_where(open_gap(chain, stream));
            self.conn.run(close.and_where(Column::FromBlock.lte(processed))).await?;
        }
        Ok(())
    }

    /// Opens or forgets the gaps of an EVM stream that is being put.
    pub(crate) async fn track_pause(&mut self, new: &Stream) -> Result<()> {
        let paused =
            |stream: &Stream| stream.health.state == StreamState::Paused && !stream.deleted;
        if !paused(new) && !self.config().catalog().stream(new.key).is_some_and(|old| paused(old)) {
            return Ok(());
        }
        for (chain, processed) in self.halt_followers(new).await? {
            if !paused(new) {
                Entity::delete_many().filter(open_gap(chain, new)).exec(&self.conn).await?;
            } else if Entity::find().filter(open_gap(chain, new)).one(&self.conn).await?.is_none() {
                let gap =
                    Model { chain, stream: new.key.0, from_block: processed + 1, to_block: None };
                upsert(&self.conn, &[gap]).await?;
            }
        }
        Ok(())
    }

    /// Locks the chains of a stream's project, and returns each with the last block that it has processed.
    async fn halt_followers(&self, stream: &Stream) -> Result<Vec<(i64, i64)>> {
        use chain::Column::{Key, Processed, Project, Version};
        let mut fence = Query::update();
        fence.table(chain::Entity).value(Version, Expr::col(Version).add(1_i64));
        fence
            .and_where(Project.eq(stream.project.0))
            .returning(Query::returning().columns([Key, Processed]));
        self.conn.all(&fence).await
    }
}

impl Tx {
    /// Takes the blocks below `next` out of a gap.
    pub async fn narrow_gap(&mut self, chain: ChainKey, gap: Gap, next: u64) -> Result<()> {
        Entity::delete_by_id((chain.0, gap.stream.0, gap.from.cast_signed()))
            .exec(&self.conn)
            .await?;
        if next <= gap.to {
            let (from_block, to_block) = (next.cast_signed(), Some(gap.to.cast_signed()));
            upsert(
                &self.conn,
                &[Model { chain: chain.0, stream: gap.stream.0, from_block, to_block }],
            )
            .await?;
        }
        Ok(())
    }

    /// What follows `fork` will be matched again: by active streams at once, by paused ones later.
    pub(super) async fn rewind_gaps(&mut self, chain: ChainKey, fork: u64) -> Result<()> {
        let fork = fork.cast_signed();
        let above = |column: Column| Column::Chain.eq(chain.0).and(column.gt(fork));
        let gone = above(Column::FromBlock).and(Column::ToBlock.is_not_null());
        Entity::delete_many().filter(gone).exec(&self.conn).await?;
        for (column, block) in [(Column::ToBlock, fork), (Column::FromBlock, fork + 1)] {
            self.conn
                .run(Query::update().table(Entity).value(column, block).and_where(above(column)))
                .await?;
        }
        Ok(())
    }
}
