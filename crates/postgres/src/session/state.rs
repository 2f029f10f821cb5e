//! All that a session knows outside the store. It is cheap to copy, and can be sent to another node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dunlin_pg_values::{Result, Type, bail};
use serde::{Deserialize, Serialize};

use super::cursors::Declared;
use super::notifications::{Channels, Outbox};
use super::settings::{self, Settings};
use crate::Lock;
use crate::catalog::{Constraint, Oid};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    pub login: Arc<Login>,
    /// The settings that are in force, with those of `SET LOCAL`.
    pub settings: Arc<Settings>,
    pub lasting: Arc<Lasting>,
    pub prepared: Arc<BTreeMap<String, Prepared>>,
    /// The cursors that `DECLARE` has opened.
    pub cursors: Arc<BTreeMap<String, Declared>>,
    pub transaction: Transaction,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Login {
    pub user: String,
    pub database: String,
    /// What `pg_backend_pid()` gives.
    pub process: i32,
    /// What `RESET` goes back to.
    pub settings: Arc<Settings>,
}

/// What no rollback undoes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Lasting {
    /// The last value that this session drew from each sequence, and the sequence that it drew from last.
    pub drawn: BTreeMap<Oid, i64>,
    pub last_sequence: Option<Oid>,
    /// The counts of temporary sequences, which use none of the cell's counters.
    pub temporary_counts: BTreeMap<Oid, i64>,
    /// A lock is here once for each time that the session has taken it.
    pub locks: Vec<Lock>,
    /// The application's own settings that have ever been set. One that has no value now is empty, and not unknown.
    pub own_settings: BTreeSet<String>,
    pub channels: Channels,
}

/// A statement that `PREPARE` has named.
#[derive(Clone, Serialize, Deserialize)]
pub struct Prepared {
    /// The whole `PREPARE` statement.
    pub sql: String,
    pub parameters: Vec<Type>,
}

/// A statement outside a transaction block has a transaction of its own.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Transaction {
    pub is_block: bool,
    /// Both are `timestamptz` values.
    pub started: i64,
    pub statement_started: i64,
    /// As `transaction_isolation` shows it.
    pub isolation: Isolation,
    pub has_queried: bool,
    /// The settings as they were when it began.
    pub before: Arc<Settings>,
    pub scope: Scope,
    pub savepoints: Arc<Vec<Savepoint>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Isolation {
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    pub const NAMES: [(Self, &str); 4] = [
        (Self::ReadUncommitted, "read uncommitted"),
        (Self::ReadCommitted, "read committed"),
        (Self::RepeatableRead, "repeatable read"),
        (Self::Serializable, "serializable"),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name)).map(|(level, _)| *level)
    }

    pub fn keeps_snapshot(self) -> bool {
        matches!(self, Self::RepeatableRead | Self::Serializable)
    }
}

/// What a rollback to a savepoint undoes, beside the settings that are in force.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Scope {
    /// The settings that will be in force after the commit.
    pub settings: Arc<Settings>,
    pub is_read_only: bool,
    pub locks: Arc<Vec<Lock>>,
    /// Whether `SET CONSTRAINTS` has deferred each constraint that it named, and under 0 all the others.
    pub deferrals: Arc<BTreeMap<Oid, bool>>,
    /// The channels to listen on after the commit, if the transaction has changed them.
    pub channels: Option<Channels>,
    pub outbox: Outbox,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Savepoint {
    pub name: String,
    pub settings: Arc<Settings>,
    pub scope: Scope,
    /// How many checks had been deferred.
    pub pending: usize,
    /// The memory that it and the savepoints before it keep.
    pub total_bytes: usize,
}

impl Savepoint {
    /// What has not changed since the savepoint before is shared with that one.
    pub fn count_bytes(&mut self, before: Option<&Self>) {
        fn own<T>(now: &Arc<T>, before: Option<&Arc<T>>, bytes: impl Fn(&T) -> usize) -> usize {
            if before.is_some_and(|before| Arc::ptr_eq(before, now)) { 0 } else { bytes(now) }
        }
        let (scope, earlier) = (&self.scope, before.map(|before| &before.scope));
        self.total_bytes = before.map_or(0, |before| before.total_bytes)
            + own(&self.settings, before.map(|before| &before.settings), Settings::bytes)
            + own(&scope.settings, earlier.map(|scope| &scope.settings), Settings::bytes)
            + own(&scope.locks, earlier.map(|scope| &scope.locks), |locks| size_of_val(&locks[..]))
            + own(&scope.deferrals, earlier.map(|scope| &scope.deferrals), |deferrals| 16 * deferrals.len())
            + scope.channels.as_ref().map_or(0, |channels| {
                own(channels, earlier.and_then(|scope| scope.channels.as_ref()), |channels| {
                    64 * channels.len()
                })
            });
    }
}

impl Transaction {
    pub fn check_writable(&self, verb: &str) -> Result<()> {
        if self.scope.is_read_only {
            bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {verb} in a read-only transaction");
        }
        Ok(())
    }

    pub fn defers(&self, constraint: &Constraint) -> bool {
        let deferrals = &self.scope.deferrals;
        constraint.is_deferrable
            && *deferrals.get(&constraint.named.oid).or(deferrals.get(&0)).unwrap_or(&constraint.is_deferred)
    }
}

impl State {
    /// A setting's name as PostgreSQL spells it, and its value.
    pub fn setting(&self, name: &str) -> Result<(String, String)> {
        let (name, transaction) = (settings::proper_name(name)?, &self.transaction);
        let value = match &name[..] {
            "transaction_isolation" => Isolation::NAMES[transaction.isolation as usize].1,
            "transaction_read_only" if transaction.scope.is_read_only => "on",
            "session_authorization" => &self.login.user,
            _ if self.lasting.own_settings.contains(&name) => self.settings.get(&name).unwrap_or_default(),
            _ => self.settings.get(&name)?,
        };
        Ok((name.clone(), value.into()))
    }

    /// Changes a setting. `None` is the value that it had at login.
    pub fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let (name, transaction) = (settings::proper_name(name)?, &mut self.transaction);
        let value = match value {
            Some(value) => settings::checked(&name, value, &self.login.user)?,
            None => self.login.settings.get(&name).unwrap_or_default().into(),
        };
        match &name[..] {
            "transaction_isolation" => {
                let level = Isolation::named(&value).unwrap_or_default();
                if level != transaction.isolation
                    && (transaction.has_queried || !transaction.savepoints.is_empty())
                {
                    bail!(
                        ACTIVE_SQL_TRANSACTION,
                        "SET TRANSACTION ISOLATION LEVEL must be called before any query"
                    );
                }
                transaction.isolation = level;
            }
            "transaction_read_only"
                if value == "off" && transaction.scope.is_read_only && transaction.has_queried =>
            {
                bail!(ACTIVE_SQL_TRANSACTION, "transaction read-write mode must be set before any query")
            }
            "transaction_read_only" => transaction.scope.is_read_only = value == "on",
            _ => {
                let changed =
                    [Some(&mut self.settings), (!is_local).then_some(&mut transaction.scope.settings)];
                changed
                    .into_iter()
                    .flatten()
                    .try_for_each(|settings| Arc::make_mut(settings).put(&name, &value))?;
                if name.contains('.') && !self.lasting.own_settings.contains(&name) {
                    self.note_own_setting(name)?;
                }
            }
        }
        Ok(())
    }

    fn note_own_setting(&mut self, name: String) -> Result<()> {
        const MAX_BYTES: usize = 64 << 10;
        let known = &mut Arc::make_mut(&mut self.lasting).own_settings;
        if known.iter().chain([&name]).map(|name| 32 + name.len()).sum::<usize>() > MAX_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "the names of a session's own settings may take at most {} KiB",
                MAX_BYTES >> 10
            );
        }
        known.insert(name);
        Ok(())
    }
}
