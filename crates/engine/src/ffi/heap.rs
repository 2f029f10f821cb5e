//! Counting what SQLite allocates against the connection that it is working for, and refusing it past the limit.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rusqlite::ffi::{self, sqlite3_mem_methods};

use crate::control::Control;
use crate::file::CellFile;
use crate::memory::{Claim, STEP_BYTES, Shortage};

/// Above what SQLite takes at once for its own use.
const LARGE_VALUE_BYTES: isize = 128 << 10;

/// One connection's. Only the thread that has the connection's lock changes the counters.
pub(crate) struct Heap {
    used: AtomicIsize,
    /// A copy of the claim's size.
    covered: AtomicIsize,
    claim: Mutex<Claim>,
    /// Off while a transaction is being ended, and for Dunlin's own statements.
    pub is_limited: AtomicBool,
    pub shortage: Mutex<Option<Shortage>>,
    control: Arc<Control>,
}

/// SQLite's own allocator.
struct System {
    malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
}

static SYSTEM: OnceLock<System> = OnceLock::new();

thread_local! {
    static CURRENT: Cell<*const Heap> = const { Cell::new(ptr::null()) };
}

/// While it lives, this thread's allocations count against a heap. It must not be leaked.
pub(super) struct Scope<'a>(PhantomData<(&'a Heap, *const ())>);

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        CURRENT.set(ptr::null());
    }
}

impl Heap {
    pub fn new(CellFile { memory, control, .. }: &CellFile) -> Self {
        Self {
            used: 0.into(),
            covered: 0.into(),
            claim: memory.nothing().into(),
            is_limited: false.into(),
            shortage: None.into(),
            control: control.clone(),
        }
    }

    pub(super) fn enter(&self) -> Scope<'_> {
        CURRENT.set(self);
        Scope(PhantomData)
    }

    fn change(&self, bytes: isize, may_refuse: bool) -> bool {
        if bytes >= LARGE_VALUE_BYTES && self.is_limited.load(Relaxed) {
            self.control.become_opaque();
        }
        let used = self.used.load(Relaxed) + bytes;
        if !(0..=2 * STEP_BYTES as isize).contains(&(self.covered.load(Relaxed) - used)) {
            let (mut claim, wanted) = (self.claim.lock(), used.max(0) as usize);
            if !may_refuse || !self.is_limited.load(Relaxed) {
                claim.overdraw(wanted);
            } else if let Err(shortage) = claim.cover(wanted) {
                *self.shortage.lock() = Some(shortage);
                return false;
            }
            self.covered.store(claim.bytes() as isize, Relaxed);
        }
        self.used.store(used, Relaxed);
        true
    }
}

fn change(bytes: isize, may_refuse: bool) -> bool {
    // SAFETY: the pointer is null, or was set by a `Scope` on this thread, which borrows the heap.
    unsafe { CURRENT.get().as_ref() }.is_none_or(|heap| heap.change(bytes, may_refuse))
}

/// Works only before SQLite's first use in the process. Returns whether it did.
pub(crate) fn install() -> bool {
    static IS_INSTALLED: OnceLock<bool> = OnceLock::new();
    // SAFETY: each option takes a pointer to the methods, which SQLite fills in or copies, and which are valid as zeros.
    *IS_INSTALLED.get_or_init(|| unsafe {
        let mut methods: sqlite3_mem_methods = std::mem::zeroed();
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMALLOC, &raw mut methods);
        let sqlite3_mem_methods {
            xMalloc: Some(malloc),
            xFree: Some(free),
            xRealloc: Some(realloc),
            xSize: Some(size),
            ..
        } = methods
        else {
            return false;
        };
        SYSTEM.get_or_init(|| System { malloc, free, realloc, size });
        methods.xMalloc = Some(counted_malloc);
        methods.xFree = Some(counted_free);
        methods.xRealloc = Some(counted_realloc);
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw mut methods) == ffi::SQLITE_OK
    })
}

unsafe extern "C" fn counted_malloc(bytes: c_int) -> *mut c_void {
    // SAFETY: a null block asks for a new one.
    unsafe { counted_realloc(ptr::null_mut(), bytes) }
}

unsafe extern "C" fn counted_realloc(old: *mut c_void, bytes: c_int) -> *mut c_void {
    let system = SYSTEM.wait();
    // SAFETY: SQLite passes a block of this allocator, which is not used again once it has been resized.
    unsafe {
        let old_bytes = if old.is_null() { 0 } else { (system.size)(old) };
        if !change((bytes - old_bytes) as isize, true) {
            return ptr::null_mut();
        }
        let new = if old.is_null() { (system.malloc)(bytes) } else { (system.realloc)(old, bytes) };
        change((if new.is_null() { old_bytes } else { (system.size)(new) } - bytes) as isize, false);
        new
    }
}

unsafe extern "C" fn counted_free(block: *mut c_void) {
    let system = SYSTEM.wait();
    // SAFETY: SQLite passes a block of this allocator, and never null.
    unsafe {
        change(-(system.size)(block) as isize, false);
        (system.free)(block);
    }
}
