//! The two SQLite tables in which a Postgres cell keeps everything, and the few statements that reach them.
//!
//! The SQLite schema never changes, so a connection has nothing to load however many tables its tenant has, and a table
//! takes no page of its own.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dunlin_postgres::Space;
use dunlin_proto::values::Value;
use rusqlite::functions::FunctionFlags;

use crate::ffi::{Database, SqliteError, Statement, VisitRow};

/// In each, `@` stands for the name of a space's database.
pub(super) const CREATE: [&str; 2] = [
    "CREATE TABLE @.rows (id INTEGER PRIMARY KEY, data BLOB)",
    "CREATE TABLE @.keys (key BLOB PRIMARY KEY) WITHOUT ROWID",
];
pub(super) const DROP: [&str; 2] = ["DROP TABLE @.rows", "DROP TABLE @.keys"];
pub(super) const ANY_TABLE: &str = "SELECT 0, NULL FROM @.sqlite_schema LIMIT 1";
pub(super) const ROW: &str = "SELECT id, data FROM @.rows WHERE id = ?";
/// These two go forwards and backwards.
pub(super) const ROWS: [&str; 2] = [
    "SELECT id, data FROM @.rows WHERE id BETWEEN ? AND ? ORDER BY id",
    "SELECT id, data FROM @.rows WHERE id BETWEEN ? AND ? ORDER BY id DESC",
];
pub(super) const KEYS: [&str; 2] = [
    "SELECT 0, key FROM @.keys WHERE key >= ? AND key < ? ORDER BY key",
    "SELECT 0, key FROM @.keys WHERE key >= ? AND key < ? ORDER BY key DESC",
];
pub(super) const KEYED_ROWS: [&str; 2] = [
    "SELECT id, data, key FROM @.keys CROSS JOIN @.rows ON id = ?3 + row_number_in(key) WHERE key >= ?1 AND key < ?2 ORDER BY key",
    "SELECT id, data, key FROM @.keys CROSS JOIN @.rows ON id = ?3 + row_number_in(key) WHERE key >= ?1 AND key < ?2 ORDER BY key DESC",
];
pub(super) const UPDATE_ROW: &str = "UPDATE OR IGNORE @.rows SET data = ?2 WHERE id = ?1";
pub(super) const INSERT_ROW: &str = "INSERT OR IGNORE INTO @.rows VALUES (?, ?)";
pub(super) const DELETE_ROW: &str = "DELETE FROM @.rows WHERE id = ?";
pub(super) const INSERT_KEY: &str = "INSERT OR IGNORE INTO @.keys VALUES (?)";
pub(super) const DELETE_KEY: &str = "DELETE FROM @.keys WHERE key = ?";
pub(super) const DELETE_SOME_ROWS: &str =
    "DELETE FROM @.rows WHERE id IN (SELECT id FROM @.rows WHERE id BETWEEN ? AND ? LIMIT 500)";
pub(super) const DELETE_SOME_KEYS: &str =
    "DELETE FROM @.keys WHERE key IN (SELECT key FROM @.keys WHERE key >= ? AND key < ? LIMIT 500)";

/// Gives a connection the function that [`KEYED_ROWS`] calls.
pub(super) fn register_function(sqlite: &rusqlite::Connection) -> rusqlite::Result<()> {
    let flags =
        FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_DIRECTONLY;
    sqlite.create_scalar_function("row_number_in", 1, flags, |context| {
        Ok(context.get_raw(0).as_blob().ok().and_then(dunlin_postgres::row_number))
    })
}

#[derive(Default)]
pub(super) struct Tables {
    /// The compiled statements, by the address of their text and their space.
    statements: HashMap<(usize, usize), Statement, foldhash::fast::RandomState>,
    /// For each space, whether the open transaction sees its tables. The first write makes them.
    pub exist: [bool; 2],
    /// The main tables are in every snapshot from now on.
    pub are_committed: bool,
    /// Until this is set, the temporary database is not looked at, and so takes no memory.
    pub may_have_temporary: bool,
}

impl Tables {
    pub fn forget_statements(&mut self) {
        self.statements.clear();
    }

    /// Runs a statement, and gives `visit` each row for as long as it wants more. Returns whether it changed any.
    pub fn run(
        &mut self,
        database: &Database,
        space: Space,
        sql: &'static str,
        args: &[Value<'_>],
        visit: VisitRow<'_>,
    ) -> Result<bool, SqliteError> {
        let statement = match self.statements.entry((sql.as_ptr().addr(), space as usize)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => match Statement::prepare(
                database,
                &sql.replace('@', if space == Space::Main { "main" } else { "temp" }),
            )? {
                (Some(statement), _) => place.insert(statement),
                (None, _) => return Ok(false),
            },
        };
        statement.scan(args, visit)
    }
}
