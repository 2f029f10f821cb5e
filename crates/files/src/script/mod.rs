//! SQL scripts. One runs in the cell, as one transaction. The output of sqlite3's `.dump` is a whole database, and
//! writes to the schema table, which a cell forbids; so it runs here, and the result is uploaded.

pub(crate) mod batch;
pub(crate) mod copy;
mod dump;
pub(crate) mod in_cell;
pub(crate) mod postgres;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::ops::Range;

use anyhow::{anyhow, bail, ensure};
use dunlin_proto::Dialect;
use dunlin_sql::lexer::{split_in, tokens};
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use tokio_postgres::Client;

pub use self::dump::PassedOver;
use crate::database::Scratch;
use crate::review::Scope;
use crate::{Imported, Progress, whole};

const READ_BYTES: usize = 256 << 10;
/// Room for the largest value, in hex.
const MAX_STATEMENT_BYTES: usize = 129 << 20;
/// How far into a statement the name of what it changes is looked for.
const SUBJECT_TOKENS: usize = 200;

pub(crate) struct Statement {
    pub line: usize,
    /// In a script for a Postgres cell, this may also be a command of psql's.
    pub sql: String,
    /// For a `COPY`, where its rows are in the file.
    pub rows: Option<Range<u64>>,
}

impl Statement {
    pub fn begins(&self, words: &[&str]) -> bool {
        let mut found = tokens(&self.sql);
        words.iter().all(|word| found.next().is_some_and(|token| token.is(word)))
    }

    /// How an error says where it is.
    fn place(&self) -> String {
        match self.line {
            1 if tokens(&self.sql).nth(1).is_some_and(|second| [",", "\t"].contains(&second.text)) => {
                "line 1 (for a CSV, pass --table)".into()
            }
            line => format!("line {line}"),
        }
    }

    /// Keeps the cell from changing the divisions in a definition that comes from a SQLite database.
    fn with_sqlite_division(mut self) -> Self {
        let verb_end = tokens(&self.sql).next().filter(|verb| verb.is("create")).map(|verb| verb.end());
        if let Some(end) = verb_end.filter(|_| self.sql.contains('/')) {
            self.sql.insert_str(end, &format!(" {}", dunlin_sql::SQLITE_DIVISION));
        }
        self
    }

    /// What it sets `PRAGMA foreign_keys` to.
    pub fn foreign_keys(&self) -> Option<bool> {
        let mut rest = tokens(&self.sql)
            .take_while(|_| self.begins(&["pragma"]))
            .skip_while(|token| !token.is("foreign_keys"));
        Some(dunlin_sql::convert::boolean(&rest.nth(2)?.unquoted()) == Some(true))
    }

    /// In lower case, the table that it inserts into, the view that it creates, or the table of its new trigger.
    fn subject(&self) -> Option<String> {
        let mut words =
            tokens(&self.sql).take(SUBJECT_TOKENS).filter(|word| !word.is_any(&["if", "not", "exists"]));
        let is_trigger = self.begins(&["create", "trigger"]);
        words.find(|word| if is_trigger { word.is("on") } else { word.is_any(&["into", "view"]) })?;
        let name = match [words.next()?, words.next()?] {
            [_, dot] if dot.text == "." => words.next()?,
            [name, _] => name,
        };
        Some(name.unquoted().to_ascii_lowercase())
    }

    /// Whether it has a place inside the import's own transaction.
    fn should_run(&self) -> anyhow::Result<bool> {
        if self.begins(&["abort"])
            || self.begins(&["rollback"]) && !tokens(&self.sql).any(|token| token.is("to"))
        {
            bail!("line {}: the script rolls back", self.line);
        }
        ensure!(
            !self.begins(&["copy"]) || self.rows.is_some(),
            "line {}: an import cannot run COPY, except FROM stdin at the end of a line in a Postgres cell; use psql for this script",
            self.line
        );
        Ok(!["begin", "start", "commit", "end", "vacuum"].iter().any(|word| self.begins(&[word])))
    }
}

struct Statements<'a> {
    dialect: Dialect,
    input: BufReader<&'a File>,
    /// Read, and not yet known to be whole statements.
    pending: String,
    /// Where `pending` begins.
    line: usize,
    ready: VecDeque<Statement>,
    has_ended: bool,
    progress: Progress<'a>,
}

impl<'a> Statements<'a> {
    fn new(dialect: Dialect, mut file: &'a File, progress: Progress<'a>) -> anyhow::Result<Self> {
        file.rewind()?;
        Ok(Self {
            dialect,
            input: BufReader::new(file),
            pending: String::new(),
            line: 1,
            ready: VecDeque::new(),
            has_ended: false,
            progress,
        })
    }

    fn read(&mut self) -> anyhow::Result<()> {
        // Doubling keeps a long statement from being scanned again for each of its lines.
        let wanted = (self.pending.len() + self.pending.len().max(READ_BYTES)).min(MAX_STATEMENT_BYTES + 1);
        let (mut aside, mut search) = (None, copy::Search::default());
        while self.pending.len() < wanted && !self.has_ended && aside.is_none() {
            let (room, start) = (MAX_STATEMENT_BYTES + 1 - self.pending.len(), self.pending.len());
            self.has_ended = self.input.by_ref().take(room as u64).read_line(&mut self.pending)? == 0;
            if !self.dialect.is_sqlite() {
                aside = search.aside(&self.pending, start).map(|start| self.pending.split_off(start));
            }
        }
        let whole: Vec<_> = split_in(self.dialect, &self.pending).collect();
        let mut done = 0;
        for (place, sql) in whole.iter().enumerate() {
            let start = sql.as_ptr().addr() - self.pending.as_ptr().addr();
            self.line += self.pending[done..start].matches('\n').count();
            done = start;
            if self.has_ended || aside.is_some() || place + 1 < whole.len() {
                self.ready.push_back(Statement { line: self.line, sql: (*sql).to_owned(), rows: None });
            }
        }
        self.pending.drain(..done);
        aside.map_or(Ok(()), |line| self.take_aside(line))?;
        ensure!(
            self.pending.len() <= MAX_STATEMENT_BYTES,
            "line {}: the statement is too long; is a quote left open?",
            self.line
        );
        let done = self
            .ready
            .back()
            .and_then(|last| last.rows.as_ref())
            .map_or(self.input.stream_position()?, |rows| rows.start);
        (self.progress)("Running", done, self.input.get_ref().metadata()?.len());
        Ok(())
    }

    /// Takes a command of psql's, or a `COPY` with its rows. All the statements before it are ready.
    fn take_aside(&mut self, sql: String) -> anyhow::Result<()> {
        let first_line = self.line + std::mem::take(&mut self.pending).matches('\n').count();
        // The rows are counted from the statement's last line.
        let line = first_line + sql.trim_end().matches('\n').count();
        let rows = (!sql.starts_with('\\')).then(|| copy::skip_rows(&mut self.input, line)).transpose()?;
        self.line = line + 1 + rows.as_ref().map_or(0, |(_, lines)| *lines);
        self.ready.push_back(Statement { line, sql, rows: rows.map(|(rows, _)| rows) });
        Ok(())
    }
}

impl Iterator for Statements<'_> {
    type Item = anyhow::Result<Statement>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() && !self.has_ended {
            if let Err(error) = self.read() {
                self.has_ended = true;
                return Some(Err(error));
            }
        }
        self.ready.pop_front().map(Ok)
    }
}

/// The first two statements of a script for a Sqlite cell, and whether they are those of sqlite3's `.dump`.
fn head(text: &File) -> anyhow::Result<(Vec<Statement>, bool)> {
    let head: Vec<Statement> =
        Statements::new(Dialect::Sqlite, text, &|_, _, _| {})?.take(2).collect::<Result<_, _>>()?;
    ensure!(!head.is_empty(), "it has no statements");
    let is_dump =
        head.iter().map(|statement| &statement.sql).eq(["PRAGMA foreign_keys=OFF", "BEGIN TRANSACTION"]);
    Ok((head, is_dump))
}

/// Whether the script is a dump that is made into a database here, and does not run in the Sqlite cell.
pub(crate) async fn is_sent_whole(
    client: &Client,
    text: &File,
    options: &crate::Options,
) -> anyhow::Result<bool> {
    let is_whole =
        head(text)?.1 && !options.only_if_untouched && (options.replace || whole::is_empty(client).await?);
    ensure!(
        is_whole || !options.replace,
        "--replace is for a database, a .dump or a CSV; a script can drop what it replaces"
    );
    Ok(is_whole)
}

pub(crate) async fn import(
    client: &Client,
    text: &File,
    options @ &crate::Options { replace, only_if_untouched, .. }: &crate::Options,
    progress: Progress<'_>,
) -> anyhow::Result<(Imported, Scope)> {
    if is_sent_whole(client, text, options).await? {
        let built = build(runnable(Dialect::Sqlite, text, progress)?)?;
        return Ok((whole::upload(client, &built, replace, progress).await?, Scope::Everything));
    }
    let (head, is_dump) = head(text)?;
    // Python's `iterdump()` begins like this.
    let is_from_sqlite = is_dump || head[0].sql == "BEGIN TRANSACTION";
    let as_meant = move |statement: anyhow::Result<Statement>| match is_from_sqlite {
        true => statement.map(Statement::with_sqlite_division),
        false => statement,
    };
    let read = || Ok(runnable(Dialect::Sqlite, text, progress)?.map(as_meant));
    let (statements, subjects) = in_cell::run(client, read, only_if_untouched).await?;
    Ok((Imported::Script { statements }, Scope::Named(subjects)))
}

/// The statements that have a place in the import's own transaction.
pub(crate) fn runnable<'a>(
    dialect: Dialect,
    text: &'a File,
    progress: Progress<'a>,
) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Statement>>> {
    let mut is_open = false;
    Ok(Statements::new(dialect, text, progress)?.map(Some).chain([None]).filter_map(move |statement| {
        match statement {
            Some(Ok(statement)) => {
                is_open = statement.begins(&["begin"])
                    || is_open && !statement.begins(&["commit"]) && !statement.begins(&["end"]);
                statement.should_run().map(|should| should.then_some(statement)).transpose()
            }
            Some(Err(error)) => Some(Err(error)),
            None => is_open.then(|| Err(anyhow!("the script has a BEGIN and no COMMIT; is it cut short?"))),
        }
    }))
}

fn build(statements: impl Iterator<Item = anyhow::Result<Statement>>) -> anyhow::Result<Scratch> {
    let scratch = Scratch::new()?;
    let mut database = scratch.create()?;
    database.execute_batch("BEGIN")?;
    database.authorizer(Some(|context: AuthContext<'_>| match context.action {
        AuthAction::Attach { .. } | AuthAction::Unknown { .. } => Authorization::Deny,
        AuthAction::Pragma { pragma_name, pragma_value: Some(_) }
            if !["writable_schema", "user_version", "application_id"]
                .iter()
                .any(|name| pragma_name.eq_ignore_ascii_case(name)) =>
        {
            Authorization::Ignore
        }
        _ => Authorization::Allow,
    }))?;
    for statement in statements {
        let Statement { line, sql, .. } = statement?;
        let run = || database.prepare(&sql)?.raw_query().next().map(drop);
        run().map_err(|error| match error {
            rusqlite::Error::SqlInputError { msg, .. } => anyhow!("line {line}: {msg}"),
            error => anyhow!("line {line}: {error}"),
        })?;
    }
    database.execute_batch("COMMIT")?;
    drop(database);
    crate::quotes::correct(&scratch.path())?;
    Ok(scratch)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_and_their_lines_are_the_same_wherever_a_read_ends() {
        let trigger = "CREATE TRIGGER x AFTER INSERT ON t BEGIN\nSELECT 'a;\nb';\nEND";
        let text =
            crate::text::decode(format!("/* ;\n */ {trigger};\n").repeat(20_000).as_bytes(), None).unwrap();
        let found = Statements::new(Dialect::Sqlite, &text, &|_, _, _| {})
            .unwrap()
            .map(Result::unwrap)
            .map(|found| (found.line, found.sql));
        assert!(found.eq((0..20_000).map(|place| (2 + 5 * place, trigger.to_owned()))));
    }
}
