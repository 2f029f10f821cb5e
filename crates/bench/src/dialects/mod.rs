//! What the `Postgres` dialect costs. Linux only, since memory is read from /proc.
//!
//! Throughput and memory are compared with `Sqlite` cells, and [`many_tables`] compares with PostgreSQL.

mod many_tables;

use std::time::Duration;

use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use dunlin_proto::Dialect;

use crate::comparison::{Aim, Comparison, ComparisonReport, Peer, alternate};
use crate::density::measure_awake;
use crate::oltp::{self, Protocol, Script, TpcbCells};
use crate::stats;

#[derive(clap::Args)]
pub struct DialectsOptions {
    /// Run only these parts.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Section>,
    /// For each run of pgbench.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=40))]
    seconds: u32,
    /// Runs for each median. Logins get seven times as many, or twice as many from asleep.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// Cells of each dialect in `throughput`, each with one client.
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=100))]
    tenants: u32,
    /// A factor on the size of those cells.
    #[arg(long, default_value_t = 1.0, value_parser = oltp::scale)]
    scale: f64,
    /// Cells that `memory` takes the mean of.
    #[arg(long, default_value_t = 200, value_parser = RangedU64ValueParser::<usize>::new().range(10..=500))]
    cells: usize,
    /// Tables in the database of `login` and `introspection`.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..=2000))]
    tables: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Section {
    /// TPC-B and point reads, prepared and unprepared.
    Throughput,
    /// A small cell that is awake, with one connection.
    Memory,
    /// A login and a first query with many tables, awake and from asleep.
    Login,
    /// Django's `inspectdb` with many tables.
    Introspection,
}

async fn throughput(options: &DialectsOptions) -> anyhow::Result<Vec<Comparison>> {
    eprintln!("loading {} tenants of each dialect", options.tenants);
    let load = |dialect| TpcbCells::load(dialect, options.tenants, options.scale);
    let (postgres, sqlite) = (load(Dialect::Postgres).await?, load(Dialect::Sqlite).await?);
    let (length, mut comparisons) = (Duration::from_secs(options.seconds.into()), Vec::new());
    for (name, script, protocol, least) in [
        ("TPC-B, prepared", Script::Tpcb, Protocol::Prepared, 0.9),
        ("point reads, prepared", Script::PointReads, Protocol::Prepared, 0.9),
        ("TPC-B, unprepared", Script::Tpcb, Protocol::Simple, 0.7),
        ("point reads, unprepared", Script::PointReads, Protocol::Simple, 0.7),
    ] {
        eprintln!("{name}");
        let drive = async |cells: &&TpcbCells| cells.drive(script, protocol, length).await;
        let runs = alternate(options.repeats, [&postgres, &sqlite], drive).await?;
        comparisons.push(Comparison::new(name, "a second", Peer::SqliteCell, runs, Aim::RatioAtLeast(least)));
    }
    postgres.finish().await?;
    sqlite.finish().await.map(|()| comparisons)
}

async fn memory(options: &DialectsOptions) -> anyhow::Result<Comparison> {
    let name = "memory of an awake cell with one connection";
    eprintln!("{name}");
    let kilobytes = async |dialect: &Dialect| Ok(measure_awake(*dialect, options.cells).await? / 1e3);
    let runs = alternate(options.repeats, [Dialect::Postgres, Dialect::Sqlite], kilobytes).await?;
    Ok(Comparison::new(name, "kB", Peer::SqliteCell, runs, Aim::RatioAtMost(1.5)))
}

/// `dunlin bench dialects`. Says what it is doing on standard error.
pub async fn dialects(options: &DialectsOptions) -> anyhow::Result<ComparisonReport> {
    let (mut comparisons, ticks) = (Vec::new(), stats::cpu_ticks());
    let is_wanted = |section| options.only.is_empty() || options.only.contains(&section);
    if is_wanted(Section::Throughput) {
        comparisons.extend(throughput(options).await?);
    }
    if is_wanted(Section::Memory) {
        comparisons.push(memory(options).await?);
    }
    if is_wanted(Section::Login) || is_wanted(Section::Introspection) {
        let mut rivals = many_tables::Rivals::load(options.tables).await?;
        let measure = async {
            if is_wanted(Section::Login) {
                comparisons.push(rivals.login_awake(7 * options.repeats).await?);
                comparisons.push(rivals.login_asleep(2 * options.repeats).await?);
            }
            if is_wanted(Section::Introspection) {
                comparisons.push(rivals.introspection(options.repeats).await?);
            }
            anyhow::Ok(())
        };
        // PostgreSQL is stopped even if a measurement failed.
        measure.await.and(rivals.stop().await)?;
    }
    Ok(ComparisonReport { stolen_share: stats::stolen_since(ticks), comparisons })
}
