//! One SQLite connection: runs single operations, and knows nothing of replay.

mod binding;
mod compiled;
mod cursors;
mod foreign_keys;
mod functions;
mod math;
mod postgres;
mod rows;
mod schema;
mod state;
mod statements;
mod temp;
mod typing;
mod whole_file;
mod writes;

use std::collections::HashMap;
use std::sync::Arc;

use dunlin_proto::sqlstate;
use dunlin_proto::transport::MAX_VALUE_BYTES;
use dunlin_proto::v1::{Failure, Outcome, op};
use dunlin_storage::{CellPages, LockWait};
use hashlink::LruCache;
use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::limits::Limit;

use self::compiled::Compiled;
pub(crate) use self::compiled::{Class, ends_transaction};
use self::state::Counters;
use crate::control::{Control, PROGRESS_INSTRUCTIONS};
use crate::failure;
use crate::ffi::{Database, SqliteError};
use crate::file::CellFile;
use crate::policy::{Policy, Purpose};

const CACHED_STATEMENTS: usize = 64;

/// SQLite's own cache is tiny, because the node's shared one is right behind it.
const SET_UP: &str = "PRAGMA synchronous = OFF; PRAGMA cache_size = 32";

/// A SQLite connection to one cell, with its compiled statements and open cursors.
pub(crate) struct Connection {
    /// This is there in a cell of the Postgres dialect, and then takes all the operations.
    postgres: Option<Box<postgres::Postgres>>,
    session_id: u64,
    cursors: HashMap<u32, Compiled>,
    cache: LruCache<Arc<str>, Compiled>,
    database: Database,
    pub file: Arc<Mutex<CellFile>>,
    pub control: Arc<Control>,
    policy: Arc<Mutex<Policy>>,
    counters: Arc<Mutex<Counters>>,
    /// The temporary database's data version when it was last looked at, and whether it had any object.
    temp_seen: (u32, bool),
    schema_seen: schema::SchemaSeen,
    key_changes: foreign_keys::KeyChanges,
    uploaded: Option<whole_file::Uploaded>,
    /// A statement that may write has run since the session last cleared this.
    pub has_written: bool,
    /// A hash of the rows that the last operation wrote, if it is one that a replay may have to check.
    pub written: Option<u64>,
}

/// Why an operation has no outcome.
pub(crate) enum Stop {
    /// Another session has the turn to write.
    NoTurn,
    /// This session has the turn, but another has committed since its snapshot.
    Stale,
    /// A move has interrupted the statement, to run it again on the destination.
    Preempted,
    /// Another session has the advisory lock that it wants.
    Locked(LockWait),
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Connection {
    pub fn open(file: CellFile) -> Result<Self, Failure> {
        let (control, file) = (file.control().clone(), Arc::new(Mutex::new(file)));
        control.set_file(&file);
        let connection = Self {
            postgres: None,
            session_id: 0,
            cursors: HashMap::new(),
            cache: LruCache::new(CACHED_STATEMENTS),
            database: Database::open(file.clone())?,
            file,
            control,
            policy: Arc::default(),
            counters: Arc::default(),
            temp_seen: (0, false),
            schema_seen: Default::default(),
            key_changes: Default::default(),
            uploaded: None,
            has_written: false,
            written: None,
        };
        connection.set_up().map_err(|error| connection.failure(error.into()))?;
        Ok(connection)
    }

    fn set_up(&self) -> rusqlite::Result<()> {
        let mut sqlite = self.database.connection();
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, true)?;
        // Otherwise a misspelt "column" is quietly taken for a string.
        sqlite.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        sqlite.set_limit(Limit::SQLITE_LIMIT_LENGTH, MAX_VALUE_BYTES as i32)?;
        // A writer waits for its turn outside SQLite, where it holds no thread.
        sqlite.busy_timeout(std::time::Duration::ZERO)?;
        sqlite.execute_batch(SET_UP)?;
        math::register_if_missing(&sqlite)?;
        functions::register(&sqlite, &self.counters)?;
        let (policy, control) = (self.policy.clone(), self.control.clone());
        sqlite.authorizer(Some(move |context: rusqlite::hooks::AuthContext<'_>| {
            policy.lock().authorize(context)
        }))?;
        let committing = control.clone();
        sqlite.commit_hook(Some(move || {
            committing.begin_commit();
            false
        }))?;
        sqlite.progress_handler(PROGRESS_INSTRUCTIONS, Some(move || control.progress()))
    }

    pub fn pages(&self) -> Arc<CellPages> {
        self.file.lock().pages().clone()
    }

    pub fn in_explicit_transaction(&self) -> bool {
        match &self.postgres {
            Some(postgres) => postgres.session.is_in_block(),
            None => !self.database.connection().is_autocommit(),
        }
    }

    pub fn has_cursors(&self) -> bool {
        !self.cursors.is_empty()
            || self.postgres.as_ref().is_some_and(|postgres| postgres.session.has_cursors())
    }

    pub fn cached_sql(&self) -> Vec<String> {
        self.cache.iter().map(|(sql, _)| sql.to_string()).collect()
    }

    /// Compiles a statement into the cache, if it compiles.
    pub fn warm(&mut self, sql: &str) {
        if let Ok(Some(compiled)) = self.refresh_schema().and_then(|()| self.compile(sql, Purpose::Describe))
        {
            self.shelve(compiled);
        }
    }

    pub fn run(&mut self, op: &op::Kind) -> Result<Outcome, Stop> {
        self.adopt_dialect(None)?;
        self.control.begin();
        self.control.set_running(!matches!(op, op::Kind::Rollback(_)));
        self.file.lock().take_stop(|_| true);
        self.written = None;
        self.limit_memory(!matches!(op, op::Kind::Rollback(_) | op::Kind::CloseCursor(_)));
        let outcome = self.run_postgres(op).unwrap_or_else(|| self.run_sqlite(op));
        self.policy.lock().purpose = Purpose::Internal;
        self.limit_memory(false);
        self.control.set_running(false);
        outcome
    }

    fn run_sqlite(&mut self, op: &op::Kind) -> Result<Outcome, Stop> {
        match op {
            op::Kind::LogIn(_) | op::Kind::TakeNotifications(_) => {
                Err(dunlin_proto::unknown::refusal("an operation for this dialect").into())
            }
            op::Kind::Describe(statement) => self.describe(statement),
            op::Kind::Download(offset) => {
                self.control.allow_restart();
                self.download(*offset).map_err(Stop::from)
            }
            op::Kind::Upload(part) => self.upload(part).map(|()| Outcome::default()).map_err(Stop::from),
            op::Kind::Install(install) => self.install(install).map(|()| Outcome::default()),
            op::Kind::Execute(execute) => self.execute_keeping_keys(execute),
            op::Kind::Fetch(fetch) => match self.cursors.remove(&fetch.cursor) {
                Some(compiled) => self.read_rows(compiled, fetch.cursor, fetch.max_rows, false),
                None => {
                    Err(Failure::new(sqlstate::INVALID_CURSOR_NAME, "the portal is no longer open").into())
                }
            },
            op::Kind::CloseCursor(cursor) => self.close_cursor(*cursor).map(|()| Outcome::default()),
            op::Kind::Rollback(_) => {
                self.uploaded = None;
                self.roll_back();
                Ok(Outcome::default())
            }
        }
    }

    fn limit_memory(&self, is_limited: bool) {
        self.database.heap().set_limited(is_limited);
    }

    pub fn roll_back(&mut self) {
        self.roll_back_postgres();
        self.limit_memory(false);
        self.close_cursors();
        if self.in_explicit_transaction() {
            self.schema_seen.rolled_back();
            // If this fails, SQLite has dropped the transaction all the same.
            let _ = self.database.connection().execute_batch("ROLLBACK");
        }
        self.file.lock().unpin();
        self.end_key_changes(false);
    }

    fn stop(&self, error: SqliteError) -> Stop {
        let busy_because = self.file.lock().take_stop(|stop| !matches!(stop, Stop::Failed(_)));
        match (error.code & 0xff, busy_because) {
            (rusqlite::ffi::SQLITE_BUSY, Some(stop)) => stop,
            _ if self.control.is_canceled() && !self.control.is_committing() => failure::canceled().into(),
            (rusqlite::ffi::SQLITE_INTERRUPT, _) if self.control.is_preempted() => Stop::Preempted,
            _ => self.failure(error).into(),
        }
    }

    /// The real cause, where SQLite saw only a result code.
    fn failure(&self, error: SqliteError) -> Failure {
        if let Some(Stop::Failed(failure)) = self.file.lock().take_stop(|_| true) {
            return failure;
        }
        match (error.code, self.database.heap().take_refusal()) {
            (rusqlite::ffi::SQLITE_INTERRUPT, _) => return self.control.failure(),
            (rusqlite::ffi::SQLITE_NOMEM, Some(refusal)) => return refusal,
            _ => {}
        }
        match self.policy.lock().denied.take() {
            Some(what) => {
                Failure::new(sqlstate::INSUFFICIENT_PRIVILEGE, format!("{what} is not allowed in a cell"))
            }
            None => error.into(),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.file.lock().set_discarding(true);
    }
}
