//! Writing one snapshot of a Postgres cell as a script, which psql runs in PostgreSQL and an import runs in a cell.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::pin::pin;

use anyhow::Context;
use futures::TryStreamExt;
use tokio_postgres::Client;

use super::order;
use super::steps::{self, NO_PATH, Stage};
use crate::{Progress, explain};

const BUFFER_BYTES: usize = 256 << 10;
/// The script is one transaction, so a file that has been cut short loads nothing. Bodies are not checked, because they may
/// name what is made later.
const START: &str = "-- An export of a Dunlin cell, in the SQL of PostgreSQL 15.

SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
BEGIN;
SET LOCAL statement_timeout = 0;
SET LOCAL check_function_bodies = off;
SET LOCAL IntervalStyle = postgres;
SET LOCAL TimeZone = 'UTC';
";

struct Output<'a> {
    file: BufWriter<&'a File>,
    bytes: u64,
    progress: Progress<'a>,
}

impl Output<'_> {
    fn put(&mut self, text: impl AsRef<[u8]>) -> std::io::Result<()> {
        let before = self.bytes;
        self.bytes += text.as_ref().len() as u64;
        if before / BUFFER_BYTES as u64 != self.bytes / BUFFER_BYTES as u64 {
            (self.progress)("Receiving", self.bytes, self.bytes);
        }
        self.file.write_all(text.as_ref())
    }
}

/// Returns the size of the script.
pub(super) async fn write(client: &Client, file: &File, progress: Progress<'_>) -> anyhow::Result<u64> {
    let begin = format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL search_path = {NO_PATH}; SET LOCAL TimeZone = 'UTC'; \
        SET LOCAL IntervalStyle = postgres; SET LOCAL extra_float_digits = 1"
    );
    client.batch_execute(&begin).await.map_err(explain)?;
    let steps = order::sorted(steps::read(client).await.context("cannot read the cell's definitions")?)?;
    let (mut out, mut search_path) =
        (Output { file: BufWriter::with_capacity(BUFFER_BYTES, file), bytes: 0, progress }, "");
    out.put(START)?;
    for step in &steps {
        if std::mem::replace(&mut search_path, &step.search_path) != step.search_path {
            out.put(format!("\nSET LOCAL search_path = {search_path};\n"))?;
        }
        match step.stage {
            Stage::Rows => write_rows(client, &step.sql, &mut out).await?,
            _ => out.put(format!("\n{};\n", step.sql))?,
        }
    }
    // This waits until what was read is durable.
    client.batch_execute("COMMIT").await.map_err(explain)?;
    out.put("\nCOMMIT;\n")?;
    out.file.flush()?;
    Ok(out.bytes)
}

/// `table` ends with its list of columns, if it has any to copy. A cell cannot `COPY` in rows that have none.
async fn write_rows(client: &Client, table: &str, out: &mut Output<'_>) -> anyhow::Result<()> {
    let mut rows = pin!(client.copy_out(&format!("COPY {table} TO STDOUT")).await.map_err(explain)?);
    if !table.ends_with(')') {
        while rows.try_next().await.map_err(explain)?.is_some() {
            out.put(format!("\nINSERT INTO {table} DEFAULT VALUES;\n"))?;
        }
        return Ok(());
    }
    out.put(format!("\nCOPY {table} FROM stdin;\n"))?;
    while let Some(row) = rows.try_next().await.map_err(explain)? {
        out.put(row)?;
    }
    Ok(out.put("\\.\n")?)
}
