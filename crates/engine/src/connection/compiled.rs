//! A statement, with what is worked out about it once.

use std::sync::Arc;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use dunlin_proto::values::{self, Value};

use crate::ffi::Statement;

pub(super) struct Compiled {
    pub statement: Statement,
    pub sql: Arc<str>,
    pub class: Class,
    pub is_read_only: bool,
    /// For each of SQLite's parameters, which argument it takes. SQLite numbers `$2` by where it first
    /// appears, and not by its name.
    arguments: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    /// SELECT, or a WITH, which may write.
    Query,
    Change,
    Commit,
    Pragma,
    Other,
}

impl Class {
    pub fn of(sql: &str) -> Self {
        const KEYWORDS: &[(&str, Class)] = &[
            ("select", Class::Query),
            ("values", Class::Query),
            ("with", Class::Query),
            ("insert", Class::Change),
            ("update", Class::Change),
            ("delete", Class::Change),
            ("replace", Class::Change),
            ("commit", Class::Commit),
            ("end", Class::Commit),
            ("pragma", Class::Pragma),
            // EXPLAIN PRAGMA acts too.
            ("explain", Class::Pragma),
        ];
        let word = skip_blanks(sql).split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
        KEYWORDS
            .iter()
            .find(|(keyword, _)| word.eq_ignore_ascii_case(keyword))
            .map_or(Self::Other, |(_, class)| *class)
    }
}

/// Skips white space, comments and empty statements.
pub(super) fn skip_blanks(mut sql: &str) -> &str {
    loop {
        sql = sql.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ';' || c == '\u{feff}');
        let end = match sql.get(..2) {
            Some("--") => "\n",
            Some("/*") => "*/",
            _ => return sql,
        };
        sql = sql[2..].split_once(end).map_or("", |(_, rest)| rest);
    }
}

impl Compiled {
    pub fn new(statement: Statement, sql: &str) -> Result<Self, Failure> {
        let argument = |(place, name): (usize, String)| match name.get(1..).map(str::parse::<usize>) {
            None => Ok(place),
            Some(Ok(number @ 1..)) if name.starts_with(['$', '?']) => Ok(number - 1),
            _ if name.contains("::") => Err(Failure::new(
                sqlstate::SYNTAX_ERROR,
                format!("{name}: write a cast as CAST(value AS type)"),
            )),
            _ => Err(Failure::new(
                sqlstate::UNDEFINED_PARAMETER,
                format!("{name}: parameters are written $1, $2, ..."),
            )),
        };
        let arguments =
            statement.parameter_names().into_iter().enumerate().map(argument).collect::<Result<_, _>>()?;
        Ok(Self {
            is_read_only: statement.is_read_only(),
            statement,
            sql: sql.into(),
            class: Class::of(sql),
            arguments,
        })
    }

    pub fn changes_rows(&self) -> bool {
        matches!(self.class, Class::Query | Class::Change) && !self.is_read_only
    }

    pub fn bind(&mut self, packed: &[u8]) -> Result<(), Failure> {
        let values: Vec<Value> = values::unpack(packed)
            .collect::<Result<_, _>>()
            .map_err(|error| Failure::new(sqlstate::PROTOCOL_VIOLATION, error.to_string()))?;
        for (place, &argument) in self.arguments.iter().enumerate() {
            let missing = || {
                Failure::new(
                    sqlstate::UNDEFINED_PARAMETER,
                    format!("there is no parameter ${}", argument + 1),
                )
            };
            self.statement.bind(place, *values.get(argument).ok_or_else(missing)?)?;
        }
        Ok(())
    }
}
