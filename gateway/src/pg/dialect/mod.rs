//! The little of PostgreSQL's SQL that drivers and tools write by themselves, put into SQLite's.
//!
//! [`expressions`] has casts, strings and `FOR UPDATE`. [`tables`] has the column definitions that SQLite would
//! misread. [`psql`] answers the catalog queries behind `\d`.

mod expressions;
mod psql;
mod syntax;
mod tables;
#[cfg(test)]
mod tests;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
pub(super) use expressions::column_name;
use syntax::outermost;
pub(super) use syntax::{enclosed, items, spanned, string, unescape};

#[derive(Debug, Default)]
pub(super) struct Translation {
    pub sql: String,
    /// It had `FOR UPDATE`, or the like.
    pub takes_turn: bool,
}

/// `sql` is one statement.
pub(super) fn translate(sql: &str, database: &str) -> Result<Translation, Failure> {
    if let Some(sql) = psql::answer(sql, database)? {
        return Ok(Translation { sql, takes_turn: false });
    }
    expressions::translate(&tables::adapt(sql)?, database)
}

pub(super) fn unsupported(message: impl Into<String>) -> Failure {
    Failure::new(sqlstate::FEATURE_NOT_SUPPORTED, message)
}
