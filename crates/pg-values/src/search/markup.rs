//! Finding the tags and entities of HTML and XML, which a document's tokens leave out.

use super::is_space;
use super::tokens::{after_some, is_letter_or_digit};

fn is_in_name(c: char) -> bool {
    is_letter_or_digit(c) || ":_.-".contains(c)
}

fn begins_name(c: char) -> bool {
    c.is_ascii_alphabetic() || ":_".contains(c)
}

/// What follows the entity with which the text begins.
pub(super) fn after_entity(text: &str) -> Option<&str> {
    let name = text.strip_prefix('&')?;
    let rest = match name.strip_prefix('#') {
        Some(number) if let Some(digits) = number.strip_prefix(['x', 'X']) => {
            after_some(digits, |c| c.is_ascii_hexdigit())?
        }
        Some(digits) => after_some(digits, |c| c.is_ascii_digit())?,
        None => name.strip_prefix(begins_name)?.trim_start_matches(is_in_name),
    };
    rest.strip_prefix(';')
}

/// What follows the tag or the comment with which the text begins. A script or a style sets `is_in_code` until it ends.
pub(super) fn after_tag<'a>(text: &'a str, is_in_code: &mut bool) -> Option<&'a str> {
    let inner = text.strip_prefix('<')?;
    if let Some(comment) = inner.strip_prefix("!--") {
        return Some(comment.split_once("-->")?.1);
    }
    if let Some(declaration) = ["!D", "!d", "?x"].iter().find_map(|start| inner.strip_prefix(start)) {
        return after_attributes(declaration);
    }
    let closed = inner.strip_prefix('/').filter(|name| name.starts_with(|c: char| c.is_ascii_alphabetic()));
    let named = closed.unwrap_or(inner);
    let rest = named.strip_prefix(begins_name)?.trim_start_matches(is_in_name);
    if !rest.starts_with(|c| c == '>' || is_space(c)) {
        return rest.strip_prefix("/>");
    }
    let name = &named[..named.len() - rest.len()];
    if name.eq_ignore_ascii_case("script") || name.eq_ignore_ascii_case("style") {
        *is_in_code = closed.is_none();
    }
    after_attributes(rest)
}

fn after_attributes(text: &str) -> Option<&str> {
    let (mut chars, mut quote) = (text.chars(), None);
    loop {
        match (chars.next()?, quote) {
            ('\\', Some(_)) => _ = chars.next()?,
            (c, Some(open)) => quote = Some(open).filter(|open| *open != c),
            ('>', None) => return Some(chars.as_str()),
            (c @ ('\'' | '"'), None) => quote = Some(c),
            (c, None) if c.is_ascii_alphanumeric() || is_space(c) || "=-_#/:.&?%~".contains(c) => {}
            _ => return None,
        }
    }
}
