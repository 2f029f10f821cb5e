//! A file for SQLite's rollback journals: in memory while it is small, and on scratch disk beyond that. It
//! never has to outlast a crash, since a transaction's pages are private until it commits.

use std::ffi::{c_int, c_void};
use std::io::{self, Read, Seek, SeekFrom, Write};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods};
use tempfile::SpooledTempFile;

const MAX_BYTES_IN_MEMORY: usize = 1 << 20;

/// `base` is first, so a pointer to it is a pointer to this.
#[repr(C)]
pub(super) struct Handle {
    base: sqlite3_file,
    file: Box<SpooledTempFile>,
}

impl Handle {
    pub fn new() -> Self {
        Self {
            base: sqlite3_file { pMethods: &METHODS },
            file: Box::new(SpooledTempFile::new(MAX_BYTES_IN_MEMORY)),
        }
    }
}

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xFileSize: Some(file_size),
    // SQLite locks only databases.
    xLock: None,
    xUnlock: None,
    xCheckReservedLock: None,
    xFileControl: Some(file_control),
    ..super::vfs::METHODS
};

/// # Safety
/// `handle` holds a [`Handle`] that has not been closed. SQLite calls [`METHODS`] with no other, one at a time.
unsafe fn on_file(
    handle: *mut sqlite3_file,
    call: impl FnOnce(&mut SpooledTempFile) -> io::Result<()>,
) -> c_int {
    // SAFETY: as the caller promises.
    match call(unsafe { &mut (*handle.cast::<Handle>()).file }).map_err(|error| error.kind()) {
        Ok(()) => ffi::SQLITE_OK,
        Err(io::ErrorKind::UnexpectedEof) => ffi::SQLITE_IOERR_SHORT_READ,
        Err(io::ErrorKind::StorageFull) => ffi::SQLITE_FULL,
        Err(_) => ffi::SQLITE_IOERR,
    }
}

unsafe extern "C" fn close(handle: *mut sqlite3_file) -> c_int {
    // SAFETY: SQLite passes our handle, and closes a file once.
    unsafe { (&raw mut (*handle.cast::<Handle>()).file).drop_in_place() };
    ffi::SQLITE_OK
}

unsafe extern "C" fn read(handle: *mut sqlite3_file, out: *mut c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite passes our handle, and `length` bytes at `out`, which are zeroed before they are borrowed.
    unsafe {
        out.write_bytes(0, length as usize);
        on_file(handle, |file| {
            file.seek(SeekFrom::Start(offset as u64))?;
            file.read_exact(std::slice::from_raw_parts_mut(out.cast(), length as usize))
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
            file.seek(SeekFrom::Start(offset as u64))?;
            file.write_all(std::slice::from_raw_parts(bytes.cast(), length as usize))
        })
    }
}

unsafe extern "C" fn truncate(handle: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: SQLite passes our handle.
    unsafe { on_file(handle, |file| file.set_len(size as u64)) }
}

unsafe extern "C" fn file_size(handle: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: SQLite passes our handle, and a valid out-pointer.
    unsafe { on_file(handle, |file| file.seek(SeekFrom::End(0)).map(|end| *size = end as i64)) }
}

extern "C" fn file_control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}
