//! Giving result columns a PostgreSQL type, and writing rows in it.
//!
//! SQLite types values and not columns. A column takes its declared type where it has a plain one, and
//! otherwise the narrowest type that holds the first rows. A value that does not fit is an error.

use std::fmt::Write;

use bytes::{BufMut, BytesMut};
use dunlin_proto::sqlstate;
use dunlin_proto::v1::{Column, Failure};
use dunlin_proto::values::{self, Value};
use pgwire::api::Type;
use pgwire::messages::data::{FieldDescription, RowDescription};

use super::prepared::is_binary;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ColumnType {
    Bool,
    Int8,
    Float8,
    Text,
    Bytea,
}

impl ColumnType {
    fn declared(column: &Column) -> Option<Self> {
        const NAMES: &[(ColumnType, &[&str])] = &[
            (
                ColumnType::Int8,
                &["integer", "int", "bigint", "smallint", "tinyint", "mediumint", "int2", "int4", "int8"],
            ),
            (ColumnType::Text, &["text", "varchar", "char", "character", "nvarchar", "nchar", "clob"]),
            (ColumnType::Float8, &["real", "float", "double", "float4", "float8"]),
            (ColumnType::Bool, &["boolean", "bool"]),
            (ColumnType::Bytea, &["blob", "bytea"]),
        ];
        let word = column.declared_type.split([' ', '(']).next().unwrap_or_default();
        NAMES
            .iter()
            .find(|(_, names)| names.iter().any(|name| word.eq_ignore_ascii_case(name)))
            .map(|(ty, _)| *ty)
    }

    fn widened(seen: Option<Self>, value: Value<'_>) -> Option<Self> {
        let own = match value {
            Value::Null => return seen,
            Value::Integer(_) => Self::Int8,
            Value::Real(_) => Self::Float8,
            Value::Text(_) => Self::Text,
            Value::Blob(_) => Self::Bytea,
        };
        Some(match (seen.unwrap_or(own), own) {
            (seen, own) if seen == own => own,
            (Self::Bytea, _) | (_, Self::Bytea) => Self::Bytea,
            (Self::Text, _) | (_, Self::Text) => Self::Text,
            _ => Self::Float8,
        })
    }

    fn postgres(self) -> (Type, i16) {
        match self {
            Self::Bool => (Type::BOOL, 1),
            Self::Int8 => (Type::INT8, 8),
            Self::Float8 => (Type::FLOAT8, 8),
            Self::Text => (Type::TEXT, -1),
            Self::Bytea => (Type::BYTEA, -1),
        }
    }
}

/// `rows` are the first rows, if the statement has run.
pub(super) fn choose_types(columns: &[Column], rows: &[u8]) -> Vec<ColumnType> {
    let declared: Vec<_> = columns.iter().map(ColumnType::declared).collect();
    let mut seen = vec![None; columns.len()];
    if declared.contains(&None) {
        for (place, value) in (0..columns.len()).cycle().zip(values::unpack(rows).flatten()) {
            seen[place] = ColumnType::widened(seen[place], value);
        }
    }
    declared
        .into_iter()
        .zip(seen)
        .map(|(declared, seen)| declared.or(seen).unwrap_or(ColumnType::Text))
        .collect()
}

pub(super) fn description(columns: &[(String, ColumnType)], formats: &[i16]) -> RowDescription {
    let field = |(place, (name, ty)): (usize, &(String, ColumnType))| {
        let (ty, size) = ty.postgres();
        FieldDescription::new(name.clone(), 0, 0, ty.oid(), size, -1, is_binary(formats, place).into())
    };
    RowDescription::new(columns.iter().enumerate().map(field).collect())
}

/// Writes a DataRow for each row. On an error, only whole messages have been written.
pub(super) fn put_rows(
    out: &mut BytesMut,
    columns: &[(String, ColumnType)],
    formats: &[i16],
    rows: &[u8],
) -> Result<(), Failure> {
    let mut values = values::unpack(rows).peekable();
    while !columns.is_empty() && values.peek().is_some() {
        let start = out.len();
        out.put_u8(b'D');
        out.put_u32(0);
        out.put_u16(columns.len() as u16);
        for (place, (name, ty)) in columns.iter().enumerate() {
            let value = values.next().and_then(Result::ok);
            if value.and_then(|value| put_field(out, *ty, is_binary(formats, place), value)).is_none() {
                out.truncate(start);
                return Err(misfit(name, *ty, value));
            }
        }
        set_length(out, start + 1, 0);
    }
    Ok(())
}

/// Fills in the length at `at`, of all from there on less `uncounted`.
fn set_length(out: &mut BytesMut, at: usize, uncounted: usize) {
    let length = (out.len() - at - uncounted) as u32;
    out[at..at + 4].copy_from_slice(&length.to_be_bytes());
}

fn put_field(out: &mut BytesMut, ty: ColumnType, binary: bool, value: Value<'_>) -> Option<()> {
    let start = out.len();
    out.put_i32(-1);
    match (ty, value) {
        (_, Value::Null) => return Some(()),
        (ColumnType::Bool, Value::Integer(bit @ (0 | 1))) => {
            out.put_u8(if binary { bit as u8 } else { b"ft"[bit as usize] })
        }
        (ColumnType::Int8, Value::Integer(integer)) if binary => out.put_i64(integer),
        (ColumnType::Float8, Value::Real(real)) if binary => out.put_f64(real),
        (ColumnType::Float8, Value::Integer(integer))
            if integer.unsigned_abs() > 1 << f64::MANTISSA_DIGITS =>
        {
            return None;
        }
        (ColumnType::Float8, Value::Integer(integer)) if binary => out.put_f64(integer as f64),
        (ColumnType::Int8 | ColumnType::Float8 | ColumnType::Text, Value::Integer(integer)) => {
            write!(out, "{integer}").ok()?
        }
        (ColumnType::Float8 | ColumnType::Text, Value::Real(real)) => put_real(out, real).ok()?,
        (ColumnType::Text, Value::Text(text)) => {
            out.put_slice(str::from_utf8(text).ok().filter(|text| !text.contains('\0'))?.as_bytes())
        }
        (ColumnType::Bytea, Value::Blob(bytes) | Value::Text(bytes)) if binary => out.put_slice(bytes),
        (ColumnType::Bytea, Value::Blob(bytes) | Value::Text(bytes)) => {
            write!(out, "\\x{}", hex::encode(bytes)).ok()?
        }
        _ => return None,
    }
    set_length(out, start, 4);
    Some(())
}

fn put_real(out: &mut BytesMut, real: f64) -> std::fmt::Result {
    match real.abs() {
        f64::INFINITY => write!(out, "{}Infinity", if real < 0.0 { "-" } else { "" }),
        0.0 | 1e-4..1e15 => write!(out, "{real}"),
        _ => write!(out, "{real:e}"),
    }
}

fn misfit(column: &str, ty: ColumnType, value: Option<Value<'_>>) -> Failure {
    let (code, found) = match value {
        Some(Value::Text(_)) if ty == ColumnType::Text => {
            (sqlstate::CHARACTER_NOT_IN_REPERTOIRE, "text with NULs or invalid UTF-8")
        }
        Some(Value::Text(_)) => (sqlstate::DATATYPE_MISMATCH, "text"),
        Some(Value::Integer(_)) => (sqlstate::DATATYPE_MISMATCH, "an integer"),
        Some(Value::Real(_)) => (sqlstate::DATATYPE_MISMATCH, "a real"),
        Some(Value::Blob(_)) => (sqlstate::DATATYPE_MISMATCH, "a blob"),
        Some(Value::Null) | None => (sqlstate::INTERNAL_ERROR, "a malformed value"),
    };
    let ty = ty.postgres().0;
    Failure::new(
        code,
        format!("column \"{column}\" holds {found}, which does not fit its type {ty}; CAST it to read it"),
    )
}
