//! Decoding a parameter by the type that the client gave it.

use std::borrow::Cow;

use bytes::{Buf, Bytes};
use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use dunlin_proto::values::Value;
use jiff::SignedDuration;
use jiff::civil::{DateTime, Time, datetime};
use pgwire::api::Type;

use super::prepared::is_binary;

/// What dates and times count from.
const EPOCH: DateTime = datetime(2000, 1, 1, 0, 0, 0, 0);

enum Decoded<'a> {
    Integer(i64),
    Real(f64),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

pub(super) fn pack(types: &[u32], formats: &[i16], values: &[Option<Bytes>]) -> Result<Bytes, Failure> {
    if values.len() != types.len() || (formats.len() > 1 && formats.len() != values.len()) {
        let message = format!(
            "bind message supplies {} parameters, but the statement takes {}",
            values.len(),
            types.len()
        );
        return Err(Failure::new(sqlstate::PROTOCOL_VIOLATION, message));
    }
    let mut packed = Vec::new();
    for (place, (&oid, value)) in types.iter().zip(values).enumerate() {
        let Some(raw) = value else {
            Value::Null.pack(&mut packed);
            continue;
        };
        let ty = Type::from_oid(oid).unwrap_or(Type::TEXT);
        let (decoded, code, form) = match is_binary(formats, place) {
            true => (binary(&ty, raw), sqlstate::INVALID_BINARY_REPRESENTATION, "binary"),
            false => (
                str::from_utf8(raw).ok().and_then(|raw| text(&ty, raw.into())),
                sqlstate::INVALID_TEXT_REPRESENTATION,
                "text",
            ),
        };
        let invalid = || {
            Failure::new(
                code,
                format!("parameter ${} is not a {ty} in {form} form that Dunlin can read", place + 1),
            )
        };
        match decoded.ok_or_else(invalid)? {
            Decoded::Integer(value) => Value::Integer(value).pack(&mut packed),
            // SQLite would store NULL.
            Decoded::Real(value) if value.is_nan() => {
                return Err(Failure::new(
                    sqlstate::NUMERIC_VALUE_OUT_OF_RANGE,
                    format!("parameter ${} is NaN, which cannot be stored", place + 1),
                ));
            }
            Decoded::Real(value) => Value::Real(value).pack(&mut packed),
            Decoded::Text(text) => Value::Text(text.as_bytes()).pack(&mut packed),
            Decoded::Blob(bytes) => Value::Blob(&bytes).pack(&mut packed),
        }
    }
    Ok(packed.into())
}

fn text<'a>(ty: &Type, raw: Cow<'a, str>) -> Option<Decoded<'a>> {
    Some(match *ty {
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => Decoded::Integer(raw.trim().parse().ok()?),
        Type::FLOAT4 | Type::FLOAT8 => Decoded::Real(raw.trim().parse().ok()?),
        Type::BOOL => match raw.trim().to_ascii_lowercase().as_str() {
            "t" | "true" | "1" | "y" | "yes" | "on" => Decoded::Integer(1),
            "f" | "false" | "0" | "n" | "no" | "off" => Decoded::Integer(0),
            _ => return None,
        },
        // As SQLite reads a literal, except that a whole number is never rounded.
        Type::NUMERIC if raw.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') => {
            Decoded::Integer(raw.parse().ok()?)
        }
        Type::NUMERIC => Decoded::Real(raw.trim().parse().ok()?),
        Type::BYTEA => Decoded::Blob(hex::decode(raw.strip_prefix("\\x")?).ok()?.into()),
        _ => Decoded::Text(raw),
    })
}

fn binary<'a>(ty: &Type, raw: &'a [u8]) -> Option<Decoded<'a>> {
    let utf8 = |bytes| str::from_utf8(bytes).ok().map(|text| Decoded::Text(text.into()));
    let owned = |text: String| Decoded::Text(text.into());
    let micros = || raw.try_into().ok().map(|raw| SignedDuration::from_micros(i64::from_be_bytes(raw)));
    // As SQLite's date functions write and read them.
    let timestamp = || Some(EPOCH.checked_add(micros()?).ok()?.to_string().replace('T', " "));
    Some(match *ty {
        Type::BOOL => Decoded::Integer((u8::from_be_bytes(raw.try_into().ok()?) != 0).into()),
        Type::INT2 => Decoded::Integer(i16::from_be_bytes(raw.try_into().ok()?).into()),
        Type::INT4 => Decoded::Integer(i32::from_be_bytes(raw.try_into().ok()?).into()),
        Type::OID => Decoded::Integer(u32::from_be_bytes(raw.try_into().ok()?).into()),
        Type::INT8 => Decoded::Integer(i64::from_be_bytes(raw.try_into().ok()?)),
        Type::FLOAT4 => Decoded::Real(f32::from_be_bytes(raw.try_into().ok()?).into()),
        Type::FLOAT8 => Decoded::Real(f64::from_be_bytes(raw.try_into().ok()?)),
        Type::NUMERIC => text(ty, numeric(raw)?.into())?,
        Type::BYTEA => Decoded::Blob(raw.into()),
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::UNKNOWN | Type::JSON => utf8(raw)?,
        Type::JSONB => utf8(raw.strip_prefix(&[1])?)?,
        Type::UUID => {
            let hex = hex::encode(<[u8; 16]>::try_from(raw).ok()?);
            owned([&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-"))
        }
        Type::DATE => {
            let days = i64::from(i32::from_be_bytes(raw.try_into().ok()?));
            owned(EPOCH.checked_add(SignedDuration::from_hours(24 * days)).ok()?.date().to_string())
        }
        Type::TIME => owned(Time::midnight().checked_add(micros()?).ok()?.to_string()),
        Type::TIMESTAMP => owned(timestamp()?),
        Type::TIMESTAMPTZ => owned(timestamp()? + "+00:00"),
        _ => return None,
    })
}

/// The decimal text of a binary NUMERIC, whose digits are in base 10,000.
fn numeric(mut raw: &[u8]) -> Option<String> {
    let (count, weight) = (raw.try_get_u16().ok()?, i32::from(raw.try_get_i16().ok()?));
    let (sign, scale) = (raw.try_get_u16().ok()?, usize::from(raw.try_get_u16().ok()?));
    // Beyond these a double has nothing to show, and ten bytes would otherwise ask for 130,000 digits.
    let scale = Some(scale.min(400)).filter(|_| weight < 80)?;
    let digits: Vec<u16> =
        (0..count).map(|_| raw.try_get_u16().ok().filter(|&digit| digit < 10_000)).collect::<Option<_>>()?;
    let group = |place: i32| {
        format!("{:04}", usize::try_from(place).ok().and_then(|place| digits.get(place)).unwrap_or(&0))
    };
    let whole: String = (0..=weight).map(group).collect();
    let mut text = match sign {
        0 => String::new(),
        0x4000 => "-".to_owned(),
        _ => return None,
    };
    text += Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    if scale > 0 {
        let fraction: String = (weight + 1..).take(scale.div_ceil(4)).map(group).collect();
        text = format!("{text}.{}", &fraction[..scale]);
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn binary_numerics_keep_their_digits() {
        let encode = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
        assert_eq!(numeric(&encode(&[3, 1, 0x4000, 2, 12, 3456, 7800])).unwrap(), "-123456.78");
        assert_eq!(numeric(&encode(&[1, (-2i16) as u16, 0, 6, 1200])).unwrap(), "0.000012");
        assert_eq!(numeric(&encode(&[1, 2, 0, 0, 5])).unwrap(), "500000000");
        assert_eq!(numeric(&encode(&[1, 32767, 0, 0, 5])), None);
    }

    proptest! {
        #[test]
        fn any_bytes_give_one_value_or_an_error(
            oid in prop::sample::select(&[16, 17, 20, 21, 23, 25, 700, 701, 1082, 1083, 1114, 1184, 1700, 2950, 3802][..]),
            format in 0..2i16,
            raw in prop::collection::vec(any::<u8>(), 0..18),
        ) {
            match pack(&[oid], &[format], &[Some(raw.into())]) {
                Ok(packed) => prop_assert_eq!(dunlin_proto::values::unpack(&packed).flatten().count(), 1),
                Err(failure) => prop_assert!(failure.sqlstate.starts_with("22")),
            }
        }
    }
}
