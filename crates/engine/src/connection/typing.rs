//! Inferring a statement's types from the connection's schema, and keeping them while that stands.

use dunlin_proto::v1::{Execute, Failure, SqlType};
use dunlin_sql::infer::{self, Schema, Types};
use dunlin_sql::quote_name;

use super::Connection;
use super::compiled::Compiled;
use crate::ffi::{Database, SqliteError, Statement};

pub(super) struct Typing {
    pub types: Types,
    /// What they were inferred from.
    given: Vec<i32>,
    schema: u64,
}

/// Tells the schemas apart that a connection has seen. SQLite's own count goes back at a rollback, and leaves out
/// temporary tables.
#[derive(Default)]
pub(super) struct SchemaSeen {
    number: u64,
    cookie: Option<[u8; 4]>,
    /// This connection may have changed it since its last rollback.
    is_touched: bool,
}

impl SchemaSeen {
    pub fn may_have_changed(&mut self) {
        self.number += 1;
        self.is_touched = true;
    }

    /// Every optimistic commit may roll back, so types are kept where they can be.
    pub fn rolled_back(&mut self) {
        self.number += u64::from(std::mem::take(&mut self.is_touched));
    }
}

impl Schema for Database {
    fn columns(&self, table: &str) -> Vec<(String, String)> {
        let sql = format!("SELECT * FROM {}", quote_name(table));
        let statement = Statement::prepare(self, &sql).ok().and_then(|(statement, _)| statement);
        statement
            .iter()
            .flat_map(Statement::columns)
            .map(|column| (column.name, column.declared_type))
            .collect()
    }

    fn view(&self, name: &str) -> Option<String> {
        let sql = "SELECT sql FROM main.sqlite_schema WHERE type = 'view' AND name = ?1 COLLATE NOCASE";
        self.connection().query_row(sql, [name], |row| row.get(0)).ok()
    }
}

impl Connection {
    /// SQLite notices another session's change to the schema only when it reads.
    pub(super) fn refresh_schema(&mut self) -> Result<(), Failure> {
        let cookie = self.file.lock().schema_cookie();
        if cookie.is_none() || cookie != self.schema_seen.cookie {
            let read = self.database.connection().execute_batch("SELECT 1 FROM main.sqlite_schema LIMIT 0");
            read.map_err(|error| self.failure(error.into()))?;
            self.schema_seen = SchemaSeen { number: self.schema_seen.number + 1, cookie, ..self.schema_seen };
        }
        Ok(())
    }

    pub(super) fn infer_types(&mut self, compiled: &mut Compiled, execute: &Execute) -> Result<(), Failure> {
        self.refresh_schema()?;
        let (given, schema) = (&execute.parameter_types, self.schema_seen.number);
        if compiled.typing.as_ref().is_none_or(|known| (&known.given, known.schema) != (given, schema)) {
            let types: Vec<SqlType> = execute.parameter_types().collect();
            let was_open = self.in_explicit_transaction();
            let types = infer::infer(&compiled.sql, &types, &self.database);
            // Inference ignores errors, and some of those make SQLite roll back.
            if was_open && !self.in_explicit_transaction() {
                let message = "the transaction was rolled back, because the schema could not be read".into();
                return Err(self.failure(SqliteError { code: rusqlite::ffi::SQLITE_NOMEM, message }));
            }
            compiled.typing = Some(Typing { types, given: given.clone(), schema });
        }
        Ok(())
    }
}
