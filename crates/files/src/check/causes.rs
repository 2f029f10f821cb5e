//! Telling an error that only follows from an earlier refusal from one that would be there anyway.

use std::collections::BTreeMap;

use tokio_postgres::error::DbError;

use super::names::{Name, words};
use crate::script::Statement;

/// Beyond this, more consequences are listed as refusals.
const MAX_LOSSES: usize = 20_000;
/// A relation, an object, a function, a column or a schema does not exist.
const MISSING: [&str; 5] = ["42P01", "42704", "42883", "42703", "3F000"];
/// A relation, an object, a function, a schema, a primary key, an identity or a row is there already.
const DUPLICATE: [&str; 7] = ["42P07", "42710", "42723", "42P06", "42P16", "55000", "23505"];
/// A foreign key finds no row, or no key to refer to.
const UNMATCHED: [&str; 2] = ["23503", "42830"];

/// How the cell differs, because of a refusal, from what the rest of the script expects.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    /// The object is missing.
    Object,
    /// The table lacks a key, or some of its rows.
    Part,
    /// The column is text in place of its own type.
    Type,
    /// The table lacks what follows its columns, such as `INHERITS` or `PARTITION BY`.
    Clause,
    /// Another object has the name.
    Name,
}

/// Each loss, with the place of the refusal that it goes back to.
#[derive(Default)]
pub(super) struct Causes(BTreeMap<(Loss, Name), usize>);

impl Causes {
    pub fn add(&mut self, loss: Loss, name: Option<Name>, cause: usize) {
        if let Some(name) = name.filter(|_| self.0.len() < MAX_LOSSES) {
            self.0.entry((loss, name)).or_insert(cause);
        }
    }

    /// Notes what is lost with a statement that has failed.
    pub fn add_statement(&mut self, statement: &Statement, error: &DbError, cause: usize) {
        let (sql, code) = (&statement.sql, error.code().code());
        let subject = Name::subject_of(sql);
        if statement.begins(&["create"]) {
            self.add(if DUPLICATE.contains(&code) { Loss::Name } else { Loss::Object }, subject, cause);
        } else if statement.begins(&["insert"]) || statement.begins(&["copy"]) {
            self.add(if code == MISSING[0] { Loss::Object } else { Loss::Part }, subject, cause);
        } else if statement.begins(&["alter"]) && words(sql).any(|word| word.is("add")) {
            if words(sql).any(|word| word.is_any(&["primary", "unique"])) {
                self.add(Loss::Part, subject, cause);
            }
            // An identity names its sequence after the word NAME.
            let mut added = words(sql).skip_while(|word| !word.is("add"));
            added.find(|word| word.is_any(&["column", "constraint", "name"]));
            self.add(Loss::Object, Name::read(added), cause);
        }
    }

    /// The refusal that an error of this statement follows from.
    pub fn find(&self, sql: &str, error: &DbError) -> Option<usize> {
        let (code, message) = (error.code().code(), error.message());
        let amends = words(sql).next().is_some_and(|verb| verb.is_any(&["alter", "comment"]));
        let amended = Name::subject_of(sql).filter(|_| amends);
        let attaches = amends && words(sql).any(|word| word.is("attach"));
        let follows = |(loss, name): &(Loss, Name)| match loss {
            Loss::Object => {
                MISSING.contains(&code) && name.is_in_message(message)
                    || amended.as_ref().is_some_and(|amended| amended.may_be(name))
            }
            Loss::Part => UNMATCHED.contains(&code) && name.is_in_message(error.detail().unwrap_or(message)),
            Loss::Type => code.starts_with("42") && message.contains("text") && name.is_in_statement(sql),
            Loss::Clause => attaches || code == MISSING[3] && name.is_in_statement(sql),
            Loss::Name => DUPLICATE.contains(&code) && name.is_in_statement(sql),
        };
        self.0.iter().filter(|(lost, _)| follows(lost)).map(|(_, cause)| *cause).max()
    }
}
