//! The memory allocator, and giving back what it holds once the process is quiet.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// It keeps blocks of one size together. With the C library's, the little that sleeping cells keep is scattered
/// among freed pages, which then cannot be given back.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A worker that has had nothing to do for this long is unlikely to keep a client waiting.
const QUIET: Duration = Duration::from_millis(100);
const BETWEEN_COLLECTIONS: Duration = Duration::from_secs(5);

thread_local! {
    static PARKED_AT: Cell<Instant> = Cell::new(Instant::now());
    static LAST_REST: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static COLLECTED_AT: Cell<Instant> = Cell::new(Instant::now());
}

/// The allocator returns freed memory to the system only as a thread allocates more, which an idle one never does.
pub fn collect_when_quiet(runtime: &mut tokio::runtime::Builder) {
    runtime.on_thread_unpark(|| LAST_REST.set(PARKED_AT.get().elapsed())).on_thread_park(|| {
        if LAST_REST.get() >= QUIET && COLLECTED_AT.get().elapsed() >= BETWEEN_COLLECTIONS {
            // SAFETY: any thread may call this, at any time outside the allocator.
            unsafe { libmimalloc_sys::mi_collect(true) };
            COLLECTED_AT.set(Instant::now());
        }
        PARKED_AT.set(Instant::now());
    });
}
