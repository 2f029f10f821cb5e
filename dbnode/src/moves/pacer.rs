//! The limit on how fast a node copies cached pages, shared by all of its moves.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Time that may be made up for, since timers fire up to a millisecond late.
const SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct Pacer {
    free_at: Mutex<Option<Instant>>,
}

impl Pacer {
    /// Waits for the turn to send `bytes`. Always lets other tasks run first.
    pub async fn admit(&self, bytes: u64, bytes_per_second: u64) {
        let start = {
            let mut free_at = self.free_at.lock();
            let earliest = Instant::now() - SLACK;
            let start = free_at.map_or(earliest, |free_at| free_at.max(earliest));
            *free_at = Some(start + Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64));
            start
        };
        tokio::time::sleep_until(start).await;
        tokio::task::yield_now().await;
    }
}
