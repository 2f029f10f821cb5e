//! A CSV into one table. [`sheet`] finds its header and rows, [`target`] the table, and [`columns`] what the values mean.

mod columns;
mod sheet;
mod target;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::ops::Range;
use std::pin::pin;

use anyhow::{anyhow, bail};
use bytes::Bytes;
use dunlin_proto::Dialect;
use dunlin_sql::quote_name;
use futures::SinkExt;
use tokio_postgres::Client;

use self::columns::Column;
use self::sheet::{Row, Sheet};
use self::target::Target;
use crate::{Imported, Options, Progress, commit, copy_row, explain, explain_row, refusal_in};

const CHUNK_BYTES: usize = 256 << 10;
const ORPHAN: &str = "SELECT \"table\"::text FROM pragma_foreign_key_check WHERE lower($1::text) IN (lower(\"table\"), lower(parent)) LIMIT 1";

/// What is worked out from the file unless it is given.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    pub delimiter: Option<u8>,
    /// Zero if there is no header.
    pub header_line: Option<u64>,
    pub decimal_mark: Option<char>,
}

/// A CSV that has been read once, with the statements that load it.
pub(crate) struct Load<'a> {
    client: &'a Client,
    dialect: Dialect,
    sheet: Sheet<'a>,
    columns: Vec<Column>,
    table: String,
    /// Creates or empties the table, if that is needed.
    pub preparation: String,
    copy: String,
    /// Otherwise the deletion would cascade to other tables. The keys are checked at the end.
    are_keys_off: bool,
}

impl<'a> Load<'a> {
    pub async fn plan(
        client: &'a Client,
        dialect: Dialect,
        text: &'a File,
        table: String,
        options: &Options,
    ) -> anyhow::Result<Self> {
        let sheet = Sheet::open(text, options.layout)?;
        let is_sqlite = dialect.is_sqlite();
        let Target { name, existing } = Target::find(client, dialect, &table).await?;
        let columns = columns::survey(&sheet, &existing, options.layout.decimal_mark)?;

        let list = |item: fn(&Column) -> String| columns.iter().map(item).collect::<Vec<_>>().join(", ");
        let preparation = match (existing.is_empty(), options.replace) {
            (true, _) if is_sqlite => format!("CREATE TABLE {name} ({})", list(Column::definition)),
            (true, _) => format!("CREATE TABLE {name} ({})", list(Column::postgres_definition)),
            (false, true) if is_sqlite => format!("DELETE FROM {name}"),
            // This refuses a table that others refer to, where a deletion could cascade to them.
            (false, true) => format!("TRUNCATE {name}"),
            (false, false) => String::new(),
        };
        let copy =
            format!("COPY {name} ({}) FROM STDIN CSV", list(|column| quote_name(&column.declared.name)));
        let are_keys_off = options.replace && is_sqlite;
        Ok(Self { client, dialect, sheet, columns, table, preparation, copy, are_keys_off })
    }

    /// This comes before the transaction.
    pub async fn set_keys(&self) -> anyhow::Result<()> {
        if self.are_keys_off {
            self.client.batch_execute("PRAGMA foreign_keys = OFF").await.map_err(explain)?;
        }
        Ok(())
    }

    /// In a Postgres cell, as in PostgreSQL, an empty text is NULL only if it has no quotes.
    fn for_copy(&self, row: &Row) -> anyhow::Result<String> {
        let pairs = || self.columns.iter().zip(&row.fields);
        let is_empty_text = |(column, field): (&Column, &String)| column.is_text() && field.is_empty();
        let quoted = match !self.dialect.is_sqlite() && pairs().any(is_empty_text) {
            true => self.sheet.quoted(row)?,
            false => Vec::new(),
        };
        let fields = pairs().enumerate().map(|(place, pair)| match quoted.get(place) {
            Some(true) if is_empty_text(pair) => "\"\"".into(),
            _ => pair.0.for_copy(pair.1),
        });
        Ok(fields.collect::<Vec<_>>().join(",") + "\n")
    }

    /// Sends the rows with these numbers, counted from 0. The cell's refusal is returned as the driver gives it.
    pub async fn send(&self, numbers: Range<usize>, progress: Progress<'_>) -> anyhow::Result<u64> {
        let mut sink = pin!(self.client.copy_in(&self.copy).await?);
        let (mut chunk, total) = (String::new(), self.sheet.text.metadata()?.len());
        for row in self.sheet.rows()?.take(numbers.end).skip(numbers.start) {
            let row = row?;
            chunk += &self.for_copy(&row)?;
            if chunk.len() >= CHUNK_BYTES {
                sink.send(Bytes::from(std::mem::take(&mut chunk))).await?;
                progress("Sending", row.bytes.end, total);
            }
        }
        sink.send(chunk.into()).await?;
        Ok(sink.finish().await?)
    }

    /// The cell counts the rows that it was sent, which are not the file's lines.
    pub fn line_of(&self, row: usize) -> Option<u64> {
        Some(self.sheet.rows().ok()?.nth(row)?.ok()?.line)
    }

    pub async fn check_keys(&self) -> anyhow::Result<()> {
        if self.are_keys_off
            && let Some(orphan) = self.client.query_opt(ORPHAN, &[&self.table]).await.map_err(explain)?
        {
            bail!(
                "table {} would be left with a foreign key that matches no row",
                orphan.try_get::<_, &str>(0)?
            );
        }
        Ok(())
    }
}

pub(crate) async fn import(
    client: &Client,
    dialect: Dialect,
    text: &File,
    table: String,
    options: &Options,
    progress: Progress<'_>,
) -> anyhow::Result<Imported> {
    let load = Load::plan(client, dialect, text, table, options).await?;
    load.set_keys().await?;
    let begin = if dialect.is_sqlite() { "BEGIN IMMEDIATE" } else { "BEGIN" };
    client.batch_execute(&format!("{begin}; {}", load.preparation)).await.map_err(explain)?;
    let rows = load.send(0..usize::MAX, progress).await.map_err(|error| {
        let Some(refusal) = refusal_in(&error) else { return error };
        let place =
            copy_row(refusal).0.and_then(|row| load.line_of(row)).map(|line| format!("line {line}: "));
        anyhow!("{}{}", place.unwrap_or_default(), explain_row(refusal))
    })?;
    load.check_keys().await?;
    commit(client).await?;
    Ok(Imported::Table { table: load.table, rows, header_line: load.sheet.header_line })
}
