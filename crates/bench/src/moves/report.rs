//! The figures, and each target beside its own.

use std::fmt;
use std::time::SystemTime;

use serde::Serialize;

use super::Part;
use crate::stats::Sample;
use crate::targets::{Target, write_stolen, write_targets};

/// A commit on the slow store waits for at most two requests. Any more is a backlog, and is not excused.
const MAX_COMMIT_MILLIS: f64 = 2.0 * super::hand_over::STORE_DELAY.as_millis() as f64;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// Of the machine's CPU time, by a hypervisor. Latencies suffer from even a little.
    pub(crate) stolen_share: Option<f64>,
    pub(crate) series: Vec<Series>,
    pub(crate) relief: Vec<Relief>,
}

/// Moves of one kind. Figures are medians over them, unless they say otherwise.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Series {
    pub part: Part,
    pub method: &'static str,
    pub moves: usize,
    /// The longest latency of a transaction at the hand-over.
    pub wait_millis: f64,
    pub worst_wait_millis: f64,
    /// The same figure for a window in which nothing moves.
    pub usual_wait_millis: f64,
    /// The longest latency at any time during the move.
    pub whole_move_wait_millis: f64,
    /// By the system's own account.
    pub hold_millis: f64,
    pub move_millis: f64,
    /// In the first second on the destination.
    pub lowest_hit_rate: Option<f64>,
    /// Between moves, and during them.
    pub neighbour_p99_millis: Option<[f64; 2]>,
    /// Of the move that had the median wait.
    #[serde(skip)]
    pub typical_hand_over: SystemTime,
    #[serde(skip)]
    pub samples: Vec<Sample>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Relief {
    pub method: &'static str,
    pub source_cores: f64,
    pub hand_over_seconds: f64,
    pub seconds: f64,
}

impl Report {
    fn find(&self, part: Part, method: &str) -> Option<&Series> {
        self.series.iter().find(|series| series.part == part && series.method == method)
    }

    fn targets(&self) -> Vec<Target> {
        let mut targets = Vec::new();
        for method in ["iterative-copy", "cache-fetch"] {
            let Some(base) = self.find(Part::Base, method) else { continue };
            let mut add = |what: &str, value: Option<f64>, range| {
                targets.extend(value.map(|value| (format!("{method}: {what}"), value, range)))
            };
            let to_base = |wait: f64| wait / base.wait_millis;
            add(
                "wait, to PostgreSQL's",
                self.find(Part::Postgres, "PostgreSQL").map(|peer| base.wait_millis / peer.wait_millis),
                0.0..=0.25,
            );
            add(
                "wait in the large cell, to the base",
                self.find(Part::Large, method).map(|large| to_base(large.wait_millis)),
                0.0..=2.0,
            );
            let beyond_commit = |slow: &Series| {
                to_base((slow.wait_millis - slow.usual_wait_millis.min(MAX_COMMIT_MILLIS)).max(0.0))
            };
            add(
                "wait on the slow store beyond its usual, to the base",
                self.find(Part::SlowStore, method).map(beyond_commit),
                0.0..=2.0,
            );
            add(
                "neighbour's p99, to its usual",
                base.neighbour_p99_millis.map(|[usual, during]| during / usual),
                0.0..=1.5,
            );
            add(
                "lowest hit rate in the first second",
                base.lowest_hit_rate.filter(|_| method == "iterative-copy"),
                0.99..=f64::INFINITY,
            );
        }
        if let [copy, fetch] = &self.relief[..] {
            targets.push((
                "cache-fetch: how many times sooner the source is relieved".into(),
                copy.seconds / fetch.seconds,
                7.0..=f64::INFINITY,
            ));
        }
        targets
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| part | method | moves | wait at hand-over | worst | usual | over whole move | hold | move takes | neighbour's p99: usual, during |"
        )?;
        writeln!(f, "|---|---|--:|--:|--:|--:|--:|--:|--:|--:|")?;
        for series in &self.series {
            write!(f, "| {} | {} | {} |", series.part.name(), series.method, series.moves)?;
            for millis in [
                series.wait_millis,
                series.worst_wait_millis,
                series.usual_wait_millis,
                series.whole_move_wait_millis,
                series.hold_millis,
            ] {
                write!(f, " {millis:.1} ms |")?;
            }
            let neighbour =
                series.neighbour_p99_millis.map(|[usual, during]| format!("{usual:.1}, {during:.1} ms"));
            writeln!(f, " {:.1} s | {} |", series.move_millis / 1000.0, neighbour.unwrap_or_default())?;
        }
        write_stolen(f, self.stolen_share)?;
        for Relief { method, source_cores, seconds, hand_over_seconds } in &self.relief {
            write!(
                f,
                "\nBy {method}, a source that used {source_cores:.2} cores handed over after {hand_over_seconds:.1} s, and was down to a tenth of that after {seconds:.1} s."
            )?;
        }
        write_targets(f, self.targets())
    }
}
