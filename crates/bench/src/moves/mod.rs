//! What clients see of a move, beside PostgreSQL with logical replication and PgBouncer.

mod chart;
mod hand_over;
mod peer;
mod report;
mod saturated;
mod subject;

use std::path::PathBuf;

pub use report::Report;

use crate::bank::Work;
use crate::stats;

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
    fn work(&self) -> Work {
        if self.interactive { Work::InteractiveTransfer } else { Work::Transfer }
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
