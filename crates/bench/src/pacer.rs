//! When transactions are due, at a fixed rate, whether or not earlier ones have finished.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;

/// The most that a client can fall behind before the pacer waits for it.
const QUEUED_STARTS: usize = 100_000;

/// The schedules end when this is dropped.
pub(crate) struct Pacer {
    _is_wanted: Arc<()>,
}

impl Pacer {
    /// Returns a schedule for each client.
    pub fn start(clients: usize, rate: u32, length: Duration) -> (Self, Vec<mpsc::Receiver<SystemTime>>) {
        let (queues, schedules): (Vec<_>, _) = (0..clients).map(|_| mpsc::channel(QUEUED_STARTS)).unzip();
        let is_wanted = Arc::new(());
        let watched = Arc::downgrade(&is_wanted);
        // A thread, because Tokio's timers would add up to a millisecond to every latency.
        std::thread::spawn(move || {
            let began = SystemTime::now();
            let offsets =
                (0..).map(|number| Duration::from_secs(number) / rate).take_while(|offset| *offset < length);
            for (offset, queue) in offsets.zip(queues.iter().cycle()) {
                std::thread::sleep((began + offset).duration_since(SystemTime::now()).unwrap_or_default());
                if watched.strong_count() == 0 || queue.blocking_send(began + offset).is_err() {
                    return;
                }
            }
        });
        (Self { _is_wanted: is_wanted }, schedules)
    }
}
