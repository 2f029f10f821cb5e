//! The text search configurations, which turn tokens into lexemes.

use std::collections::HashSet;
use std::sync::LazyLock;

use rust_stemmers::{Algorithm, Stemmer};

use super::tokens::{Token, Tokens};
use super::{MAX_LEXEME_BYTES, Tick};
use crate::{Result, bail, error, text, unsupported};

/// PostgreSQL has configurations for these languages too.
const MISSING: &str = "arabic armenian basque catalan danish dutch finnish french german greek hindi hungarian \
    indonesian irish italian lithuanian nepali norwegian portuguese romanian russian serbian spanish swedish tamil \
    turkish yiddish";
/// The words that PostgreSQL's `english` leaves out, which come from the Snowball project.
const STOP_WORDS: &str = "a about above after again against all am an and any are as at be because been \
    before being below between both but by can did do does doing don down during each few for from further \
    had has have having he her here hers herself him himself his how i if in into is it its itself just me \
    more most my myself no nor not now of off on once only or other our ours ourselves out over own s same \
    she should so some such t than that the their theirs them themselves then there these they this those \
    through to too under until up very was we were what when where which while who whom why will with you \
    your yours yourself yourselves";
const MAX_STEMMED_BYTES: usize = 1000;

/// Each has its OID, which a `regconfig` stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Configuration {
    Simple = 3748,
    English = 13164,
}

impl Configuration {
    pub const ALL: [Self; 2] = [Self::Simple, Self::English];

    pub fn name(self) -> &'static str {
        match self {
            Self::Simple => "simple",
            Self::English => "english",
        }
    }

    /// `parts` are a name, which may follow that of its schema.
    pub fn named(parts: &[String]) -> Result<Self> {
        let name = match parts {
            [name] => name,
            [schema, name] if schema == "pg_catalog" => name,
            _ => "",
        };
        match Self::ALL.into_iter().find(|known| known.name() == name) {
            Some(known) => Ok(known),
            None if MISSING.split(' ').any(|missing| missing == name) => {
                Err(unsupported(format_args!("the text search configuration {name}")))
            }
            None => {
                bail!(UNDEFINED_OBJECT, "text search configuration \"{}\" does not exist", parts.join("."))
            }
        }
    }

    pub fn with_oid(oid: i64) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|known| *known as i64 == oid);
        found.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "text search configuration with OID {oid} does not exist")
        })
    }

    /// What is at each position of a document, which is `None` for a stop word.
    pub(super) fn lexemes(
        self,
        document: &str,
        tick: Tick<'_>,
    ) -> impl Iterator<Item = Result<Option<String>>> {
        Tokens::new(document).filter_map(move |token| {
            let token = token.filter(|token| token.text.len() <= MAX_LEXEME_BYTES);
            tick().map(|()| token.map(|token| self.lexeme(token))).transpose()
        })
    }

    fn lexeme(self, token: Token<'_>) -> Option<String> {
        static STOPS: LazyLock<HashSet<&str>> = LazyLock::new(|| STOP_WORDS.split(' ').collect());
        let word = text::lower(token.text);
        if self == Self::Simple || !token.is_word || token.text.len() > MAX_STEMMED_BYTES {
            return Some(word);
        }
        (!STOPS.contains(&word[..])).then(|| Stemmer::create(Algorithm::English).stem(&word).into_owned())
    }
}
