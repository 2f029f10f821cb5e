//! Import and export: between the files that people have and a cell.
//!
//! This crate is a client like any other, and knows of a cell only a PostgreSQL connection. A SQLite file is put
//! into a cell's form by [`database`], and travels [`whole`]. Anything else is [`text`]: a [`script`] or a [`table`].
//! Afterwards [`review`] looks for what will not work in the cell. [`mod@check`] tries an import without keeping it, and
//! [`mod@export`] goes the other way. Work on local files blocks the calling thread.

mod check;
mod database;
mod dialect;
mod export;
mod quotes;
mod review;
mod script;
mod source;
mod table;
pub mod text;
mod whole;

use std::path::Path;

use anyhow::anyhow;
pub use check::{Checked, Refusal, check};
pub use dialect::of as dialect_of;
use dunlin_proto::Dialect;
pub use export::export;
pub use script::PassedOver;
use serde::Serialize;
pub use table::Layout;
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use self::review::Scope;
use self::source::Source;

const ANY_RELATION: &str = "SELECT 1 FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace \
    WHERE n.nspname NOT IN ('pg_catalog', 'information_schema') LIMIT 1";

/// Gets what is being done, the bytes done so far, and their total or zero.
pub type Progress<'a> = &'a dyn Fn(&'static str, u64, u64);

#[derive(Default)]
pub struct Options {
    /// Makes the file a CSV, whatever its name.
    pub table: Option<String>,
    /// Discard what the cell has or, for a CSV, the table's rows.
    pub replace: bool,
    pub encoding: Option<String>,
    pub layout: Layout,
    /// The file is a script, which does nothing unless the cell [`is_untouched`]. None of it runs in this process.
    pub only_if_untouched: bool,
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Imported {
    Database { bytes: u64 },
    Script { statements: u64 },
    Table { table: String, rows: u64, header_line: u64 },
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Reviewed {
    #[serde(flatten)]
    pub imported: Imported,
    /// About values, views and triggers that were imported and will not work as they did before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "PassedOver::is_empty")]
    pub passed_over: PassedOver,
}

/// All or nothing. After an error the connection may be in a failed transaction.
pub async fn import(
    client: &Client,
    path: &Path,
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Imported> {
    Ok(load(client, path, options, &mut PassedOver::default(), progress).await?.0)
}

/// Like [`import`], and then reads what was imported to find what its owner should be told.
pub async fn import_and_review(
    client: &Client,
    path: &Path,
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Reviewed> {
    let mut passed_over = PassedOver::default();
    let (imported, scope) = load(client, path, options, &mut passed_over, progress).await?;
    progress("Reviewing", 0, 0);
    let warnings = match scope {
        Some(scope) => review::warnings(client, &scope).await,
        None => Vec::new(),
    };
    Ok(Reviewed { imported, warnings, passed_over })
}

/// A CSV has no scope to review, because its values are converted on their way in.
async fn load(
    client: &Client,
    path: &Path,
    options: &Options,
    passed_over: &mut PassedOver,
    progress: Progress<'_>,
) -> anyhow::Result<(Imported, Option<Scope>)> {
    let dialect = dialect::of(client).await?;
    match Source::open(path, dialect, options, progress)? {
        Source::Database { spooled } => {
            whole::check_room(client, options.replace).await?;
            let prepared = database::prepare(spooled.as_ref().map_or(path, |copy| copy.path()), progress)?;
            Ok((whole::upload(client, &prepared, options.replace, progress).await?, Some(Scope::Everything)))
        }
        Source::Table { text, name } => {
            Ok((table::import(client, dialect, &text, name, options, progress).await?, None))
        }
        Source::Script(text) if !dialect.is_sqlite() => {
            Ok((script::postgres::import(client, &text, options, passed_over, progress).await?, None))
        }
        Source::Script(text) => script::import(client, &text, options, progress)
            .await
            .map(|(imported, scope)| (imported, Some(scope))),
    }
}

/// Whether the cell has never had a table or, if it is a Postgres cell, has none now.
pub async fn is_untouched(client: &Client) -> anyhow::Result<bool> {
    match dialect::of(client).await? {
        Dialect::Sqlite => {
            has_row(client, "SELECT 1 FROM pragma_schema_version WHERE schema_version = 0").await
        }
        Dialect::Postgres => Ok(!has_row(client, ANY_RELATION).await?),
    }
}

async fn has_row(client: &Client, sql: &str) -> anyhow::Result<bool> {
    Ok(client.query_opt(sql, &[]).await.map_err(explain)?.is_some())
}

/// The server's own words, without the driver's around them.
pub fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(error) => anyhow!("{} (SQLSTATE {})", error.message(), error.code().code()),
        None => error.into(),
    }
}

/// What the cell has answered, if the error is its refusal of a statement.
fn refusal_in(error: &anyhow::Error) -> Option<&DbError> {
    error.downcast_ref::<tokio_postgres::Error>()?.as_db_error()
}

/// The row of a `COPY` that an error is about, counted from 0, and the message without it. A Postgres cell names the
/// row in the error's context, and a Sqlite cell at the start of the message.
fn copy_row(error: &DbError) -> (Option<usize>, &str) {
    let in_message = error.message().strip_prefix("COPY line ").and_then(|rest| rest.split_once(": "));
    let in_context =
        || Some((error.where_()?.strip_prefix("COPY ")?.rsplit_once(", line ")?.1, error.message()));
    let (number, message) = in_message.or_else(in_context).unwrap_or(("", error.message()));
    (number.parse::<usize>().ok().and_then(|number| number.checked_sub(1)), message)
}

/// Like [`explain`], for an error of a `COPY` or of a script. A foreign key is checked after the last row, so only the
/// error's detail tells which row it was.
fn explain_row(error: &DbError) -> String {
    let (row, message) = copy_row(error);
    let detail = error.detail().filter(|_| row.is_none()).map(|detail| format!(": {detail}"));
    format!("{message} (SQLSTATE {}){}", error.code().code(), detail.unwrap_or_default())
}

fn explain_commit(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(_) => explain(error),
        None => explain(error).context("it is unknown whether the import committed"),
    }
}

async fn commit(client: &Client) -> anyhow::Result<()> {
    client.batch_execute("COMMIT").await.map_err(explain_commit)
}
