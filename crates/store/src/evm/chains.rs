//! The chains of projects.

use std::time::Duration;

use hookwright_domain::{
    chain::{Chain, ChainKey},
    name::ProjectKey,
    time::Timestamp,
};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter, QueryOrder, QuerySelect};

use crate::{
    Result, Store, Tx,
    db::Sql,
    entity::{
        chain::{Column, Entity, Model},
        upsert,
    },
};

impl Store {
    pub async fn chain(&self, project: ProjectKey, id: u64) -> Result<Option<Chain>> {
        self.find_chain(&self.reader, project, id).await
    }

    pub async fn chain_by_key(&self, key: ChainKey) -> Result<Option<Chain>> {
        let row = Entity::find_by_id(key.0).one(&self.reader).await?;
        row.map(|row| row.read(&self.vault)).transpose()
    }

    /// Up to `most` with an id above `after`, by id.
    pub async fn chains(&self, project: ProjectKey, after: u64, most: usize) -> Result<Vec<Chain>> {
        let rows = Entity::find()
            .filter(Column::Project.eq(project.0))
            .filter(Column::Id.gt(after.cast_signed()))
            .order_by_asc(Column::Id)
            .limit(most as u64);
        rows.all(&self.reader).await?.into_iter().map(|row| row.read(&self.vault)).collect()
    }

    /// The chains of all projects, each with the revision of its settings.
    pub async fn chain_revisions(&self) -> Result<Vec<(ChainKey, i64)>> {
        let rows =
            Sql::new("SELECT key, revision FROM chains").all::<(i64, i64)>(&self.reader).await?;
        Ok(rows.into_iter().map(|(key, revision)| (ChainKey(key), revision)).collect())
    }

    /// Of the chains of all projects.
    pub(crate) async fn longest_chain_lag(&self, now: Timestamp) -> Result<Duration> {
        let mut rows = Entity::find().all(&self.reader).await?.into_iter();
        rows.try_fold(Duration::ZERO, |longest, row| {
            Ok(longest.max(row.read(&self.vault)?.lag(now)))
        })
    }

    async fn find_chain(
        &self,
        db: &impl ConnectionTrait,
        project: ProjectKey,
        id: u64,
    ) -> Result<Option<Chain>> {
        let rows = Entity::find().filter(Column::Project.eq(project.0));
        let row = rows.filter(Column::Id.eq(id.cast_signed())).one(db).await?;
        row.map(|row| row.read(&self.vault)).transpose()
    }
}

impl Tx {
    pub async fn chain(&self, project: ProjectKey, id: u64) -> Result<Option<Chain>> {
        self.store.find_chain(&self.session, project, id).await
    }

    pub async fn has_chains(&self, project: ProjectKey) -> Result<bool> {
        let any = Sql::new("SELECT key FROM chains WHERE project = ? LIMIT 1").bind(project.0);
        Ok(any.first::<i64>(&self.session).await?.is_some())
    }

    /// Stores a chain that is new, or was read in this transaction.
    pub async fn put_chain(&mut self, chain: &Chain) -> Result<()> {
        let row = Model::new(chain, self.revise(), &self.store.vault)?;
        Ok(upsert(&self.session, &[row]).await?)
    }

    pub async fn delete_chain(&mut self, key: ChainKey) -> Result<()> {
        self.revise();
        for table in ["chain_blocks", "chain_reports", "chain_gaps"] {
            let delete = Sql::new(format!("DELETE FROM {table} WHERE chain = ?"));
            delete.bind(key.0).execute(&self.session).await?;
        }
        Entity::delete_by_id(key.0).exec(&self.session).await?;
        Ok(())
    }
}
