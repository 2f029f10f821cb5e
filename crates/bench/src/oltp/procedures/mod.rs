//! Procedures and the loading of a dump, in `Postgres` cells beside PostgreSQL with no pooler. Linux only, since CPU time and
//! memory are read from /proc.

mod dump;

use std::time::Duration;

use clap::ValueEnum;

use super::driver::{self, Shape};
use super::host::{Host, System, Tenants};
use super::workload::{Kind, Workload};
use crate::comparison::{Aim, Comparison, ComparisonReport, Peer, alternate};
use crate::stats;

const CLIENTS: u32 = 16;
const POSTGRES_CELLS: &str = "--dialect=postgres";

#[derive(clap::Args)]
pub struct ProceduresOptions {
    /// Run only these parts.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Section>,
    /// For each run.
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=120))]
    seconds: u32,
    /// Runs for each median. A dump is loaded once.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// A factor on the size of every tenant and dump.
    #[arg(long, default_value_t = 1.0, value_parser = super::scale)]
    scale: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Section {
    /// All five transactions, on 8 tenants.
    Tpcc,
    /// On 16 tenants.
    Tpcb,
    /// TPC-B on one tenant, with a branch for each client.
    OneTenant,
    /// The time to load a dump of 1 GB.
    Dump,
    /// The memory to load a dump of 2 GB.
    DumpMemory,
}

/// Compares the rates, and then the servers' CPU time for each transaction.
async fn race(
    options: &ProceduresOptions,
    name: &str,
    (workload, count): (Workload, u32),
    least: f64,
) -> anyhow::Result<Vec<Comparison>> {
    eprintln!("{name}: loading");
    let load = async |host: Host| host.load("t", workload, count).await.map(|tenants| (host, tenants));
    let sides = [load(Host::dunlin(&[POSTGRES_CELLS]).await?).await?, load(Host::postgres().await?).await?];
    let shape = Shape { clients: CLIENTS, rate: None, length: Duration::from_secs(options.seconds.into()) };
    let measure = async |(host, tenants): &&(Host, Tenants)| {
        let (system, before) = (host.unpooled(), host.cpu_time()?);
        eprintln!("{name}: {}", if system == System::Dunlin { "Dunlin" } else { "PostgreSQL" });
        let measured = driver::drive(tenants, system, shape).await?;
        let micros =
            host.cpu_time()?.saturating_sub(before).as_micros() as f64 / measured.transactions as f64;
        host.rest(tenants).await.map(|()| [measured.per_second, micros])
    };
    let runs = alternate(options.repeats, sides.each_ref(), measure).await?;
    for (host, tenants) in sides {
        tenants.check().await?;
        host.stop().await?;
    }
    let [rates, micros] =
        [0, 1].map(|figure| runs.each_ref().map(|runs| runs.iter().map(|run| run[figure]).collect()));
    Ok(vec![
        Comparison::new(name, "a second", Peer::Postgres, rates, Aim::RatioAtLeast(least)),
        Comparison::new(
            format!("{name}, servers' CPU time for each"),
            "µs",
            Peer::Postgres,
            micros,
            Aim::None,
        ),
    ])
}

/// `dunlin bench procedures`. Says what it is doing on standard error.
pub async fn procedures(options: &ProceduresOptions) -> anyhow::Result<ComparisonReport> {
    let (mut comparisons, ticks) = (Vec::new(), stats::cpu_ticks());
    let tenants = |kind, scale: f64, count| (Workload::new(kind, scale * options.scale), count);
    let is_wanted = |section: &&Section| options.only.is_empty() || options.only.contains(section);
    for section in Section::value_variants().iter().filter(is_wanted) {
        comparisons.extend(match section {
            Section::Tpcc => race(options, "TPC-C, 8 tenants", tenants(Kind::TpccCalls, 1.0, 8), 2.0).await?,
            Section::Tpcb => {
                race(options, "TPC-B, 16 tenants", tenants(Kind::TpcbCalls, 1.0, 16), 1.5).await?
            }
            Section::OneTenant => {
                race(options, "TPC-B, one tenant", tenants(Kind::TpcbCalls, CLIENTS.into(), 1), 1.5).await?
            }
            Section::Dump => dump::speed(options.scale).await?,
            Section::DumpMemory => dump::memory(2.0 * options.scale).await?,
        });
    }
    Ok(ComparisonReport { stolen_share: stats::stolen_since(ticks), comparisons })
}
