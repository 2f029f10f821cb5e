//! A compiled statement that owns a share of its connection, so that it can be cached or left half read.

use std::ffi::{CStr, c_char, c_int};
use std::ptr::{self, NonNull};

use dunlin_proto::v1::Column;
use dunlin_proto::values::Value;
use rusqlite::ffi;

use super::{Database, SqliteError, last_error};

/// Takes a row of [`Statement::scan`], and returns whether it wants more.
pub(crate) type VisitRow<'a> = &'a mut dyn FnMut(i64, [&[u8]; 2]) -> bool;

/// Every method locks the connection before it touches `raw`, which stays valid until the drop. Those
/// two facts are what "the statement is ours" stands for below.
pub(crate) struct Statement {
    raw: NonNull<ffi::sqlite3_stmt>,
    database: Database,
}

// SAFETY: SQLite objects may change threads, and the connection's lock keeps uses from overlapping.
unsafe impl Send for Statement {}

impl Statement {
    /// Compiles the first statement of `sql`, if it has one, and returns the text after it.
    pub fn prepare<'a>(database: &Database, sql: &'a str) -> Result<(Option<Self>, &'a str), SqliteError> {
        let connection = database.connection();
        let length = c_int::try_from(sql.len()).unwrap_or(c_int::MAX);
        let (mut raw, mut tail) = (ptr::null_mut(), ptr::null::<c_char>());
        // SAFETY: `sql` has at least `length` bytes, and both out-pointers are valid.
        let code = unsafe {
            ffi::sqlite3_prepare_v3(
                connection.handle(),
                sql.as_ptr().cast(),
                length,
                0,
                &raw mut raw,
                &raw mut tail,
            )
        };
        if code != ffi::SQLITE_OK {
            return Err(last_error(&connection));
        }
        let rest = sql.get(tail.addr().wrapping_sub(sql.as_ptr().addr())..).unwrap_or_default();
        Ok((NonNull::new(raw).map(|raw| Self { raw, database: database.clone() }), rest))
    }

    pub fn is_read_only(&self) -> bool {
        let _locked = self.database.connection();
        // SAFETY: the statement is ours.
        unsafe { ffi::sqlite3_stmt_readonly(self.raw.as_ptr()) != 0 }
    }

    /// The name of each parameter, in SQLite's order. Empty for a bare `?`.
    pub fn parameter_names(&self) -> Vec<String> {
        let (_locked, raw) = (self.database.connection(), self.raw.as_ptr());
        // SAFETY: the statement is ours, and each index is in range.
        unsafe {
            (1..=ffi::sqlite3_bind_parameter_count(raw))
                .map(|n| text(ffi::sqlite3_bind_parameter_name(raw, n)))
                .collect()
        }
    }

    pub fn columns(&self) -> Vec<Column> {
        let (_locked, raw) = (self.database.connection(), self.raw.as_ptr());
        // SAFETY: the statement is ours, and each index is in range.
        unsafe {
            let column = |n| Column {
                name: text(ffi::sqlite3_column_name(raw, n)),
                declared_type: text(ffi::sqlite3_column_decltype(raw, n)),
                ..Column::default()
            };
            (0..ffi::sqlite3_column_count(raw)).map(column).collect()
        }
    }

    /// `place` counts from zero.
    pub fn bind(&mut self, place: usize, value: Value<'_>) -> Result<(), SqliteError> {
        let (connection, raw, n) = (self.database.connection(), self.raw.as_ptr(), place as c_int + 1);
        let copy = ffi::SQLITE_TRANSIENT();
        // SAFETY: the statement is ours, SQLite checks the index, and it copies the bytes.
        let code = unsafe {
            match value {
                Value::Null => ffi::sqlite3_bind_null(raw, n),
                Value::Integer(value) => ffi::sqlite3_bind_int64(raw, n, value),
                Value::Real(value) => ffi::sqlite3_bind_double(raw, n, value),
                Value::Text(bytes) => {
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    ffi::sqlite3_bind_text64(
                        raw,
                        n,
                        bytes.as_ptr().cast(),
                        bytes.len() as u64,
                        copy,
                        encoding,
                    )
                }
                Value::Blob(bytes) => {
                    ffi::sqlite3_bind_blob64(raw, n, bytes.as_ptr().cast(), bytes.len() as u64, copy)
                }
            }
        };
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(last_error(&connection)) }
    }

    /// Runs to the next row and passes its values to `visit`. Returns whether there was one.
    pub fn step(&mut self, mut visit: impl FnMut(Value<'_>)) -> Result<bool, SqliteError> {
        let (connection, raw) = (self.database.connection(), self.raw.as_ptr());
        // SAFETY: the statement is ours. A column's bytes last until the next call on that column, and
        // `visit` cannot keep them.
        unsafe {
            match ffi::sqlite3_step(raw) {
                ffi::SQLITE_ROW => {}
                ffi::SQLITE_DONE => return Ok(false),
                _ => return Err(last_error(&connection)),
            }
            for n in 0..ffi::sqlite3_column_count(raw) {
                let bytes = |start: *const u8| match start.is_null() {
                    true => &[][..],
                    false => std::slice::from_raw_parts(start, ffi::sqlite3_column_bytes(raw, n) as usize),
                };
                visit(match ffi::sqlite3_column_type(raw, n) {
                    ffi::SQLITE_INTEGER => Value::Integer(ffi::sqlite3_column_int64(raw, n)),
                    ffi::SQLITE_FLOAT => Value::Real(ffi::sqlite3_column_double(raw, n)),
                    ffi::SQLITE_TEXT => Value::Text(bytes(ffi::sqlite3_column_text(raw, n))),
                    ffi::SQLITE_BLOB => Value::Blob(bytes(ffi::sqlite3_column_blob(raw, n).cast())),
                    _ => Value::Null,
                });
            }
            // A value that could not be allocated has looked like an empty one.
            if ffi::sqlite3_errcode(connection.handle()) == ffi::SQLITE_NOMEM {
                return Err(last_error(&connection));
            }
        }
        Ok(true)
    }

    /// Runs a statement whose arguments are integers and blobs, and whose columns are an integer and then one or two blobs.
    /// It gives `visit` each row for as long as that wants more, and returns whether the statement has changed any row.
    /// This costs less than binding, stepping and resetting, because it locks once and copies no argument.
    pub fn scan(&mut self, args: &[Value<'_>], visit: VisitRow<'_>) -> Result<bool, SqliteError> {
        /// Keeps the statement from referring to the arguments once they are gone, even after a panic.
        struct Unbind(*mut ffi::sqlite3_stmt);
        impl Drop for Unbind {
            fn drop(&mut self) {
                // SAFETY: the statement is ours for as long as this lives.
                unsafe { (ffi::sqlite3_reset(self.0), ffi::sqlite3_clear_bindings(self.0)) };
            }
        }
        let (connection, raw) = (self.database.connection(), self.raw.as_ptr());
        let _unbind = Unbind(raw);
        // SAFETY: the statement is ours, and the arguments outlive their binding. A column's bytes last until the next
        // step, and `visit` cannot keep them.
        unsafe {
            for (n, arg) in (1..).zip(args) {
                let code = match *arg {
                    Value::Integer(value) => ffi::sqlite3_bind_int64(raw, n, value),
                    Value::Blob(bytes) => ffi::sqlite3_bind_blob64(
                        raw,
                        n,
                        bytes.as_ptr().cast(),
                        bytes.len() as u64,
                        ffi::SQLITE_STATIC(),
                    ),
                    _ => ffi::SQLITE_OK,
                };
                if code != ffi::SQLITE_OK {
                    return Err(last_error(&connection));
                }
            }
            let blob = |n: c_int| {
                let value = ffi::sqlite3_column_value(raw, n);
                let (start, length) = (ffi::sqlite3_value_blob(value), ffi::sqlite3_value_bytes(value));
                if start.is_null() {
                    &[][..]
                } else {
                    std::slice::from_raw_parts(start.cast(), length as usize)
                }
            };
            let has_two = ffi::sqlite3_column_count(raw) > 2;
            loop {
                match ffi::sqlite3_step(raw) {
                    ffi::SQLITE_ROW => {}
                    ffi::SQLITE_DONE => return Ok(connection.changes() > 0),
                    _ => return Err(last_error(&connection)),
                }
                if !visit(ffi::sqlite3_column_int64(raw, 0), [blob(1), if has_two { blob(2) } else { &[] }]) {
                    return Ok(false);
                }
            }
        }
    }

    /// Ends the run and frees the arguments.
    pub fn reset(&mut self) -> Result<(), SqliteError> {
        let (connection, raw) = (self.database.connection(), self.raw.as_ptr());
        // SAFETY: the statement is ours.
        unsafe {
            let result =
                if ffi::sqlite3_reset(raw) == ffi::SQLITE_OK { Ok(()) } else { Err(last_error(&connection)) };
            ffi::sqlite3_clear_bindings(raw);
            result
        }
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        let _locked = self.database.connection();
        // SAFETY: the statement is ours, and is not used again.
        unsafe { ffi::sqlite3_finalize(self.raw.as_ptr()) };
    }
}

/// # Safety
/// `start` is null or points to a C string.
unsafe fn text(start: *const c_char) -> String {
    if start.is_null() {
        return String::new();
    }
    // SAFETY: as the caller promises.
    unsafe { CStr::from_ptr(start) }.to_string_lossy().into_owned()
}
