//! The names of objects, as statements and error messages have them. All are compared in lower case.

use dunlin_proto::Dialect;
use dunlin_sql::lexer::{Token, tokens_in};

/// How far into a statement the name of its subject is looked for.
const SUBJECT_TOKENS: usize = 20;
/// The last word before the name of what a statement makes, changes or fills.
const KINDS: &str = "aggregate collation configuration conversion copy dictionary domain extension function index into language \
    parser policy procedure publication role rule schema sequence server statistics subscription table template trigger type \
    view wrapper";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub own: String,
    schema: Option<String>,
}

pub(super) fn words(sql: &str) -> impl Iterator<Item = Token<'_>> {
    tokens_in(Dialect::Postgres, sql)
}

impl Name {
    /// Reads the name that these tokens begin with.
    pub fn read<'a>(tokens: impl Iterator<Item = Token<'a>>) -> Option<Self> {
        let mut tokens =
            tokens.skip_while(|word| word.is_any(&["concurrently", "if", "not", "exists", "only"]));
        let first = tokens.next().filter(Token::is_name)?.unquoted().to_lowercase();
        Some(match tokens.next().filter(|dot| dot.text == ".").and_then(|_| tokens.next()) {
            Some(own) => Self { own: own.unquoted().to_lowercase(), schema: Some(first) },
            None => Self { own: first, schema: None },
        })
    }

    /// What a statement makes, changes, fills or comments on.
    pub fn subject_of(sql: &str) -> Option<Self> {
        let mut tokens = words(sql).take(SUBJECT_TOKENS);
        tokens.find(|word| KINDS.split(' ').any(|kind| word.is(kind)))?;
        Self::read(tokens)
    }

    pub fn may_be(&self, other: &Self) -> bool {
        self.own == other.own
            && self.schema.as_ref().zip(other.schema.as_ref()).is_none_or(|(own, other)| own == other)
    }

    pub fn is_in_statement(&self, sql: &str) -> bool {
        words(sql).any(|word| word.is_name() && word.unquoted().to_lowercase() == self.own)
    }

    /// Messages have a name in quotes, before a function's arguments, or after a colon at their end.
    pub fn is_in_message(&self, message: &str) -> bool {
        let message = message.to_lowercase();
        message.match_indices(&self.own).any(|(start, own)| {
            let (before, after) = (&message[..start], &message[start + own.len()..]);
            match before.strip_suffix('.') {
                Some(schema) => {
                    (after.is_empty() || after.starts_with(['"', '(', '[']))
                        && self.schema.as_ref().is_none_or(|own| schema.ends_with(own))
                }
                None => {
                    before.ends_with('"') && after.starts_with(['"', '['])
                        || before.ends_with(' ') && after.starts_with('(')
                        || before.ends_with(": ") && after.is_empty()
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_in_a_message_only_where_it_stands_as_one() {
        let name = Name::subject_of("CREATE UNLOGGED TABLE IF NOT EXISTS shop.\"Type\" (a int)").unwrap();
        for (message, is_there) in [
            ("relation \"shop.Type\" does not exist", true),
            ("relation \"Type\" does not exist", true),
            ("function shop.type(integer) does not exist", true),
            ("no such table: type", true),
            ("relation \"other.Type\" does not exist", false),
            ("relation \"shop.Types\" does not exist", false),
            ("type \"x\" does not exist", false),
        ] {
            assert_eq!(name.is_in_message(message), is_there, "{message}");
        }
    }
}
