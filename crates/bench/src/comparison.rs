//! The figures of a `Postgres` cell beside those of its peers.

use std::fmt;

use serde::Serialize;

use crate::stats::{median, quantile};
use crate::targets::{Target, write_stolen, write_targets};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ComparisonReport {
    pub(crate) stolen_share: Option<f64>,
    pub(crate) comparisons: Vec<Comparison>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Peer {
    SqliteCell,
    Postgres,
    /// The size of the file that is loaded.
    Dump,
}

#[derive(Clone, Copy)]
pub(crate) enum Aim {
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// A bound on the cell's own figure, whatever the peer's is.
    AtMost(f64),
    None,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Comparison {
    name: String,
    unit: &'static str,
    compared_with: Peer,
    /// These two are the medians of `runs`, and `ratio` is the first divided by the second.
    postgres_cell: f64,
    peer: f64,
    ratio: f64,
    runs: [Vec<f64>; 2],
    #[serde(skip)]
    aim: Aim,
}

/// Returns each side's figures. The side that goes first changes with each round, so that drift affects both alike.
pub(crate) async fn alternate<Side, Figure>(
    rounds: u32,
    sides: [Side; 2],
    mut measure: impl AsyncFnMut(&Side) -> anyhow::Result<Figure>,
) -> anyhow::Result<[Vec<Figure>; 2]> {
    let mut runs = [Vec::new(), Vec::new()];
    for round in 0..rounds as usize {
        for side in [round % 2, 1 - round % 2] {
            runs[side].push(measure(&sides[side]).await?);
        }
    }
    Ok(runs)
}

impl Comparison {
    /// `runs` has the `Postgres` cell's figures first.
    pub fn new(
        name: impl Into<String>,
        unit: &'static str,
        compared_with: Peer,
        runs: [Vec<f64>; 2],
        aim: Aim,
    ) -> Self {
        let [postgres_cell, peer] = runs.each_ref().map(|runs| median(runs.iter().copied()));
        Self {
            name: name.into(),
            unit,
            compared_with,
            postgres_cell,
            peer,
            ratio: postgres_cell / peer,
            runs,
            aim,
        }
    }

    /// The lowest and the highest ratio within one round, which show how noisy the run was.
    fn spread(&self) -> [f64; 2] {
        let [own, peer] = &self.runs;
        [0.0, 1.0].map(|share| quantile(own.iter().zip(peer).map(|(own, peer)| own / peer), share))
    }

    fn target(&self) -> Option<Target> {
        let ratio = format!("{}: ratio to {}", self.name, self.compared_with);
        match self.aim {
            Aim::RatioAtLeast(least) => Some((ratio, self.ratio, least..=f64::INFINITY)),
            Aim::RatioAtMost(most) => Some((ratio, self.ratio, 0.0..=most)),
            Aim::AtMost(most) => {
                Some((format!("{}: {}", self.name, self.unit), self.postgres_cell, 0.0..=most))
            }
            Aim::None => None,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SqliteCell => "a Sqlite cell",
            Self::Postgres => "PostgreSQL",
            Self::Dump => "the dump",
        })
    }
}

impl fmt::Display for ComparisonReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| figure | Postgres cell | peer | the peer's figure | ratio | ratios of single rounds |"
        )?;
        writeln!(f, "|---|--:|---|--:|--:|--:|")?;
        for row in &self.comparisons {
            let Comparison { name, unit, compared_with, postgres_cell, peer, ratio, .. } = row;
            let [lowest, highest] = row.spread();
            write!(f, "| {name} | {postgres_cell:.1} {unit} | {compared_with} | {peer:.1} {unit} ")?;
            writeln!(f, "| {ratio:.2} | {lowest:.2} to {highest:.2} |")?;
        }
        write_stolen(f, self.stolen_share)?;
        write_targets(f, self.comparisons.iter().filter_map(Comparison::target).collect())
    }
}
