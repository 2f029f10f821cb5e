//! PostgreSQL's binary NUMERIC, whose digits are in base 10,000, to and from decimal text.

use std::fmt::Write;

use bytes::{Buf, BufMut, BytesMut};

const NEGATIVE: u16 = 0x4000;

pub(super) fn decode(raw: &mut &[u8]) -> Option<String> {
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
        NEGATIVE => "-".to_owned(),
        _ => return None,
    };
    text += Some(whole.trim_start_matches('0')).filter(|whole| !whole.is_empty()).unwrap_or("0");
    if scale > 0 {
        let fraction: String = (weight + 1..).take(scale.div_ceil(4)).map(group).collect();
        text = format!("{text}.{}", &fraction[..scale]);
    }
    Some(text)
}

/// `text` has no exponent. It is padded to `scale` decimals, and never rounded.
pub(super) fn encode(out: &mut BytesMut, text: &str, scale: u8, is_binary: bool) -> Option<()> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let scale = fraction.len().max(scale.into());
    if !is_binary {
        return write!(out, "{whole}{}{fraction:0<scale$}", if scale > 0 { "." } else { "" }).ok();
    }
    let (is_negative, whole) = (whole.starts_with('-'), whole.trim_start_matches(['-', '0']));
    let (before, after) = (whole.len().next_multiple_of(4), fraction.len().next_multiple_of(4));
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let groups: Vec<u16> =
        (0..padded.len()).step_by(4).map(|at| padded[at..at + 4].parse().ok()).collect::<Option<_>>()?;
    let leading_zeros = groups.iter().take_while(|&&group| group == 0).count();
    let (groups, weight) = (&groups[leading_zeros..], (before / 4) as i16 - 1 - leading_zeros as i16);
    let (weight, sign) = if groups.is_empty() { (0, 0) } else { (weight, NEGATIVE * u16::from(is_negative)) };
    [groups.len() as u16, weight as u16, sign, scale as u16]
        .iter()
        .chain(groups)
        .for_each(|word| out.put_u16(*word));
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_numerics_keep_their_digits() {
        let bytes = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
        for (words, text) in [
            (&[3, 1, NEGATIVE, 2, 12, 3456, 7800][..], "-123456.78"),
            (&[1, (-2i16) as u16, 0, 6, 1200], "0.000012"),
            (&[0, 0, 0, 0], "0"),
        ] {
            let mut out = BytesMut::new();
            encode(&mut out, text, 0, true).unwrap();
            assert_eq!((&out[..], decode(&mut &out[..]).unwrap().as_str()), (&bytes(words)[..], text));
        }
        assert_eq!(decode(&mut &bytes(&[1, 2, 0, 0, 5])[..]).unwrap(), "500000000");
        assert_eq!(decode(&mut &bytes(&[1, 32767, 0, 0, 5])[..]), None);
    }
}
