//! The limit on how fast a node copies cached pages, shared by all of its moves.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Time that may be made up for, when statements have kept the worker from the copy.
const SLACK: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Pacer {
    free_at: Mutex<Option<Instant>>,
}

impl Pacer {
    /// Waits for the turn to send `bytes`.
    pub async fn admit(&self, bytes: u64, bytes_per_second: u64) {
        let start = {
            let mut free_at = self.free_at.lock();
            let earliest = Instant::now() - SLACK;
            let start = free_at.map_or(earliest, |free_at| free_at.max(earliest));
            *free_at = Some(start + Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64));
            start
        };
        if start > Instant::now() {
            tokio::time::sleep_until(start).await;
        }
    }
}
