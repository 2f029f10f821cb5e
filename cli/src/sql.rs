//! `dunlin sql`: statements from an argument, a pipe or a prompt.

use std::io::{IsTerminal, Read};

use anyhow::{Context, anyhow};
use dunlin_proto::CellName;
use serde::Serialize;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::args::Output;
use crate::output::{print, table};

/// One statement's result. Values are in PostgreSQL's text form.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    columns: Vec<String>,
    rows: Vec<Vec<Option<String>>>,
    /// Rows returned or changed.
    row_count: u64,
}

pub async fn run(client: Client, name: &CellName, sql: Option<String>, format: Output) -> anyhow::Result<()> {
    match sql {
        Some(sql) => execute(&client, &sql, format).await,
        None if std::io::stdin().is_terminal() => prompt(&client, name, format).await,
        None => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            execute(&client, &decode(&bytes)?, format).await
        }
    }
}

/// UTF-8, or what a byte-order mark says. A legacy code page cannot be told from another, so it is refused.
fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().map(|pair| unit(*pair)).collect();
        String::from_utf16(&units).context("the input is marked as UTF-16, but is not")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line} of the input is not UTF-8; convert it first, as with `iconv -f WINDOWS-1252 -t UTF-8`")
        })?,
    };
    anyhow::ensure!(
        !text.contains('\0'),
        "the input has NUL bytes; if it is UTF-16 or UTF-32, save it as UTF-8"
    );
    // SQLite ends a comment only at a line feed, so with bare carriage returns it would swallow the rest.
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n") })
}

async fn prompt(client: &Client, name: &CellName, format: Output) -> anyhow::Result<()> {
    let mut sql = String::new();
    loop {
        eprint!("{name}{}> ", if sql.is_empty() { '=' } else { '-' });
        if tokio::task::block_in_place(|| std::io::stdin().read_line(&mut sql))? == 0 {
            return Ok(());
        }
        if sql.trim_end().ends_with(';') || sql.trim().is_empty() {
            match execute(client, &std::mem::take(&mut sql), format).await {
                Err(error) if !client.is_closed() => eprintln!("error: {error:#}"),
                result => result?,
            }
        }
    }
}

async fn execute(client: &Client, sql: &str, format: Output) -> anyhow::Result<()> {
    let messages = client.simple_query(sql).await.map_err(|error| match error.as_db_error() {
        Some(error) => anyhow!("{} (SQLSTATE {})", error.message(), error.code().code()),
        None => error.into(),
    })?;
    let (mut outcomes, mut current) = (Vec::new(), Outcome::default());
    for message in messages {
        match message {
            SimpleQueryMessage::RowDescription(columns) => {
                current.columns = columns.iter().map(|column| column.name().to_owned()).collect()
            }
            SimpleQueryMessage::Row(row) => {
                current.rows.push((0..row.len()).map(|place| row.get(place).map(str::to_owned)).collect())
            }
            SimpleQueryMessage::CommandComplete(row_count) => {
                outcomes.push(Outcome { row_count, ..std::mem::take(&mut current) })
            }
            _ => {}
        }
    }
    print(format, &outcomes, |outcomes| outcomes.iter().map(as_text).collect::<Vec<_>>().join("\n"))
}

fn as_text(outcome: &Outcome) -> String {
    if outcome.columns.is_empty() {
        return if outcome.row_count > 0 {
            format!("OK, rows changed: {}", outcome.row_count)
        } else {
            "OK".into()
        };
    }
    let header: Vec<&str> = outcome.columns.iter().map(String::as_str).collect();
    table(
        &header,
        outcome
            .rows
            .iter()
            .map(|row| row.iter().map(|value| value.clone().unwrap_or("NULL".into())).collect()),
    )
}
