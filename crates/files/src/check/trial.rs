//! A transaction that is never committed, and that outlives the statements which fail in it.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::anyhow;
use dunlin_proto::Dialect;
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use super::{MAX_REFUSED_ROWS, Refusal};
use crate::script::in_cell::{new_orphan, orphans};
use crate::script::postgres::DEFER_SETVAL;
use crate::{copy_row, explain, explain_row, refusal_in};

/// It stands after the last statement that has succeeded. There is one at a time, however long the script is.
const SAVEPOINT: &str = "dunlin_check";
/// Without this, no rollback would undo a `nextval`. It works only in a transaction that has the turn.
const DEFER_NEXTVAL: &str = "SET LOCAL dunlin.defer_nextval = 'on'";
/// Takes a Postgres cell's turn, and changes nothing.
const TAKE_TURN: &str = "SELECT pg_catalog.setval(NULL, 1)";

/// An error of a `COPY`, with the number of its row if it has one.
pub(super) type RefusedRow = (Option<usize>, DbError);

pub(super) struct Trial<'a> {
    pub client: &'a Client,
    pub dialect: Dialect,
    /// The foreign keys of a Sqlite cell that matched no row at the start.
    orphans: BTreeMap<String, i64>,
}

impl<'a> Trial<'a> {
    pub async fn begin(client: &'a Client, dialect: Dialect) -> anyhow::Result<Self> {
        let begin =
            if dialect.is_sqlite() { "BEGIN IMMEDIATE".into() } else { format!("BEGIN; {TAKE_TURN}") };
        client.batch_execute(&begin).await.map_err(explain)?;
        let orphans = if dialect.is_sqlite() { orphans(client).await? } else { BTreeMap::new() };
        let trial = Self { client, dialect, orphans };
        trial.mark("").await.map(|()| trial)
    }

    /// The settings are made again each time, because the script may have reset them.
    async fn mark(&self, first: &str) -> anyhow::Result<()> {
        let settings = if self.dialect.is_sqlite() {
            String::new()
        } else {
            format!("{DEFER_SETVAL}; {DEFER_NEXTVAL};")
        };
        self.client.batch_execute(&format!("{first} {settings} SAVEPOINT {SAVEPOINT}")).await.map_err(explain)
    }

    /// From now on, a failure does not undo what has been done so far.
    pub async fn keep(&self) -> anyhow::Result<()> {
        self.mark(&format!("RELEASE {SAVEPOINT};")).await
    }

    /// Keeps the work, or undoes it and returns the cell's refusal. An error means that the trial cannot go on.
    pub async fn attempt(
        &self,
        work: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<Option<DbError>> {
        match work.await {
            Ok(()) => self.keep().await.map(|()| None),
            Err(error) => self.undo(error).await.map(Some),
        }
    }

    pub async fn execute(&self, sql: &str) -> anyhow::Result<Option<DbError>> {
        self.attempt(async { Ok(self.client.batch_execute(sql).await?) }).await
    }

    /// Runs a statement that makes or ends a savepoint of the script's own. The trial's savepoint is not released after
    /// it, because it is gone already, or would take the script's with it.
    pub async fn execute_savepoint(&self, sql: &str) -> anyhow::Result<Option<DbError>> {
        match self.client.batch_execute(sql).await {
            Ok(()) => self.mark("").await.map(|()| None),
            Err(error) => self.undo(error.into()).await.map(Some),
        }
    }

    async fn undo(&self, error: anyhow::Error) -> anyhow::Result<DbError> {
        let Some(refusal) = refusal_in(&error) else { return Err(error) };
        match self.client.batch_execute(&format!("ROLLBACK TO {SAVEPOINT}")).await {
            Ok(()) => Ok(refusal.clone()),
            Err(_) => Err(anyhow!("{}; this has ended the transaction", explain_row(refusal))),
        }
    }

    /// Loads the rows that the cell takes, and returns the others. `send` copies the rows with some numbers.
    pub async fn sift(
        &self,
        send: impl AsyncFn(Range<usize>) -> anyhow::Result<()>,
    ) -> anyhow::Result<Vec<RefusedRow>> {
        let (mut refused, mut start) = (Vec::new(), 0);
        while refused.len() < MAX_REFUSED_ROWS
            && let Some(error) = self.attempt(send(start..usize::MAX)).await?
        {
            let row = copy_row(&error).0.map(|row| start + row);
            refused.push((row, error));
            let Some(row) = row else { break };
            refused.extend(self.attempt(send(start..row)).await?.map(|error| (None, error)));
            start = row + 1;
        }
        Ok(refused)
    }

    /// Makes the checks that a commit would make.
    pub async fn check_deferred(&self) -> anyhow::Result<Option<Refusal>> {
        if !self.dialect.is_sqlite() {
            return Ok(self
                .execute("SET CONSTRAINTS ALL IMMEDIATE")
                .await?
                .map(|error| Refusal::by_cell(None, &error)));
        }
        Ok(new_orphan(self.client, &self.orphans).await?.map(|table| Refusal {
            message: format!("after the last line, table {table} has a foreign key that matches no row"),
            ..Refusal::default()
        }))
    }
}
