//! `dunlin sql`: statements from an argument, a pipe or a prompt.

use std::io::IsTerminal;

use anyhow::Context;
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

pub async fn run(
    client: Client,
    name: &CellName,
    sql: Option<String>,
    encoding: Option<String>,
    format: Output,
) -> anyhow::Result<()> {
    match sql {
        Some(sql) => execute(&client, &sql, format).await,
        None if std::io::stdin().is_terminal() => prompt(&client, name, format).await,
        None => {
            let text = dunlin_files::text::decode(std::io::stdin(), encoding.as_deref())
                .context("cannot read the input")?;
            execute(&client, &std::io::read_to_string(text)?, format).await
        }
    }
}

async fn prompt(client: &Client, name: &CellName, format: Output) -> anyhow::Result<()> {
    let mut sql = String::new();
    loop {
        eprint!("{name}{}> ", if sql.is_empty() { '=' } else { '-' });
        if tokio::task::block_in_place(|| std::io::stdin().read_line(&mut sql))? == 0 {
            return Ok(());
        }
        if dunlin_sql::lexer::is_complete(&sql) {
            match execute(client, &std::mem::take(&mut sql), format).await {
                Err(error) if !client.is_closed() => eprintln!("error: {error:#}"),
                result => result?,
            }
        }
    }
}

async fn execute(client: &Client, sql: &str, format: Output) -> anyhow::Result<()> {
    let messages = client.simple_query(sql).await.map_err(dunlin_files::explain)?;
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
