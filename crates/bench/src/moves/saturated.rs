//! How soon each strategy relieves a source whose CPU is all taken by the cell.

use std::time::{Duration, Instant};

use anyhow::Context;
use dunlin_rig::metric;
use tokio::time::sleep;

use super::Options;
use super::report::Relief;
use super::subject::{CELL, Subject};
use crate::bank::Load;
use crate::stats::median;

const CLIENTS: usize = 16;
const WARM_UP: Duration = Duration::from_secs(3);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// CPU use is averaged over this many samples.
const WINDOW_SAMPLES: usize = 5;
const MAX_SAMPLES: usize = 20_000;

pub(crate) async fn measure(options: &Options) -> anyhow::Result<Vec<Relief>> {
    let megabytes = options.megabytes * 20 / 3;
    eprintln!("saturated: loading {megabytes} MB");
    let subject = Subject::start(megabytes, false).await?;
    let mut all = Vec::new();
    for method in ["iterative-copy", "cache-fetch"] {
        eprintln!("saturated: {} moves by {method}", options.moves.div_ceil(4));
        subject.bank.audit().await?;
        let load = Load::saturating(&subject.bank, CLIENTS).await?;
        let mut trials = Vec::new();
        for _ in 0..options.moves.div_ceil(4) {
            trials.push(trial(&subject, method).await?);
        }
        load.finish().await?;
        let [source_cores, hand_over_seconds, seconds] =
            [0, 1, 2].map(|figure| median(trials.iter().map(|trial| trial[figure])));
        all.push(Relief { method, source_cores, hand_over_seconds, seconds });
    }
    subject.bank.audit().await?;
    Ok(all)
}

/// The cores that the source's process used before the move, and the seconds from asking for the move
/// until the hand-over, and until it uses a tenth of that for good. What it spends on sending pages counts.
async fn trial(subject: &Subject, strategy: &str) -> anyhow::Result<[f64; 3]> {
    let source = subject.dev.node_metrics(&subject.dev.owner(CELL).await?).await?;
    let sample = async || {
        anyhow::Ok((
            Instant::now(),
            metric(&source, "dunlin_node_cpu_seconds_total", "").await?.context("no CPU metric")?,
        ))
    };
    let cores = |(from, before): (Instant, f64), (to, after): (Instant, f64)| {
        (after - before) / (to - from).as_secs_f64()
    };
    let warm = sample().await?;
    sleep(WARM_UP).await;
    let mut samples = vec![sample().await?];
    let (began, cores_before) = (samples[0].0, cores(warm, samples[0]));

    let watch = async {
        while samples.len() < MAX_SAMPLES {
            sleep(SAMPLE_INTERVAL).await;
            samples.push(sample().await?);
        }
        anyhow::bail!("the move has not ended")
    };
    let move_and_settle = async {
        let (moved, _) = subject.move_cell(strategy).await?;
        sleep(2 * SAMPLE_INTERVAL * WINDOW_SAMPLES as u32).await;
        anyhow::Ok(moved.hold.end.duration_since(moved.whole.start)?.as_secs_f64())
    };
    let hand_over_seconds = tokio::select! {
        result = watch => result,
        result = move_and_settle => result,
    }?;
    let last_busy = samples
        .windows(WINDOW_SAMPLES + 1)
        .rposition(|window| cores(window[0], window[WINDOW_SAMPLES]) > 0.1 * cores_before);
    Ok([
        cores_before,
        hand_over_seconds,
        (samples[last_busy.map_or(0, |place| place + 1)].0 - began).as_secs_f64(),
    ])
}
