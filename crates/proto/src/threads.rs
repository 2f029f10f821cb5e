//! Work that would hold up an async worker.
//!
//! A simulation runs everything on one thread, so that a seed decides the order of events. There such
//! work is done in place.

use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use futures::FutureExt;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

const PROBE_PATIENCE: Duration = Duration::from_millis(2);
const DISCARDS_AT_ONCE: usize = 2;

fn has_threads() -> bool {
    Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread
}

/// Starts file or CPU work on a thread of its own.
pub fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    if has_threads() { tokio::task::spawn_blocking(work) } else { tokio::spawn(async { work() }) }
}

/// Drops something off the async workers. Thousands may come at once, so they share a few threads, and none may wait
/// for anything as it is dropped.
pub fn discard(value: impl Send + 'static) {
    static THREADS: Semaphore = Semaphore::const_new(DISCARDS_AT_ONCE);
    tokio::spawn(async move {
        if has_threads() {
            let permit = THREADS.acquire().await;
            offload(move || drop((value, permit)));
        } else {
            drop(value);
        }
    });
}

/// Waits from code that cannot be async, and offers this worker's other tasks to a new thread. With only
/// one thread nothing else could run meanwhile, so the result is `None` unless it is ready at once.
pub fn block_on<F: Future>(future: F) -> Option<F::Output> {
    match has_threads() {
        true => Some(tokio::task::block_in_place(|| Handle::current().block_on(future))),
        false => tokio::task::unconstrained(future).now_or_never(),
    }
}

/// Returns once another thread runs the async tasks, so that the caller may go on for long without holding them up.
pub fn step_aside() {
    while has_threads() {
        block_on(tokio::spawn(async {}));
        // On its return Tokio gives this thread the tasks back if they are free, as they are again while the next
        // thread is stepping aside too. So see whether a task can run without this thread.
        let (ran, has_run) = std::sync::mpsc::channel();
        tokio::spawn(async move { ran.send(()) });
        if has_run.recv_timeout(PROBE_PATIENCE) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier};

    use tokio::sync::mpsc;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_burst_of_discards_is_all_dropped_and_only_a_few_at_once() {
        /// Says how many were being dropped with it, itself included.
        struct Slow(Arc<()>, mpsc::Sender<usize>);
        impl Drop for Slow {
            fn drop(&mut self) {
                let _dropping = Arc::downgrade(&self.0);
                std::thread::yield_now();
                self.1.try_send(Arc::weak_count(&self.0)).unwrap();
            }
        }
        let (shared, (counts, mut dropped)) = (Arc::new(()), mpsc::channel(2000));
        (0..2000).for_each(|_| super::discard(Slow(shared.clone(), counts.clone())));
        for _ in 0..2000 {
            assert!(dropped.recv().await.unwrap() <= super::DISCARDS_AT_ONCE);
        }
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn tasks_that_have_stepped_aside_all_run_at_once() {
        for _ in 0..200 {
            let all_there = Arc::new(Barrier::new(4));
            let meet = |all_there: Arc<Barrier>| async move {
                super::step_aside();
                all_there.wait().is_leader()
            };
            let tasks: tokio::task::JoinSet<_> = std::iter::repeat_n(all_there, 4).map(meet).collect();
            assert!(tasks.join_all().await.contains(&true));
        }
    }
}
