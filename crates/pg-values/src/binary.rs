//! The binary format of each type.

use crate::array::{Array, Dimension};
use crate::inet::Inet;
use crate::numeric::Numeric;
use crate::search::{Query, Vector};
use crate::temporal::{self, Interval};
use crate::{Environment, Error, Result, Type, Value, error, json, text};

const JSONB_VERSION: u8 = 1;

pub(crate) fn malformed() -> Error {
    error!(INVALID_BINARY_REPRESENTATION, "incorrect binary data format")
}

pub(crate) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    bytes.split_off(..N).and_then(|taken| taken.try_into().ok()).ok_or_else(malformed)
}

fn whole<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| malformed())
}

pub fn read(mut bytes: &[u8], ty: Type, environment: &dyn Environment) -> Result<Value> {
    Ok(match ty {
        Type::BOOL => (whole::<1>(bytes)? != [0]).into(),
        Type::INT2 => i16::from_be_bytes(whole(bytes)?).into(),
        Type::INT4 => i32::from_be_bytes(whole(bytes)?).into(),
        Type::INT8 => i64::from_be_bytes(whole(bytes)?).into(),
        _ if ty == Type::OID || ty.is_reference() => u32::from_be_bytes(whole(bytes)?).into(),
        Type::FLOAT4 => f64::from(f32::from_be_bytes(whole(bytes)?)).into(),
        Type::FLOAT8 => f64::from_be_bytes(whole(bytes)?).into(),
        Type::NUMERIC => Numeric::read_binary(bytes).ok_or_else(malformed)?.into(),
        Type::BYTEA => bytes.into(),
        Type::UUID => whole::<16>(bytes)?[..].into(),
        Type::INET => {
            let [_family, prefix, _is_cidr, _length] = take(&mut bytes)?;
            Inet::from_octets(bytes, prefix).ok_or_else(malformed)?.into()
        }
        Type::TSVECTOR => {
            environment.check_room(json::EXPANSION * bytes.len()).and_then(|()| Vector::read_binary(bytes))?
        }
        Type::TSQUERY => Query::read_binary(bytes)?.into(),
        Type::DATE => match i32::from_be_bytes(whole(bytes)?) {
            i32::MAX => temporal::INFINITY.into(),
            i32::MIN => temporal::MINUS_INFINITY.into(),
            days => temporal::check_date(days.into())?.into(),
        },
        Type::TIME => temporal::check_time(i64::from_be_bytes(whole(bytes)?))?.into(),
        Type::TIMESTAMP | Type::TIMESTAMPTZ => match i64::from_be_bytes(whole(bytes)?) {
            time if temporal::is_finite(time) => temporal::check_timestamp(Some(time))?.into(),
            infinite => infinite.into(),
        },
        Type::INTERVAL => {
            let (micros, days) =
                (i64::from_be_bytes(take(&mut bytes)?), i32::from_be_bytes(take(&mut bytes)?));
            Interval { months: i32::from_be_bytes(whole(bytes)?), days, micros }.into()
        }
        Type::JSONB => text::read(
            text::utf8(bytes.strip_prefix(&[JSONB_VERSION]).ok_or_else(malformed)?)?,
            ty,
            environment,
        )?,
        _ if let Some(element) = ty.element() => read_array(bytes, element, environment)?.into(),
        _ => text::read(text::utf8(bytes)?, ty, environment)?,
    })
}

fn read_array(mut bytes: &[u8], element: Type, environment: &dyn Environment) -> Result<Array> {
    environment.check_room(json::EXPANSION / 4 * bytes.len())?;
    let mut next = || take(&mut bytes).map(i32::from_be_bytes);
    let (count, _has_nulls, stated) = (next()?, next()?, next()?);
    if stated as u32 != element.0 {
        return Err(error!(
            DATATYPE_MISMATCH,
            "binary data has array element type {stated} instead of expected {}", element.0
        ));
    }
    let dimensions = (0..count)
        .map(|_| Ok(Dimension { length: next()? as usize, lower: next()? }))
        .collect::<Result<_>>()?;
    let mut items = Vec::new();
    while !bytes.is_empty() {
        items.push(match usize::try_from(i32::from_be_bytes(take(&mut bytes)?)) {
            Ok(length) => read(bytes.split_off(..length).ok_or_else(malformed)?, element, environment)?,
            Err(_) => Value::Null,
        });
    }
    Array::shaped(dimensions, items).map_err(|_| malformed())
}

/// Writes a value that is not NULL.
pub fn write(out: &mut Vec<u8>, value: &Value, ty: Type, environment: &dyn Environment) -> Result<()> {
    match value {
        Value::Bool(flag) => out.push((*flag).into()),
        Value::Int(days) if ty == Type::DATE => {
            out.extend((*days.clamp(&i32::MIN.into(), &i32::MAX.into()) as i32).to_be_bytes())
        }
        Value::Int(integer) if !ty.is_enum() => {
            out.extend(&integer.to_be_bytes()[8 - ty.size().clamp(0, 8) as usize..])
        }
        Value::Float(float) if ty == Type::FLOAT4 => out.extend((*float as f32).to_be_bytes()),
        Value::Float(float) => out.extend(float.to_be_bytes()),
        Value::Numeric(numeric) => numeric.write_binary(out),
        Value::Bytes(_) if ty == Type::INET => {
            let inet = Inet::of(value);
            out.extend([if inet.address.is_ipv4() { 2 } else { 3 }, inet.prefix, 0, inet.width() / 8]);
            out.extend(inet.octets());
        }
        Value::Bytes(_) if ty == Type::TSVECTOR => Vector::of(value).write_binary(out),
        Value::Bytes(bytes) => out.extend_from_slice(bytes),
        Value::Jsonb(text) => out.extend([JSONB_VERSION].iter().chain(text.as_bytes())),
        Value::Text(text) if ty == Type::CHAR => out.push(text.bytes().next().unwrap_or(0)),
        Value::Interval(Interval { months, days, micros }) => {
            out.extend(micros.to_be_bytes().into_iter().chain(days.to_be_bytes()).chain(months.to_be_bytes()))
        }
        Value::Array(array) => {
            let element = ty.element().unwrap_or(Type::TEXT);
            let head = [
                array.dimensions.len() as i32,
                array.items.iter().any(Value::is_null).into(),
                element.0 as i32,
            ];
            let bounds =
                array.dimensions.iter().flat_map(|dimension| [dimension.length as i32, dimension.lower]);
            out.extend(head.into_iter().chain(bounds).flat_map(i32::to_be_bytes));
            array.items.iter().try_for_each(|item| write_sized(out, item, element, environment))?;
        }
        Value::Record(record) => {
            out.extend((record.values.len() as i32).to_be_bytes());
            for (field, value) in record.fields.iter().zip(&record.values) {
                out.extend(field.ty.0.to_be_bytes());
                write_sized(out, value, field.ty, environment)?;
            }
        }
        _ => out.extend_from_slice(text::write(value, ty, environment)?.as_bytes()),
    }
    Ok(())
}

fn write_sized(out: &mut Vec<u8>, value: &Value, ty: Type, environment: &dyn Environment) -> Result<()> {
    let start = out.len();
    out.extend((-1i32).to_be_bytes());
    if !value.is_null() {
        write(out, value, ty, environment)?;
        let length = (out.len() - start - 4) as i32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
    crate::check_length(out.len())
}
