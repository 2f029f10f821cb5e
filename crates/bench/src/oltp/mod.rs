//! Throughput and latency of many tenants' transactions.
//!
//! A [`Workload`] is loaded into each tenant of a [`host`], and [`driver`] or [`pgbench`] runs it. [`compare`] does
//! that for Dunlin and PostgreSQL in turn, and [`strain`] for Dunlin in harder conditions. [`mod@procedures`] compares
//! `Postgres` cells with PostgreSQL.

mod cells;
mod compare;
mod driver;
mod host;
mod pgbench;
mod procedures;
mod report;
mod strain;
mod terminal;
mod tpcb;
mod tpcc;
mod workload;
mod ycsb;

use std::time::Duration;

use anyhow::ensure;
pub(crate) use cells::TpcbCells;
use clap::ValueEnum;
pub use driver::Measured;
pub use host::System;
pub(crate) use pgbench::{Protocol, Script};
pub use procedures::{ProceduresOptions, procedures};
pub use report::ThroughputReport;
pub use workload::Kind;
pub use ycsb::Distribution;

use self::driver::Shape;
use self::host::Host;
use self::workload::Workload;
use crate::stats;

#[derive(clap::Args)]
pub struct RunOptions {
    workload: Kind,
    #[arg(long, value_enum, default_value_t = System::Dunlin)]
    system: System,
    /// How YCSB picks its rows.
    #[arg(long, value_enum, default_value_t)]
    distribution: Distribution,
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=2000))]
    tenants: u32,
    /// Over all tenants.
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=2000))]
    clients: u32,
    /// For each tenant: TPC-B's branches, TPC-C's warehouses, or YCSB's rows in 10,000s. Below 1, the tables shrink.
    #[arg(long, default_value_t = 1.0, value_parser = scale)]
    scale: f64,
    /// Transactions a second, with latency counted from when each was due. Default: as many as are served.
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: Option<u32>,
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=3000))]
    seconds: u32,
    /// Make Dunlin's cells optimistic.
    #[arg(long)]
    optimistic: bool,
    /// Move Dunlin's cells, one after another, for the whole run.
    #[arg(long)]
    moves: bool,
}

#[derive(clap::Args)]
pub struct ThroughputOptions {
    /// Run only these parts.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Section>,
    /// For each run. `steady` takes 75 times this.
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=40))]
    seconds: u32,
    /// Runs for each median.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// A factor on the size of every tenant.
    #[arg(long, default_value_t = 1.0, value_parser = scale)]
    scale: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Section {
    /// TPC-B, pipelined TPC-B, point reads and latency, with 16 tenants.
    Pgbench,
    /// TPC-B in one tenant.
    Optimistic,
    Tpcc,
    /// 500 active tenants beside 16.
    Tenants,
    /// S3, with 20 ms added to every request.
    SlowStore,
    /// Data ten times the size of the cache.
    SmallCache,
    /// Ten minutes of writes.
    Steady,
}

pub(crate) fn scale(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|scale| (0.01..=100.0).contains(scale)).ok_or("give a number from 0.01 to 100")
}

impl ThroughputOptions {
    fn shape(&self, clients: u32) -> Shape {
        Shape { clients, rate: None, length: Duration::from_secs(self.seconds.into()) }
    }
}

/// `dunlin bench run`.
pub async fn run(options: &RunOptions) -> anyhow::Result<Measured> {
    let &RunOptions { workload: kind, system, distribution, scale, clients, rate, .. } = options;
    let is_dunlin = system == System::Dunlin;
    ensure!(is_dunlin || !(options.moves || options.optimistic), "--moves and --optimistic are for Dunlin");
    ensure!(
        !(options.optimistic && kind.needs_procedures()),
        "procedures need Postgres cells, which are never optimistic"
    );
    let host = match (is_dunlin, options.optimistic) {
        (true, true) => Host::dunlin(&["--optimistic"]).await?,
        (true, false) if kind.needs_procedures() => Host::dunlin(&["--dialect=postgres"]).await?,
        (true, false) => Host::dunlin(&[]).await?,
        (false, _) => Host::postgres().await?,
    };
    let tenants = host.load("t", Workload { kind, distribution, scale }, options.tenants).await?;
    let shape = Shape { clients, rate, length: Duration::from_secs(options.seconds.into()) };
    let mut moves = 0;
    let measured = tokio::select! {
        measured = driver::drive(&tenants, system, shape) => measured?,
        Err(error) = host.keep_moving(&tenants, &mut moves), if options.moves => return Err(error),
    };
    tenants.check().await?;
    host.stop().await?;
    Ok(Measured { moves, ..measured })
}

/// `dunlin bench throughput`. Says what it is doing on standard error.
pub async fn throughput(options: &ThroughputOptions) -> anyhow::Result<ThroughputReport> {
    let (mut report, ticks) = (ThroughputReport::default(), stats::cpu_ticks());
    let is_wanted = |section: &&Section| options.only.is_empty() || options.only.contains(section);
    for section in Section::value_variants().iter().filter(is_wanted) {
        match section {
            Section::Pgbench => report.comparisons.extend(compare::pgbench(options).await?),
            Section::Optimistic => report.comparisons.push(compare::optimistic(options).await?),
            Section::Tpcc => report.comparisons.push(compare::tpcc(options).await?),
            Section::Tenants => report.tenants = Some(strain::many_tenants(options).await?),
            Section::SlowStore => report.slow_store = strain::slow_store(options).await?,
            Section::SmallCache => report.small_cache = Some(strain::small_cache(options).await?),
            Section::Steady => report.steady = strain::steady(options).await?,
        }
    }
    report.stolen_share = stats::stolen_since(ticks);
    Ok(report)
}
