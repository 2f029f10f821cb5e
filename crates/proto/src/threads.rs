//! Work that would hold up an async worker.
//!
//! A simulation runs everything on one thread, so that a seed decides the order of events. There such
//! work is done in place.

use futures::FutureExt;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::JoinHandle;

fn has_threads() -> bool {
    Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread
}

/// Starts file or CPU work on a thread of its own.
pub fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    if has_threads() { tokio::task::spawn_blocking(work) } else { tokio::spawn(async { work() }) }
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
    if has_threads() {
        block_on(tokio::spawn(async {}));
    }
}
