//! The glue between SQLite's VFS callbacks and [`CellFile`].
//!
//! Exactly three kinds of file can be opened: the cell that [`with_file`] offers, its journals, and nameless
//! scratch files, which go to the system's VFS. No path that a tenant writes reaches the file system.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::{Arc, Once};

use parking_lot::Mutex;
use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use super::spool;
use crate::ambient;
use crate::file::CellFile;

const NAME: &CStr = c"dunlin";
const UNIX_EPOCH_JULIAN_MILLIS: i64 = 210_866_760_000_000;

thread_local! {
    static OFFERED: Cell<Option<Arc<Mutex<CellFile>>>> = const { Cell::new(None) };
}

/// What SQLite allocates for an open file. `base` is first, so a pointer to it is a pointer to this.
#[repr(C)]
struct Handle {
    base: sqlite3_file,
    file: *const Mutex<CellFile>,
}

/// Runs `open` with the VFS's name. The main database that it opens is `file`.
pub(super) fn with_file<T>(file: Arc<Mutex<CellFile>>, open: impl FnOnce(&CStr) -> T) -> T {
    static REGISTER: Once = Once::new();
    REGISTER.call_once(register);
    OFFERED.set(Some(file));
    let opened = open(NAME);
    OFFERED.set(None);
    opened
}

fn register() {
    // SAFETY: the default VFS exists on every supported platform and is never freed; nor is ours.
    unsafe {
        let system = ffi::sqlite3_vfs_find(ptr::null());
        let vfs = sqlite3_vfs {
            iVersion: 2,
            szOsFile: (*system).szOsFile.max(size_of::<Handle>().max(size_of::<spool::Handle>()) as c_int),
            pNext: ptr::null_mut(),
            zName: NAME.as_ptr(),
            pAppData: system.cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            xCurrentTimeInt64: Some(current_time),
            ..*system
        };
        ffi::sqlite3_vfs_register(Box::into_raw(Box::new(vfs)), 0);
    }
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    handle: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes our VFS, and `szOsFile` bytes at `handle`, enough for any kind of file.
    unsafe {
        (*handle).pMethods = ptr::null();
        if flags & (ffi::SQLITE_OPEN_MAIN_JOURNAL | ffi::SQLITE_OPEN_SUBJOURNAL) != 0 {
            handle.cast::<spool::Handle>().write(spool::Handle::new());
            return ffi::SQLITE_OK;
        }
        if name.is_null() {
            let system = (*vfs).pAppData.cast::<sqlite3_vfs>();
            return (*system)
                .xOpen
                .map_or(ffi::SQLITE_CANTOPEN, |open| open(system, name, handle, flags, out_flags));
        }
        let Some(file) = OFFERED.take() else { return ffi::SQLITE_CANTOPEN };
        handle
            .cast::<Handle>()
            .write(Handle { base: sqlite3_file { pMethods: &METHODS }, file: Arc::into_raw(file) });
        if !out_flags.is_null() {
            *out_flags = flags;
        }
    }
    ffi::SQLITE_OK
}

extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn access(_: *mut sqlite3_vfs, _: *const c_char, _: c_int, exists: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a valid out-pointer.
    unsafe { *exists = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn full_pathname(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    size: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes a C string, and `size` bytes at `out`.
    unsafe {
        let name = CStr::from_ptr(name).to_bytes_with_nul();
        if name.len() > size as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy_nonoverlapping(name.as_ptr().cast(), out, name.len());
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn current_time(_: *mut sqlite3_vfs, julian_millis: *mut i64) -> c_int {
    // SAFETY: SQLite passes a valid out-pointer.
    unsafe { *julian_millis = UNIX_EPOCH_JULIAN_MILLIS.saturating_add(ambient::clock_millis()) };
    ffi::SQLITE_OK
}

pub(super) static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: None,
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

/// # Safety
/// `handle` was filled in by [`open`] and has not been closed. SQLite calls [`METHODS`] with no other.
unsafe fn on_file(handle: *mut sqlite3_file, call: impl FnOnce(&mut CellFile) -> Result<(), c_int>) -> c_int {
    // SAFETY: as the caller promises, so the pointer is from `Arc::into_raw` and still counted.
    let file = unsafe { &*(*handle.cast::<Handle>()).file };
    call(&mut file.lock()).err().unwrap_or(ffi::SQLITE_OK)
}

unsafe extern "C" fn close(handle: *mut sqlite3_file) -> c_int {
    // SAFETY: gives back the count that `open` took. SQLite closes a file once.
    drop(unsafe { Arc::from_raw((*handle.cast::<Handle>()).file) });
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(handle: *mut sqlite3_file, out: *mut c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite passes our handle, and `length` bytes at `out`.
    unsafe {
        on_file(handle, |file| {
            file.read(offset as u64, std::slice::from_raw_parts_mut(out.cast(), length as usize))
        })
    }
}

unsafe extern "C" fn write(
    handle: *mut sqlite3_file,
    bytes: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: SQLite passes our handle, and `length` bytes at `bytes`.
    unsafe {
        on_file(handle, |file| {
            file.write(offset as u64, std::slice::from_raw_parts(bytes.cast(), length as usize))
        })
    }
}

unsafe extern "C" fn truncate(handle: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: SQLite passes our handle.
    unsafe { on_file(handle, |file| file.truncate(size as u64)) }
}

extern "C" fn sync(_: *mut sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

unsafe extern "C" fn file_size(handle: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: SQLite passes our handle, and a valid out-pointer.
    unsafe {
        on_file(handle, |file| {
            *size = file.size_bytes() as i64;
            Ok(())
        })
    }
}

unsafe extern "C" fn lock(handle: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: SQLite passes our handle.
    unsafe { on_file(handle, |file| file.lock(level > ffi::SQLITE_LOCK_SHARED)) }
}

unsafe extern "C" fn unlock(handle: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: SQLite passes our handle.
    unsafe {
        on_file(handle, |file| {
            file.unlock(level == ffi::SQLITE_LOCK_SHARED);
            Ok(())
        })
    }
}

unsafe extern "C" fn check_reserved_lock(_: *mut sqlite3_file, reserved: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a valid out-pointer.
    unsafe { *reserved = 0 };
    ffi::SQLITE_OK
}

unsafe extern "C" fn file_control(handle: *mut sqlite3_file, operation: c_int, _: *mut c_void) -> c_int {
    match operation {
        // SAFETY: SQLite passes our handle.
        ffi::SQLITE_FCNTL_COMMIT_PHASETWO => unsafe { on_file(handle, CellFile::commit) },
        _ => ffi::SQLITE_NOTFOUND,
    }
}

extern "C" fn device_characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}
