//! One client's session: it takes the gateway's operations, and answers each with an outcome.

mod cache;
mod commands;
mod compile;
mod cursors;
mod explain;
mod literals;
mod notifications;
mod portal;
mod saved;
mod settings;
mod simple;
mod state;
mod statement;
mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;

use dunlin_pg_values::{Result, bail, error, sqlstate, unsupported};
use dunlin_proto::v1::{Outcome, Parameter, Parameters, op};

pub use self::cache::Text;
pub use self::compile::compile;
use self::notifications::Outbox;
use self::portal::Portal;
pub use self::saved::Saved;
pub use self::settings::{PARAMETERS, Settings, Values};
use self::state::Login;
pub use self::state::State;
pub use self::statement::Statement;
use crate::catalog::Catalog;
use crate::routine::Calls;
use crate::run::Meter;
use crate::table::Pending;
use crate::{Host, Lock};

#[derive(Default)]
pub struct Session {
    state: State,
    /// The catalog as the last statement saw it.
    catalog: Arc<Catalog>,
    has_read_catalog: bool,
    pending: Pending,
    meter: Meter,
    /// The results that are half read, by the numbers that the gateway has given them.
    portals: BTreeMap<u32, Portal>,
    /// The open transaction has taken the turn.
    has_written: bool,
    /// The last transaction was ended by an error of one of its own statements.
    has_aborted: bool,
    /// The settings as the gateway last heard of them.
    reported: Option<Arc<Settings>>,
    calls: Calls,
    /// The notifications of the last commit, until the engine takes them.
    committed: Outbox,
}

fn tagged(tag: &str) -> Outcome {
    Outcome { tag: tag.into(), ..Outcome::default() }
}

impl Session {
    /// If the host [is pausing](Host::is_pausing) afterwards, the operation has left no trace and its outcome means nothing.
    pub fn run(&mut self, host: &dyn Host, op: &op::Kind) -> Outcome {
        let before = self.state.clone();
        let result = match op {
            op::Kind::LogIn(parameters) => self.log_in(parameters),
            op::Kind::Describe(request) => self.describe(host, request),
            op::Kind::Execute(request) => self.execute(host, request),
            op::Kind::Fetch(fetch) => match self.portals.remove(&fetch.cursor) {
                Some(portal) => self.read_portal(host, fetch.cursor, portal, fetch.max_rows),
                None => Err(error!(INVALID_CURSOR_NAME, "the portal is no longer open")),
            },
            op::Kind::CloseCursor(cursor) => {
                self.portals.remove(cursor);
                Ok(Outcome::default())
            }
            op::Kind::Rollback(_) => {
                self.roll_back(host);
                Ok(Outcome::default())
            }
            _ => Err(unsupported("a SQLite file for a cell of the Postgres dialect")),
        };
        let mut outcome =
            result.and_then(|outcome| self.end_operation(host).map(|()| outcome)).unwrap_or_else(|error| {
                self.recover(host, before);
                Outcome { failure: Some(error.into()), ..Outcome::default() }
            });
        // Less is held now than was counted, so this cannot be refused.
        let _ = host.cover(self.meter.bytes() + self.state.transaction.scope.outbox.bytes());
        let notices = std::mem::take(&mut self.calls).into_notices();
        if !host.is_pausing() {
            outcome.notices = notices.into_iter().map(Into::into).collect();
            outcome.settings = self.changed_settings();
        }
        outcome
    }

    /// Whether `BEGIN` has opened a transaction that has not ended.
    pub fn is_in_block(&self) -> bool {
        self.state.transaction.is_block
    }

    pub fn has_cursors(&self) -> bool {
        !self.portals.is_empty() || !self.state.cursors.is_empty()
    }

    /// Whether it holds advisory locks that outlast a transaction.
    pub fn has_lasting_locks(&self) -> bool {
        !self.state.lasting.locks.is_empty()
    }

    /// All the advisory locks that it holds.
    pub fn locks(&self) -> impl Iterator<Item = Lock> {
        self.state.lasting.locks.iter().chain(self.state.transaction.scope.locks.iter()).copied()
    }

    /// Has the next outcome carry the settings, even if they have not changed.
    pub fn forget_reported(&mut self) {
        self.reported = None;
    }

    fn changed_settings(&mut self) -> Option<Parameters> {
        let is_known = self
            .reported
            .replace(self.state.settings.clone())
            .is_some_and(|known| Arc::ptr_eq(&known, &self.state.settings));
        let parameter = |name| self.state.setting(name).ok().map(|(name, value)| Parameter { name, value });
        (!is_known)
            .then(|| Parameters { all: settings::FOR_GATEWAY.split(' ').filter_map(parameter).collect() })
    }

    fn log_in(&mut self, parameters: &Parameters) -> Result<Outcome> {
        let mut login = Login::default();
        for Parameter { name, value } in &parameters.all {
            match &name[..] {
                "user" => login.user = value.clone(),
                "database" => login.database = value.clone(),
                "process" => login.process = value.parse().unwrap_or(0),
                "options" => {}
                "replication" => bail!(FEATURE_NOT_SUPPORTED, "replication connections are not supported"),
                _ => match self.state.set(name, Some(value.trim_matches('\'')), false) {
                    // Drivers send some settings that their users never chose, so those must not keep a client out.
                    Err(error)
                        if error.is(sqlstate::UNDEFINED_OBJECT) || name.eq_ignore_ascii_case("TimeZone") =>
                    {
                        self.calls.notify(error.with(b'S', "WARNING"))
                    }
                    result => result?,
                },
            }
        }
        login.settings = self.state.settings.clone();
        self.state.transaction.scope.settings = self.state.settings.clone();
        self.state.login = login.into();
        Ok(Outcome::default())
    }
}
