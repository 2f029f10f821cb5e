//! Running a script in a Postgres cell, as one transaction. Such a cell cannot turn its foreign keys off, so there is no
//! second try.

use std::fs::File;

use anyhow::{Context, anyhow, ensure};
use dunlin_proto::Dialect;
use futures::{StreamExt, TryStreamExt};
use tokio_postgres::Client;

use super::dump::Dump;
use super::{PassedOver, Statement, Statements, batch, copy, runnable};
use crate::{Imported, Options, Progress, commit, copy_row, explain, explain_row, refusal_in};

/// The cell runs one batch while the next is read.
const BATCHES_IN_FLIGHT: usize = 2;
/// Without this, no rollback would undo a `setval` that moves a sequence forward.
pub(crate) const DEFER_SETVAL: &str = "SET LOCAL dunlin.defer_setval = 'on'";

/// The statements that the cell is to run. After one that has no place in an import, it gives an error and goes on.
pub(crate) fn read<'a>(
    text: &'a File,
    options: &Options,
    passed_over: &'a mut PassedOver,
    progress: Progress<'a>,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Statement>> + use<'a>> {
    ensure!(
        !options.replace,
        "--replace cannot empty a Postgres cell; have the script drop what it replaces"
    );
    let first = Statements::new(Dialect::Postgres, text, progress)?.next().context("it has no statements")?;
    ensure!(
        !first.is_ok_and(|first| first.begins(&["pragma"])),
        "it is a script for SQLite, and the cell has the Postgres dialect; import each table as CSV"
    );
    let mut dump = Dump::new(passed_over);
    let statements = runnable(Dialect::Postgres, text, progress)?.map(Some).chain([None]);
    Ok(statements.filter_map(move |statement| match statement {
        Some(Ok(mut statement)) => {
            dump.admit(&mut statement).map(|runs| runs.then_some(statement)).transpose()
        }
        Some(Err(error)) => Some(Err(error)),
        None => dump.check_end().err().map(Err),
    }))
}

pub(crate) async fn import(
    client: &Client,
    text: &File,
    options: &Options,
    passed_over: &mut PassedOver,
    progress: Progress<'_>,
) -> anyhow::Result<Imported> {
    let mut statements = read(text, options, passed_over, progress)?.peekable();
    // At this level, two imports cannot both find the cell untouched and commit.
    let begin = if options.only_if_untouched { "BEGIN ISOLATION LEVEL SERIALIZABLE" } else { "BEGIN" };
    client.batch_execute(&format!("{begin}; {DEFER_SETVAL}")).await.map_err(explain)?;
    if options.only_if_untouched && !crate::is_untouched(client).await? {
        return commit(client).await.map(|()| Imported::Script { statements: 0 });
    }
    let mut count = 0;
    loop {
        let plain = std::iter::from_fn(|| {
            statements.next_if(|next| !matches!(next, Ok(Statement { rows: Some(_), .. })))
        });
        let results = futures::stream::iter(batch::gather(plain, |_| true))
            .map(async |batch| execute(client, &batch?).await);
        count =
            results.buffered(BATCHES_IN_FLIGHT).try_fold(count, async |count, more| Ok(count + more)).await?;
        let Some(Statement { line, sql, rows: Some(rows) }) = statements.next().transpose()? else {
            let total = text.metadata()?.len();
            progress("Committing", total, total);
            return commit(client).await.map(|()| Imported::Script { statements: count });
        };
        copy::send(client, &sql, (text, rows), progress).await.map_err(|error| {
            let Some(refusal) = refusal_in(&error) else { return error.context(format!("line {line}")) };
            anyhow!("line {}: {}", line + copy_row(refusal).0.map_or(0, |row| row + 1), explain_row(refusal))
        })?;
        count += 1;
    }
}

/// Returns how many statements ran.
async fn execute(client: &Client, batch: &[Statement]) -> anyhow::Result<u64> {
    let Err((done, error)) = batch::execute(client, batch).await else { return Ok(batch.len() as u64) };
    let error =
        error.as_db_error().map(|refusal| anyhow!(explain_row(refusal))).unwrap_or_else(|| error.into());
    Err(error.context(batch.get(done).or(batch.last()).map(Statement::place).unwrap_or_default()))
}
