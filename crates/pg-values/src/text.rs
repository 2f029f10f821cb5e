//! The text format of each type, and what a type modifier does to a value.

use std::borrow::Cow;

use dunlin_sql::convert;

use crate::array::Array;
use crate::inet::Inet;
use crate::json::{self, Json};
use crate::numeric::Numeric;
use crate::search::{Query, Vector};
use crate::temporal::{self, Interval};
use crate::{
    Environment, Error, NO_MODIFIER, Record, Result, Type, Value, bail, check_length, error, float,
    unsupported,
};

const MAX_NAME_BYTES: usize = 63;

pub fn is_space(c: char) -> bool {
    c.is_ascii_whitespace() || c == '\x0b'
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

/// Each character becomes one character, as in the C library.
pub fn lower(text: &str) -> String {
    text.chars().map(|c| c.to_lowercase().next().unwrap_or(c)).collect()
}

pub fn upper(text: &str) -> String {
    text.chars()
        .map(|c| if c.to_uppercase().len() == 1 { c.to_uppercase().next().unwrap_or(c) } else { c })
        .collect()
}

/// Cuts a name to the length that PostgreSQL keeps.
pub fn name(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_NAME_BYTES)]
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    text.ok_or_else(|| error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\""))
}

pub fn builtin_name(ty: Type) -> &'static str {
    ty.builtin().map_or("-", |builtin| builtin.sql_name)
}

pub(crate) fn invalid(ty: Type, given: &str) -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type {}: \"{given}\"", builtin_name(ty))
}

/// Checks that a result fits its integer type. `None` stands for one that is too large even to work out.
pub fn fit_integer(integer: Option<i128>, ty: Type) -> Result<i64> {
    let fitted = integer.and_then(|integer| match ty {
        Type::INT2 => i16::try_from(integer).ok().map(i64::from),
        Type::INT4 => i32::try_from(integer).ok().map(i64::from),
        Type::INT8 => i64::try_from(integer).ok(),
        _ => u32::try_from(integer).ok().map(i64::from),
    });
    fitted.ok_or_else(|| error!(NUMERIC_VALUE_OUT_OF_RANGE, "{} out of range", builtin_name(ty)))
}

fn read_integer(given: &str, ty: Type) -> Result<i64> {
    let number = trim(given);
    let digits = number.strip_prefix(['+', '-']).unwrap_or(number);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(invalid(ty, given));
    }
    fit_integer(number.parse().ok(), ty).map_err(|_| {
        error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{given}\" is out of range for type {}", builtin_name(ty))
    })
}

pub fn read_bool(given: &str) -> Option<bool> {
    let word = trim(given).to_ascii_lowercase();
    let begins = |words: [&str; 4]| words.iter().any(|whole| whole.starts_with(&word));
    let (is_true, is_false) = (begins(["true", "yes", "on", "1"]), begins(["false", "no", "off", "0"]));
    (is_true != is_false).then_some(is_true)
}

pub fn read_hex(digits: &str) -> Result<Vec<u8>> {
    hex::decode(digits.replace(is_space, ""))
        .map_err(|cause| error!(INVALID_PARAMETER_VALUE, "invalid hexadecimal data: {cause}"))
}

/// Reads a `bytea` in the older format, where a backslash begins another backslash or three octal digits.
pub fn read_escaped(given: &str) -> Result<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), given.as_bytes());
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high & 7) << 6 | (middle & 7) << 3 | low & 7, 4)
            }
            [b'\\', ..] => bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bytea"),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

fn read_uuid(given: &str) -> Option<Vec<u8>> {
    let inner = given.strip_prefix('{').map_or(Some(given), |rest| rest.strip_suffix('}'))?;
    let is_grouped = inner.split('-').all(|group| !group.is_empty() && group.len() % 4 == 0);
    hex::decode(inner.replace('-', "")).ok().filter(|bytes| is_grouped && bytes.len() == 16)
}

/// Reads a value from its text.
pub fn read(given: &str, ty: Type, environment: &dyn Environment) -> Result<Value> {
    Ok(match ty {
        Type::TEXT | Type::VARCHAR | Type::UNKNOWN => given.into(),
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => read_integer(given, ty)?.into(),
        Type::BOOL => read_bool(given).ok_or_else(|| invalid(ty, given))?.into(),
        Type::FLOAT4 | Type::FLOAT8 => float::parse(given, ty)?.into(),
        Type::NUMERIC => Numeric::parse(given)?.into(),
        Type::NAME => name(given).into(),
        Type::CHAR => given[..given.ceil_char_boundary(1)].into(),
        Type::BPCHAR => Value::Padded(given.into()),
        Type::CITEXT => Value::Caseless(given.into()),
        Type::BYTEA => given.strip_prefix("\\x").map_or_else(|| read_escaped(given), read_hex)?.into(),
        Type::UUID => read_uuid(given).ok_or_else(|| invalid(ty, given))?.into(),
        Type::INET => Inet::parse(given)?.into(),
        Type::DATE | Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ => {
            temporal::parse(given, ty, environment)?.into()
        }
        Type::INTERVAL => Interval::parse(given, NO_MODIFIER)?.into(),
        Type::JSON => json::validate(given).map(|_| given.into())?,
        Type::JSONB => environment
            .check_room(json::EXPANSION * given.len())
            .and_then(|()| Json::parse(given))?
            .into_value()?,
        Type::TSVECTOR => {
            environment.check_room(json::EXPANSION * given.len()).and_then(|()| Vector::parse(given))?
        }
        Type::TSQUERY => Query::parse(given, None, &|| Ok(()))?.into(),
        Type::VOID => "".into(),
        Type::INT2VECTOR | Type::OIDVECTOR => {
            let item = |item| read(item, ty.element().unwrap_or(Type::OID), environment);
            Array::starting_at(0, given.split_ascii_whitespace().map(item).collect::<Result<_>>()?).into()
        }
        _ if ty.is_reference() && given.parse::<u32>().is_ok() => read_integer(given, Type::OID)?.into(),
        _ if ty.is_enum() || ty.is_reference() => environment.number_of(ty, given)?.into(),
        _ if let Some(element) = ty.element() => {
            environment.check_room(json::EXPANSION * given.len())?;
            Array::parse(given, |item| read(item, element, environment))?.into()
        }
        _ => return Err(unsupported(format_args!("input of type {}", environment.type_name(ty)))),
    })
}

/// Writes a value that is not NULL.
pub fn write<'a>(value: &'a Value, ty: Type, environment: &dyn Environment) -> Result<Cow<'a, str>> {
    let style = environment.style();
    Ok(Cow::Owned(match value {
        Value::Null | Value::Text(_) | Value::Padded(_) | Value::Caseless(_) | Value::Jsonb(_) => {
            return Ok(value.text().into());
        }
        Value::Bool(flag) => return Ok(if *flag { "t" } else { "f" }.into()),
        Value::Int(integer) => match ty {
            Type::DATE => temporal::date_text(*integer)?,
            Type::TIME => temporal::time_text(*integer),
            Type::TIMESTAMP => temporal::timestamp_text(*integer, None, false)?,
            Type::TIMESTAMPTZ => temporal::timestamp_text(*integer, Some(&style.zone), false)?,
            _ if ty.is_enum() || ty.is_reference() => environment.name_of(ty, *integer)?,
            _ => integer.to_string(),
        },
        Value::Float(float) => float::to_text(*float, ty, style.extra_float_digits),
        Value::Numeric(numeric) => numeric.to_string(),
        Value::Bytes(bytes) => match ty {
            Type::UUID => convert::uuid_text(bytes[..].try_into().unwrap_or_default()),
            Type::INET => Inet::of(value).to_string(),
            Type::TSVECTOR => Vector::of(value).to_string(),
            Type::TSQUERY => Query::of(value).to_string(),
            _ => format!("\\x{}", hex::encode(bytes)),
        },
        Value::Interval(interval) if style.has_iso_intervals => interval.to_iso(),
        Value::Interval(interval) => interval.to_string(),
        Value::Array(array) if matches!(ty, Type::INT2VECTOR | Type::OIDVECTOR) => {
            array.items.iter().map(|item| item.int().to_string()).collect::<Vec<_>>().join(" ")
        }
        Value::Array(array) => {
            let element = ty.element().unwrap_or(Type::TEXT);
            array.to_text(|item| write(item, element, environment).map(Cow::into_owned))?
        }
        Value::Record(record) => write_record(record, environment)?,
    }))
}

fn write_record(record: &Record, environment: &dyn Environment) -> Result<String> {
    let mut out = String::from("(");
    for (place, (field, value)) in record.fields.iter().zip(&record.values).enumerate() {
        out.extend((place > 0).then_some(','));
        let text = write(value, field.ty, environment)?;
        match !value.is_null() && (text.is_empty() || text.contains(|c| "(),\"\\".contains(c) || is_space(c)))
        {
            true => out.extend(["\"", &text.replace('\\', "\\\\").replace('"', "\"\""), "\""]),
            false => out.push_str(&text),
        }
        check_length(out.len())?;
    }
    Ok(out + ")")
}

/// Makes a value fit the length or the precision in a type modifier. Only an explicit cast may cut a text short.
pub fn fit(value: Value, ty: Type, modifier: i32, is_explicit: bool) -> Result<Value> {
    Ok(match &value {
        _ if modifier == NO_MODIFIER => value,
        Value::Numeric(numeric) => numeric.fit(modifier)?.into(),
        Value::Int(time) => temporal::round(*time, modifier).into(),
        Value::Interval(interval) => interval.fit(modifier).into(),
        Value::Array(array) => {
            array.try_map(|item| fit(item.clone(), ty.element().unwrap_or(ty), modifier, is_explicit))?.into()
        }
        Value::Text(text) | Value::Padded(text) => {
            let length = (modifier - 4) as usize;
            let (kept, cut) = text.split_at(text.char_indices().nth(length).map_or(text.len(), |(at, _)| at));
            if !is_explicit && cut.contains(|c| c != ' ') {
                bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {}({length})", builtin_name(ty));
            }
            match ty {
                Type::BPCHAR => {
                    Value::Padded([kept, &" ".repeat(length - kept.chars().count())].concat().into())
                }
                _ if cut.is_empty() => value,
                _ => kept.into(),
            }
        }
        _ => value,
    })
}
