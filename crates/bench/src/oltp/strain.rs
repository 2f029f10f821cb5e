//! Dunlin against itself: with many tenants, a slow store, a small cache, and for a long time. Linux only, for /proc.

use std::time::Duration;

use dunlin_rig::{Proxy, S3};

use super::ThroughputOptions;
use super::driver::{self, Shape};
use super::host::{Host, System, Tenants};
use super::report::{Interval, SlowStore, SmallCache};
use super::workload::{Kind, Workload};
use super::ycsb::Distribution;
use crate::footprint;
use crate::stats::median;

pub(super) const TENANT_COUNTS: [u32; 2] = [16, 500];
pub(super) const STORE_DELAY: Duration = Duration::from_millis(20);
pub(super) const SLOW_STORE_CLIENTS: u32 = 256;
const SLOW_STORE_RATE: u32 = 4000;
/// The least that a node should have. A quarter of it is the cache.
const SMALL_MEMORY_BYTES: f64 = (256 << 20) as f64;
/// Three of YCSB's rows fill a page.
const BYTES_PER_YCSB_SCALE: f64 = 10_000.0 / 3.0 * 4096.0;
const INTERVALS: u32 = 10;

/// The first node of a [`Host`] that has only one.
const NODE: &str = "dev-0";

async fn total(host: &Host, name: &str) -> anyhow::Result<f64> {
    host.dev()?.node_metric(NODE, name).await
}

async fn rate(tenants: &Tenants, shape: Shape) -> anyhow::Result<f64> {
    Ok(driver::drive(tenants, System::Dunlin, shape).await?.per_second)
}

/// With the share of page reads that the cache served.
async fn rate_and_hits(host: &Host, tenants: &Tenants, shape: Shape) -> anyhow::Result<[f64; 2]> {
    let counters = async || {
        anyhow::Ok([
            total(host, "dunlin_cell_page_reads_total").await?,
            total(host, "dunlin_cell_page_misses_total").await?,
        ])
    };
    let (before, per_second, after) = (counters().await?, rate(tenants, shape).await?, counters().await?);
    Ok([per_second, 1.0 - (after[1] - before[1]) / (after[0] - before[0])])
}

/// Transactions a second, with a client for each tenant.
pub(super) async fn many_tenants(options: &ThroughputOptions) -> anyhow::Result<[f64; 2]> {
    eprintln!("many tenants");
    let (host, workload) = (Host::dunlin(&[]).await?, Workload::new(Kind::Tpcb, options.scale / 10.0));
    let groups = [
        host.load("few", workload, TENANT_COUNTS[0]).await?,
        host.load("many", workload, TENANT_COUNTS[1]).await?,
    ];
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..options.repeats {
        for (tenants, runs) in groups.iter().zip(&mut runs) {
            runs.push(rate(tenants, options.shape(tenants.names.len() as u32)).await?);
        }
    }
    for tenants in groups {
        tenants.check().await?;
    }
    Ok(runs.map(median))
}

pub(super) async fn slow_store(options: &ThroughputOptions) -> anyhow::Result<Vec<SlowStore>> {
    eprintln!("a slow store");
    let s3 = S3::start().await?;
    let (proxy, mut all) = (Proxy::start(s3.port).await?, Vec::new());
    for count in [1, 16, 64] {
        let store = [format!("--store=s3://dunlin/{count}"), format!("--store-endpoint={}", proxy.url())];
        proxy.set_delay(Duration::ZERO);
        let host = Host::dunlin(&["--nodes=1", &store[0], &store[1]]).await?;
        let tenants = host.load("t", Workload::new(Kind::Updates, options.scale / 10.0), count).await?;
        proxy.set_delay(STORE_DELAY);
        let shape = options.shape(SLOW_STORE_CLIENTS);
        let per_second = rate(&tenants, shape).await?;
        // At one rate for all, and for long enough to have its share of checkpoints.
        let shape = Shape { length: shape.length * options.repeats, rate: Some(SLOW_STORE_RATE), ..shape };
        let requests_before = total(&host, "dunlin_node_store_requests_total").await?;
        let commits = driver::drive(&tenants, System::Dunlin, shape).await?.transactions as f64;
        let requests = total(&host, "dunlin_node_store_requests_total").await? - requests_before;
        all.push(SlowStore {
            tenants: count,
            per_second,
            requests_per_thousand: 1000.0 * requests / commits,
        });
    }
    Ok(all)
}

pub(super) async fn small_cache(options: &ThroughputOptions) -> anyhow::Result<SmallCache> {
    eprintln!("a small cache");
    let host = Host::dunlin(&["--nodes=1", &format!("--memory-bytes={SMALL_MEMORY_BYTES}")]).await?;
    let scale = options.scale * 10.0 * (SMALL_MEMORY_BYTES / 4.0) / BYTES_PER_YCSB_SCALE / 16.0;
    let mut tenants = host.load("t", Workload::new(Kind::YcsbB, scale), 16).await?;
    let mut rates_and_hits = Vec::new();
    for distribution in [Distribution::Uniform, Distribution::Zipfian] {
        tenants.workload.distribution = distribution;
        rate(&tenants, options.shape(16)).await?;
        rates_and_hits.push(rate_and_hits(&host, &tenants, options.shape(16)).await?);
    }
    tenants.check().await?;
    let peak_bytes = footprint::peak_bytes(host.dev()?.node_pid(NODE).await?)?;
    Ok(SmallCache {
        uniform: rates_and_hits[0],
        zipfian: rates_and_hits[1],
        peak_bytes,
        budget_bytes: SMALL_MEMORY_BYTES,
    })
}

/// Updates in place, so that the data itself does not grow, and history is kept for so short a time that it expires.
pub(super) async fn steady(options: &ThroughputOptions) -> anyhow::Result<Vec<Interval>> {
    eprintln!("steady writes");
    let host = Host::dunlin(&["--nodes=1", "--memory-bytes=1073741824", "--retention=1m"]).await?;
    let tenants = host.load("t", Workload::new(Kind::YcsbA, options.scale), 16).await?;
    let (shape, node, mut intervals) = (options.shape(16), host.dev()?.node_pid(NODE).await?, Vec::new());
    for _ in 0..INTERVALS {
        let tenth = Shape { length: shape.length * 75 / INTERVALS, ..shape };
        let [per_second, hit_share] = rate_and_hits(&host, &tenants, tenth).await?;
        intervals.push(Interval {
            per_second,
            hit_share,
            memory_bytes: footprint::private_bytes(node)?,
            open_files: footprint::open_files(node)?,
            store_bytes: footprint::folder_bytes(&host.dev()?.dir().join("store")),
        });
    }
    tenants.check().await.map(|()| intervals)
}
