//! A client's connection to a cell, and the bookkeeping of its transactions.

use std::sync::Arc;

use dunlin_postgres::Saved;
use dunlin_proto::safeguard::Safeguard;
use dunlin_proto::v1::{Basis, Failure, Outcome, Step, op};
use dunlin_proto::{Version, sqlstate, threads};
use dunlin_storage::{CellPages, LockWait, Turn};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::ambient::{self, Ambient};
use crate::connection::{Class, Connection, Stop};
use crate::control::Control;
use crate::failure::{self, conflict};
use crate::file::CellFile;
use crate::journal::{self, Journal};
use crate::memory::{Claim, Memory, STEP_BYTES};
use crate::stack;
use crate::temp_image::TempImage;

/// One client's connection to a cell. It records its open transaction, so that the transaction can be replayed on a later
/// version or on another node.
pub struct Session {
    pub(crate) connection: Connection,
    pub(crate) journal: Journal,
    /// In a Postgres cell, the session as it was before the journal's first step.
    pub(crate) start: Option<Saved>,
    /// The advisory lock that the last operation has paused for.
    awaited_lock: Option<LockWait>,
    /// The memory that the journal and `temp_image` take.
    claim: Claim,
    /// The session's settings and counters as of the end of the last transaction.
    pub(crate) basis: Basis,
    basis_changed: bool,
    /// The temporary database as of then, if it has been looked at, and its data version.
    pub(crate) temp_image: Option<(u32, TempImage)>,
    /// A temporary database that has come from another node, for the next import.
    pub(crate) staged_temp: Option<TempImage>,
    /// The open transaction has run more than queries, so the temporary database may have changed.
    pub(crate) may_have_written: bool,
    pub(crate) ops_done: u64,
    pub(crate) is_optimistic_by_default: bool,
    /// The highest version seen by a transaction that has ended, until the caller takes it.
    must_be_durable: Option<Version>,
}

/// The operation did not run, and left no trace. It is to be run again.
#[derive(Debug, PartialEq, Eq)]
pub enum Pause {
    /// It is to be run with the turn to write.
    NeedsTurn,
    /// It is to be run wherever the cell is by then. See [`Control::preempt`].
    Preempted,
    /// It is to be run once an advisory lock is free. See [`Session::take_awaited_lock`].
    NeedsLock,
}

/// What a session has between operations, beyond its basis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holdings {
    Nothing,
    /// It has temporary tables or advisory locks, or listens for notifications.
    TemporaryTables,
    /// It has an open transaction, a half-read statement, or a part of an import.
    Transaction,
    /// It has an open transaction with the turn, so other writers have to wait for it.
    Turn,
}

fn failed(failure: Failure) -> Outcome {
    Outcome { failure: Some(failure), ..Outcome::default() }
}

impl Session {
    /// Like every method that runs SQL, must be called on a Tokio runtime.
    pub fn open(pages: Arc<CellPages>, memory: &Arc<Memory>, basis: &Basis) -> Result<Self, Failure> {
        Self::over(CellFile::new(pages, memory.clone()), basis)
    }

    pub(crate) fn over(file: CellFile, basis: &Basis) -> Result<Self, Failure> {
        if let Some(what) = basis.kept_only_on_node() {
            let message = format!(
                "the session's {what} are lost, because its node failed or had to end its transaction"
            );
            return Err(Failure::new(sqlstate::CONNECTION_FAILURE, message));
        }
        let claim = file.memory().nothing();
        // Opening a connection loads the schema, which may be large.
        let open = || Connection::open(file);
        let mut session = Self {
            connection: threads::watched(None, || stack::with_room(open))?,
            claim,
            journal: Journal::default(),
            start: None,
            awaited_lock: None,
            basis: Basis::default(),
            basis_changed: false,
            temp_image: None,
            staged_temp: None,
            may_have_written: false,
            ops_done: 0,
            is_optimistic_by_default: false,
            must_be_durable: None,
        };
        session.restore(basis.clone())?;
        Ok(session)
    }

    /// Gives a new session the id by which it is named to those who wait for its advisory locks.
    #[must_use]
    pub fn with_id(mut self, id: u64) -> Self {
        self.connection.set_session_id(id);
        self
    }

    pub fn control(&self) -> Arc<Control> {
        self.connection.control.clone()
    }

    pub fn pages(&self) -> Arc<CellPages> {
        self.connection.pages()
    }

    pub fn set_storage_limit(&mut self, bytes: Option<u64>) {
        self.connection.file.lock().set_limit(bytes);
    }

    pub fn ops_done(&self) -> u64 {
        self.ops_done
    }

    /// Whether BEGIN or SAVEPOINT has opened a transaction that has not ended.
    pub fn in_explicit_transaction(&self) -> bool {
        self.connection.in_explicit_transaction()
    }

    pub fn holdings(&self) -> Holdings {
        match () {
            () if self.connection.file.lock().has_turn() => Holdings::Turn,
            () if self.in_transaction() || self.connection.is_uploading() => Holdings::Transaction,
            () if self.basis.kept_only_on_node().is_some() => Holdings::TemporaryTables,
            () => Holdings::Nothing,
        }
    }

    /// A half-read statement is a transaction too.
    pub fn in_transaction(&self) -> bool {
        self.connection.in_explicit_transaction() || self.connection.has_cursors()
    }

    /// The version that has to be durable before the outcomes so far are sent. Those from inside an
    /// explicit transaction are provisional, and wait for nothing.
    pub fn take_must_be_durable(&mut self) -> Option<Version> {
        self.must_be_durable.take()
    }

    pub fn take_awaited_lock(&mut self) -> Option<LockWait> {
        self.awaited_lock.take()
    }

    /// Once after the session has begun to listen, gives what says whether notifications are waiting for it.
    pub fn take_bell(&mut self) -> Option<watch::Receiver<bool>> {
        self.connection.take_bell()
    }

    pub fn has_notifications(&self) -> bool {
        self.connection.has_notifications()
    }

    pub fn basis(&self) -> Basis {
        self.basis.clone()
    }

    pub fn take_changed_basis(&mut self) -> Option<Basis> {
        std::mem::take(&mut self.basis_changed).then(|| self.basis.clone())
    }

    /// Counts an operation that failed before it came to run.
    pub fn refuse(&mut self, failure: Failure) -> Outcome {
        self.ops_done += 1;
        failed(failure)
    }

    pub fn run(&mut self, op: &op::Kind, turn: Option<Turn>) -> Result<Outcome, Pause> {
        match op {
            op::Kind::TakeNotifications(_) => Ok(self.take_notifications()),
            _ => stack::with_room(|| self.run_to_outcome(op, turn)),
        }
    }

    /// The outcome is held until the commits that sent them are durable. None of those is later than the latest.
    fn take_notifications(&mut self) -> Outcome {
        let outcome = self.connection.take_notifications().unwrap_or_else(failed);
        (self.ops_done, self.must_be_durable) = (self.ops_done + 1, Some(self.pages().version()));
        outcome
    }

    fn run_to_outcome(&mut self, op: &op::Kind, turn: Option<Turn>) -> Result<Outcome, Pause> {
        if let Some(turn) = turn {
            self.connection.file.lock().grant_turn(turn);
        }
        let does_nothing = matches!(op, op::Kind::Rollback(_)) && !self.in_transaction();
        let begin = self.optimistic_begin(op);
        let op = begin.as_ref().unwrap_or(op);
        let result = loop {
            if let Some(released) = self.connection.release_stale_snapshot(op) {
                self.end_transaction();
                if let Err(failure) = released {
                    break Ok(failed(failure));
                }
            }
            match self.validate_before(op).and_then(|()| self.run_and_record(op)) {
                Ok(outcome) => break Ok(outcome),
                Err(Stop::NoTurn) => break Err(Pause::NeedsTurn),
                Err(Stop::Preempted) => break Err(Pause::Preempted),
                Err(Stop::Locked(wait)) => {
                    self.awaited_lock = Some(wait);
                    break Err(Pause::NeedsLock);
                }
                // Another session committed after this one's snapshot. This one now has the turn, so the next snapshot stays
                // the latest.
                Err(Stop::Stale) => {
                    if let Err(failure) = self.move_to_latest() {
                        break Ok(failed(failure));
                    }
                }
                Err(Stop::Failed(failure)) => break Ok(failed(failure)),
            }
        };
        self.ops_done += u64::from(result.is_ok());
        // A writer still has the turn, so notifications are queued in the order of their commits.
        self.connection.publish_notifications();
        let in_explicit_transaction = self.in_explicit_transaction();
        let mut file = self.connection.file.lock();
        if begin.is_some() && result.as_ref().is_ok_and(|outcome| outcome.failure.is_none()) {
            file.begin_optimistic();
        }
        file.end_operation();
        if !in_explicit_transaction && result.is_ok() && !does_nothing {
            self.must_be_durable = Some(file.seen());
        }
        let (is_optimistic, has_turn) = (file.is_optimistic(), file.has_turn());
        drop(file);
        if !self.in_transaction() || self.connection.is_between_snapshots() {
            self.end_transaction();
        }
        self.basis_changed |= self.connection.publish_locks(&mut self.basis);
        // A writer in a Postgres cell needs its journal only to move, so that must not take the memory of its next statement.
        if self.connection.is_postgres() && has_turn && self.journal.bytes() > self.claim.memory.limit() / 4 {
            self.journal.spoil();
        }
        let kept_bytes =
            self.journal.bytes() + self.temp_image.as_ref().map_or(0, |(_, image)| image.bytes_in_memory());
        // Without these the transaction cannot be replayed, which a move waits out.
        if self.claim.cover(kept_bytes.saturating_sub(STEP_BYTES)).is_err() {
            self.temp_image = None;
            if is_optimistic {
                // Its commit needs the record, which is short.
                self.claim.overdraw(self.journal.bytes());
            } else if self.in_transaction() {
                self.journal.spoil();
            }
        }
        result
    }

    fn run_and_record(&mut self, op: &op::Kind) -> Result<Outcome, Stop> {
        let is_query = match op {
            op::Kind::Describe(_) | op::Kind::Upload(_) | op::Kind::Install(_) => {
                return self.connection.run(op);
            }
            op::Kind::Download(_) => true,
            // The first step of a Postgres session takes its snapshot, so a replay cannot skip it.
            op::Kind::Execute(_) if self.connection.is_postgres() => !self.journal.is_empty(),
            op::Kind::Execute(execute) => Class::of(&execute.sql) == Class::Query,
            _ => false,
        };
        if self.journal.is_empty() {
            self.start = self.connection.save();
        }
        let had_cursors = self.connection.has_cursors();
        let counters = self.connection.last_insert_rowid_and_total_changes();
        let started = Instant::now();
        let (outcome, ambient) = self.run_op(op, Ambient::default());
        let outcome = outcome?;
        if !self.in_transaction() || self.connection.is_between_snapshots() {
            return Ok(outcome);
        }
        let unchanged = counters == self.connection.last_insert_rowid_and_total_changes();
        let only_read = is_query
            && unchanged
            && !outcome.more
            && !had_cursors
            && self.connection.control.is_restartable();
        if outcome.failure.as_ref().is_none_or(failure::is_repeatable) {
            let is_skippable = only_read && !self.reads_own_writes();
            let step = journal::step(op.clone(), ambient, journal::digest(&outcome), is_skippable);
            self.journal.push(Step { written: self.connection.written, ..step }, started.elapsed());
        } else if !only_read {
            self.journal.spoil();
        }
        Ok(outcome)
    }

    /// Whether a query may now see what its transaction wrote. Such a query is repeated even on the same snapshot,
    /// because the other node of a move may be of the first release, which does not compare written rows.
    fn reads_own_writes(&self) -> bool {
        self.connection.has_written && Safeguard::SameWrites.is_on()
    }

    /// Runs an operation for the first time or again. A failure is an outcome like any other.
    fn run_op(&mut self, op: &op::Kind, ambient: Ambient) -> (Result<Outcome, Stop>, Ambient) {
        let was_explicit = self.in_explicit_transaction();
        if was_explicit && !self.may_have_written {
            self.look_at_temp();
        }
        let (commits, is_postgres) = (self.connection.file.lock().commits(), self.connection.is_postgres());
        let (result, ambient) = ambient::scope(ambient, || self.connection.run(op));
        self.may_have_written |=
            was_explicit || self.connection.has_cursors() && !self.connection.control.is_restartable();
        // A cursor left open would keep its snapshot past the end of its transaction.
        let has_ended = was_explicit && !self.in_explicit_transaction();
        if !is_postgres && (has_ended || commits != self.connection.file.lock().commits()) {
            self.connection.close_cursors();
        }
        match result {
            Err(Stop::Failed(failure)) => (Ok(failed(failure)), ambient),
            result => (result, ambient),
        }
    }

    /// Moves a transaction that has read an old snapshot on to the latest, if it reads the same there.
    /// If not, rolls it back.
    fn move_to_latest(&mut self) -> Result<(), Failure> {
        if self.connection.file.lock().snapshot().is_none() {
            return Ok(());
        }
        let (steps, start, reached) = (self.journal.take_steps(), self.start.clone(), self.connection.save());
        let result = self.restore(self.basis.clone()).and_then(|()| {
            start.into_iter().for_each(|start| self.connection.resume(start));
            self.replay(steps.ok_or_else(conflict)?, false)?;
            // Other rows could have made it take other locks, with no sign of that in what the client was told.
            let is_same = reached
                .as_ref()
                .zip(self.connection.save())
                .is_none_or(|(before, now)| before.has_effects_of(&now));
            is_same.then_some(()).ok_or_else(conflict)
        });
        if result.is_err() {
            self.connection.roll_back();
            // A rollback keeps some of what the session has done, which the replay may not have come to.
            if let Some(reached) = reached {
                self.connection.resume(reached);
                self.connection.roll_back();
            }
        }
        result
    }

    /// Repeats steps, and fails unless each gives what it gave before.
    pub(crate) fn replay(&mut self, steps: Vec<Step>, same_snapshot: bool) -> Result<(), Failure> {
        let control = self.control();
        control.set_replaying(true);
        let result = steps.into_iter().try_for_each(|mut step| {
            // The first release marks every query as one that can be skipped.
            step.only_read &= !self.reads_own_writes();
            let started = Instant::now();
            control.restart_clock();
            let result =
                if same_snapshot && step.only_read { Ok(()) } else { self.repeat(&mut step, same_snapshot) };
            self.journal.push(step, started.elapsed());
            result
        });
        control.restart_clock();
        control.set_replaying(false);
        self.connection.forget_reported();
        result
    }

    fn repeat(&mut self, step: &mut Step, same_snapshot: bool) -> Result<(), Failure> {
        let op = step.op.as_ref().and_then(|op| op.kind.as_ref()).ok_or_else(conflict)?;
        let result = self.run_op(op, journal::ambient_of(step)).0;
        // On a later snapshot it is right to write other rows, so long as the client has been told nothing else.
        let before = std::mem::replace(&mut step.written, self.connection.written);
        let must_match = before.zip(step.written).filter(|_| same_snapshot && Safeguard::SameWrites.is_on());
        let wrote_the_same = must_match.is_none_or(|(before, now)| before == now);
        match result {
            Ok(outcome) if journal::digest(&outcome) == step.digest && wrote_the_same => Ok(()),
            Ok(Outcome { failure: Some(failure), .. }) if !failure::is_repeatable(&failure) => Err(failure),
            _ => Err(conflict()),
        }
    }

    /// Rolls back, and starts again from `basis`.
    pub(crate) fn restore(&mut self, basis: Basis) -> Result<(), Failure> {
        self.connection.roll_back();
        (self.may_have_written, self.connection.has_written) = (false, false);
        let mut current = self.basis.clone();
        self.connection.read_basis(&mut current);
        self.connection.restore_basis(&basis, &current)?;
        self.basis = basis;
        Ok(())
    }

    /// Forgets the steps so far. In a Postgres cell this also happens each time that a transaction gives up its snapshot.
    fn end_transaction(&mut self) {
        self.journal.restart();
        self.start = None;
        (self.may_have_written, self.connection.has_written) = (false, false);
        self.connection.file.lock().end_transaction();
        self.basis_changed |= self.connection.read_basis(&mut self.basis);
        self.temp_image.take_if(|_| !self.basis.has_temp_objects);
    }

    /// Brings `temp_image` up to date. Right only while no open transaction has changed that database.
    pub(crate) fn look_at_temp(&mut self) {
        if self.basis.has_temp_objects && !self.temp_image_is_current() {
            self.temp_image =
                self.connection.temp_image().map(|image| (self.connection.temp_version(), image));
        }
    }

    pub(crate) fn temp_image_is_current(&self) -> bool {
        self.temp_image.as_ref().is_some_and(|(version, _)| *version == self.connection.temp_version())
    }
}
