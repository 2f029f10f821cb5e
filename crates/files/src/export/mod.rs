//! Saving a cell as a file: a Sqlite cell as a SQLite database, and a Postgres cell as a [`script`].

mod order;
mod script;
mod steps;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use dunlin_proto::Dialect;
use tokio_postgres::Client;

use crate::database::beside;
use crate::{Progress, whole};

const SQLITE_EXTENSIONS: [&str; 3] = ["db", "sqlite", "sqlite3"];

/// Writes one snapshot of the cell, and returns its size. A file that is there already is replaced only by a complete one.
pub async fn export(client: &Client, path: &Path, progress: Progress<'_>) -> anyhow::Result<u64> {
    let dialect = crate::dialect::of(client).await?;
    let write = async |file: &File| match dialect {
        Dialect::Sqlite => whole::download(client, file, progress).await,
        Dialect::Postgres => script::write(client, file, progress).await,
    };
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return write(&File::options().write(true).open(path)?).await;
    }
    let path = &path.canonicalize().or_else(|_| std::path::absolute(path))?;
    check_name(path, dialect)?;
    let folder = path.parent().context("it names no file")?;
    ensure!(folder.is_dir(), "there is no directory {}", folder.display());
    let partial = tempfile::NamedTempFile::new_in(folder)?;
    let bytes = write(partial.as_file()).await?;
    partial.as_file().sync_all()?;
    partial.persist(path)?;
    File::open(folder)?.sync_all()?;
    Ok(bytes)
}

fn check_name(path: &Path, dialect: Dialect) -> anyhow::Result<()> {
    if !dialect.is_sqlite() {
        ensure!(
            !path
                .extension()
                .is_some_and(|end| SQLITE_EXTENSIONS.iter().any(|known| end.eq_ignore_ascii_case(known))),
            "a Postgres cell is exported as SQL, and not as a SQLite database; choose a name that ends in .sql"
        );
        return Ok(());
    }
    for log in ["-wal", "-journal"].map(|suffix| beside(path, suffix)) {
        ensure!(
            !log.exists(),
            "SQLite would apply {} to the new file; remove it, or choose another name",
            log.display()
        );
    }
    Ok(())
}
