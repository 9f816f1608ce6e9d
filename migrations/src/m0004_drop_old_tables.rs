//! Drops the tables that [`crate::transfer`] has emptied.

use sea_orm_migration::prelude::*;

use crate::transfer::TABLES;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for table in TABLES {
            crate::run(manager, &format!("DROP TABLE old_{}", table.name)).await?;
        }
        Ok(())
    }
}
