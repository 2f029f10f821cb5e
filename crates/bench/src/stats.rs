//! What clients saw, and figures from it.

use std::ops::Range;
use std::time::{Duration, SystemTime};

/// One transaction. Times are on the wall clock, which the servers share.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    /// When it was meant to start, which is what its latency counts from.
    pub due: SystemTime,
    pub latency: Duration,
}

impl Sample {
    pub fn overlaps(&self, window: &Range<SystemTime>) -> bool {
        self.due < window.end && self.due + self.latency > window.start
    }

    pub fn millis(&self) -> f64 {
        self.latency.as_secs_f64() * 1000.0
    }
}

/// The value that `share` of all are at or below. NaN if there are none.
pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(((values.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// In milliseconds, of the transactions that were due or under way at any time in the window.
pub(crate) fn longest_wait(samples: &[Sample], window: &Range<SystemTime>) -> f64 {
    quantile(samples.iter().filter(|sample| sample.overlaps(window)).map(Sample::millis), 1.0)
}

/// On Linux, the machine's CPU time so far: what a hypervisor has withheld, and all of it.
pub(crate) fn cpu_ticks() -> Option<[f64; 2]> {
    let text = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<f64> =
        text.split_whitespace().skip(1).take(8).map_while(|ticks| ticks.parse().ok()).collect();
    Some([*ticks.get(7)?, ticks.iter().sum()])
}

/// The share of the CPU time since [`cpu_ticks`] was called that a hypervisor has withheld.
pub(crate) fn stolen_since(ticks: Option<[f64; 2]>) -> Option<f64> {
    cpu_ticks().zip(ticks).map(|(now, then)| (now[0] - then[0]) / (now[1] - then[1]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_that_began_before_the_window_and_was_held_into_it_counts() {
        let at = |millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        let samples = [(0, 50), (95, 8), (105, 2), (110, 90)]
            .map(|(due, millis)| Sample { due: at(due), latency: Duration::from_millis(millis) });
        assert_eq!(longest_wait(&samples, &(at(100)..at(110))), 8.0);
        assert_eq!([0.5, 0.99].map(|share| quantile((1..=200).map(f64::from), share)), [100.0, 198.0]);
    }
}
