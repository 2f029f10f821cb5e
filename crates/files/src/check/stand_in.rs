//! Taking a `CREATE TABLE` apart, so that each of its columns and constraints can be tried alone.

use dunlin_sql::lexer::Token;

use super::names::words;

/// A table has at most 1,600 columns, so a longer statement is not worth taking apart.
const MAX_TOKENS: usize = 100_000;
const CONSTRAINT_WORDS: &[&str] = &["constraint", "check", "unique", "primary", "foreign", "exclude", "like"];
/// What can follow a column's type.
const OPTION_WORDS: &[&str] = &[
    "collate",
    "constraint",
    "check",
    "default",
    "generated",
    "not",
    "null",
    "primary",
    "references",
    "unique",
];

pub(super) struct Table<'a> {
    /// The statement up to its parenthesis.
    pub head: &'a str,
    pub name: &'a str,
    /// The columns, and then the constraints.
    pub items: Vec<Item<'a>>,
    /// Whether anything follows the list of columns.
    pub has_clause: bool,
}

pub(super) struct Item<'a> {
    pub sql: &'a str,
    /// How many lines below the statement's first it begins.
    pub lines_down: usize,
    /// For a column, its name, and its name with only its type.
    pub column: Option<(&'a str, &'a str)>,
}

fn spanned<'a>(sql: &'a str, tokens: &[Token<'_>]) -> Option<&'a str> {
    Some(&sql[tokens.first()?.start..tokens.last()?.end()])
}

impl<'a> Table<'a> {
    /// `None` if the statement does not create a table from a list of columns.
    pub fn of(sql: &'a str) -> Option<Self> {
        let tokens: Vec<Token> = words(sql).take(MAX_TOKENS).collect();
        let (head, rest) = tokens.split_at(tokens.iter().position(|token| token.text == "(")?);
        let name = &head[head.iter().position(|word| word.is("table"))? + 1..];
        let name = &name[name.iter().position(|word| !word.is_any(&["if", "not", "exists"]))?..];
        if !head[0].is("create") || !matches!(name, [_] | [_, Token { text: ".", .. }, _]) {
            return None;
        }
        let (mut items, mut start, mut depth, mut line) = (Vec::new(), 1, 0, (0, 0));
        for (place, token) in rest.iter().enumerate() {
            depth += i32::from(matches!(token.text, "(" | "[")) - i32::from(matches!(token.text, ")" | "]"));
            if (depth == 0 || depth == 1 && token.text == ",")
                && let item @ [first, ..] = &rest[start..place]
            {
                line = (first.start, line.1 + sql[line.0..first.start].matches('\n').count());
                let typed = 1 + item[1..].iter().take_while(|word| !word.is_any(OPTION_WORDS)).count();
                let column = Some(first.text)
                    .zip(spanned(sql, &item[..typed]))
                    .filter(|_| !first.is_any(CONSTRAINT_WORDS));
                items.push(Item { sql: spanned(sql, item)?, lines_down: line.1, column });
                start = place + 1;
            }
            if depth == 0 {
                items.sort_by_key(|item| item.column.is_none());
                let has_clause = place + 1 < rest.len();
                return Some(Self {
                    head: spanned(sql, head)?,
                    name: spanned(sql, name)?,
                    items,
                    has_clause,
                });
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_table_comes_apart_at_its_outer_commas() {
        let sql = "CREATE TABLE s.t (\nCHECK (a > 0),\na numeric(8, 2) DEFAULT 1,\n\"b,\" int[] DEFAULT ARRAY[1, 2]) INHERITS (u)";
        let table = Table::of(sql).unwrap();
        let items: Vec<_> = table.items.iter().map(|item| (item.lines_down, item.column)).collect();
        assert_eq!(
            items,
            [(2, Some(("a", "a numeric(8, 2)"))), (3, Some(("\"b,\"", "\"b,\" int[]"))), (1, None)]
        );
        assert_eq!((table.head, table.name, table.has_clause), ("CREATE TABLE s.t", "s.t", true));
    }

    proptest! {
        #[test]
        fn every_item_of_any_text_is_a_part_of_it(rest in "(check|[a,.()\\[\\]'\" \né]){0,20}") {
            let sql = format!("create table t ({rest}");
            prop_assert!(Table::of(&sql).iter().flat_map(|table| &table.items).all(|item| rest.contains(item.sql)));
        }
    }
}
