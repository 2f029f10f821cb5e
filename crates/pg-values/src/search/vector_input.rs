//! Making a `tsvector` from its text, from its binary format, or from a document.

use super::vector::{LAST_PLACE, MAX_POSITIONS};
use super::{
    Configuration, Position, Tick, Vector, VectorBuilder, Weight, is_space, take_quotable, take_word,
};
use crate::binary::{malformed, take};
use crate::{Result, Value, error};

impl Vector<'_> {
    pub(crate) fn parse(given: &str) -> Result<Value> {
        let invalid = || error!(SYNTAX_ERROR, "syntax error in tsvector: \"{given}\"");
        let (mut builder, mut rest) = (VectorBuilder::default(), given.trim_start_matches(is_space));
        while !rest.is_empty() {
            let word = take_quotable(&mut rest, ":").ok_or_else(invalid)?;
            builder.add(&word, [])?;
            if let Some(after) = rest.strip_prefix(':') {
                let list;
                (list, rest) = after.split_once(is_space).unwrap_or((after, ""));
                for item in list.split(',') {
                    builder.add(&word, [position(item).ok_or_else(invalid)?])?;
                }
            }
            rest = rest.trim_start_matches(is_space);
        }
        builder.finish()
    }

    pub(crate) fn read_binary(mut bytes: &[u8]) -> Result<Value> {
        let mut builder = VectorBuilder::default();
        for _ in 0..u32::from_be_bytes(take(&mut bytes)?) {
            let word = take_word(&mut bytes).ok_or_else(malformed)?;
            builder.add(word, [])?;
            for _ in 0..u16::from_be_bytes(take(&mut bytes)?) {
                let bits = u16::from_be_bytes(take(&mut bytes)?);
                let place = Some(bits & LAST_PLACE).filter(|place| *place > 0).ok_or_else(malformed)?;
                builder.add(word, [Position { place, weight: Weight::ALL[usize::from(bits >> 14)] }])?;
            }
        }
        if bytes.is_empty() { builder.finish() } else { Err(malformed()) }
    }

    pub fn of_document(document: &str, configuration: Configuration, tick: Tick<'_>) -> Result<Value> {
        let mut builder = VectorBuilder::default();
        for (index, lexeme) in configuration.lexemes(document, tick).enumerate() {
            // PostgreSQL takes one position fewer from a document than the type can hold.
            if let Some(word) = lexeme?.filter(|word| builder.count_of(word) < MAX_POSITIONS - 1) {
                builder.add(&word, [Position::new(index + 1, Weight::D)])?;
            }
        }
        builder.finish()
    }
}

fn position(item: &str) -> Option<Position> {
    let (digits, label) = item.split_at(item.find(|c: char| !c.is_ascii_digit()).unwrap_or(item.len()));
    let weight = match label.as_bytes() {
        [] => Weight::D,
        [b'*'] => Weight::A,
        [letter] => Weight::of_letter(char::from(*letter))?,
        _ => return None,
    };
    Some(Position::new(digits.parse().ok().filter(|place| *place > 0)?, weight))
}
