//! Carrying a session to another node, a round at a time, while it goes on working here.

use std::sync::Arc;
use std::time::Duration;

use dunlin_postgres::Saved;
use dunlin_proto::v1::{Basis, Failure, SessionImage, TransactionImage};
use dunlin_proto::{Version, threads};
use dunlin_storage::{CellPages, Snapshot};

use crate::file::CellFile;
use crate::session::Session;
use crate::stack;
use crate::temp_image::{TempFile, TempImage};

/// How much of a session the destination has. The source keeps one for each session of a move.
#[derive(Clone, Copy, Default)]
pub struct Exported {
    ops_done: Option<u64>,
    serial: u64,
    snapshot: Option<Version>,
    steps: usize,
    temp_version: Option<u32>,
    /// The transaction that the destination could not replay.
    mismatched_serial: Option<u64>,
}

pub struct Export {
    /// Its `session` is for the caller to fill in.
    pub image: SessionImage,
    /// The temporary database, if it has changed and is too large to be in `image`. See [`Session::stage_temp`].
    pub temp_file: Option<Arc<TempFile>>,
    /// Must be held until the round's pages have been picked.
    pub snapshot: Option<Snapshot>,
    /// About how long the destination will take to catch up.
    pub cost: Duration,
}

/// The move has to wait for the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Immovable {
    Transaction,
    TemporaryTables,
    Import,
}

impl Exported {
    /// The destination has dropped its copy, because the last export did not replay.
    pub fn mismatched(&mut self) {
        *self = Self { mismatched_serial: Some(self.serial), ..Self::default() };
    }
}

impl Session {
    /// What has changed since the last export, if anything.
    pub fn export(&mut self, sent: &mut Exported) -> Result<Option<Export>, Immovable> {
        if sent.ops_done == Some(self.ops_done) {
            return Ok(None);
        }
        if self.connection.is_uploading() {
            return Err(Immovable::Import);
        }
        if !self.may_have_written && self.basis.has_temp_objects {
            threads::watched(None, || self.look_at_temp());
        }
        if self.basis.has_temp_objects && !self.temp_image_is_current() {
            return Err(Immovable::TemporaryTables);
        }
        let serial = self.journal.serial;
        let steps = self.journal.steps().filter(|_| sent.mismatched_serial != Some(serial));
        let steps = if self.in_transaction() { Some(steps.ok_or(Immovable::Transaction)?) } else { None };
        let snapshot = self.connection.file.lock().snapshot().cloned();
        let version = snapshot.as_ref().map(Snapshot::version);
        // A replay of steps that took no snapshot here may have taken one there, to read the schema.
        let steps_before = if (sent.serial, sent.snapshot) == (serial, version) { sent.steps } else { 0 };
        let start = if self.journal.is_empty() { self.connection.save() } else { self.start.clone() };
        let start = start.filter(|_| steps.is_some() && steps_before == 0);
        let state = start.map(|start| start.to_bytes().ok_or(Immovable::Transaction)).transpose()?;
        let temp_version = self.temp_image.as_ref().map(|(version, _)| *version);
        let (temp_database, temp_file) = match &self.temp_image {
            _ if sent.temp_version == temp_version => (None, None),
            Some((_, TempImage::Small(image))) => (Some(image.clone()), None),
            Some((_, TempImage::Large(file))) => (None, Some(file.clone())),
            // The last temporary object has been dropped.
            None => (Some(Default::default()), None),
        };
        let image = SessionImage {
            session: 0,
            is_first: sent.ops_done.is_none(),
            ops_done: self.ops_done,
            basis: Some(self.basis.clone()),
            temp_database,
            transaction: steps.map(|steps| TransactionImage {
                serial,
                snapshot: snapshot.as_ref().map(Snapshot::to_ref),
                is_optimistic: self.connection.file.lock().is_optimistic(),
                steps_before: steps_before as u32,
                steps: steps[steps_before..].to_vec(),
                state: state.unwrap_or_default().into(),
            }),
            warm: if sent.ops_done.is_none() { self.connection.cached_sql() } else { Vec::new() },
        };
        *sent = Exported {
            ops_done: Some(self.ops_done),
            serial,
            snapshot: version,
            steps: steps.map_or(0, <[_]>::len),
            temp_version,
            mismatched_serial: None,
        };
        Ok(Some(Export { image, temp_file, snapshot, cost: self.journal.cost_after(steps_before) }))
    }

    /// An empty session on a cell that is arriving, to [`Self::import`] into.
    pub fn rehearse(pages: Arc<CellPages>, memory: &Arc<crate::Memory>) -> Result<Self, Failure> {
        Self::over(CellFile::rehearsing(pages, memory.clone()), &Basis::default())
    }

    /// Takes the temporary database that belongs to the next image.
    pub fn stage_temp(&mut self, file: Arc<TempFile>) {
        self.staged_temp = Some(TempImage::Large(file));
    }

    /// Catches up with the source. On `false` the replay differed, and this copy is of no further use.
    pub fn import(&mut self, image: SessionImage, snapshot: Option<Snapshot>) -> bool {
        threads::watched(None, || stack::with_room(|| self.catch_up(image, snapshot)))
    }

    fn catch_up(&mut self, image: SessionImage, snapshot: Option<Snapshot>) -> bool {
        self.ops_done = image.ops_done;
        let temp = self.staged_temp.take().or(image.temp_database.map(TempImage::Small));
        let transaction = image.transaction.unwrap_or_default();
        if transaction.steps_before == 0 {
            if self.restore(image.basis.unwrap_or_default()).is_err()
                || temp.is_some_and(|temp| self.connection.restore_temp(&temp).is_err())
            {
                return false;
            }
            if !transaction.state.is_empty() {
                let Ok(start) = Saved::from_bytes(&transaction.state) else { return false };
                self.connection.resume(self.start.insert(start).clone());
            }
            self.journal.restart();
            self.journal.serial = transaction.serial;
            image.warm.iter().for_each(|sql| self.connection.warm(sql));
            self.connection.distrust_schema();
        }
        let steps_here = self.journal.steps().map(<[_]>::len);
        if self.journal.serial != transaction.serial || steps_here != Some(transaction.steps_before as usize)
        {
            return false;
        }
        self.connection.file.lock().resume_transaction(snapshot, transaction.is_optimistic);
        self.replay(transaction.steps, true).is_ok()
    }

    /// Ends the rehearsal, once this node owns the cell and before any other session runs.
    pub fn take_over(&mut self) {
        self.connection.file.lock().end_rehearsal();
        self.connection.publish_notifications();
        self.connection.publish_locks(&mut self.basis);
    }
}
