//! The limit on how fast a node copies cached pages, shared by all of its moves.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::node::Node;

/// Time that may be made up for, when statements have kept the worker from the copy.
const SLACK: Duration = Duration::from_millis(20);

/// How far pages that are fetched on demand may run ahead of the limit.
const MAX_DEBT: Duration = Duration::from_millis(100);

/// How long a node that has been short of CPU is spared.
pub(super) const CONVALESCENCE: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(crate) struct Pacer {
    free_at: Mutex<Option<Instant>>,
}

impl Pacer {
    /// Waits for the turn to send `bytes`.
    pub async fn admit(&self, bytes: u64, bytes_per_second: u64) {
        let start = self.reserve(bytes, bytes_per_second);
        if start > Instant::now() {
            tokio::time::sleep_until(start).await;
        }
    }

    /// Counts bytes that cannot wait, so that those which can make way for them. Returns for how long
    /// they have overrun the limit, if they have.
    pub fn charge(&self, bytes: u64, bytes_per_second: u64) -> Option<Duration> {
        let debt = self.free_at.lock().map(|at| at.saturating_duration_since(Instant::now()));
        let overrun = debt.filter(|debt| *debt > MAX_DEBT);
        if overrun.is_none() {
            self.reserve(bytes, bytes_per_second);
        }
        overrun
    }

    /// For the start of a copy, which has no lost time to make up for.
    pub fn start_afresh(&self) {
        let mut free_at = self.free_at.lock();
        *free_at = free_at.max(Some(Instant::now()));
    }

    fn reserve(&self, bytes: u64, bytes_per_second: u64) -> Instant {
        let (mut free_at, now) = (self.free_at.lock(), Instant::now());
        let start = free_at.map_or(now, |free_at| free_at.max(now.checked_sub(SLACK).unwrap_or(now)));
        *free_at = Some(start + Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64));
        start
    }
}

impl Node {
    /// The limit on what is sent after a hand-over. A node that shed a cell for lack of CPU must not spend
    /// what it has gained on sending that cell's pages.
    pub fn fill_bytes_per_second(&self) -> u64 {
        self.config.tuning.copy_bytes_per_second
            / if self.was_saturated_within(CONVALESCENCE) { 3 } else { 1 }
    }
}
