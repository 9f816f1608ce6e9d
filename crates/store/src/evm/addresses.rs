//! Address lists, and the log of their changes.

use std::{sync::Arc, time::Duration};

use hookwright_domain::{
    name::{ProjectKey, StreamKey},
    time::Timestamp,
};
use rustc_hash::FxHashSet;
use sea_orm::ConnectionTrait;

use crate::{
    Error, Result, Store, Tx,
    db::{
        Kind::{Number, Text},
        Rows, Sql, Table,
    },
    entity::count,
};

/// A copy in memory that is further behind than this loads all lists anew.
const KEEP_CHANGES: Duration = Duration::from_secs(600);
const CHANGES_AT_ONCE: i64 = 8;
const SWEEP_BATCH: i64 = 5000;

const ADDRESSES: Table =
    Table { name: "addresses", columns: &[("list", Number), ("address", Text)], on_conflict: "" };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressList {
    Watched(StreamKey),
    Spam(ProjectKey),
}

impl AddressList {
    fn key(self) -> i64 {
        match self {
            Self::Watched(stream) => stream.0,
            Self::Spam(project) => -project.0,
        }
    }

    fn of(key: i64) -> Self {
        if key < 0 { Self::Spam(ProjectKey(-key)) } else { Self::Watched(StreamKey(key)) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    Add = 1,
    Remove = 2,
    Replace = 3,
    /// The list changed in a way that is not spelled out; read it again.
    Reload = 4,
}

#[derive(Debug)]
pub struct Change {
    /// One more than the project's change before.
    pub number: i64,
    pub list: AddressList,
    pub edit: Edit,
    /// With spaces between.
    pub addresses: String,
}

#[derive(Debug, Default)]
pub struct ListInfo {
    pub size: u64,
    /// The calls that count against the rate limit.
    pub recent_calls: Vec<Timestamp>,
}

async fn info(db: &impl ConnectionTrait, list: AddressList) -> Result<ListInfo> {
    let sql =
        Sql::new("SELECT size, recent_calls FROM address_lists WHERE list = ?").bind(list.key());
    let Some((size, calls)) = sql.first::<(i64, String)>(db).await? else {
        return Ok(ListInfo::default());
    };
    Ok(ListInfo { size: count(size), recent_calls: serde_json::from_str(&calls)? })
}

async fn among(
    db: &impl ConnectionTrait,
    list: AddressList,
    addresses: &[String],
) -> Result<Vec<String>> {
    let sql = Sql::new("SELECT address FROM addresses WHERE list = ? AND address IN (?)");
    Ok(sql.bind(list.key()).list(addresses.iter().cloned()).all(db).await?)
}

async fn last_change(db: &impl ConnectionTrait, project: ProjectKey) -> Result<i64> {
    let sql = Sql::new(
        "SELECT number FROM address_changes WHERE project = ? ORDER BY number DESC LIMIT 1",
    );
    Ok(sql.bind(project.0).first(db).await?.unwrap_or(0))
}

impl Store {
    pub async fn address_list(&self, list: AddressList) -> Result<ListInfo> {
        info(&self.reader, list).await
    }

    pub async fn address_lists(&self, project: ProjectKey) -> Result<Vec<AddressList>> {
        let sql = Sql::new("SELECT list FROM address_lists WHERE project = ?").bind(project.0);
        Ok(sql.all(&self.reader).await?.into_iter().map(AddressList::of).collect())
    }

    /// Up to `most` that sort after `after`, in order.
    pub async fn addresses(
        &self,
        list: AddressList,
        after: &str,
        most: usize,
    ) -> Result<Vec<String>> {
        let sql =
            "SELECT address FROM addresses WHERE list = ? AND address > ? ORDER BY address LIMIT ?";
        Ok(Sql::new(sql).bind(list.key()).bind(after).bind(most as i64).all(&self.reader).await?)
    }

    /// Those of `addresses` that are in the list.
    pub async fn addresses_among(
        &self,
        list: AddressList,
        addresses: &[String],
    ) -> Result<Vec<String>> {
        among(&self.reader, list, addresses).await
    }

    pub async fn last_address_change(&self, project: ProjectKey) -> Result<i64> {
        last_change(&self.reader, project).await
    }

    /// The next few of a project's changes.
    pub async fn address_changes(&self, project: ProjectKey, after: i64) -> Result<Vec<Change>> {
        let sql = Sql::new(
            "SELECT number, list, edit, addresses FROM address_changes \
             WHERE project = ? AND number > ? ORDER BY number LIMIT ?",
        );
        let sql = sql.bind(project.0).bind(after).bind(CHANGES_AT_ONCE);
        let change = |(number, list, code, addresses): (i64, i64, i64, String)| {
            let edits = [Edit::Add, Edit::Remove, Edit::Replace, Edit::Reload];
            let edit = edits.into_iter().find(|edit| *edit as i64 == code);
            let edit = edit.ok_or_else(|| Error::unreadable("an edit of an address list"))?;
            Ok(Change { number, list: AddressList::of(list), edit, addresses })
        };
        sql.all(&self.reader).await?.into_iter().map(change).collect()
    }

    /// Removes old changes, and the lists of what was deleted, in short transactions.
    pub async fn sweep_addresses(self: &Arc<Self>) -> Result<()> {
        let old = Sql::new(
            "SELECT project, max(number) FROM address_changes one WHERE made_at < ? AND number < \
             (SELECT max(number) FROM address_changes WHERE project = one.project) GROUP BY project",
        );
        let old = old.bind((Timestamp::now() - KEEP_CHANGES).millis());
        for (project, number) in old.all::<(i64, i64)>(&self.reader).await? {
            let tx = self.begin().await?;
            let delete = Sql::new("DELETE FROM address_changes WHERE project = ? AND number <= ?");
            delete.bind(project).bind(number).execute(&tx.session).await?;
            tx.commit().await?;
        }
        let orphans = Sql::new(
            "SELECT project, list FROM address_lists \
             WHERE (SELECT deleted FROM streams WHERE key = list) \
             OR (SELECT deleted FROM projects WHERE key = project)",
        );
        for (project, list) in orphans.all::<(i64, i64)>(&self.reader).await? {
            while self.shrink_list(ProjectKey(project), AddressList::of(list)).await? {}
        }
        Ok(())
    }

    /// Says whether any of the list is left.
    async fn shrink_list(self: &Arc<Self>, project: ProjectKey, list: AddressList) -> Result<bool> {
        let mut tx = self.begin().await?;
        let batch = Sql::new(
            "DELETE FROM addresses WHERE list = ? AND address <= (SELECT max(address) FROM \
             (SELECT address FROM addresses WHERE list = ? ORDER BY address LIMIT ?) batch)",
        );
        let batch = batch.bind(list.key()).bind(list.key()).bind(SWEEP_BATCH);
        let more = batch.execute(&tx.session).await? == SWEEP_BATCH.cast_unsigned();
        if !more {
            let delete = Sql::new("DELETE FROM address_lists WHERE list = ?");
            delete.bind(list.key()).execute(&tx.session).await?;
            tx.log_change(project, list, Edit::Reload, &[]).await?;
        }
        tx.commit().await.map(|()| more)
    }
}

impl Tx {
    pub async fn address_list(&self, list: AddressList) -> Result<ListInfo> {
        info(&self.session, list).await
    }

    /// Applies an edit, and returns how many addresses came and how many went. `addresses` has no
    /// repeats, and `info` was read in this transaction.
    pub async fn edit_addresses(
        &mut self,
        project: ProjectKey,
        list: AddressList,
        mut info: ListInfo,
        edit: Edit,
        addresses: &[String],
    ) -> Result<(u64, u64)> {
        let (mut added, mut removed) = (0, 0);
        if edit != Edit::Add {
            let test = if edit == Edit::Remove { "IN" } else { "NOT IN" };
            let delete =
                Sql::new(format!("DELETE FROM addresses WHERE list = ? AND address {test} (?)"));
            removed = delete
                .bind(list.key())
                .list(addresses.iter().cloned())
                .execute(&self.session)
                .await?;
        }
        if edit != Edit::Remove {
            let known: FxHashSet<_> =
                among(&self.session, list, addresses).await?.into_iter().collect();
            let new = addresses.iter().filter(|address| !known.contains(*address));
            let rows = new.map(|address| [list.key().into(), address.as_str().into()]);
            self.session.insert(&Rows::of(&ADDRESSES, rows)).await?;
            added = (addresses.len() - known.len()) as u64;
        }
        info.size = (info.size + added).saturating_sub(removed);
        self.put_list(project, list, &info).await?;
        if added + removed > 0 {
            self.log_change(project, list, edit, addresses).await?;
        }
        Ok((added, removed))
    }

    /// Gives the new stream `to` the addresses of `from`.
    pub async fn copy_addresses(
        &mut self,
        project: ProjectKey,
        from: StreamKey,
        to: StreamKey,
    ) -> Result<()> {
        let copy = Sql::new(
            "INSERT INTO addresses (list, address) SELECT ?, address FROM addresses WHERE list = ?",
        );
        let size = copy.bind(to.0).bind(from.0).execute(&self.session).await?;
        let list = AddressList::Watched(to);
        self.put_list(project, list, &ListInfo { size, ..ListInfo::default() }).await?;
        self.log_change(project, list, Edit::Reload, &[]).await
    }

    async fn put_list(
        &mut self,
        project: ProjectKey,
        list: AddressList,
        info: &ListInfo,
    ) -> Result<()> {
        let put = Sql::new(
            "INSERT INTO address_lists (list, project, size, recent_calls) VALUES (?, ?, ?, ?) \
             ON CONFLICT (list) DO UPDATE SET size = excluded.size, recent_calls = excluded.recent_calls",
        );
        let put = put.bind(list.key()).bind(project.0).bind(info.size.cast_signed());
        put.bind(serde_json::to_string(&info.recent_calls)?).execute(&self.session).await?;
        Ok(())
    }

    async fn log_change(
        &mut self,
        project: ProjectKey,
        list: AddressList,
        edit: Edit,
        addresses: &[String],
    ) -> Result<()> {
        let number = last_change(&self.session, project).await? + 1;
        let insert = Sql::new(
            "INSERT INTO address_changes (project, number, list, edit, made_at, addresses) \
             VALUES (?, ?, ?, ?, ?, ?)",
        );
        let numbers = [project.0, number, list.key(), edit as i64, self.now.millis()];
        let insert = numbers.into_iter().fold(insert, Sql::bind);
        insert.bind(addresses.join(" ")).execute(&self.session).await?;
        Ok(())
    }
}
