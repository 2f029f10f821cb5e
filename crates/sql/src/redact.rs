//! A statement as it may be logged.

use crate::lexer::{Token, tokens};

const MAX_TOKENS: usize = 200;
const MAX_TOKEN_BYTES: usize = 100;

/// With `?` for each literal, and no comments. Outside a query, SQLite takes quoted names for strings, so those go too.
pub fn redact(sql: &str) -> String {
    fn shown<'a>(token: Token<'a>) -> &'a str {
        let is_word = token.is_name() && !token.text.starts_with(['"', '`', '[']);
        let is_mark =
            token.text == "::" || (token.text.len() == 1 && !token.text.starts_with(char::is_alphanumeric));
        if (is_word || is_mark) && token.text.len() <= MAX_TOKEN_BYTES { token.text } else { "?" }
    }
    tokens(sql).take(MAX_TOKENS).map(shown).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_form_of_value_is_left() {
        let sql = r#"UPDATE t /* a */ SET b = 'it''s', c = -1.5e3 + 7, d = x'ab', e = E'\'', f = $q$g$q$::text, h = "i", j = $1 -- k"#;
        assert_eq!(
            super::redact(sql),
            "UPDATE t SET b = ? , c = - ? + ? , d = ? , e = ? , f = ? :: text , h = ? , j = ?"
        );
        assert_eq!(super::redact("SELECT 'left open"), "SELECT ?");
    }
}
