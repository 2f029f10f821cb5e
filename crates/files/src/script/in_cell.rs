//! Running a script in a Sqlite cell, as one transaction.
//!
//! Dumps list tables by name or by age, so a row may come before the row or even the table that it refers to. A script
//! that fails in such a way is run once more with foreign keys off, and they are checked at its end.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow, ensure};
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::Statement;
use crate::{commit, explain};

const MAX_LEADING_PRAGMAS: usize = 1000;
const STATEMENTS_IN_FLIGHT: usize = 64;
const ORPHANS: &str = "SELECT \"table\"::text, count(*) FROM pragma_foreign_key_check GROUP BY 1";

/// A statement that the cell has refused.
struct Refusal {
    error: anyhow::Error,
    /// It inserted a row whose parent is missing.
    may_be_early: bool,
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self { error, may_be_early: false }
    }
}

/// Returns how many statements ran, and their [subjects](Statement::subject). `read` starts the script from its top.
pub(super) async fn run<S: Iterator<Item = anyhow::Result<Statement>>>(
    client: &Client,
    read: impl Fn() -> anyhow::Result<S>,
    only_if_untouched: bool,
) -> anyhow::Result<(u64, BTreeSet<String>)> {
    let mut subjects = BTreeSet::new();
    let (keys, statements) = split_off_keys(read()?)?;
    for setting in &keys {
        execute(client, setting).await.map_err(|refusal| refusal.error)?;
    }
    if !begin(client, only_if_untouched).await? {
        return Ok((0, subjects));
    }
    let count = match execute_all(client, statements, &mut subjects).await {
        Err(Refusal { error, may_be_early: true }) if keys.is_empty() => {
            client.batch_execute("ROLLBACK; PRAGMA foreign_keys = OFF").await.map_err(explain)?;
            if !begin(client, only_if_untouched).await? {
                return Ok((0, subjects));
            }
            let before = orphans(client).await?;
            let statements = split_off_keys(read()?)?.1;
            let count =
                execute_all(client, statements, &mut subjects).await.map_err(|refusal| refusal.error)?;
            match new_orphan(client, &before).await? {
                Some(table) => Err(anyhow!(
                    "{error:#}; even after the last line, table {table} has a foreign key that matches no row"
                )),
                None => Ok(count),
            }
        }
        first => first.map_err(|refusal| refusal.error),
    }?;
    commit(client).await?;
    Ok((keys.len() as u64 + count, subjects))
}

/// Takes out the `PRAGMA foreign_keys` at the top, which run before the transaction. A node of the first release ignores
/// one inside it, and a DROP TABLE that counts on it would cascade, so a later one may only turn them on.
pub(crate) fn split_off_keys(
    statements: impl Iterator<Item = anyhow::Result<Statement>>,
) -> anyhow::Result<(Vec<Statement>, impl Iterator<Item = anyhow::Result<Statement>>)> {
    let (mut statements, mut settings) = (statements.peekable(), Vec::new());
    while let Some(setting) =
        statements.next_if(|first| first.as_ref().is_ok_and(|first| first.begins(&["pragma"])))
    {
        ensure!(settings.len() < MAX_LEADING_PRAGMAS, "the script begins with too many PRAGMAs");
        settings.push(setting?);
    }
    let (keys, settings): (Vec<_>, Vec<_>) =
        settings.into_iter().partition(|setting| setting.foreign_keys().is_some());
    let are_off = keys.last().and_then(Statement::foreign_keys) == Some(false);
    let rest = settings.into_iter().map(Ok).chain(statements).map(move |statement| {
        let statement = statement?;
        ensure!(
            are_off || statement.foreign_keys() != Some(false),
            "line {}: an import is one transaction, so PRAGMA foreign_keys = OFF has to be at the top",
            statement.line
        );
        Ok(statement)
    });
    Ok((keys, rest))
}

/// Returns whether the script is to run. If not, no transaction is left open.
async fn begin(client: &Client, only_if_untouched: bool) -> anyhow::Result<bool> {
    client.batch_execute("BEGIN IMMEDIATE").await.map_err(explain)?;
    if only_if_untouched && !crate::is_untouched(client).await? {
        return commit(client).await.map(|()| false);
    }
    Ok(true)
}

async fn execute_all(
    client: &Client,
    statements: impl Iterator<Item = anyhow::Result<Statement>>,
    subjects: &mut BTreeSet<String>,
) -> Result<u64, Refusal> {
    let statements =
        statements.inspect(|statement| subjects.extend(statement.iter().filter_map(Statement::subject)));
    let results = futures::stream::iter(statements).map(async |statement| execute(client, &statement?).await);
    results.buffered(STATEMENTS_IN_FLIGHT).try_fold(0, async |count, ()| Ok(count + 1)).await
}

async fn execute(client: &Client, statement: &Statement) -> Result<(), Refusal> {
    let Err(error) = client.batch_execute(&statement.sql).await else { return Ok(()) };
    let may_be_early = error.code().is_some_and(|code| may_be_early(statement, code));
    Err(Refusal { error: explain(error).context(statement.place()), may_be_early })
}

/// Whether a statement has failed as it would if it inserted a row before its parent.
pub(crate) fn may_be_early(statement: &Statement, code: &SqlState) -> bool {
    matches!(code, &SqlState::FOREIGN_KEY_VIOLATION | &SqlState::UNDEFINED_TABLE)
        && statement.begins(&["insert"])
}

/// A table that has more foreign keys without a row than it had `before`.
pub(crate) async fn new_orphan(
    client: &Client,
    before: &BTreeMap<String, i64>,
) -> anyhow::Result<Option<String>> {
    let mut now = orphans(client).await?.into_iter();
    Ok(now.find(|(table, count)| Some(count) > before.get(table)).map(|(table, _)| table))
}

/// For each table, how many of its foreign keys match no row.
pub(crate) async fn orphans(client: &Client) -> anyhow::Result<BTreeMap<String, i64>> {
    let rows = client.query(ORPHANS, &[]).await.map_err(explain).context("cannot check the foreign keys")?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}
