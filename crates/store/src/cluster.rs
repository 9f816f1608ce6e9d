//! The nodes of a cluster, their leases and their shards. All of it runs on PostgreSQL only.

use std::time::Duration;

use hookwright_domain::{
    id::Generator,
    name::{Epoch, Shard, Shards},
    time::Timestamp,
};
use sea_orm::FromQueryResult;

use crate::{
    Result, Store,
    db::{Pool, Sql},
    entity::count,
    signal::Notice,
};

const NOW: &str = "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)";

/// What a node says about itself.
#[derive(Clone, Debug)]
pub struct Member {
    pub name: String,
    pub delivers: bool,
    /// Equal on nodes that can see each other's processes.
    pub host: Option<String>,
    pub pid: i32,
    pub lease: Duration,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub epoch: Epoch,
    pub name: String,
    pub delivers: bool,
    /// It is stopping, and takes no more shards.
    pub leaving: bool,
    pub expired: bool,
    pub host: Option<String>,
    pub pid: i32,
    pub started_at: Timestamp,
    pub shards: Shards,
}

#[derive(FromQueryResult)]
struct NodeRow {
    epoch: i64,
    name: String,
    delivers: bool,
    leaving: bool,
    expired: bool,
    host: Option<String>,
    pid: i32,
    started_at: i64,
    shards: Vec<i64>,
}

fn numbers(shards: Shards) -> Vec<i64> {
    shards.iter().map(|shard| shard.0.into()).collect()
}

async fn nodes(db: &Pool) -> Result<Vec<Node>> {
    let sql = format!(
        "SELECT *, expires_at < {NOW} AS expired, ARRAY(SELECT shard FROM shards WHERE owner = epoch) AS shards FROM nodes ORDER BY epoch"
    );
    let node = |row: NodeRow| Node {
        epoch: Epoch(row.epoch),
        name: row.name,
        delivers: row.delivers,
        leaving: row.leaving,
        expired: row.expired,
        host: row.host,
        pid: row.pid,
        started_at: Timestamp::from_millis(row.started_at),
        shards: row.shards.into_iter().map(|shard| Shard(count(shard))).collect(),
    };
    Ok(Sql::new(sql).models(db).await?.into_iter().map(node).collect())
}

impl Store {
    /// Takes a new lease. Its epoch also gives this node its own slot in the ids that it makes.
    pub async fn join(&self, member: &Member) -> Result<Epoch> {
        let (session, slots) = (self.writer.begin().await?, i64::from(Generator::SLOTS));
        let mut epoch: i64 =
            Sql::new("UPDATE counters SET epoch = epoch + 1 WHERE id = 1 RETURNING epoch")
                .one(&session)
                .await?;
        let taken = Sql::new("SELECT epoch FROM nodes").all::<i64>(&session).await?;
        epoch = (epoch..epoch + slots)
            .find(|new| taken.iter().all(|old| old % slots != new % slots))
            .unwrap_or(epoch);
        Sql::new("UPDATE counters SET epoch = ? WHERE id = 1")
            .bind(epoch)
            .execute(&session)
            .await?;
        let insert = format!(
            "INSERT INTO nodes (epoch, name, delivers, leaving, host, pid, started_at, expires_at)
            VALUES (?, ?, ?, FALSE, ?, ?, {NOW}, {NOW} + ?)"
        );
        let insert = Sql::new(insert)
            .bind(epoch)
            .bind(&member.name)
            .bind(member.delivers)
            .bind(member.host.clone());
        insert.bind(member.pid).bind(member.lease.as_millis() as i64).execute(&session).await?;
        self.broadcast(&session, Notice { cluster: true, ..Notice::default() }).await?;
        session.commit().await?;
        self.ids.set_slot(count(epoch % slots));
        Ok(Epoch(epoch))
    }

    /// Extends a lease. Returns `false` if the node has been evicted.
    pub async fn renew(&self, epoch: Epoch, lease: Duration, leaving: bool) -> Result<bool> {
        let sql = Sql::new(format!(
            "UPDATE nodes SET expires_at = {NOW} + ?, leaving = ? WHERE epoch = ?"
        ));
        Ok(sql
            .bind(lease.as_millis() as i64)
            .bind(leaving)
            .bind(epoch.0)
            .execute(&self.lease)
            .await?
            == 1)
    }

    /// Oldest first, on the connection that is kept for leases.
    pub async fn nodes(&self) -> Result<Vec<Node>> {
        nodes(&self.lease).await
    }

    /// The same for callers of the API, who must not hold that connection up.
    pub async fn list_nodes(&self) -> Result<Vec<Node>> {
        nodes(&self.reader).await
    }

    /// Removes a node and frees its shards. Unless it is known to be `gone`, a lease that it has
    /// renewed in the meantime saves it.
    pub async fn evict(&self, epoch: Epoch, gone: bool) -> Result<()> {
        let sql =
            Sql::new(format!("DELETE FROM nodes WHERE epoch = ? AND (? OR expires_at < {NOW})"));
        sql.bind(epoch.0).bind(gone).execute(&self.lease).await?;
        self.announce().await
    }

    /// Takes those of `shards` that are free, and returns them.
    pub async fn claim(&self, epoch: Epoch, shards: Shards) -> Result<Shards> {
        let sql = Sql::new(
            "INSERT INTO shards (shard, owner) SELECT unnest(?), ? ON CONFLICT DO NOTHING RETURNING shard",
        );
        let claimed = sql.bind(numbers(shards)).bind(epoch.0).all::<i64>(&self.lease).await?;
        Ok(claimed.into_iter().map(|shard| Shard(count(shard))).collect())
    }

    pub async fn release(&self, epoch: Epoch, shards: Shards) -> Result<()> {
        let sql = Sql::new("DELETE FROM shards WHERE owner = ? AND shard IN (?)");
        sql.bind(epoch.0).list(numbers(shards)).execute(&self.lease).await?;
        self.announce().await
    }

    /// Tells every node to look at the cluster again.
    pub async fn announce(&self) -> Result<()> {
        self.broadcast(&self.lease, Notice { cluster: true, ..Notice::default() }).await
    }

    /// Ends the transactions of nodes that stalled in the middle of a statement. PostgreSQL's own
    /// timeouts do not reach those, and one of them may hold the write lock.
    pub async fn end_stalled_sessions(&self) -> Result<()> {
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND usename = current_user AND application_name = 'hookwright'
            AND backend_xid IS NOT NULL AND wait_event_type = 'Client'
            AND state_change < clock_timestamp() - interval '6 seconds'";
        Ok(Sql::new(sql).execute(&self.lease).await.map(drop)?)
    }
}
