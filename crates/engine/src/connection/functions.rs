//! The SQL functions that are added to SQLite's, or replace those that a move would otherwise upset.

use std::sync::Arc;

use dunlin_proto::transport::MAX_VALUE_BYTES;
use dunlin_proto::values::Value;
use dunlin_sql::convert::{self, Stored};
use dunlin_sql::types;
use parking_lot::Mutex;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;

use super::state::Counters;
use crate::{ambient, ffi};

pub(super) fn register(
    sqlite: &rusqlite::Connection,
    counters: &Arc<Mutex<Counters>>,
) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    for (name, wants_total) in [("changes", false), ("total_changes", true)] {
        let counters = counters.clone();
        sqlite.create_scalar_function(name, 0, flags, move |context| {
            let (changes, total) = counters.lock().adjust(ffi::change_counts(context)?);
            Ok(if wants_total { total } else { changes } as i64)
        })?;
    }
    sqlite.create_scalar_function(
        types::CAST_FUNCTION,
        2,
        flags | FunctionFlags::SQLITE_DETERMINISTIC,
        |context| cast(context),
    )?;
    sqlite.create_scalar_function("random", 0, flags, |_| {
        let mut bytes = [0; 8];
        ambient::fill_random(&mut bytes);
        // As in SQLite, never the one value whose abs() overflows.
        Ok(i64::from_le_bytes(bytes).max(-i64::MAX))
    })?;
    sqlite.create_scalar_function("randomblob", 1, flags, |context| {
        let length = match context.get_raw(0) {
            ValueRef::Integer(length) => length,
            ValueRef::Real(length) => length as i64,
            ValueRef::Text(text) => String::from_utf8_lossy(text).trim().parse::<f64>().unwrap_or(0.0) as i64,
            ValueRef::Null | ValueRef::Blob(_) => 0,
        };
        // One byte too many is enough for SQLite to refuse it.
        let mut bytes = vec![0; length.clamp(1, MAX_VALUE_BYTES as i64 + 1) as usize];
        ambient::fill_random(&mut bytes);
        Ok(bytes)
    })
}

fn cast(context: &rusqlite::functions::Context<'_>) -> rusqlite::Result<rusqlite::types::Value> {
    let value = match context.get_raw(0) {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => Value::Integer(integer),
        ValueRef::Real(real) => Value::Real(real),
        ValueRef::Text(text) => Value::Text(text),
        ValueRef::Blob(bytes) => Value::Blob(bytes),
    };
    let stored = convert::cast(value, types::declared(&context.get::<String>(1)?));
    Ok(match stored.map_err(|failure| rusqlite::Error::UserFunctionError(failure.message.into()))? {
        None => rusqlite::types::Value::Null,
        Some(Stored::Integer(integer)) => integer.into(),
        Some(Stored::Real(real)) => real.into(),
        Some(Stored::Text(text)) => text.into_owned().into(),
        Some(Stored::Blob(bytes)) => bytes.into_owned().into(),
    })
}
