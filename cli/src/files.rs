//! `dunlin cell import` and `dunlin cell export`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use dunlin_files::{Checked, Imported, Layout, Options, PassedOver, Refusal};
use indicatif::ProgressBar;
use serde_json::json;
use tokio_postgres::Client;

use crate::args::{Import, Output};
use crate::output::{print, progress_bar};

fn bar() -> anyhow::Result<ProgressBar> {
    let bar = progress_bar("{spinner} {prefix:10} [{bar:30}] {bytes}/{total_bytes} {elapsed}")?;
    bar.enable_steady_tick(Duration::from_millis(200));
    Ok(bar)
}

fn shown_in(bar: ProgressBar) -> impl Fn(&'static str, u64, u64) {
    move |step, done, total| {
        bar.set_prefix(step);
        bar.set_length(total.max(1));
        bar.set_position(done);
    }
}

pub async fn import(client: Client, args: Import, format: Output) -> anyhow::Result<()> {
    let layout =
        Layout { delimiter: args.delimiter, header_line: args.header_line, decimal_mark: args.decimal };
    let options = Options {
        table: args.table,
        replace: args.replace,
        encoding: args.encoding,
        layout,
        only_if_untouched: false,
    };
    if args.check {
        return check(&client, &args.file, &options, format).await;
    }
    let reviewed = dunlin_files::import_and_review(&client, &args.file, &options, &shown_in(bar()?)).await;
    let reviewed = reviewed.with_context(|| format!("cannot import {}", args.file.display()))?;
    reviewed.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    print(format, &reviewed, |reviewed| match &reviewed.imported {
        Imported::Database { bytes } => format!("imported a database of {bytes} bytes"),
        Imported::Script { statements } => {
            format!("ran {statements} statements{}", passed_over(&reviewed.passed_over))
        }
        Imported::Table { table, rows, header_line: 0 | 1 } => {
            format!("imported {rows} rows into {table}")
        }
        Imported::Table { table, rows, header_line } => {
            format!(
                "imported {rows} rows into {table}, skipping what is above the header on line {header_line}"
            )
        }
    })
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Each line has a line break before it.
fn passed_over(passed: &PassedOver) -> String {
    let mut text = String::new();
    if passed.owners + passed.grants > 0 {
        let [owners, grants] =
            [(passed.owners, "owner"), (passed.grants, "grant")].map(|(count, noun)| counted(count, noun));
        text += &format!("\npassed over {owners} and {grants}: a cell has one role, which owns everything");
    }
    if passed.database_statements > 0 {
        text += &format!(
            "\npassed over {} about the database itself: the cell keeps its own name, locale and settings",
            counted(passed.database_statements, "statement")
        );
    }
    text
}

fn refusal_text(refusal: &Refusal) -> String {
    let place = refusal.line.map(|line| format!("line {line}: "));
    let code = refusal.sqlstate.as_ref().map(|code| format!(" (SQLSTATE {code})"));
    let first = format!("{}{}{}", place.unwrap_or_default(), refusal.message, code.unwrap_or_default());
    let consequences = refusal.first_consequence_line.map(|line| {
        format!(
            "because of this, {} cannot be checked, from line {line}",
            counted(refusal.consequences, "later statement")
        )
    });
    let notes = [refusal.detail.clone(), refusal.statement.clone(), consequences].into_iter().flatten();
    notes.fold(first, |text, note| format!("{text}\n    {note}"))
}

async fn check(client: &Client, file: &Path, options: &Options, format: Output) -> anyhow::Result<()> {
    let checked = dunlin_files::check(client, file, options, &shown_in(bar()?)).await;
    let checked = checked.with_context(|| format!("cannot check {}", file.display()))?;
    let printed = print(format, &checked, |checked: &Checked| {
        let verdict = match (checked.refusals.is_empty(), checked.is_complete) {
            (true, _) => "nothing would be refused, and the cell is unchanged",
            (false, true) => "the cell is unchanged",
            (false, false) => {
                "the cell is unchanged; not all of the file could be checked, so there may be more"
            }
        };
        let lines: Vec<_> = checked.refusals.iter().map(refusal_text).chain([verdict.into()]).collect();
        lines.join("\n") + &passed_over(&checked.passed_over)
    });
    // The exit status tells of the refusals even if the reader has stopped reading.
    let count = checked.refusals.len() as u64;
    ensure!(count == 0, "{} cannot be imported: {}", file.display(), counted(count, "refusal"));
    printed
}

pub async fn export(client: Client, file: &Path, format: Output) -> anyhow::Result<()> {
    // Dropping the export removes its partial file. A pipe has none, and a write to it may block.
    let is_pipe = file.metadata().is_ok_and(|found| !found.is_file());
    let (stop, progress) =
        (if is_pipe { Default::default() } else { crate::serve::stop_signal()? }, shown_in(bar()?));
    let bytes = stop.run_until_cancelled(dunlin_files::export(&client, file, &progress)).await;
    let bytes = bytes.context("it was interrupted").flatten();
    let bytes = bytes.with_context(|| format!("cannot export to {}", file.display()))?;
    // The file may be this process's standard output.
    if !file.is_file() || file.starts_with("/dev") {
        return Ok(());
    }
    print(format, &json!({"file": file, "bytes": bytes}), |_| {
        format!("wrote {bytes} bytes to {}", file.display())
    })
}
