//! Reaching into a running statement from another thread, and keeping a long one out of the way.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// SQLite instructions between two ticks: about 50 µs.
pub(crate) const TICK_INSTRUCTIONS: i32 = 2000;
const TICKS_BEFORE_STEPPING_ASIDE: u32 = 8;
const TICKS_BETWEEN_TRIES: u32 = 64;

#[derive(Default)]
pub struct Control {
    canceled: AtomicBool,
    preempted: AtomicBool,
    /// The running statement has shown nothing and changed nothing, so it could start again elsewhere.
    restartable: AtomicBool,
    /// It is part of a replay, which has to run to its end.
    replaying: AtomicBool,
    /// It has begun to commit. SQLite asks once more after that, and would report a commit as interrupted.
    committing: AtomicBool,
    ticks: AtomicU32,
}

impl Control {
    /// Fails the running statement, and any other until [`Self::forget_cancel`].
    pub fn cancel(&self) {
        self.canceled.store(true, Relaxed);
    }

    pub fn forget_cancel(&self) {
        self.canceled.store(false, Relaxed);
    }

    pub fn is_canceled(&self) -> bool {
        self.canceled.load(Relaxed)
    }

    /// Asks the running statement to give up, if it can be run again without the client knowing.
    pub fn preempt(&self) {
        self.preempted.store(true, Relaxed);
    }

    pub(crate) fn begin(&self) {
        self.preempted.store(false, Relaxed);
        self.restartable.store(false, Relaxed);
        self.committing.store(false, Relaxed);
        self.ticks.store(0, Relaxed);
    }

    pub(crate) fn set_replaying(&self, replaying: bool) {
        self.replaying.store(replaying, Relaxed);
    }

    pub(crate) fn begin_commit(&self) {
        self.committing.store(true, Relaxed);
    }

    pub(crate) fn is_committing(&self) -> bool {
        self.committing.load(Relaxed)
    }

    pub fn can_be_preempted(&self) -> bool {
        self.is_restartable() && !self.replaying.load(Relaxed)
    }

    pub(crate) fn allow_restart(&self) {
        self.restartable.store(true, Relaxed);
    }

    pub(crate) fn is_restartable(&self) -> bool {
        self.restartable.load(Relaxed)
    }

    pub(crate) fn is_preempted(&self) -> bool {
        self.preempted.load(Relaxed) && self.can_be_preempted()
    }

    /// Returns whether to interrupt the statement.
    pub(crate) fn tick(&self) -> bool {
        if self.ticks.fetch_add(1, Relaxed) % TICKS_BETWEEN_TRIES == TICKS_BEFORE_STEPPING_ASIDE {
            // Tokio offers this worker's other tasks to a new thread while we block. If that thread has
            // taken them when we return, the rest of the statement runs without holding any up.
            dunlin_proto::threads::block_on(async { std::thread::sleep(Duration::from_micros(50)) });
        }
        (self.is_canceled() || self.is_preempted()) && !self.committing.load(Relaxed)
    }
}
