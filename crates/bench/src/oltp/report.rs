//! The figures of `dunlin bench throughput`, and each target beside its own.

use std::fmt;

use serde::Serialize;

use super::strain::{SLOW_STORE_CLIENTS, STORE_DELAY, TENANT_COUNTS};
use crate::targets::{Target, write_stolen, write_targets};

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ThroughputReport {
    pub(super) stolen_share: Option<f64>,
    pub(super) comparisons: Vec<Comparison>,
    /// Transactions a second, with few tenants and with many.
    pub(super) tenants: Option<[f64; 2]>,
    pub(super) slow_store: Vec<SlowStore>,
    pub(super) small_cache: Option<SmallCache>,
    pub(super) steady: Vec<Interval>,
}

/// Medians, of transactions a second or of milliseconds.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Comparison {
    pub name: &'static str,
    pub is_latency: bool,
    pub dunlin: f64,
    pub pgbouncer: f64,
    pub postgres: f64,
    /// In the same order.
    pub runs: [Vec<f64>; 3],
    /// For the ratio to PgBouncer.
    pub aim: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct SlowStore {
    pub tenants: u32,
    pub per_second: f64,
    pub requests_per_thousand: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct SmallCache {
    /// Transactions a second, and the cache's hit rate.
    pub uniform: [f64; 2],
    pub zipfian: [f64; 2],
    pub peak_bytes: f64,
    pub budget_bytes: f64,
}

/// A tenth of the steady run. The sizes are as of its end.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Interval {
    pub per_second: f64,
    pub hit_share: f64,
    pub memory_bytes: f64,
    pub open_files: usize,
    pub store_bytes: f64,
}

impl ThroughputReport {
    fn targets(&self) -> Vec<Target> {
        let at_least = |what: &str, value, least| (what.to_owned(), value, least..=f64::INFINITY);
        let at_most = |what: &str, value, most| (what.to_owned(), value, 0.0..=most);
        let compared = |row: &Comparison| match row.is_latency {
            true => at_most(row.name, row.dunlin / row.pgbouncer, row.aim),
            false => at_least(row.name, row.dunlin / row.pgbouncer, row.aim),
        };
        let mut targets: Vec<Target> = self.comparisons.iter().map(compared).collect();
        targets.extend(self.tenants.map(|[few, many]| at_least("many tenants, to few", many / few, 0.7)));
        if let [one, .., most] = &self.slow_store[..] {
            let limit = f64::from(SLOW_STORE_CLIENTS) / STORE_DELAY.as_secs_f64();
            targets.push(at_least("one cell on the slow store, to the limit", one.per_second / limit, 0.7));
            let growth = most.requests_per_thousand / one.requests_per_thousand;
            targets.push(at_most("store requests with the most tenants, to those with one", growth, 1.0));
        }
        if let Some(small) = &self.small_cache {
            targets.push(at_most("peak memory, to the budget", small.peak_bytes / small.budget_bytes, 1.0));
        }
        if let [first, .., last] = &self.steady[..] {
            targets.push(at_least(
                "the last tenth of the steady run, to the first",
                last.per_second / first.per_second,
                0.9,
            ));
        }
        targets
    }
}

impl fmt::Display for ThroughputReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.comparisons.is_empty() {
            writeln!(
                f,
                "| workload | Dunlin | behind PgBouncer | ratio | PostgreSQL alone | ratio |\n|---|--:|--:|--:|--:|--:|"
            )?;
        }
        for &Comparison { name, is_latency, dunlin, pgbouncer, postgres, .. } in &self.comparisons {
            let show = |value: f64| if is_latency { format!("{value:.1} ms") } else { format!("{value:.0}") };
            let [pooled, alone] =
                [pgbouncer, postgres].map(|peer| format!("{} | {:.2}", show(peer), dunlin / peer));
            writeln!(f, "| {name} | {} | {pooled} | {alone} |", show(dunlin))?;
        }
        for (count, rate) in TENANT_COUNTS.iter().zip(self.tenants.iter().flatten()) {
            write!(f, "\n{count} tenants: {rate:.0} transactions a second.")?;
        }
        for SlowStore { tenants, per_second, requests_per_thousand } in &self.slow_store {
            write!(
                f,
                "\nSlow store, {tenants} tenants: {per_second:.0} commits a second, {requests_per_thousand:.1} requests for 1,000."
            )?;
        }
        if let Some(small) = &self.small_cache {
            for (name, [rate, hits]) in [("uniform", small.uniform), ("zipfian", small.zipfian)] {
                write!(
                    f,
                    "\nSmall cache, {name}: {rate:.0} transactions a second, {:.1}% hits.",
                    100.0 * hits
                )?;
            }
            write!(f, "\nIts node's memory peaked at {:.0} MB.", small.peak_bytes / 1e6)?;
        }
        for (place, Interval { per_second, hit_share, memory_bytes, open_files, store_bytes }) in
            (1..).zip(&self.steady)
        {
            let [memory, store] = [memory_bytes, store_bytes].map(|bytes| bytes / 1e6);
            write!(
                f,
                "\nSteady, {place}: {per_second:.0} a second, {:.1}% hits, {memory:.0} MB of memory, {open_files} files, {store:.0} MB stored.",
                100.0 * hit_share
            )?;
        }
        write_stolen(f, self.stolen_share)?;
        write_targets(f, self.targets())
    }
}
