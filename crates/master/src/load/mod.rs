//! Where the load is, and has been. Stale or missing load is never taken for none.

mod direct;
mod prometheus;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

pub use direct::Direct;
use dunlin_proto::CellName;
pub use prometheus::Prometheus;

const NODE_SERIES: &str = "dunlin_node_cpu_seconds_total";
const CELL_SERIES: &str = "dunlin_cell_busy_seconds_total";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// More than a day, at a scrape every five seconds.
const MAX_SAMPLES: usize = 20_000;
/// A rate is taken between two scrapes, so this many samples after a move still show the time before it.
const SAMPLES_TO_SETTLE: u8 = 2;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

impl From<reqwest::Error> for Unavailable {
    fn from(error: reqwest::Error) -> Self {
        let cause =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
        let place = error.url().map(|url| url.origin().ascii_serialization()).unwrap_or_default();
        Self(format!("{place}: {}", cause.unwrap_or(&error)))
    }
}

fn http_client() -> Result<reqwest::Client, Unavailable> {
    Ok(reqwest::Client::builder().timeout(REQUEST_TIMEOUT).no_proxy().build()?)
}

#[derive(Clone, Debug, Default)]
pub struct Sample {
    /// When the oldest of these figures was measured, on the source's own clock.
    pub at: Duration,
    /// CPU seconds per second, by node name.
    pub node_cores: HashMap<String, f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub sample: Sample,
    /// Seconds spent in statements per second, by node and cell name.
    pub cell_cores: HashMap<String, HashMap<String, f64>>,
}

/// An unbroken series of samples, over which no cell changed nodes.
#[derive(Default)]
pub struct History {
    samples: VecDeque<Sample>,
    cell_cores: HashMap<String, HashMap<String, f64>>,
    last_at: Option<Duration>,
    to_skip: u8,
}

impl History {
    /// Takes a reading, unless it is one that has been seen.
    pub fn push(&mut self, reading: Reading) {
        if self.last_at.replace(reading.sample.at) >= Some(reading.sample.at) {
            return;
        }
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return;
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(reading.sample);
        self.cell_cores = reading.cell_cores;
    }

    /// Starts again, after a gap or a change of owner.
    pub fn reset(&mut self) {
        *self = Self { last_at: self.last_at, to_skip: SAMPLES_TO_SETTLE, ..Self::default() };
    }

    pub(crate) fn latest(&self) -> Option<&Sample> {
        self.samples.back()
    }

    pub(crate) fn cell_cores(&self, node: &str, cell: &CellName) -> f64 {
        self.cell_cores.get(node).and_then(|cells| cells.get(cell.as_str())).copied().unwrap_or(0.0)
    }

    /// Whether the samples go back at least `window`, and `test` holds for all of those.
    pub(crate) fn holds_for(&self, window: Duration, test: impl Fn(&Sample) -> bool) -> bool {
        let Some(latest) = self.latest() else { return false };
        self.samples
            .iter()
            .rev()
            .take_while(|sample| test(sample))
            .any(|sample| latest.at - sample.at >= window)
    }
}
