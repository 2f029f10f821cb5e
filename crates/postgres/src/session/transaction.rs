//! Transactions, their snapshots, and savepoints.
//!
//! Until it takes the turn, a `READ COMMITTED` transaction holds nothing in the store between its statements. Each has a new
//! snapshot, and its savepoints exist only here. Once it has the turn, nobody else can commit.

use std::sync::Arc;

use dunlin_pg_values::temporal::UNIX_EPOCH;
use dunlin_pg_values::{Result, bail, error};

use super::cursors::Declared;
use super::state::{Savepoint, Transaction};
use super::{Session, State};
use crate::Host;
use crate::catalog::{Catalog, Context, Object, OnCommit, RelationKind};
use crate::ddl::{self, Editor};
use crate::run::{Frame, Run};
use crate::table::Pending;

const MAX_SAVEPOINTS: usize = 10_000;
const MAX_SAVEPOINT_BYTES: usize = 4 << 20;

impl Session {
    pub(super) fn context<'a>(&'a self, host: &'a dyn Host) -> Context<'a> {
        Context::new(host, &self.catalog, &self.state)
    }

    pub(super) fn runner<'a>(&'a mut self, host: &'a dyn Host, frame: &'a mut Frame) -> Run<'a> {
        Run {
            host,
            catalog: &self.catalog,
            state: &mut self.state,
            pending: &mut self.pending,
            calls: &mut self.calls,
            frame,
        }
    }

    /// Changes a copy of the catalog, which is kept only if that succeeds. The session must have the turn.
    pub(super) fn edit<T>(
        &mut self,
        host: &dyn Host,
        change: impl FnOnce(&mut Editor<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut frame = Frame::new(&self.meter, 0, Vec::new());
        let result = ddl::edit(&mut self.runner(host, &mut frame), Default::default(), change)?;
        self.adopt_catalog();
        Ok(result)
    }

    /// Takes the catalog as the statement has left it.
    pub(super) fn adopt_catalog(&mut self) {
        if let Some(changed) = self.calls.catalog.take() {
            self.catalog = changed;
        }
    }

    /// Outside a block, each statement begins a transaction.
    pub(super) fn start_statement(&mut self, host: &dyn Host) -> Result<()> {
        let (now, settings) = (host.clock()? + UNIX_EPOCH, &self.state.settings);
        let transaction = &mut self.state.transaction;
        transaction.statement_started = now;
        if !transaction.is_block && !self.has_written {
            (transaction.started, transaction.isolation) = (now, settings.default_isolation());
            transaction.scope.is_read_only = settings.is_on("default_transaction_read_only");
        }
        Ok(())
    }

    fn keeps_snapshot(&self) -> bool {
        self.is_in_block() && self.state.transaction.isolation.keeps_snapshot()
    }

    /// Takes a snapshot, unless the transaction has one, and reads its catalog.
    pub(super) fn look(&mut self, host: &dyn Host) -> Result<()> {
        host.begin()?;
        self.state.transaction.has_queried = true;
        // Nobody else can change the catalog of a transaction that has the turn.
        if self.has_written { Ok(()) } else { self.read_catalog(host) }
    }

    fn read_catalog(&mut self, host: &dyn Host) -> Result<()> {
        self.catalog = Catalog::current(host, Some(&self.catalog).filter(|_| self.has_read_catalog))?;
        self.has_read_catalog = true;
        Ok(())
    }

    /// `had_queried` says whether an earlier statement has read the snapshot. The catalog may be another afterwards.
    pub(super) fn take_turn(&mut self, host: &dyn Host, had_queried: bool) -> Result<()> {
        self.keep_portals(host)?;
        self.calls.may_write = true;
        if !self.has_written {
            host.take_turn(!(self.keeps_snapshot() && had_queried))?;
            self.has_written = true;
            (0..self.state.transaction.savepoints.len()).try_for_each(|depth| host.savepoint(depth))?;
            self.read_catalog(host)?;
        }
        Ok(())
    }

    /// Whether a half-read portal holds a snapshot that the next statement must not use.
    pub fn has_stale_snapshot(&self) -> bool {
        !self.has_written && !self.keeps_snapshot() && self.has_live_portals()
    }

    /// Reads the half-read portals to their ends, so that their snapshot can go.
    pub fn release_snapshot(&mut self, host: &dyn Host) -> Result<()> {
        self.keep_portals(host).inspect_err(|_| self.portals.clear()).and(host.end(false))
    }

    /// Outside a block, a statement commits once its last row has been read.
    pub(super) fn end_operation(&mut self, host: &dyn Host) -> Result<()> {
        match self.is_in_block() {
            false if self.portals.is_empty() => self.commit(host),
            _ if self.has_written || self.keeps_snapshot() || self.has_live_portals() => Ok(()),
            _ => host.end(false),
        }
    }

    /// Puts things in order after an operation has failed, or has to be run again.
    pub(super) fn recover(&mut self, host: &dyn Host, before: State) {
        if host.is_pausing() {
            self.state = before;
        }
        self.pending.roll_back_to(self.pending.mark());
        if !self.is_in_block() {
            let has_aborted = self.has_aborted;
            self.roll_back(host);
            self.has_aborted = has_aborted;
            return;
        }
        // With no savepoint to go back to, others need not wait for the client's ROLLBACK. If the store has dropped what was
        // written, no savepoint is of any use.
        let is_beyond_rescue =
            self.state.transaction.savepoints.is_empty() || self.has_written && !host.has_turn();
        if is_beyond_rescue && !host.is_pausing() {
            self.roll_back(host);
            self.has_aborted = true;
            return;
        }
        let needs_snapshot =
            self.has_live_portals() || self.keeps_snapshot() && self.state.transaction.has_queried;
        if !self.has_written && !needs_snapshot {
            // Nothing has been written, so nothing can fail to be undone.
            let _ = host.end(false);
        }
    }

    pub(super) fn commit(&mut self, host: &dyn Host) -> Result<()> {
        // A commit that fails ends its transaction too.
        self.state.transaction.is_block = false;
        if self.has_written {
            if !host.has_turn() {
                bail!(SERIALIZATION_FAILURE, "the transaction has been rolled back after an earlier error");
            }
            if self.pending.mark() > 0 {
                let mut frame = Frame::new(&self.meter, 0, Vec::new());
                Pending::check_deferred(&mut self.runner(host, &mut frame), true)?;
            }
            let acts = |object: &Object| matches!(object, Object::Relation(table) if matches!(table.kind, RelationKind::Table(OnCommit::Empty | OnCommit::Drop)));
            if self.catalog.temporary_objects().any(acts) {
                self.edit(host, |editor| editor.at_commit())?;
            }
        }
        host.end(self.has_written)?;
        self.commit_notifications();
        self.keep_cursors(Declared::outlive_commit);
        self.end_transaction(self.state.transaction.scope.settings.clone());
        Ok(())
    }

    pub fn roll_back(&mut self, host: &dyn Host) {
        // If this fails, the store has dropped the transaction all the same.
        let _ = host.end(false);
        self.keep_cursors(|cursor| cursor.is_committed());
        self.end_transaction(self.state.transaction.before.clone());
    }

    /// Most statements end a transaction, so this replaces only what has changed.
    fn end_transaction(&mut self, settings: Arc<super::Settings>) {
        let transaction = &mut self.state.transaction;
        for place in [&mut self.state.settings, &mut transaction.before, &mut transaction.scope.settings] {
            if !Arc::ptr_eq(place, &settings) {
                *place = settings.clone();
            }
        }
        let Transaction { savepoints, scope, .. } = transaction;
        if !(savepoints.is_empty() && scope.locks.is_empty() && scope.deferrals.is_empty()) {
            (*savepoints, scope.locks, scope.deferrals) = Default::default();
        }
        (scope.channels, scope.outbox) = Default::default();
        (transaction.is_block, transaction.has_queried, transaction.scope.is_read_only) =
            (false, false, false);
        (self.has_written, self.has_aborted) = (false, false);
        self.portals.clear();
        self.pending.roll_back_to(0);
    }

    pub(super) fn savepoint(&mut self, host: &dyn Host, name: &str) -> Result<()> {
        let (transaction, settings) = (&mut self.state.transaction, self.state.settings.clone());
        if transaction.savepoints.len() >= MAX_SAVEPOINTS {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a transaction may have at most {MAX_SAVEPOINTS} savepoints");
        }
        let (scope, pending) = (transaction.scope.clone(), self.pending.mark());
        let mut savepoint = Savepoint { name: name.into(), settings, scope, pending, total_bytes: 0 };
        savepoint.count_bytes(transaction.savepoints.last());
        if savepoint.total_bytes > MAX_SAVEPOINT_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "the settings, locks and channels that a transaction's savepoints keep may take at most {} MiB",
                MAX_SAVEPOINT_BYTES >> 20
            );
        }
        if self.has_written {
            host.savepoint(transaction.savepoints.len())?;
        }
        Arc::make_mut(&mut transaction.savepoints).push(savepoint);
        Ok(())
    }

    fn depth_of(&self, name: &str) -> Result<usize> {
        let depth = self.state.transaction.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        depth.ok_or_else(|| error!(INVALID_SAVEPOINT, "savepoint \"{name}\" does not exist"))
    }

    pub(super) fn release(&mut self, host: &dyn Host, name: &str) -> Result<()> {
        let depth = self.depth_of(name)?;
        if self.has_written {
            host.release(depth)?;
        }
        Arc::make_mut(&mut self.state.transaction.savepoints).truncate(depth);
        Ok(())
    }

    pub(super) fn roll_back_to(&mut self, host: &dyn Host, name: &str) -> Result<()> {
        let depth = self.depth_of(name)?;
        self.keep_portals(host)?;
        if self.has_written {
            host.roll_back_to(depth)?;
            self.read_catalog(host)?;
        }
        let transaction = &mut self.state.transaction;
        let Savepoint { settings, scope, pending, .. } = transaction.savepoints[depth].clone();
        Arc::make_mut(&mut transaction.savepoints).truncate(depth + 1);
        (self.state.settings, transaction.scope) = (settings, scope);
        self.pending.roll_back_to(pending);
        Ok(())
    }
}
