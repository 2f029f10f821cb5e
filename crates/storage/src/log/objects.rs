//! A log in an object store: each batch is a numbered object, and a seal takes the first free number.

use std::sync::Arc;
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use dunlin_proto::Incarnation;
use futures::future::OptionFuture;
use futures::stream::FuturesOrdered;
use futures::{StreamExt, TryFutureExt};
use tokio::time::Instant;

use super::batch::{Batch, Kind};
use super::reader::Extent;
use super::{Log, Outgoing, Position, folder, sealed};
use crate::error::{Error, Result};
use crate::store::{Creation, Store, numbered};

const MAX_IN_FLIGHT: usize = 8;
/// A write that took longer met an outage, and says nothing of the next.
const MAX_SPACED_LATENCY: Duration = Duration::from_millis(500);
const READS_IN_FLIGHT: usize = 64;
/// A batch that the store has not taken after this long ends the incarnation.
const WRITE_PATIENCE: Duration = Duration::from_secs(120);

pub(super) fn start_writer(store: Store, log: Arc<Log>) {
    tokio::spawn(async move {
        let mut in_flight = FuturesOrdered::new();
        let mut spacing = Spacing { latency: Duration::ZERO, last_start: Instant::now() };
        loop {
            let pause_until = spacing.next_start(in_flight.len());
            let next = async {
                OptionFuture::from(pause_until.map(tokio::time::sleep_until)).await;
                log.next_batch().await
            };
            tokio::select! {
                biased;
                _ = log.ended() => return,
                Some(written) = in_flight.next() => match written {
                    Ok((batch, took)) => {
                        spacing.observe(took);
                        log.acknowledge(&batch);
                    }
                    Err(error) => return log.end(error),
                },
                Some(batch) = next, if in_flight.len() < MAX_IN_FLIGHT => {
                    let started = Instant::now();
                    spacing.last_start = started;
                    in_flight.push_back(write(&store, log.incarnation, batch).map_ok(move |batch| (batch, started.elapsed())));
                }
            }
        }
    });
}

/// Spreads the batches in flight over the store's latency. If they left as soon as they could, they would
/// leave in a clump, and the commits behind it would wait for two round trips.
struct Spacing {
    /// A moving average.
    latency: Duration,
    last_start: Instant,
}

impl Spacing {
    fn observe(&mut self, took: Duration) {
        let took = took.min(MAX_SPACED_LATENCY);
        self.latency = if self.latency.is_zero() { took } else { (7 * self.latency + took) / 8 };
    }

    /// `None` if that is now. The first few batches follow each other closely, and a steady load leaves
    /// one place over for a request that is slower than usual.
    fn next_start(&self, in_flight: usize) -> Option<Instant> {
        let gap = self.latency * in_flight as u32 / (MAX_IN_FLIGHT as u32 - 1).pow(2);
        Some(self.last_start + gap).filter(|at| *at > Instant::now())
    }
}

/// Every try has the same bytes and the same slot, so it does not matter which one lands.
async fn write(store: &Store, log: Incarnation, batch: Outgoing) -> Result<Outgoing> {
    let path = slot(log, batch.position);
    let backoff = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(100))
        .with_max_delay(Duration::from_secs(1))
        .without_max_times();
    let tries = (|| store.create(&path, batch.bytes.clone()))
        .retry(backoff)
        .notify(|error, _| tracing::warn!(%error, "cannot write to the log; commits are waiting"));
    match tokio::time::timeout(WRITE_PATIENCE, tries).await.map_err(Error::unavailable)?? {
        Creation::Won => Ok(batch),
        Creation::Lost { .. } => Err(sealed(log)),
    }
}

fn slot(log: Incarnation, position: Position) -> String {
    numbered(&folder(log, "batches"), position)
}

/// Reads from `start` to the seal or the first absent slot. With `seal`, takes that slot.
pub(super) async fn read(store: &Store, log: Incarnation, start: Position, seal: bool) -> Result<Extent> {
    let listed = store.list_numbers(&folder(log, "batches")).await?;
    let listed_end = listed.last().map_or(start, |last| last.saturating_add(1));
    let mut ahead = futures::stream::iter(start..listed_end)
        .map(|position| async move { store.read(&slot(log, position)).await })
        .buffered(READS_IN_FLIGHT);
    let mut extent = Extent { batches: Vec::new(), end: start };
    loop {
        let mut found = ahead.next().await.transpose()?.flatten();
        if found.is_none() {
            found = look_again(store, log, extent.end, &listed, seal).await?;
        }
        match found.map(|bytes| decode(log, extent.end, &bytes)).transpose()? {
            Some(batch) if batch.kind == Kind::Records => extent.batches.push(batch),
            _ => return Ok(extent),
        }
        extent.end += 1;
    }
}

/// Deals with a slot that was absent: it may have been filled since, or it may have been lost.
async fn look_again(
    store: &Store,
    log: Incarnation,
    position: Position,
    listed: &[Position],
    seal: bool,
) -> Result<Option<Bytes>> {
    let path = slot(log, position);
    // A writer is never more than its window ahead, so the last batch vouches for all before that.
    let mut was_durable = false;
    if let Some(&last) = listed.last().filter(|&&last| last > position)
        && let Some(bytes) = store.read(&slot(log, last)).await?
    {
        was_durable = decode(log, last, &bytes)?.durable_below > position;
    }
    if was_durable {
        return store.read(&path).await?.map(Some).ok_or_else(|| Error::damaged(path, "it is missing"));
    }
    if !seal {
        return Ok(None);
    }
    let marker = Batch { kind: Kind::Seal, position, durable_below: position, body: Bytes::new() };
    match store.create(&path, marker.encode(log)).await? {
        Creation::Won => Ok(None),
        Creation::Lost { existing } => Ok(Some(existing)),
    }
}

fn decode(log: Incarnation, position: Position, bytes: &Bytes) -> Result<Batch> {
    Batch::decode(log, bytes)?
        .filter(|batch| batch.position == position)
        .ok_or_else(|| Error::damaged(slot(log, position), "its checksum or position is wrong"))
}

/// The seal is at or above every floor, so it stays for good and a stalled writer always meets it.
pub(super) async fn delete_below(store: &Store, log: Incarnation, floor: Position) -> Result<()> {
    store.delete_below(&folder(log, "batches"), floor).await
}
