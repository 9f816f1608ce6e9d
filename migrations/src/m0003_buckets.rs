//! Tables that Citus can distribute, and that need no lock on the whole cluster.
//!
//! The large tables are made anew. Their rows wait in `old_*` tables until [`crate::transfer`] has
//! moved them.

use sea_orm_migration::{prelude::*, sea_orm::DbBackend};

#[derive(DeriveMigrationName)]
pub struct Migration;

/// Every write of the previous release begins at `counters`. With that table locked, no node of that
/// release is in the middle of one.
const LOCK_OUT_OLD_NODES: &str = "LOCK TABLE counters IN ACCESS EXCLUSIVE MODE";

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // The words that differ, besides those of `run`:
        //
        // - `ROWKEY` and `ROWKEY_AND_BUCKET` declare a table's key. On SQLite it is the rowid. On
        //   PostgreSQL it includes the bucket, as Citus demands of a unique key.
        // - `THEN_BY(x)` ends an index with the table's key. SQLite does that by itself.
        let sql = include_str!("m0003_buckets.sql");
        if manager.get_database_backend() != DbBackend::Postgres {
            let sql = (sql.replace(" ROWKEY,", " INTEGER PRIMARY KEY,"))
                .replace(",\n    ROWKEY_AND_BUCKET(id)", "")
                .replace(",\n    ROWKEY_AND_BUCKET(writer, seq)", "")
                .replace(" THEN_BY(id)", "")
                .replace(" THEN_BY(seq)", "");
            return crate::run(manager, &format!("{sql}; DELETE FROM sqlite_stat1")).await;
        }
        let sql = (sql.replace(" ROWKEY,", " BIGINT NOT NULL,"))
            .replace("ROWKEY_AND_BUCKET(id)", "PRIMARY KEY (id, bucket)")
            .replace("ROWKEY_AND_BUCKET(writer, seq)", "PRIMARY KEY (writer, seq, bucket)")
            .replace(" THEN_BY(id)", ", (id + 0)")
            .replace(" THEN_BY(seq)", ", (seq + 0)");
        crate::run(manager, LOCK_OUT_OLD_NODES).await?;
        crate::run(manager, &sql).await?;
        crate::run(manager, include_str!("m0003_postgres.sql")).await
    }
}
