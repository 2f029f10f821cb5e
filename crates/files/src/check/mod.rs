//! Finding out what a cell would refuse of a file, by importing it in a transaction that is rolled back.
//!
//! A [`trial`] undoes each statement that fails, and goes on. For a [`script`], [`causes`] tells a refusal from what only
//! follows from it, and a table that is refused gets a [`stand_in`], so that what uses it can still be tried.

mod causes;
mod names;
mod script;
mod stand_in;
mod trial;

use std::fs::File;
use std::path::Path;

use anyhow::{bail, ensure};
use dunlin_proto::Dialect;
use serde::Serialize;
use tokio_postgres::Client;
use tokio_postgres::error::DbError;

use self::trial::Trial;
use crate::source::Source;
use crate::table::Load;
use crate::{Options, PassedOver, Progress, copy_row, dialect, explain};

const MAX_REFUSALS: usize = 10_000;
/// After this many refusals among a table's rows, the rest of them are not tried.
const MAX_REFUSED_ROWS: usize = 20;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Checked {
    /// In the order of their lines.
    pub refusals: Vec<Refusal>,
    /// It is false if the check ended early, or gave up on a table's rows.
    pub is_complete: bool,
    #[serde(skip_serializing_if = "PassedOver::is_empty")]
    pub passed_over: PassedOver,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Refusal {
    /// There is none for what is found only after the last line, such as a deferred foreign key.
    pub line: Option<u64>,
    /// There is none for what the command refuses without asking the cell.
    pub sqlstate: Option<String>,
    pub message: String,
    pub detail: Option<String>,
    /// The first words of what is refused.
    pub statement: Option<String>,
    /// How many later statements fail, or are not tried, only because of this one.
    pub consequences: u64,
    pub first_consequence_line: Option<u64>,
}

impl Refusal {
    fn by_cell(line: Option<u64>, error: &DbError) -> Self {
        Self {
            line,
            sqlstate: Some(error.code().code().into()),
            message: copy_row(error).1.into(),
            detail: error.detail().map(Into::into),
            ..Self::default()
        }
    }

    /// This crate's errors begin with the line that they are about.
    fn by_command(error: &anyhow::Error) -> Self {
        let text = format!("{error:#}");
        let located = text.strip_prefix("line ").and_then(|rest| {
            let (digits, message) = rest.split_once([':', ' '])?;
            let subject = if message.starts_with(' ') { "" } else { "it " };
            Some((Some(digits.parse().ok()?), format!("{subject}{}", message.trim_start())))
        });
        let (line, message) = located.unwrap_or((None, text));
        Self { line, message, ..Self::default() }
    }
}

impl Checked {
    fn new() -> Self {
        Self { refusals: Vec::new(), is_complete: true, passed_over: PassedOver::default() }
    }

    /// Returns the refusal's place in the list.
    fn add(&mut self, refusal: Refusal) -> anyhow::Result<usize> {
        ensure!(self.refusals.len() < MAX_REFUSALS, "the check stops after {MAX_REFUSALS} refusals");
        self.refusals.push(refusal);
        Ok(self.refusals.len() - 1)
    }

    /// An error that has ended the check is its last refusal.
    fn end_with(&mut self, result: anyhow::Result<()>) {
        if let Err(error) = result {
            self.refusals.push(Refusal::by_command(&error));
            self.is_complete = false;
        }
    }
}

/// Lists what an import of a script or a CSV would be refused for, and changes nothing. It holds the cell's turn while it
/// runs. An error means that the file could not be checked at all.
pub async fn check(
    client: &Client,
    path: &Path,
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Checked> {
    let dialect = dialect::of(client).await?;
    let mut checked = match Source::open(path, dialect, options, progress)? {
        Source::Table { text, name } => {
            let mut checked = Checked::new();
            let result = table((client, dialect), (&text, name), options, &mut checked, progress).await;
            checked.end_with(result);
            checked
        }
        Source::Script(text) if !dialect.is_sqlite() => {
            script::postgres(client, &text, options, progress).await?
        }
        Source::Script(text) if !crate::script::is_sent_whole(client, &text, options).await? => {
            script::sqlite(client, &text, progress).await?
        }
        _ => bail!(
            "it would be sent as a whole SQLite database, and --check is for a script or a CSV; try it on a new cell instead"
        ),
    };
    // A connection that has been lost has rolled back already, and its error is among the refusals.
    match client.batch_execute("ROLLBACK").await {
        Err(error) if checked.is_complete => return Err(explain(error)),
        _ => checked.refusals.sort_by_key(|refusal| refusal.line.unwrap_or(u64::MAX)),
    }
    Ok(checked)
}

async fn table(
    (client, dialect): (&Client, Dialect),
    (text, name): (&File, String),
    options: &Options,
    checked: &mut Checked,
    progress: Progress<'_>,
) -> anyhow::Result<()> {
    let load = Load::plan(client, dialect, text, name, options).await?;
    load.set_keys().await?;
    let trial = Trial::begin(client, dialect).await?;
    client.batch_execute(&load.preparation).await.map_err(explain)?;
    trial.keep().await?;
    let refused = trial.sift(async |rows| load.send(rows, progress).await.map(drop)).await?;
    checked.is_complete = refused.len() < MAX_REFUSED_ROWS;
    for (row, error) in &refused {
        checked.add(Refusal::by_cell(row.and_then(|row| load.line_of(row)), error))?;
    }
    if refused.is_empty() {
        load.check_keys().await?;
    }
    trial.check_deferred().await?.map(|refusal| checked.add(refusal)).transpose().map(drop)
}
