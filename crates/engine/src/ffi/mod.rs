//! The parts of SQLite's C interface that `rusqlite` does not cover: a VFS, an allocator, and statements that are
//! kept between calls.

pub(crate) mod heap;
#[cfg(has_preupdate_hook)]
mod preupdate;
mod spool;
mod statement;
mod vfs;

use std::ffi::{CStr, c_int};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{OpenFlags, ffi};
pub(crate) use statement::{Statement, VisitRow};

use self::heap::Heap;
use crate::file::CellFile;

/// An extended result code, and SQLite's words for it.
#[derive(Debug)]
pub(crate) struct SqliteError {
    pub code: c_int,
    pub message: String,
}

impl From<rusqlite::Error> for SqliteError {
    fn from(error: rusqlite::Error) -> Self {
        Self {
            code: error.sqlite_error().map_or(ffi::SQLITE_INTERNAL, |e| e.extended_code.get()),
            message: error.to_string(),
        }
    }
}

/// A connection whose main database is a cell. Each [`Statement`] shares it, so it is closed last, and
/// every use goes through its lock, so SQLite's own mutexes can be off.
#[derive(Clone)]
pub(crate) struct Database(Arc<(Mutex<rusqlite::Connection>, Heap)>);

pub(crate) struct Locked<'a> {
    _scope: heap::Scope<'a>,
    connection: parking_lot::MutexGuard<'a, rusqlite::Connection>,
}

impl std::ops::Deref for Locked<'_> {
    type Target = rusqlite::Connection;

    fn deref(&self) -> &Self::Target {
        &self.connection
    }
}

impl std::ops::DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.connection
    }
}

impl Database {
    pub fn open(file: Arc<Mutex<CellFile>>) -> Result<Self, SqliteError> {
        if !heap::install() {
            return Err(SqliteError {
                code: ffi::SQLITE_MISUSE,
                message: "SQLite was started without a memory limit".into(),
            });
        }
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let heap = Heap::new(&file.lock());
        let scope = heap.enter();
        let connection =
            vfs::with_file(file, |name| rusqlite::Connection::open_with_flags_and_vfs("cell", flags, name))?;
        drop(scope);
        Ok(Self(Arc::new((Mutex::new(connection), heap))))
    }

    pub fn heap(&self) -> &Heap {
        &self.0.1
    }

    pub fn connection(&self) -> Locked<'_> {
        Locked { connection: self.0.0.lock(), _scope: self.heap().enter() }
    }

    /// Changes each time that a transaction on the temporary database commits.
    pub fn temp_data_version(&self) -> u32 {
        let mut version = 0u32;
        // SAFETY: the connection is open and locked, and this operation writes one unsigned int.
        unsafe {
            let (connection, out) = (self.connection(), (&raw mut version).cast());
            ffi::sqlite3_file_control(
                connection.handle(),
                c"temp".as_ptr(),
                ffi::SQLITE_FCNTL_DATA_VERSION,
                out,
            );
        }
        version
    }
}

/// What `changes()` and `total_changes()` would return, for the functions that replace them.
pub(crate) fn change_counts(context: &rusqlite::functions::Context<'_>) -> rusqlite::Result<(u64, u64)> {
    // SAFETY: the reference is used on this thread, within the call, for two plain reads.
    let connection = unsafe { context.get_connection() }?;
    Ok((connection.changes(), connection.total_changes()))
}

pub(crate) fn set_last_insert_rowid(connection: &rusqlite::Connection, rowid: i64) {
    // SAFETY: the connection is open, and the reference shows that no other thread uses it.
    unsafe { ffi::sqlite3_set_last_insert_rowid(connection.handle(), rowid) }
}

/// Gives the system back the part of this thread's stack that a deep statement has used.
#[inline(never)]
pub(crate) fn free_unused_stack() {
    /// A multiple of every system's page size, and more than this function and `madvise` need.
    const MARGIN_BYTES: usize = 64 << 10;
    let Some(remaining) = stacker::remaining_stack() else { return };
    let here = (&raw const remaining).addr();
    let start = (here - remaining + MARGIN_BYTES).next_multiple_of(MARGIN_BYTES);
    let end = here / MARGIN_BYTES * MARGIN_BYTES - MARGIN_BYTES;
    // SAFETY: the range is inside this thread's stack and below every frame on it, so nothing refers to it.
    unsafe {
        libc::madvise(std::ptr::without_provenance_mut(start), end.saturating_sub(start), libc::MADV_DONTNEED)
    };
}

fn last_error(connection: &rusqlite::Connection) -> SqliteError {
    // SAFETY: the connection is open, and the message is never null and is copied before the next call.
    unsafe {
        let message = CStr::from_ptr(ffi::sqlite3_errmsg(connection.handle())).to_string_lossy().into_owned();
        SqliteError { code: ffi::sqlite3_extended_errcode(connection.handle()), message }
    }
}
