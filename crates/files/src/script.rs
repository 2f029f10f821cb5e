//! SQL scripts. One runs in the cell, as one transaction. The output of sqlite3's `.dump` is a whole database, and
//! writes to the schema table, which a cell forbids; so it runs here, and the result is uploaded.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};

use anyhow::{Context, anyhow, bail, ensure};
use dunlin_sql::lexer::{split, tokens};
use futures::{StreamExt, TryStreamExt};
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use tokio_postgres::Client;

use crate::database::Scratch;
use crate::{Imported, Progress, commit, explain, whole};

const READ_BYTES: usize = 256 << 10;
/// Room for the largest value, in hex.
const MAX_STATEMENT_BYTES: usize = 129 << 20;
const MAX_LEADING_PRAGMAS: usize = 1000;
const STATEMENTS_IN_FLIGHT: usize = 64;

struct Statement {
    line: usize,
    sql: String,
}

impl Statement {
    fn begins(&self, words: &[&str]) -> bool {
        let mut found = tokens(&self.sql);
        words.iter().all(|word| found.next().is_some_and(|token| token.is(word)))
    }

    /// What it sets `PRAGMA foreign_keys` to.
    fn foreign_keys(&self) -> Option<bool> {
        let mut rest = tokens(&self.sql)
            .take_while(|_| self.begins(&["pragma"]))
            .skip_while(|token| !token.is("foreign_keys"));
        Some(dunlin_sql::convert::boolean(&rest.nth(2)?.unquoted()) == Some(true))
    }

    /// Whether it has a place inside the import's own transaction.
    fn should_run(&self) -> anyhow::Result<bool> {
        if self.begins(&["abort"])
            || self.begins(&["rollback"]) && !tokens(&self.sql).any(|token| token.is("to"))
        {
            bail!("line {}: the script rolls back", self.line);
        }
        ensure!(
            !self.begins(&["copy"]),
            "line {}: an import cannot run COPY; use psql for this script",
            self.line
        );
        Ok(!["begin", "start", "commit", "end", "vacuum"].iter().any(|word| self.begins(&[word])))
    }
}

struct Statements<'a> {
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
    fn new(mut file: &'a File, progress: Progress<'a>) -> anyhow::Result<Self> {
        file.rewind()?;
        Ok(Self {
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
        while self.pending.len() < wanted && !self.has_ended {
            let room = MAX_STATEMENT_BYTES + 1 - self.pending.len();
            self.has_ended = self.input.by_ref().take(room as u64).read_line(&mut self.pending)? == 0;
        }
        let whole: Vec<_> = split(&self.pending).collect();
        let mut done = 0;
        for (place, sql) in whole.iter().enumerate() {
            let start = sql.as_ptr().addr() - self.pending.as_ptr().addr();
            self.line += self.pending[done..start].matches('\n').count();
            done = start;
            if self.has_ended || place + 1 < whole.len() {
                self.ready.push_back(Statement { line: self.line, sql: (*sql).to_owned() });
            }
        }
        self.pending.drain(..done);
        ensure!(
            self.pending.len() <= MAX_STATEMENT_BYTES,
            "line {}: the statement is too long; is a quote left open?",
            self.line
        );
        (self.progress)("Running", self.input.stream_position()?, self.input.get_ref().metadata()?.len());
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

pub(crate) async fn import(
    client: &Client,
    text: &File,
    &crate::Options { replace, only_if_untouched, .. }: &crate::Options,
    progress: Progress<'_>,
) -> anyhow::Result<Imported> {
    let head: Vec<Statement> = Statements::new(text, progress)?.take(2).collect::<Result<_, _>>()?;
    ensure!(!head.is_empty(), "it has no statements");
    let is_dump =
        head.iter().map(|statement| &statement.sql).eq(["PRAGMA foreign_keys=OFF", "BEGIN TRANSACTION"]);
    let mut is_open = false;
    let statements =
        Statements::new(text, progress)?.map(Some).chain([None]).filter_map(|statement| match statement {
            Some(Ok(statement)) => {
                is_open = statement.begins(&["begin"])
                    || is_open && !statement.begins(&["commit"]) && !statement.begins(&["end"]);
                statement.should_run().map(|should| should.then_some(statement)).transpose()
            }
            Some(Err(error)) => Some(Err(error)),
            None => is_open.then(|| Err(anyhow!("the script has a BEGIN and no COMMIT; is it cut short?"))),
        });
    if is_dump && !only_if_untouched && (replace || whole::is_empty(client).await?) {
        return whole::upload(client, &build(statements)?, replace, progress).await;
    }
    ensure!(!replace, "--replace is for a database, a .dump or a CSV; a script can drop what it replaces");
    run(client, statements, only_if_untouched).await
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
        let Statement { line, sql } = statement?;
        let run = || database.prepare(&sql)?.raw_query().next().map(drop);
        run().map_err(|error| match error {
            rusqlite::Error::SqlInputError { msg, .. } => anyhow!("line {line}: {msg}"),
            error => anyhow!("line {line}: {error}"),
        })?;
    }
    database.execute_batch("COMMIT")?;
    Ok(scratch)
}

async fn run(
    client: &Client,
    statements: impl Iterator<Item = anyhow::Result<Statement>>,
    only_if_untouched: bool,
) -> anyhow::Result<Imported> {
    let execute = async |statement: anyhow::Result<Statement>| {
        let Statement { line, sql } = statement?;
        client.batch_execute(&sql).await.map_err(explain).with_context(|| match line {
            1 if tokens(&sql).nth(1).is_some_and(|second| [",", "\t"].contains(&second.text)) => {
                "line 1 (for a CSV, pass --table)".into()
            }
            _ => format!("line {line}"),
        })
    };
    let (mut statements, mut count) = (statements.peekable(), 0);
    // Inside a transaction `foreign_keys` does nothing, and a DROP TABLE that counts on it would cascade. So it goes
    // first, or else is refused. Turning them on again, as scripts do at their end, harms nothing.
    let mut settings = Vec::new();
    while let Some(setting) =
        statements.next_if(|first| first.as_ref().is_ok_and(|first| first.begins(&["pragma"])))
    {
        ensure!(settings.len() < MAX_LEADING_PRAGMAS, "the script begins with too many PRAGMAs");
        settings.push(setting?);
    }
    let (early, settings): (Vec<_>, Vec<_>) =
        settings.into_iter().partition(|setting| setting.foreign_keys().is_some());
    let are_off = early.last().and_then(Statement::foreign_keys) == Some(false);
    for setting in early {
        execute(Ok(setting)).await?;
        count += 1;
    }
    let statements = settings.into_iter().map(Ok).chain(statements).map(|statement| {
        let statement = statement?;
        ensure!(
            are_off || statement.foreign_keys() != Some(false),
            "line {}: an import is one transaction, so PRAGMA foreign_keys = OFF has to be at the top",
            statement.line
        );
        Ok(statement)
    });
    client.batch_execute("BEGIN IMMEDIATE").await.map_err(explain)?;
    if only_if_untouched && !crate::is_untouched(client).await? {
        return commit(client).await.map(|()| Imported::Script { statements: 0 });
    }
    let results = futures::stream::iter(statements).map(execute).buffered(STATEMENTS_IN_FLIGHT);
    let statements = results.try_fold(count, async |count, ()| Ok(count + 1)).await?;
    commit(client).await?;
    Ok(Imported::Script { statements })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_and_their_lines_are_the_same_wherever_a_read_ends() {
        let trigger = "CREATE TRIGGER x AFTER INSERT ON t BEGIN\nSELECT 'a;\nb';\nEND";
        let text =
            crate::text::decode(format!("/* ;\n */ {trigger};\n").repeat(20_000).as_bytes(), None).unwrap();
        let found = Statements::new(&text, &|_, _, _| {})
            .unwrap()
            .map(Result::unwrap)
            .map(|found| (found.line, found.sql));
        assert!(found.eq((0..20_000).map(|place| (2 + 5 * place, trigger.to_owned()))));
    }
}
