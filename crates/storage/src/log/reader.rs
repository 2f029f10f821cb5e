//! Reading, sealing and collecting a log, on either medium.
//!
//! A log's *floor* is the position below which batches may have been collected. It is raised before
//! anything is deleted, so a reader that finds it unchanged afterwards knows that it missed nothing.

use std::collections::HashMap;

use dunlin_proto::{CellId, Incarnation};

use super::batch::Batch;
use super::{Position, folder, objects, volume};
use crate::document::{self, MAX_RACES};
use crate::error::Result;
use crate::record::Record;
use crate::store::{Store, numbered};

/// Consecutive batches, up to but not including `end`.
pub(super) struct Extent {
    pub batches: Vec<Batch>,
    pub end: Position,
}

pub(crate) struct Contents {
    pub records: HashMap<CellId, Vec<Record>>,
    pub end: Position,
}

/// Fixes the log's length, so that its writer gets no later batch acknowledged, and reads it.
pub(crate) async fn seal(store: &Store, log: Incarnation) -> Result<Contents> {
    read(store, log, 0, true).await
}

/// Reads a log that is still being written, as far as it goes now.
pub(crate) async fn peek(store: &Store, log: Incarnation, from: Position) -> Result<Contents> {
    read(store, log, from, false).await
}

async fn read(store: &Store, log: Incarnation, from: Position, seal: bool) -> Result<Contents> {
    let mut start = floor(store, log).await?.max(from);
    for _ in 0..MAX_RACES {
        let extent = match store.volume() {
            Some(root) => volume::read(store, root, log, start, seal).await,
            None => objects::read(store, log, start, seal).await,
        };
        let floor_now = floor(store, log).await?;
        if floor_now > start {
            // What looked like the end, or like damage, may be a batch that was collected meanwhile.
            start = floor_now;
            continue;
        }
        let extent = extent?;
        let mut records = HashMap::<_, Vec<_>>::new();
        for batch in &extent.batches {
            for record in batch.records()? {
                records.entry(record.cell).or_default().push(record);
            }
        }
        return Ok(Contents { records, end: extent.end });
    }
    Err(document::contended(&folder(log, "floors")))
}

async fn floor(store: &Store, log: Incarnation) -> Result<Position> {
    Ok(store.list_numbers(&folder(log, "floors")).await?.last().copied().unwrap_or(0))
}

/// Deletes the batches below `floor`. `is_end` says that the log is sealed there.
pub(crate) async fn collect(store: &Store, log: Incarnation, floor: Position, is_end: bool) -> Result<()> {
    let floors = folder(log, "floors");
    store.create(&numbered(&floors, floor), document::encode(&floor)).await?;
    match store.volume() {
        Some(_) => volume::delete_below(store, log, floor, is_end).await?,
        None => objects::delete_below(store, log, floor).await?,
    }
    store.delete_below(&floors, floor).await
}
