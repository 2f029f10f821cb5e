//! Reaching into a running statement from another thread, and keeping a long one out of the way.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dunlin_proto::v1::Failure;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// SQLite instructions between two ticks: about 50 µs.
pub(crate) const TICK_INSTRUCTIONS: i32 = 2000;
const TICKS_BEFORE_STEPPING_ASIDE: u32 = 8;
const TICKS_BETWEEN_TRIES: u32 = 64;
const TICKS_OF_A_SHORT_STATEMENT: u32 = 32;

/// Decides when a running statement may go on. It is called on the statement's thread.
pub trait Pace: Send + Sync {
    /// Called at each tick, and may block. An error ends the statement.
    fn step(&self, control: &Control, is_long: bool) -> Result<(), Failure>;
    /// The statement is about to wait for the store.
    fn begin_wait(&self);
    fn end_wait(&self);
    /// A replay goes on to its next statement, which may take as long as any other.
    fn restart_clock(&self);
}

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
    is_opaque: AtomicBool,
    ticks: AtomicU32,
    pace: OnceLock<Arc<dyn Pace>>,
    /// Why the pace has ended the statement.
    verdict: Mutex<Option<Failure>>,
    asked_to_stop: Notify,
}

impl Control {
    /// Fails the running statement, and any other until [`Self::forget_cancel`].
    pub fn cancel(&self) {
        self.canceled.store(true, Relaxed);
        self.asked_to_stop.notify_waiters();
    }

    pub fn set_pace(&self, pace: Arc<dyn Pace>) {
        self.pace.get_or_init(|| pace);
    }

    /// Resolves once the running statement is to stop.
    pub async fn interrupted(&self) {
        self.until(|| self.is_canceled() || self.is_preempted()).await
    }

    pub async fn canceled(&self) {
        self.until(|| self.is_canceled()).await
    }

    async fn until(&self, is_so: impl Fn() -> bool) {
        while let asked = self.asked_to_stop.notified()
            && !is_so()
        {
            asked.await;
        }
    }

    /// The statement has large values or a slow function, so that one instruction may take long, with no tick in it.
    pub(crate) fn become_opaque(&self) {
        if !self.is_opaque.swap(true, Relaxed) {
            self.waiting(dunlin_proto::threads::step_aside);
        }
    }

    pub fn is_opaque(&self) -> bool {
        self.is_opaque.load(Relaxed)
    }

    pub(crate) fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.pace.get().inspect(|pace| pace.begin_wait());
        let result = wait();
        self.pace.get().inspect(|pace| pace.end_wait());
        result
    }

    pub(crate) fn restart_clock(&self) {
        self.pace.get().inspect(|pace| pace.restart_clock());
    }

    /// Of a statement that was interrupted.
    pub(crate) fn failure(&self) -> Failure {
        self.verdict.lock().clone().unwrap_or_else(crate::failure::canceled)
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
        self.asked_to_stop.notify_waiters();
    }

    pub(crate) fn begin(&self) {
        self.preempted.store(false, Relaxed);
        self.restartable.store(false, Relaxed);
        self.committing.store(false, Relaxed);
        self.ticks.store(0, Relaxed);
        self.is_opaque.store(false, Relaxed);
        *self.verdict.lock() = None;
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
        let ticks = self.ticks.fetch_add(1, Relaxed);
        if ticks % TICKS_BETWEEN_TRIES == TICKS_BEFORE_STEPPING_ASIDE && !self.is_opaque() {
            // Tokio offers this worker's other tasks to a new thread while we block. If that thread has
            // taken them when we return, the rest of the statement runs without holding any up.
            dunlin_proto::threads::block_on(async { std::thread::sleep(Duration::from_micros(50)) });
        }
        if self.is_committing() {
            return false;
        }
        if let Some(Err(verdict)) =
            self.pace.get().map(|pace| pace.step(self, ticks >= TICKS_OF_A_SHORT_STATEMENT))
        {
            *self.verdict.lock() = Some(verdict);
            return true;
        }
        self.is_canceled() || self.is_preempted()
    }
}
