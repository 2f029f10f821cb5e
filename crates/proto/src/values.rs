//! SQL values packed end to end, as arguments and rows travel.
//!
//! Each value is a tag byte, then nothing (null), 8 little-endian bytes (integer, real), or a 4-byte
//! length and the bytes (text, blob). One buffer for a whole result costs one allocation and one hash.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Real(f64),
    /// Meant to be UTF-8, but SQLite stores whatever it is given.
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

#[derive(Debug, thiserror::Error)]
#[error("malformed packed values")]
pub struct Malformed;

impl Value<'_> {
    pub fn pack(self, out: &mut Vec<u8>) {
        let mut put = |tag: u8, head: &[u8], body: &[u8]| {
            out.push(tag);
            out.extend_from_slice(head);
            out.extend_from_slice(body);
        };
        match self {
            Self::Null => put(0, &[], &[]),
            Self::Integer(value) => put(1, &value.to_le_bytes(), &[]),
            Self::Real(value) => put(2, &value.to_le_bytes(), &[]),
            Self::Text(bytes) => put(3, &(bytes.len() as u32).to_le_bytes(), bytes),
            Self::Blob(bytes) => put(4, &(bytes.len() as u32).to_le_bytes(), bytes),
        }
    }
}

/// Reads packed values in order. Ends after the first error.
pub fn unpack(mut packed: &[u8]) -> impl Iterator<Item = Result<Value<'_>, Malformed>> {
    std::iter::from_fn(move || {
        let (&tag, rest) = packed.split_first()?;
        let parsed = split_value(tag, rest);
        packed = parsed.map_or(&[], |(_, rest)| rest);
        Some(parsed.map(|(value, _)| value).ok_or(Malformed))
    })
}

fn split_value(tag: u8, input: &[u8]) -> Option<(Value<'_>, &[u8])> {
    let sized = || {
        let (length, rest) = input.split_first_chunk()?;
        rest.split_at_checked(u32::from_le_bytes(*length) as usize)
    };
    match tag {
        0 => Some((Value::Null, input)),
        1 => input.split_first_chunk().map(|(raw, rest)| (Value::Integer(i64::from_le_bytes(*raw)), rest)),
        2 => input.split_first_chunk().map(|(raw, rest)| (Value::Real(f64::from_le_bytes(*raw)), rest)),
        3 => sized().map(|(bytes, rest)| (Value::Text(bytes), rest)),
        4 => sized().map(|(bytes, rest)| (Value::Blob(bytes), rest)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn values_come_back_as_they_were_packed(integer: i64, real in -1e300..1e300, bytes: Vec<u8>) {
            let values =
                [Value::Integer(integer), Value::Null, Value::Text(&bytes), Value::Real(real), Value::Blob(&bytes)];
            let mut packed = Vec::new();
            values.iter().for_each(|value| value.pack(&mut packed));
            prop_assert_eq!(unpack(&packed).collect::<Result<Vec<_>, _>>().unwrap(), values);
            prop_assert!(unpack(&packed[..packed.len() - 1]).last().unwrap().is_err());
        }
    }
}
