//! Benchmarks, measured at the client, with Dunlin and its peer run in turn on the same machine.
//!
//! Each system runs as separate processes, as it is deployed. This crate knows Dunlin only as a user does,
//! but for the planner, which `elastic` runs in a simulation.

mod chart;
mod density;
mod elastic;
mod failover;
mod footprint;
mod fork;
mod hand_over;
mod neighbours;
pub mod oltp;
mod pacer;
mod postgres;
mod report;
mod saturated;
mod stats;
mod subject;
mod workload;

use std::path::PathBuf;

pub use density::{DensityReport, density};
pub use elastic::{ElasticReport, elastic};
pub use failover::{FailoverReport, failover};
pub use fork::{ForkReport, fork};
pub use neighbours::{NeighboursReport, neighbours};
pub use report::Report;

pub struct Options {
    pub megabytes: u32,
    /// Transactions a second.
    pub rate: u32,
    /// A round trip for each statement, and not one for the transaction.
    pub interactive: bool,
    pub moves: u32,
    /// Empty for all.
    pub only: Vec<Part>,
    pub svg: Option<PathBuf>,
}

impl Options {
    fn work(&self) -> workload::Work {
        if self.interactive { workload::Work::InteractiveTransfer } else { workload::Work::Transfer }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Part {
    Postgres,
    Base,
    /// A cell ten times the size.
    Large,
    /// On S3, with 50 ms added to every request.
    SlowStore,
    /// How soon a source that has no CPU to spare is rid of the cell's load.
    Saturated,
}

impl Part {
    const NAMES: [(Self, &str); 5] = [
        (Self::Postgres, "postgres"),
        (Self::Base, "base"),
        (Self::Large, "large"),
        (Self::SlowStore, "slow-store"),
        (Self::Saturated, "saturated"),
    ];

    fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

impl std::str::FromStr for Part {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::NAMES.iter().find(|(_, name)| *name == text).map(|(part, _)| *part);
        found.ok_or_else(|| format!("the parts are {}", Self::NAMES.map(|(_, name)| name).join(", ")))
    }
}

/// `dunlin bench move`. Says what it is doing on standard error.
pub async fn moves(options: &Options) -> anyhow::Result<Report> {
    let (mut report, ticks_before) = (Report::default(), stats::cpu_ticks());
    for (part, _) in
        Part::NAMES.into_iter().filter(|(part, _)| options.only.is_empty() || options.only.contains(part))
    {
        match part {
            Part::Postgres => report.series.push(hand_over::postgres(options).await?),
            Part::Base | Part::Large | Part::SlowStore => {
                report.series.extend(hand_over::dunlin(options, part).await?)
            }
            Part::Saturated => report.relief = saturated::measure(options).await?,
        }
    }
    report.stolen_share = stats::stolen_since(ticks_before);
    if let Some(path) = &options.svg {
        let drawn: Vec<_> = report
            .series
            .iter()
            .filter(|series| matches!(series.part, Part::Postgres | Part::Base))
            .collect();
        std::fs::write(path, chart::draw(&drawn, options.rate))?;
    }
    Ok(report)
}
