//! `tsvector`: the sorted lexemes of a document, each with the positions at which it occurs.
//!
//! The stored form sorts as PostgreSQL orders these values, and must never change. It begins with the size that the
//! content has in PostgreSQL and the count of lexemes, in four bytes each. Each lexeme has a byte that is 1 if it has
//! no positions, its text, a NUL, the count of its positions and the positions. The last two are inverted 16-bit numbers.

use std::collections::BTreeMap;
use std::fmt;

use super::{MAX_CONTENT_BYTES, check_lexeme, quote, take_word};
use crate::{Result, Value, bail};

const HEADER_BYTES: usize = 8;
pub(super) const MAX_POSITIONS: usize = 256;
/// Words that come later in a document all get this position.
pub(super) const LAST_PLACE: u16 = (1 << 14) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    D,
    C,
    B,
    A,
}

impl Weight {
    pub(super) const ALL: [Self; 4] = [Self::D, Self::C, Self::B, Self::A];

    pub fn of_letter(letter: char) -> Option<Self> {
        Self::ALL.into_iter().find(|weight| weight.letter() == letter.to_ascii_uppercase())
    }

    pub fn letter(self) -> char {
        char::from(b'D' - self as u8)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub place: u16,
    pub weight: Weight,
}

impl Position {
    pub(super) fn new(place: usize, weight: Weight) -> Self {
        Self { place: place.min(LAST_PLACE.into()) as u16, weight }
    }
}

#[derive(Clone, Copy)]
pub struct Lexeme<'a> {
    pub word: &'a str,
    positions: &'a [[u8; 2]],
}

impl<'a> Lexeme<'a> {
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        bytes.split_off_first()?;
        let word = take_word(bytes)?;
        let count = !u16::from_be_bytes(bytes.split_off(..2)?.try_into().ok()?);
        Some(Self { word, positions: bytes.split_off(..2 * usize::from(count))?.as_chunks().0 })
    }

    pub fn is_stripped(self) -> bool {
        self.positions.is_empty()
    }

    pub fn positions(self) -> impl ExactSizeIterator<Item = Position> + use<'a> {
        self.positions.iter().map(|bytes| {
            let bits = !u16::from_be_bytes(*bytes);
            Position { place: bits >> 2, weight: Weight::ALL[usize::from(bits & 3)] }
        })
    }
}

/// A view of a stored value.
pub struct Vector<'a> {
    lexemes: Vec<Lexeme<'a>>,
}

impl<'a> Vector<'a> {
    pub fn of(value: &'a Value) -> Self {
        let mut rest = value.bytes().get(HEADER_BYTES..).unwrap_or_default();
        Self { lexemes: std::iter::from_fn(|| Lexeme::take(&mut rest)).collect() }
    }

    pub fn lexemes(&self) -> &[Lexeme<'a>] {
        &self.lexemes
    }

    /// The lexeme that is this word, or all those that begin with it.
    pub(super) fn find(&self, word: &str, is_prefix: bool) -> &[Lexeme<'a>] {
        let from = &self.lexemes[self.lexemes.partition_point(|lexeme| lexeme.word < word)..];
        &from[..from
            .partition_point(|lexeme| lexeme.word == word || is_prefix && lexeme.word.starts_with(word))]
    }

    /// Gives each lexeme other positions, or leaves it out.
    pub fn rewritten(&self, positions: impl Fn(Lexeme<'a>) -> Option<Vec<Position>>) -> Result<Value> {
        let mut builder = VectorBuilder::default();
        for lexeme in &self.lexemes {
            if let Some(positions) = positions(*lexeme) {
                builder.add(lexeme.word, positions)?;
            }
        }
        builder.finish()
    }

    /// The vector of this document followed by another.
    pub fn followed_by(&self, other: &Self) -> Result<Value> {
        let places = self.lexemes.iter().flat_map(|lexeme| lexeme.positions()).map(|position| position.place);
        let mut builder = VectorBuilder::default();
        for (vector, offset) in [(self, 0), (other, places.max().unwrap_or(0))] {
            let shifted =
                |position: Position| Position::new((position.place + offset).into(), position.weight);
            for lexeme in &vector.lexemes {
                builder.add(lexeme.word, lexeme.positions().map(shifted))?;
            }
        }
        builder.finish()
    }

    pub(crate) fn write_binary(&self, out: &mut Vec<u8>) {
        out.extend((self.lexemes.len() as u32).to_be_bytes());
        for lexeme in &self.lexemes {
            out.extend(lexeme.word.bytes().chain([0]).chain((lexeme.positions.len() as u16).to_be_bytes()));
            out.extend(lexeme.positions().flat_map(|at| ((at.weight as u16) << 14 | at.place).to_be_bytes()));
        }
    }
}

impl fmt::Display for Vector<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, lexeme) in self.lexemes.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { " " }, quote(lexeme.word))?;
            for (index, position) in lexeme.positions().enumerate() {
                write!(f, "{}{}", if index == 0 { ':' } else { ',' }, position.place)?;
                if position.weight != Weight::D {
                    write!(f, "{}", position.weight.letter())?;
                }
            }
        }
        Ok(())
    }
}

/// Takes lexemes and positions in any order. Of two weights at one position, the higher is kept.
#[derive(Default)]
pub struct VectorBuilder {
    lexemes: BTreeMap<String, Vec<Position>>,
    word_bytes: usize,
}

impl VectorBuilder {
    pub fn add(&mut self, word: &str, positions: impl IntoIterator<Item = Position>) -> Result<()> {
        check_lexeme(word)?;
        if !self.lexemes.contains_key(word) {
            self.word_bytes += word.len();
            check_size(self.word_bytes)?;
        }
        let known = self.lexemes.entry(word.into()).or_default();
        for position in positions {
            match known.binary_search_by_key(&position.place, |known| known.place) {
                Ok(index) => known[index].weight = known[index].weight.max(position.weight),
                Err(index) => known.insert(index, position),
            }
            known.truncate(MAX_POSITIONS);
        }
        Ok(())
    }

    pub(super) fn count_of(&self, word: &str) -> usize {
        self.lexemes.get(word).map_or(0, Vec::len)
    }

    pub fn finish(self) -> Result<Value> {
        let content = self.lexemes.iter().fold(0, |size, (word, positions)| match positions.len() {
            0 => size + word.len(),
            count => (size + word.len()).next_multiple_of(2) + 2 + 2 * count,
        });
        check_size(content)?;
        let header = [content + 4 * self.lexemes.len(), self.lexemes.len()];
        let mut bytes: Vec<u8> =
            header.into_iter().flat_map(|number| (number as u32).to_be_bytes()).collect();
        for (word, positions) in &self.lexemes {
            bytes.push(positions.is_empty().into());
            bytes.extend(word.bytes().chain([0]).chain((!(positions.len() as u16)).to_be_bytes()));
            bytes.extend(positions.iter().flat_map(|at| (!(at.place << 2 | at.weight as u16)).to_be_bytes()));
        }
        Ok(bytes.into())
    }
}

fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_CONTENT_BYTES {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "string is too long for tsvector ({bytes} bytes, max {MAX_CONTENT_BYTES} bytes)"
        );
    }
    Ok(())
}
