//! Copies a live SQLite database.

use std::{fs, io, path::Path, time::Duration};

use sea_orm::{ConnectionTrait, DbBackend, Statement};

use crate::{Location, OpenError, db::Target, open::private_file};

/// Writes the database as it is at one moment to a new file, without holding up its server. The
/// file appears only once it is whole and on disk.
pub async fn backup(location: &Location, to: &Path) -> Result<(), OpenError> {
    let Location::Sqlite(from) = location else { return Err(OpenError::NotSqlite) };
    fs::metadata(from).map_err(OpenError::file(from))?;
    if to.exists() {
        let cause =
            io::Error::new(io::ErrorKind::AlreadyExists, "it exists; give the name of a new file");
        return Err(OpenError::file(to)(cause));
    }
    let mut partial = std::path::absolute(to).map_err(OpenError::file(to))?.into_os_string();
    partial.push(".partial");
    let not_text = || OpenError::file(to)(io::Error::other("its path is not UTF-8; use another"));
    let name = partial.to_str().ok_or_else(not_text)?;
    let target = Target::find(location.clone(), false).await?;
    let file =
        private_file().create(true).truncate(true).open(name).map_err(OpenError::file(to))?;

    let db = target.connect(1, Duration::from_secs(15));
    let copy = Statement::from_sql_and_values(DbBackend::Sqlite, "VACUUM INTO ?", [name.into()]);
    let copied = db.execute_raw(copy).await;
    let _ = db.close().await;
    let finish = || {
        file.sync_all()?;
        fs::rename(name, to)?;
        Path::new(name).parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
    };
    let result =
        copied.map_err(OpenError::from).and_then(|_| finish().map_err(OpenError::file(to)));
    if result.is_err() {
        let _ = fs::remove_file(name);
    }
    result
}
