//! Reading PostgreSQL's lists, parentheses and strings from tokens.

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use dunlin_sql::lexer::Token;

/// The tokens that no parenthesis encloses, with the outermost parentheses themselves, and the place of each.
pub(super) fn outermost<'a, 'b>(tokens: &'b [Token<'a>]) -> impl Iterator<Item = (usize, &'b Token<'a>)> {
    let mut depth = 0i64;
    tokens.iter().enumerate().filter(move |(_, token)| {
        depth -= i64::from(token.text == ")");
        let is_outermost = depth <= 0;
        depth += i64::from(token.text == "(");
        is_outermost
    })
}

/// Splits at the commas that no parenthesis encloses.
pub(in crate::pg) fn items<'a, 'b>(tokens: &'b [Token<'a>]) -> impl Iterator<Item = &'b [Token<'a>]> {
    let ends = outermost(tokens)
        .filter(|(_, token)| token.text == ",")
        .map(|(place, _)| place)
        .chain([tokens.len()]);
    ends.scan(0, |start, end| Some(&tokens[std::mem::replace(start, end + 1)..end]))
}

/// What is inside the parentheses that `tokens` begin with, and what follows them.
pub(in crate::pg) fn enclosed<'a, 'b>(tokens: &'b [Token<'a>]) -> Option<(&'b [Token<'a>], &'b [Token<'a>])> {
    tokens.first().filter(|first| first.text == "(")?;
    let (close, _) = outermost(tokens).nth(1)?;
    Some((&tokens[1..close], &tokens[close + 1..]))
}

/// The text of `sql` from the first of its tokens to the last.
pub(in crate::pg) fn spanned<'a>(sql: &'a str, tokens: &[Token<'_>]) -> &'a str {
    tokens.first().zip(tokens.last()).map_or("", |(first, last)| &sql[first.start..last.end()])
}

/// The text of a string in any of PostgreSQL's forms.
pub(in crate::pg) fn string(token: &Token<'_>) -> Option<Result<String, Failure>> {
    let malformed =
        || Failure::new(sqlstate::SYNTAX_ERROR, "a string is unterminated, or its escapes are not UTF-8");
    let text = token.text;
    let found = match text.as_bytes() {
        [b'\'', ..] => text.matches('\'').count().is_multiple_of(2).then(|| token.unquoted()),
        [b'e' | b'E', b'\'', inner @ ..] => {
            inner.strip_suffix(b"'").and_then(|inner| String::from_utf8(unescape(inner, true)).ok())
        }
        _ => {
            let tag = dunlin_sql::lexer::dollar_tag(text)?;
            text[tag.len()..].strip_suffix(tag).map(str::to_owned)
        }
    };
    Some(found.filter(|text| !text.contains('\0')).ok_or_else(malformed))
}

/// Resolves backslashes, as in COPY's text format or, with `is_string`, as in `E'...'`.
pub(in crate::pg) fn unescape(mut text: &[u8], is_string: bool) -> Vec<u8> {
    let number = |digits: &[u8], radix: u32, most: usize| {
        let values = digits.iter().take(most).map_while(|&digit| char::from(digit).to_digit(radix));
        values.fold((0u32, 0), |(sum, count), value| (sum * radix + value, count + 1))
    };
    let mut out = Vec::with_capacity(text.len());
    loop {
        let (byte, length) = match *text {
            [] => return out,
            [b'\'', b'\'', ..] if is_string => (b'\'', 2),
            [b'\\', b'0'..=b'7', ..] => {
                let (value, digits) = number(&text[1..], 8, 3);
                (value as u8, 1 + digits)
            }
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (value, digits) = number(&text[2..], 16, 2);
                (value as u8, 2 + digits)
            }
            [b'\\', mark @ (b'u' | b'U'), ..] if is_string => {
                let (value, digits) = number(&text[2..], 16, if mark == b'u' { 4 } else { 8 });
                // A NUL is refused afterwards.
                out.extend(char::from_u32(value).unwrap_or('\0').to_string().bytes());
                text = &text[2 + digits..];
                continue;
            }
            [b'\\', letter, ..] => (
                b"bfnrtv"
                    .iter()
                    .position(|known| *known == letter)
                    .map_or(letter, |place| b"\x08\x0c\n\r\t\x0b"[place]),
                2,
            ),
            [byte, ..] => (byte, 1),
        };
        out.push(byte);
        text = &text[length..];
    }
}
