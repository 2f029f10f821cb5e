//! A whole database, to and from a cell, by `COPY *`.

use std::fs::File;
use std::io::{Read, Write};
use std::pin::pin;

use anyhow::ensure;
use bytes::Bytes;
use futures::{SinkExt, TryStreamExt};
use tokio_postgres::Client;

use crate::database::Scratch;
use crate::{Imported, Progress, explain};

const CHUNK_BYTES: u64 = 1 << 20;

pub(crate) async fn is_empty(client: &Client) -> anyhow::Result<bool> {
    Ok(client.query("SELECT 1 FROM sqlite_schema LIMIT 1", &[]).await.map_err(explain)?.is_empty())
}

/// The node has the last word. This only spares a long wait for it.
pub(crate) async fn check_room(client: &Client, replace: bool) -> anyhow::Result<()> {
    ensure!(
        replace || is_empty(client).await?,
        "the cell already has tables; pass --replace to discard them"
    );
    Ok(())
}

pub(crate) async fn upload(
    client: &Client,
    database: &Scratch,
    replace: bool,
    progress: Progress<'_>,
) -> anyhow::Result<Imported> {
    let file = File::open(database.path())?;
    let (total, mut bytes) = (file.metadata()?.len(), 0);
    let statement = if replace { "COPY * FROM STDIN (REPLACE)" } else { "COPY * FROM STDIN" };
    let mut sink = pin!(client.copy_in(statement).await.map_err(explain)?);
    loop {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        if (&file).take(CHUNK_BYTES).read_to_end(&mut chunk)? == 0 {
            progress("Committing", bytes, total);
            sink.finish().await.map_err(crate::explain_commit)?;
            return Ok(Imported::Database { bytes });
        }
        bytes += chunk.len() as u64;
        sink.send(Bytes::from(chunk)).await.map_err(explain)?;
        progress("Sending", bytes, total);
    }
}

/// Writes one snapshot of the cell as a SQLite file, and returns its size.
pub(crate) async fn download(
    client: &Client,
    mut file: &File,
    progress: Progress<'_>,
) -> anyhow::Result<u64> {
    let pages: i64 = client
        .query_one("SELECT page_count::int8 FROM pragma_page_count", &[])
        .await
        .map_err(explain)?
        .try_get(0)?;
    let mut chunks = pin!(client.copy_out("COPY * TO STDOUT").await.map_err(explain)?);
    let mut bytes = 0;
    while let Some(chunk) = chunks.try_next().await.map_err(explain)? {
        file.write_all(&chunk)?;
        bytes += chunk.len() as u64;
        progress("Receiving", bytes, bytes.max(pages as u64 * crate::database::PAGE_BYTES));
    }
    if bytes == 0 {
        // A cell that was never written has no pages, and few tools take an empty file for a database.
        let empty = Scratch::new()?;
        empty.create()?;
        return Ok(std::io::copy(&mut File::open(empty.path())?, &mut file)?);
    }
    Ok(bytes)
}
