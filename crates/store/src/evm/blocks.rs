//! What a follower stores: its progress, the newest hashes, and the webhooks that await confirmation.

use std::ops::RangeInclusive;

use hookwright_domain::{
    chain::{Chain, ChainKey, Progress},
    event::EventState,
    name::StreamKey,
};

use crate::{
    Result, Store, Tx,
    db::{
        Cell,
        Kind::{Bytes, Number, Text},
        Rows, Sql, Table,
    },
    entity::{count, event_id},
};

const BLOCKS: Table = Table {
    name: "chain_blocks",
    columns: &[("chain", Number), ("number", Number), ("hash", Text)],
    on_conflict: "ON CONFLICT (chain, number) DO UPDATE SET hash = excluded.hash",
};

const REPORTS: Table = Table {
    name: "chain_reports",
    columns: &[
        ("chain", Number),
        ("number", Number),
        ("stream", Number),
        ("transactions", Text),
        ("body", Bytes),
    ],
    on_conflict: "ON CONFLICT DO NOTHING",
};

/// What one stream has to say about one block.
#[derive(Debug)]
pub struct BlockReport {
    pub number: u64,
    pub stream: StreamKey,
    pub transactions: Vec<String>,
    pub body: Vec<u8>,
}

/// The last event in which a stream reported a block that has left the chain.
#[derive(Debug)]
pub struct Dropped {
    pub number: u64,
    pub hash: String,
    pub stream: StreamKey,
    event: i64,
}

impl Store {
    /// The stored hashes, oldest first.
    pub async fn block_hashes(&self, chain: ChainKey) -> Result<Vec<(u64, String)>> {
        let sql = Sql::new("SELECT number, hash FROM chain_blocks WHERE chain = ? ORDER BY number");
        let rows = sql.bind(chain.0).all::<(i64, String)>(&self.reader).await?;
        Ok(rows.into_iter().map(|(number, hash)| (count(number), hash)).collect())
    }

    /// The webhooks of the first blocks of `range`, up to about `max_bytes`, and the last block that
    /// they cover.
    pub async fn pending_reports(
        &self,
        chain: ChainKey,
        range: RangeInclusive<u64>,
        max_bytes: u64,
    ) -> Result<(Vec<BlockReport>, u64)> {
        let select = |columns: &str, last: u64| {
            Sql::new(format!("SELECT {columns} FROM chain_reports"))
                .push("WHERE chain = ? AND number >= ? AND number <= ?")
                .bind(chain.0)
                .bind(range.start().cast_signed())
                .bind(last.cast_signed())
        };
        let sizes = select("number, sum(length(body))", *range.end());
        let sizes =
            sizes.push("GROUP BY number ORDER BY number").all::<(i64, i64)>(&self.reader).await?;
        let mut total = 0;
        let full = sizes.iter().find(|(_, size)| {
            total += count::<u64>(*size);
            total >= max_bytes
        });
        let last = full.map_or(*range.end(), |(number, _)| count(*number));
        if sizes.is_empty() {
            return Ok((Vec::new(), last));
        }
        let rows = select("number, stream, transactions, body", last).push("ORDER BY number");
        let rows = rows.all::<(i64, i64, String, Vec<u8>)>(&self.reader).await?;
        let pending = rows.into_iter().map(|(number, stream, hashes, body)| BlockReport {
            number: count(number),
            stream: StreamKey(stream),
            transactions: hashes.split_whitespace().map(str::to_owned).collect(),
            body,
        });
        Ok((pending.collect(), last))
    }
}

impl Tx {
    /// Stores `new` unless the version has moved since it was read, and says whether it did.
    pub async fn advance_chain(&mut self, chain: ChainKey, new: &Progress) -> Result<bool> {
        let (error, error_at) = new.error.clone().map(|(text, at)| (text, at.millis())).unzip();
        let update = Sql::new(
            "UPDATE chains SET version = version + 1, head = ?, processed = ?, confirmed = ?, \
             level_at = ?, error = ?, error_at = ? WHERE key = ? AND version = ?",
        );
        let numbers = [new.head, new.processed, new.confirmed];
        let update = numbers.into_iter().fold(update, |sql, number| sql.bind(number.cast_signed()));
        let update = update.bind(new.level_at.millis()).bind(error).bind(error_at);
        Ok(update.bind(chain.0).bind(new.version).execute(&self.session).await? == 1)
    }

    pub async fn block_hash(&self, chain: ChainKey, number: u64) -> Result<Option<String>> {
        let sql = Sql::new("SELECT hash FROM chain_blocks WHERE chain = ? AND number = ?");
        Ok(sql.bind(chain.0).bind(number.cast_signed()).first(&self.session).await?)
    }

    /// Adds hashes, and forgets those below `keep_from`.
    pub async fn put_block_hashes(
        &mut self,
        chain: ChainKey,
        hashes: &[(u64, String)],
        keep_from: u64,
    ) -> Result<()> {
        let rows = hashes
            .iter()
            .map(|(n, hash)| [chain.0.into(), n.cast_signed().into(), hash.as_str().into()]);
        self.session.insert(&Rows::of(&BLOCKS, rows)).await?;
        self.delete_blocks("chain_blocks", chain, "<", keep_from).await
    }

    pub async fn put_reports(&mut self, chain: ChainKey, reports: &[BlockReport]) -> Result<()> {
        let rows = reports.iter().map(|BlockReport { number, stream, transactions, body }| {
            let (number, hashes) = (number.cast_signed(), transactions.join(" "));
            [chain.0.into(), number.into(), stream.0.into(), hashes.into(), Cell::Bytes(body)]
        });
        Ok(self.session.insert(&Rows::of(&REPORTS, rows)).await?)
    }

    pub async fn delete_reports_up_to(&mut self, chain: ChainKey, last: u64) -> Result<()> {
        self.delete_blocks("chain_reports", chain, "<=", last).await
    }

    /// Forgets the blocks above `fork`, marks their events invalid and cancels what is unsent. The
    /// events of the type `spared` stay as they are.
    pub async fn drop_blocks(
        &mut self,
        chain: &Chain,
        fork: u64,
        spared: &str,
    ) -> Result<Vec<Dropped>> {
        let events = Sql::new(
            "SELECT id, nonce, stream, block_number, block_hash FROM events \
             WHERE block_number > ? AND block_number <= ? \
             AND project + 0 = ? AND chain_id + 0 = ? AND state + 0 = ? \
             AND event_type || '' <> ? \
             AND block_hash = (SELECT hash FROM chain_blocks WHERE chain = ? AND number = block_number)",
        );
        let events = events
            .bind(fork.cast_signed())
            .bind(chain.progress.processed.cast_signed())
            .bind(chain.project.0)
            .bind(chain.id.cast_signed());
        let events =
            events.bind(i64::from(EventState::Dispatched.code())).bind(spared).bind(chain.key.0);
        let rows = events.all::<(i64, i64, i64, i64, String)>(&self.session).await?;
        let ids: Vec<_> = rows.iter().map(|row| event_id(row.0, row.1)).collect();
        self.invalidate_events(chain.project, &ids).await?;
        self.delete_blocks("chain_blocks", chain.key, ">", fork).await?;
        self.delete_blocks("chain_reports", chain.key, ">", fork).await?;
        self.rewind_gaps(chain.key, fork).await?;

        let dropped = rows.into_iter().map(|(event, _, stream, number, hash)| Dropped {
            number: count(number),
            hash,
            stream: StreamKey(stream),
            event,
        });
        let mut dropped: Vec<_> = dropped.collect();
        dropped.sort_by_key(|one| (one.number, one.stream, -one.event));
        dropped.dedup_by_key(|one| (one.number, one.stream));
        Ok(dropped)
    }

    /// The payload of a dropped event, and the transactions in it.
    pub async fn dropped_report(&self, chain: &Chain, dropped: &Dropped) -> Result<BlockReport> {
        let body = Sql::new("SELECT payload FROM events WHERE project = ? AND id = ?");
        let hashes = Sql::new("SELECT hash FROM event_transactions WHERE event = ?");
        Ok(BlockReport {
            number: dropped.number,
            stream: dropped.stream,
            transactions: hashes.bind(dropped.event).all(&self.session).await?,
            body: body.bind(chain.project.0).bind(dropped.event).one(&self.session).await?,
        })
    }

    async fn delete_blocks(
        &mut self,
        table: &str,
        chain: ChainKey,
        test: &str,
        number: u64,
    ) -> Result<()> {
        let delete = Sql::new(format!("DELETE FROM {table} WHERE chain = ? AND number {test} ?"));
        delete.bind(chain.0).bind(number.cast_signed()).execute(&self.session).await?;
        Ok(())
    }
}
