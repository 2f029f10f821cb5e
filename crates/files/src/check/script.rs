//! Trying each statement of a script.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;

use anyhow::Context;
use dunlin_proto::Dialect;
use tokio_postgres::Client;
use tokio_postgres::error::{DbError, SqlState};

use super::causes::{Causes, Loss};
use super::names::{Name, words};
use super::stand_in::Table;
use super::trial::Trial;
use super::{Checked, MAX_REFUSED_ROWS, Refusal};
use crate::script::{Statement, batch, copy, in_cell, runnable};
use crate::{Options, PassedOver, Progress, copy_row, explain};

const EXCERPT_CHARS: usize = 100;

struct Run<'a> {
    trial: Trial<'a>,
    text: &'a File,
    progress: Progress<'a>,
    checked: Checked,
    causes: Causes,
    /// For each table, how many of the `INSERT`s since the last other statement have failed, and the cause of the last.
    failed_inserts: BTreeMap<Name, (usize, usize)>,
    /// The line of the first `INSERT` that may have come before its parent row.
    early_line: Option<u64>,
    /// The line of each routine that has been created, and its statement from after `CREATE` or `OR REPLACE`.
    routines: Vec<(usize, String)>,
}

fn is_insert(statement: &Statement) -> bool {
    statement.begins(&["insert"])
}

fn routine_of(statement: &Statement) -> Option<&str> {
    let kind = words(&statement.sql).find(|word| !word.is_any(&["create", "or", "replace"]))?;
    let is_routine = statement.begins(&["create"]) && kind.is_any(&["function", "procedure"]);
    is_routine.then(|| &statement.sql[kind.end() - kind.text.len()..])
}

fn excerpt(sql: &str) -> String {
    let line = sql.lines().next().unwrap_or_default().trim_end();
    let shown: String = line.chars().take(EXCERPT_CHARS).collect();
    if shown.len() < sql.trim_end().len() { shown + " ..." } else { shown }
}

/// A statement that fails as this `COPY` would if its table or its columns were wrong. When a `COPY` fails before its first
/// row, the driver loses track of the answers, and closes the connection.
fn probe(copy: &str) -> String {
    let target: Vec<&str> =
        words(copy).skip(1).take_while(|word| !word.is("from")).map(|word| word.text).collect();
    let values = match target.iter().filter(|word| ["(", ","].contains(word)).count() {
        0 => "DEFAULT VALUES".into(),
        count => format!("OVERRIDING SYSTEM VALUE VALUES ({})", vec!["NULL"; count].join(", ")),
    };
    format!("EXPLAIN INSERT INTO {} {values}", target.join(" "))
}

pub(super) async fn postgres(
    client: &Client,
    text: &File,
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Checked> {
    let mut passed_over = PassedOver::default();
    let statements = crate::script::postgres::read(text, options, &mut passed_over, progress)?;
    let mut run = Run::new(Trial::begin(client, Dialect::Postgres).await?, text, progress);
    run.all(statements, true).await;
    Ok(Checked { passed_over, ..run.checked })
}

/// As in an import, a script whose rows may only be out of order is run again with foreign keys off.
pub(super) async fn sqlite(client: &Client, text: &File, progress: Progress<'_>) -> anyhow::Result<Checked> {
    let read = || in_cell::split_off_keys(runnable(Dialect::Sqlite, text, progress)?);
    let (keys, statements) = read()?;
    for setting in &keys {
        client.batch_execute(&setting.sql).await.map_err(explain)?;
    }
    let mut run = Run::new(Trial::begin(client, Dialect::Sqlite).await?, text, progress);
    run.all(statements, keys.last().and_then(Statement::foreign_keys) != Some(false)).await;
    if let Some(early_line) = run.early_line.filter(|_| keys.is_empty()) {
        client.batch_execute("ROLLBACK; PRAGMA foreign_keys = OFF").await.map_err(explain)?;
        run = Run::new(Trial::begin(client, Dialect::Sqlite).await?, text, progress);
        run.all(read()?.1, false).await;
        if run.checked.is_complete
            && let Some(orphan) = run.trial.check_deferred().await?
        {
            run.checked.refusals.push(Refusal { line: Some(early_line), ..orphan });
        }
    }
    Ok(run.checked)
}

impl<'a> Run<'a> {
    fn new(trial: Trial<'a>, text: &'a File, progress: Progress<'a>) -> Self {
        let (causes, failed_inserts, routines) = Default::default();
        Self {
            trial,
            text,
            progress,
            checked: Checked::new(),
            causes,
            failed_inserts,
            early_line: None,
            routines,
        }
    }

    async fn all(&mut self, statements: impl Iterator<Item = anyhow::Result<Statement>>, checks_keys: bool) {
        let work = async {
            for batch in batch::gather(statements, is_insert) {
                match batch {
                    Ok(batch) => self.batch(&batch).await?,
                    Err(error) => _ = self.checked.add(Refusal::by_command(&error))?,
                }
            }
            if checks_keys && let Some(refusal) = self.trial.check_deferred().await? {
                self.checked.add(refusal)?;
            }
            self.check_routines().await
        };
        let result = work.await;
        self.checked.end_with(result);
    }

    /// A dump turns the checking of bodies off, since they may name what comes later. So each routine is made again at the end.
    async fn check_routines(&mut self) -> anyhow::Result<()> {
        const STRICT: &str = "SET LOCAL check_function_bodies = on; SET LOCAL dunlin.check_calls = on; SET LOCAL search_path TO DEFAULT";
        for (line, definition) in std::mem::take(&mut self.routines) {
            let error = self.trial.execute(&format!("{STRICT}; CREATE OR REPLACE {definition}")).await?;
            // Any other error may come from the search path, or from what the script has changed since.
            if let Some(error) = error.filter(|error| *error.code() == SqlState::FEATURE_NOT_SUPPORTED) {
                let detail =
                    Some("The import would create this routine, and it would fail when it is called.".into());
                let statement = Some(excerpt(&format!("CREATE {definition}")));
                self.checked.add(Refusal {
                    detail,
                    statement,
                    ..Refusal::by_cell(Some(line as u64), &error)
                })?;
            }
        }
        self.checked.refusals.sort_by_key(|refusal| refusal.line.unwrap_or(u64::MAX));
        Ok(())
    }

    /// If any of its statements fails, each is tried alone.
    async fn batch(&mut self, batch: &[Statement]) -> anyhow::Result<()> {
        if let [first, _, ..] = batch
            && self.given_up(first).is_none()
        {
            let work =
                async { batch::execute(self.trial.client, batch).await.map_err(|(_, error)| error.into()) };
            if self
                .trial
                .attempt(work)
                .await
                .with_context(|| format!("line {} or a later INSERT", first.line))?
                .is_none()
            {
                return Ok(());
            }
        }
        for statement in batch {
            self.statement(statement).await.with_context(|| format!("line {}", statement.line))?;
        }
        Ok(())
    }

    /// If this inserts into a table whose rows are no longer tried, returns the cause.
    fn given_up(&self, statement: &Statement) -> Option<usize> {
        let &(count, cause) = self.failed_inserts.get(&Name::subject_of(&statement.sql)?)?;
        (count >= MAX_REFUSED_ROWS).then_some(cause)
    }

    async fn statement(&mut self, statement: &Statement) -> anyhow::Result<()> {
        let Statement { line, sql, rows } = statement;
        if !is_insert(statement) {
            self.failed_inserts.clear();
        } else if let Some(cause) = self.given_up(statement) {
            self.count_consequence(cause, *line);
            return Ok(());
        }
        let error = match rows {
            Some(rows) => return self.copy(statement, rows).await,
            // In an import this is the first statement of its transaction, which it cannot be here.
            None if statement.begins(&["set", "transaction"]) => None,
            None if ["savepoint", "release", "rollback"].iter().any(|verb| statement.begins(&[verb])) => {
                self.trial.execute_savepoint(sql).await?
            }
            None => self.trial.execute(sql).await?,
        };
        let Some(error) = error else {
            self.routines.extend(routine_of(statement).map(|definition| (*line, definition.into())));
            return Ok(());
        };
        if in_cell::may_be_early(statement, error.code()) {
            self.early_line.get_or_insert(*line as u64);
        }
        if let Some(table) = Table::of(sql).filter(|_| !self.trial.dialect.is_sqlite())
            && *error.code() != SqlState::SYNTAX_ERROR
            && self.trial.execute(&format!("{} ()", table.head)).await?.is_none()
        {
            return self.stand_in(statement, &table, &error).await;
        }
        let cause = self.note(*line, sql, &error)?;
        self.causes.add_statement(statement, &error, cause);
        if let Some(table) = Name::subject_of(sql).filter(|_| is_insert(statement)) {
            let failed = self.failed_inserts.entry(table).or_default();
            *failed = (failed.0 + 1, cause);
            // Only data that is at fault can hide more refusals.
            self.checked.is_complete &=
                failed.0 < MAX_REFUSED_ROWS || *error.code() == SqlState::UNDEFINED_TABLE;
        }
        Ok(())
    }

    async fn copy(&mut self, statement: &Statement, rows: &Range<u64>) -> anyhow::Result<()> {
        let Statement { line, sql, .. } = statement;
        let send = async |numbers: Range<usize>| {
            let start = copy::offset_of(self.text, rows, numbers.start)?;
            let end = if numbers.end == usize::MAX {
                rows.end
            } else {
                copy::offset_of(self.text, rows, numbers.end)?
            };
            copy::send(self.trial.client, sql, (self.text, start..end), self.progress).await
        };
        // With options, a line of the file may not be one row, so the rows cannot be sent in parts.
        let has_options = words(sql).skip_while(|word| !word.is("stdin")).count() > 2;
        let refused = match self.trial.execute(&probe(sql)).await? {
            Some(error) => vec![(None, error)],
            None if has_options => {
                let error = self.trial.attempt(send(0..usize::MAX)).await?;
                self.checked.is_complete &= error.is_none();
                Vec::from_iter(error.map(|error| (copy_row(&error).0, error)))
            }
            None => self.trial.sift(send).await?,
        };
        self.checked.is_complete &= refused.len() < MAX_REFUSED_ROWS;
        for (row, error) in refused {
            let cause = self.note(line + row.map_or(0, |row| row + 1), sql, &error)?;
            self.causes.add_statement(statement, &error, cause);
        }
        Ok(())
    }

    /// Gives a table that has been created empty whatever the cell takes of its definition, and notes the rest.
    async fn stand_in(
        &mut self,
        statement: &Statement,
        table: &Table<'_>,
        error: &DbError,
    ) -> anyhow::Result<()> {
        let add = |item: &str| format!("ALTER TABLE {} ADD {item}", table.name);
        let mut failures = Vec::new();
        for item in &table.items {
            let Some(error) = self.trial.execute(&add(item.sql)).await? else { continue };
            let mut retyped = None;
            if let Some((name, typed)) = item.column
                && self.trial.execute(&add(typed)).await?.is_some()
            {
                self.trial.execute(&add(&format!("{name} text"))).await?;
                retyped = Name::read(words(name));
            }
            failures.push((item, error, retyped));
        }
        if failures.iter().all(|(_, own, _)| own.message() != error.message()) {
            let cause = self.note(statement.line, &statement.sql, error)?;
            self.causes.add(Loss::Clause, Name::subject_of(table.head).filter(|_| table.has_clause), cause);
        }
        for (item, error, retyped) in failures {
            let cause = self.note(
                statement.line + item.lines_down,
                &format!("{} (... {})", table.head, item.sql),
                &error,
            )?;
            self.causes.add(Loss::Type, retyped, cause);
            if item.column.is_none() {
                self.causes.add(Loss::Object, Name::read(words(item.sql).skip(1)), cause);
            }
        }
        Ok(())
    }

    /// Lists an error, unless it follows from an earlier one. Returns the place of the refusal that it goes back to.
    fn note(&mut self, line: usize, sql: &str, error: &DbError) -> anyhow::Result<usize> {
        let Some(cause) = self.causes.find(sql, error) else {
            return self.checked.add(Refusal {
                statement: Some(excerpt(sql)),
                ..Refusal::by_cell(Some(line as u64), error)
            });
        };
        self.count_consequence(cause, line);
        Ok(cause)
    }

    fn count_consequence(&mut self, cause: usize, line: usize) {
        let refusal = &mut self.checked.refusals[cause];
        refusal.consequences += 1;
        refusal.first_consequence_line.get_or_insert(line as u64);
    }
}
