//! Splitting a document where PostgreSQL's default parser does: into words, numbers, hosts, addresses and paths.
//!
//! A function named `after_…` gives what follows the thing with which its text begins, or `None` if it has no such thing.

use std::sync::LazyLock;

use regex_automata::meta::Regex;

use super::is_space;
use super::markup::{after_entity, after_tag};

#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    pub text: &'a str,
    /// It has only letters and hyphens, so a language's rules apply to it.
    pub is_word: bool,
}

impl<'a> Token<'a> {
    fn word(text: &'a str) -> Self {
        Self { text, is_word: !text.contains(is_digit) }
    }

    fn other(text: &'a str) -> Self {
        Self { text, is_word: false }
    }
}

pub(super) struct Tokens<'a> {
    rest: &'a str,
    /// A URL is followed by its host and its path. These are the ones to come, last first.
    url_parts: Vec<&'a str>,
    /// A hyphenated word is followed by its parts. These are the ones to come.
    word_parts: &'a str,
    is_in_code: bool,
}

impl<'a> Iterator for Tokens<'a> {
    /// `None` is a stretch between tokens. It is given too, so that a caller can stop in a long run of those.
    type Item = Option<Token<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(part) = self.url_parts.pop() {
            return Some(Some(Token::other(part)));
        }
        if !self.word_parts.is_empty() {
            let part;
            (part, self.word_parts) = self.word_parts.split_once('-').unwrap_or((self.word_parts, ""));
            return Some(Some(Token::word(part)));
        }
        (!self.rest.is_empty()).then(|| self.step())
    }
}

impl<'a> Tokens<'a> {
    pub fn new(document: &'a str) -> Self {
        Self { rest: document, url_parts: Vec::new(), word_parts: "", is_in_code: false }
    }

    fn take_until(&mut self, rest: &'a str) -> &'a str {
        before(std::mem::replace(&mut self.rest, rest), rest)
    }

    /// Passes at least one character, and gives the token that it has passed, if any.
    fn step(&mut self) -> Option<Token<'a>> {
        let text = self.rest;
        let mut chars = text.chars();
        let first = chars.next()?;
        if let Some(rest) = after_tag(text, &mut self.is_in_code) {
            self.rest = rest;
            return None;
        }
        if self.is_in_code {
            self.rest = chars.as_str().trim_start_matches(|c| c != '<');
            return None;
        }
        if let Some(rest) = after_entity(text).or_else(|| after_protocol(text)) {
            self.rest = rest;
            return None;
        }
        let end = match first {
            _ if is_letter_or_digit(first) => return Some(self.alphanumeric()),
            '-' | '+' => match after_number(chars.as_str()) {
                // A version has no sign.
                Some(rest) if before(text, rest).matches('.').count() > 1 => None,
                end => end,
            },
            '/' | '.' | '~' => after_path(text, PathPart::Start),
            _ => None,
        };
        if end.is_none() {
            self.rest = chars.as_str().trim_start_matches(|c| !is_letter_or_digit(c) && !"<-+&/".contains(c));
        }
        end.map(|rest| Token::other(self.take_until(rest)))
    }

    fn alphanumeric(&mut self) -> Token<'a> {
        let text = self.rest;
        if let Some(rest) = after_email(text) {
            return Token::other(self.take_until(rest));
        }
        if let Some(rest) = after_host(text) {
            let end = rest.strip_prefix('/').and_then(|path| after_some(path, is_in_url));
            if let Some(end) = end {
                self.url_parts = vec![before(rest, end), before(text, rest)];
            }
            return Token::other(self.take_until(end.unwrap_or(rest)));
        }
        let rest = text.trim_start_matches(is_in_word);
        let run = before(text, rest);
        let is_integer = run.chars().all(is_digit);
        let number = after_number(text).filter(|end| !before(text, end).chars().all(is_digit));
        // A word with letters outside ASCII is the start of a path or an address only if it has a digit too.
        let may_go_on = run.is_ascii() || run.contains(is_digit);
        let longer =
            || rest.strip_prefix('@').and_then(after_host).or_else(|| after_path(rest, PathPart::Word));
        let is_dotted_integer = is_integer && rest.starts_with('.');
        if let Some(end) = number.or_else(|| (may_go_on && !is_dotted_integer).then(longer)?) {
            return Token::other(self.take_until(end));
        }
        let mut end = rest;
        while let Some(further) = end.strip_prefix('-').and_then(after_word_part).filter(|_| !is_integer) {
            end = further;
        }
        let word = self.take_until(end);
        if word.len() > run.len() {
            self.word_parts = word;
            // A hyphen after the last part is not a minus sign.
            self.rest = end.strip_prefix('-').filter(|after| after.starts_with(is_in_word)).unwrap_or(end);
        }
        Token::word(word)
    }
}

fn before<'a>(text: &'a str, rest: &str) -> &'a str {
    &text[..text.len() - rest.len()]
}

pub(super) fn after_some(text: &str, is_wanted: fn(char) -> bool) -> Option<&str> {
    Some(text.strip_prefix(is_wanted)?.trim_start_matches(is_wanted))
}

fn is_digit(c: char) -> bool {
    c.is_ascii_digit()
}

fn is_of_class(c: char, class: &Option<Regex>) -> bool {
    class.as_ref().is_some_and(|class| class.is_match(c.encode_utf8(&mut [0; 4]).as_bytes()))
}

/// As in the C library, the digits of other scripts count as letters.
pub(super) fn is_letter_or_digit(c: char) -> bool {
    static DIGITS: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\p{Nd}").ok());
    c.is_alphabetic() || is_digit(c) || !c.is_ascii() && is_of_class(c, &DIGITS)
}

/// A combining mark goes on with a word, though it begins none.
fn is_in_word(c: char) -> bool {
    static MARKS: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"\p{M}").ok());
    is_letter_or_digit(c) || !c.is_ascii() && is_of_class(c, &MARKS)
}

fn is_in_url(c: char) -> bool {
    c.is_ascii_graphic() && !"\"<>\\^`{|}".contains(c)
}

/// What follows a hyphen belongs to the word unless it has only digits.
fn after_word_part(text: &str) -> Option<&str> {
    let rest = text.strip_prefix(is_letter_or_digit)?.trim_start_matches(is_in_word);
    (!before(text, rest).chars().all(is_digit)).then_some(rest)
}

fn after_protocol(text: &str) -> Option<&str> {
    after_some(text, |c| c.is_ascii_alphabetic())?.strip_prefix("://")
}

fn after_exponent(text: &str) -> Option<&str> {
    let signed = text.strip_prefix(['e', 'E'])?;
    after_some(signed.strip_prefix(['+', '-']).unwrap_or(signed), is_digit)
}

/// An integer, a decimal, either with an exponent, or a version such as 1.2.3.
fn after_number(text: &str) -> Option<&str> {
    let (mut rest, mut dots) = (after_some(text, is_digit)?, 0);
    while let Some(further) = rest.strip_prefix('.').and_then(|fraction| after_some(fraction, is_digit)) {
        (rest, dots) = (further, dots + 1);
    }
    Some(after_exponent(rest).filter(|_| dots < 2).unwrap_or(rest))
}

/// Goes through labels that are joined by dots, hyphens and underscores. Gives what follows each, and whether a host can end there.
fn labels(text: &str) -> impl Iterator<Item = (&str, bool)> {
    let after_label = |text| after_some(text, |c| c.is_ascii_alphanumeric());
    let is_number = after_some(text, is_digit).and_then(after_exponent).is_some();
    let first = after_label(text).filter(|_| !is_number).map(|rest| (rest, false));
    std::iter::successors(first, move |&(joined, _)| {
        let start = joined.strip_prefix(['.', '-', '_'])?;
        let rest = after_label(start)?;
        let label = before(start, rest);
        Some((rest, joined.starts_with('.') && label.len() > 1 && !label.contains(is_digit)))
    })
}

/// A host may have a port.
fn after_host(text: &str) -> Option<&str> {
    let (rest, _) = labels(text).filter(|(_, can_end)| *can_end).last()?;
    Some(rest.strip_prefix(':').and_then(|port| after_some(port, is_digit)).unwrap_or(rest))
}

fn after_email(text: &str) -> Option<&str> {
    after_host(labels(text).last()?.0.strip_prefix('@')?)
}

/// What a path has had last.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PathPart {
    Start,
    /// A word that is not yet known to begin a path.
    Word,
    Name,
    Slash,
    Tilde,
    /// A dot that begins the path.
    FirstDot,
    /// A dot after a slash.
    Dot,
    TwoDots,
    /// A dot after a name.
    Extension,
}

/// The longest file path.
fn after_path(text: &str, mut last: PathPart) -> Option<&str> {
    use PathPart::*;
    let mut end = None;
    for (at, c) in text.char_indices() {
        last = match (last, c) {
            (Start | Word | Name | Tilde | FirstDot | Dot | TwoDots, '/') => Slash,
            (Start | Slash, '~') => Tilde,
            (Start, '.') => FirstDot,
            (Slash, '.') => Dot,
            (FirstDot | Dot, '.') => TwoDots,
            (Word | Name, '.') => Extension,
            (Name, '-') => Name,
            (Name | Slash | Tilde | Dot | Extension, _) if c.is_ascii_alphanumeric() || c == '_' => Name,
            _ => break,
        };
        let rest = &text[at + 1..];
        if last == Name || last == TwoDots && rest.chars().next().is_none_or(|c| c == '/' || is_space(c)) {
            end = Some(rest);
        }
    }
    end
}
