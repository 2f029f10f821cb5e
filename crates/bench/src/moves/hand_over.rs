//! Moves under a steady load, and what the clients saw of each.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use dunlin_rig::metric;
use tokio::time::sleep;

use super::peer::Peer;
use super::report::Series;
use super::subject::{CELL, Moved, Subject};
use super::{Options, Part};
use crate::bank::{Load, create_bank};
use crate::stats::{Sample, longest_wait, median, quantile};

const STRATEGIES: [&str; 3] = ["iterative-copy", "cache-fetch", "stop-and-copy"];
const CLIENTS: usize = 8;
/// Enough to keep up the rate while each commit takes the store's time.
const CLIENTS_ON_A_SLOW_STORE: usize = 64;
pub(crate) const STORE_DELAY: Duration = Duration::from_millis(50);
/// A hand-over's window runs this long past the hold, so that it has each client's first transaction on
/// the new node.
const AFTER_HOLD: Duration = Duration::from_millis(20);
const BETWEEN_MOVES: Duration = Duration::from_secs(2);
const WARM_UP: Duration = Duration::from_secs(3);
const NEIGHBOUR_CLIENTS: usize = 4;

pub(crate) async fn postgres(options: &Options) -> anyhow::Result<Series> {
    eprintln!("postgres: loading {} MB, and moving it", options.megabytes);
    let (mut peer, bank) = Peer::start(options.megabytes).await?;
    bank.audit().await?;
    let load = Load::paced(&bank, CLIENTS, options.rate, options.work()).await?;
    sleep(WARM_UP).await;
    let mut moves = Vec::new();
    for _ in 0..options.moves.div_ceil(4) {
        moves.push(peer.move_database().await?);
        sleep(BETWEEN_MOVES).await;
    }
    let samples = load.finish().await?;
    bank.audit().await?;
    peer.stop().await?;
    Ok(summarize(Part::Postgres, "PostgreSQL", &moves, samples))
}

pub(crate) async fn dunlin(options: &Options, part: Part) -> anyhow::Result<Vec<Series>> {
    let megabytes = options.megabytes * if part == Part::Large { 10 } else { 1 };
    eprintln!("{}: loading {megabytes} MB", part.name());
    let count = if part == Part::Large { options.moves.div_ceil(4) } else { options.moves };
    let subject = Subject::start(megabytes, part == Part::SlowStore).await?;
    let neighbour = create_bank(&subject.dev, "neighbour", 1).await?;
    let mut all = Vec::new();
    // A cold cache behind a slow store cannot keep up with the rate, so there the baseline is left out.
    for strategy in STRATEGIES.into_iter().take(if part == Part::SlowStore { 2 } else { 3 }) {
        eprintln!("{}: {count} moves by {strategy}", part.name());
        subject.store.iter().for_each(|(proxy, _)| proxy.set_delay(STORE_DELAY));
        subject.bank.audit().await?;
        let load = Load::paced(
            &subject.bank,
            if part == Part::SlowStore { CLIENTS_ON_A_SLOW_STORE } else { CLIENTS },
            options.rate,
            options.work(),
        )
        .await?;
        // It stays on one node, which is the source and the destination by turns.
        let beside = if part == Part::Base {
            Some(Load::paced(&neighbour, NEIGHBOUR_CLIENTS, options.rate / 5, options.work()).await?)
        } else {
            None
        };
        sleep(WARM_UP).await;
        let (mut moves, mut hit_rates) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (moved, destination) = subject.move_cell(strategy).await?;
            // Unless a cache-fetch was still filling by then.
            if let Ok(wait) = (moved.hold.end + Duration::from_secs(1)).duration_since(SystemTime::now()) {
                let address = subject.dev.node_metrics(&destination).await?;
                sleep(wait).await;
                hit_rates.push(hit_rate(&address).await?);
            }
            sleep((moved.whole.end + BETWEEN_MOVES).duration_since(SystemTime::now()).unwrap_or_default())
                .await;
            moves.push(moved);
        }
        let mut series = summarize(part, strategy, &moves, load.finish().await?);
        series.lowest_hit_rate = hit_rates.into_iter().reduce(f64::min);
        if let Some(beside) = beside {
            let samples = beside.finish().await?;
            let p99 = |windows: Vec<Range<SystemTime>>| {
                quantile(
                    samples
                        .iter()
                        .filter(|sample| windows.iter().any(|window| sample.overlaps(window)))
                        .map(Sample::millis),
                    0.99,
                )
            };
            let during = p99(moves.iter().map(|moved| moved.whole.clone()).collect());
            series.neighbour_p99_millis = Some([p99(moves.iter().map(quiet_after).collect()), during]);
        }
        all.push(series);
    }
    subject.bank.audit().await?;
    Ok(all)
}

/// Since the cell came to this node.
async fn hit_rate(address: &str) -> anyhow::Result<f64> {
    let count = async |name| metric(address, name, CELL).await?.context("the cell has no metrics");
    Ok(1.0 - count("dunlin_cell_page_misses_total").await? / count("dunlin_cell_page_reads_total").await?)
}

/// The later part of the pause that follows a move.
fn quiet_after(moved: &Moved) -> Range<SystemTime> {
    moved.whole.end + BETWEEN_MOVES / 4..moved.whole.end + BETWEEN_MOVES
}

fn summarize(part: Part, method: &'static str, moves: &[Moved], samples: Vec<Sample>) -> Series {
    let millis = |range: &Range<SystemTime>| {
        range.end.duration_since(range.start).unwrap_or_default().as_secs_f64() * 1000.0
    };
    let waits: Vec<f64> = moves
        .iter()
        .map(|moved| longest_wait(&samples, &(moved.hold.start..moved.hold.end + AFTER_HOLD)))
        .collect();
    let quiet_windows =
        moves.iter().flat_map(|moved| (1..=10).map(|back| quiet_after(moved).end - back * 5 * AFTER_HOLD));
    let wait_millis = median(waits.iter().copied());
    let typical =
        moves.iter().zip(&waits).find(|(_, wait)| **wait == wait_millis).map(|(moved, _)| moved.hold.end);
    Series {
        part,
        method,
        moves: moves.len(),
        wait_millis,
        worst_wait_millis: quantile(waits, 1.0),
        usual_wait_millis: median(
            quiet_windows.map(|start| longest_wait(&samples, &(start..start + AFTER_HOLD))),
        ),
        whole_move_wait_millis: median(moves.iter().map(|moved| longest_wait(&samples, &moved.whole))),
        hold_millis: median(moves.iter().map(|moved| millis(&moved.hold))),
        move_millis: median(moves.iter().map(|moved| millis(&moved.whole))),
        lowest_hit_rate: None,
        neighbour_p99_millis: None,
        typical_hand_over: typical.unwrap_or(SystemTime::UNIX_EPOCH),
        samples,
    }
}
