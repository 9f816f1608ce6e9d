//! Configuration, the queue, the history and the cluster.

use sea_orm_migration::{prelude::*, sea_orm::DbBackend};

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        crate::run(manager, include_str!("m0001_core.sql")).await?;
        if manager.get_database_backend() == DbBackend::Postgres {
            // Vacuum often, however long the backlog, and without the lock that truncating takes.
            let tuning = "ALTER TABLE queue SET (vacuum_truncate = false,
                autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_cost_delay = 0)";
            crate::run(manager, tuning).await
        } else {
            crate::run(manager, include_str!("m0001_sqlite.sql")).await
        }
    }
}
