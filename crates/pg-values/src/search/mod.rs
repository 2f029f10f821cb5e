//! Text search: the types `tsvector` and `tsquery`, and the making, matching and ranking of them.
//!
//! `tokens` splits a document, and a [`Configuration`] turns each token into a *lexeme*, which is the form in which a
//! word is stored and looked for. A value of either type is a [`crate::Value::Bytes`].

mod configuration;
mod markup;
mod matching;
mod query;
mod query_input;
mod rank;
mod tokens;
mod vector;
mod vector_input;

pub use self::configuration::Configuration;
pub use self::matching::matches;
pub use self::query::{Operator, Query};
pub use self::rank::{DEFAULT_WEIGHTS, rank};
pub use self::vector::{Lexeme, Position, Vector, VectorBuilder, Weight};
use crate::{Result, bail};

/// Long work calls this now and then, and stops if it fails.
pub type Tick<'a> = &'a dyn Fn() -> Result<()>;

const MAX_LEXEME_BYTES: usize = 2046;
/// The most that the lexemes of one value, with their positions, may take.
const MAX_CONTENT_BYTES: usize = (1 << 20) - 1;

fn check_lexeme(word: &str) -> Result<()> {
    if word.len() > MAX_LEXEME_BYTES {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "word is too long ({} bytes, max {MAX_LEXEME_BYTES} bytes)",
            word.len()
        );
    }
    Ok(())
}

/// Takes a text that is not empty, and the NUL that ends it.
fn take_word<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let word = std::ffi::CStr::from_bytes_until_nul(bytes).ok()?.to_str().ok()?;
    *bytes = &bytes[word.len() + 1..];
    Some(word).filter(|word| !word.is_empty())
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\\', "\\\\").replace('\'', "''"))
}

/// Takes a word as [`quote`] writes it, or without quotes up to a space or one of `ends`. `None` if it is malformed.
fn take_quotable(rest: &mut &str, ends: &str) -> Option<String> {
    let is_quoted = rest.starts_with('\'');
    let (mut word, mut chars) = (String::new(), rest[usize::from(is_quoted)..].chars());
    loop {
        *rest = chars.as_str();
        match chars.next() {
            Some('\\') => word.push(chars.next()?),
            Some('\'') if is_quoted && chars.as_str().starts_with('\'') => word.extend(chars.next()),
            Some('\'') if is_quoted => {
                *rest = chars.as_str();
                break;
            }
            Some(c) if is_quoted || word.is_empty() || !(is_space(c) || ends.contains(c)) => word.push(c),
            None if is_quoted => return None,
            _ => break,
        }
    }
    Some(word).filter(|word| !word.is_empty())
}

/// The C library does not count the spaces that forbid a line break.
fn is_space(c: char) -> bool {
    c.is_whitespace() && !matches!(c, '\u{85}' | '\u{a0}' | '\u{2007}' | '\u{202f}')
}
