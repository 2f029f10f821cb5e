//! Printing results, for people or as JSON.

use std::io::{ErrorKind, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::args::Output;

pub fn print<T: Serialize>(
    format: Output,
    value: &T,
    as_text: impl FnOnce(&T) -> String,
) -> anyhow::Result<()> {
    let text = match format {
        Output::Text => as_text(value),
        Output::Json => serde_json::to_string(value)?,
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

/// Whoever was reading, such as `head`, has seen enough.
pub fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

pub fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> =
        [header.iter().map(|&name| name.to_owned()).collect()].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        // Padded by hand, because a format's width cannot exceed 65,535.
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(text, width)| text.clone() + &" ".repeat(width - text.chars().count()));
        cells.collect::<Vec<_>>().join("   ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn started(started: &dunlin_dev::Started, format: Output) -> anyhow::Result<()> {
    print(format, started, |started| {
        let program = std::env::args().next().unwrap_or_default();
        let mut text =
            "\nDunlin is running. Ctrl-C stops it, and the cells are kept. In another terminal:\n\n"
                .to_owned();
        for uri in started.cells.iter().filter_map(|cell| cell.uri.as_ref()) {
            text += &format!("  psql {uri}\n\n");
        }
        text + &format!(
            "  export DUNLIN_ADMIN={0}\n  {program} cell create acme\n  {program} cell move acme\n\nWatch it at {0}/\n",
            started.admin
        )
    })
}

pub fn raw(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    Ok(std::io::stdout().write_all(text.as_ref())?)
}

pub fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut <crate::args::Args as clap::CommandFactory>::command(),
        "dunlin",
        &mut script,
    );
    raw(script)
}

pub fn definitions(dir: Option<&Path>) -> anyhow::Result<()> {
    for (file, yaml) in dunlin_operator::crd::definitions()? {
        match dir {
            Some(dir) => std::fs::write(dir.join(file), yaml)?,
            None => raw(yaml)?,
        }
    }
    Ok(())
}

/// Drawn only on a terminal.
pub fn progress_bar(template: &str) -> anyhow::Result<ProgressBar> {
    let bar = ProgressBar::new(1).with_style(ProgressStyle::with_template(template)?.progress_chars("=> "));
    Ok(bar.with_finish(indicatif::ProgressFinish::AndClear))
}
