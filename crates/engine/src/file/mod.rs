//! A cell as SQLite sees it: a file.
//!
//! The first lock takes a snapshot, written pages stay private, and commit publishes them. Errors are
//! SQLite result codes; their cause is kept for [`CellFile::take_stop`].

mod state;

use std::ffi::c_int;
use std::sync::Arc;

use dunlin_proto::v1::Failure;
use dunlin_proto::{Version, sqlstate};
use dunlin_storage::{CellPages, Error, PAGE_BYTES, Page, PageNumber, Snapshot, Turn};
use rusqlite::ffi::{SQLITE_BUSY, SQLITE_FULL, SQLITE_IOERR, SQLITE_IOERR_SHORT_READ};

use self::state::{Lock, Right};
use crate::connection::Stop;
use crate::control::Control;
use crate::draft::Draft;
use crate::failure::{scratch_failure, storage_failure};
use crate::memory::Memory;

pub(crate) const MAX_TRANSACTION_BYTES: u64 = 16 << 30;
/// Where SQLite counts changes of the schema, in the first page.
const SCHEMA_COOKIE: std::ops::Range<usize> = 40..44;

/// One session's view of its cell. SQLite drives it through the VFS, and the session says where transactions begin and end.
pub(crate) struct CellFile {
    pages: Arc<CellPages>,
    memory: Arc<Memory>,
    control: Arc<Control>,
    limit_bytes: Option<u64>,
    lock: Lock,
    right: Right,
    /// The snapshot of a transaction that came from another node, which every lock takes until it ends.
    pinned: Option<Snapshot>,
    /// A statement that is being thrown away must not commit as it ends.
    is_discarding: bool,
    /// The highest version read or written. It only rises.
    seen: Version,
    commits: u64,
    /// Why the last call from SQLite failed, since SQLite itself passes on only a result code.
    stop: Option<Stop>,
}

/// Splits a range of bytes at page boundaries: the page, the offset in it, and the part of the range.
pub(crate) fn pieces(
    offset: u64,
    length: usize,
) -> impl Iterator<Item = (PageNumber, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let within = (position % PAGE_BYTES as u64) as usize;
        let part = done..length.min(done + PAGE_BYTES - within);
        done = part.end;
        (!part.is_empty()).then_some(((position / PAGE_BYTES as u64) as PageNumber, within, part))
    })
}

impl CellFile {
    pub fn new(pages: Arc<CellPages>, memory: Arc<Memory>) -> Self {
        Self {
            pages,
            memory,
            control: Arc::default(),
            limit_bytes: None,
            lock: Lock::None,
            right: Right::WithoutTurn,
            pinned: None,
            is_discarding: false,
            seen: Version(0),
            commits: 0,
            stop: None,
        }
    }

    /// The file of a session on a cell that is arriving.
    pub fn rehearsing(pages: Arc<CellPages>, memory: Arc<Memory>) -> Self {
        Self { right: Right::Rehearsing { is_optimistic: false }, ..Self::new(pages, memory) }
    }

    pub fn pages(&self) -> &Arc<CellPages> {
        &self.pages
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    pub fn control(&self) -> &Arc<Control> {
        &self.control
    }

    /// The cell's storage limit in bytes, if it has one.
    pub fn limit(&self) -> Option<u64> {
        self.limit_bytes
    }

    pub fn set_limit(&mut self, bytes: Option<u64>) {
        self.limit_bytes = bytes;
    }

    pub fn set_discarding(&mut self, is_discarding: bool) {
        self.is_discarding = is_discarding;
    }

    pub fn seen(&self) -> Version {
        self.seen
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// Takes the reason for the last failed call, if `is_wanted` accepts it.
    pub fn take_stop(&mut self, is_wanted: impl FnOnce(&Stop) -> bool) -> Option<Stop> {
        self.stop.take_if(|stop| is_wanted(stop))
    }

    /// What the open transaction reads, if it has read.
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.lock.snapshot().or(self.pinned.as_ref())
    }

    /// The cookie of the schema that the next statement will see, if that can be told without a lock or a wait.
    pub fn schema_cookie(&self) -> Option<[u8; 4]> {
        let written = self.lock.draft().and_then(|draft| draft.get(0).transpose());
        let committed =
            || self.pages.read_cached(&self.snapshot().cloned().unwrap_or_else(|| self.pages.snapshot()), 0);
        written.map_or_else(committed, Result::ok)?[SCHEMA_COOKIE].try_into().ok()
    }

    pub fn has_turn(&self) -> bool {
        self.right.turn().is_some()
    }

    pub fn is_optimistic(&self) -> bool {
        self.right.is_optimistic()
    }

    pub fn is_writing(&self) -> bool {
        self.lock.draft().is_some()
    }

    /// Whether the operation that has just run, or its transaction, took the right to write.
    pub fn has_written(&self) -> bool {
        self.is_writing() || self.has_turn()
    }

    /// Lets other threads see which version the session keeps in memory.
    fn publish_snapshot(&self) {
        self.control.set_snapshot_version(self.snapshot().map(Snapshot::version));
    }

    /// Gives the session a turn that its caller has waited for.
    pub fn grant_turn(&mut self, turn: Turn) {
        self.right.set_turn(Some(turn));
    }

    /// Returns whether the session has the turn now.
    pub fn take_turn(&mut self) -> bool {
        if self.control.is_abandoned() {
            self.right.set_turn(None);
        } else if !self.has_turn() {
            self.right.set_turn(self.pages.try_turn());
        }
        self.has_turn()
    }

    /// Takes the turn ahead of a write, if that write will need it.
    pub fn claim_turn(&mut self) -> Result<(), Stop> {
        if self.right.writes_in_turn() && !self.take_turn() { Err(Stop::NoTurn) } else { Ok(()) }
    }

    /// Lets the next lock take the latest snapshot. A replay for a move has to stay on the one that it was given.
    pub fn release_pin(&mut self) {
        if !matches!(self.right, Right::Rehearsing { .. }) {
            self.unpin();
        }
    }

    pub fn begin_optimistic(&mut self) {
        self.right.set_optimistic(true);
    }

    /// Makes an optimistic transaction an ordinary one. `Stale` asks for it to be replayed on the latest version.
    pub fn validate(&mut self) -> Result<(), Stop> {
        if self.is_writing() && !self.take_turn() {
            return Err(Stop::NoTurn);
        }
        self.right.set_optimistic(false);
        if self.is_writing() && !self.is_on_latest() { Err(Stop::Stale) } else { Ok(()) }
    }

    fn is_on_latest(&self) -> bool {
        self.snapshot().map(Snapshot::version) == Some(self.pages.version())
    }

    /// Between operations, only an ordinary transaction that has written keeps the turn.
    pub fn end_operation(&mut self) {
        if !self.is_writing() || self.is_optimistic() {
            self.right.set_turn(None);
        }
    }

    pub fn end_transaction(&mut self) {
        self.right.set_optimistic(false);
        self.unpin();
    }

    pub fn unpin(&mut self) {
        self.pinned = None;
        self.publish_snapshot();
    }

    /// Has the replay of a transaction that came from another node read the snapshot that it had there.
    pub fn resume_transaction(&mut self, snapshot: Option<Snapshot>, is_optimistic: bool) {
        self.seen = self.seen.max(snapshot.as_ref().map(Snapshot::version).unwrap_or_default());
        self.pinned = snapshot;
        self.right.set_optimistic(is_optimistic);
        self.publish_snapshot();
    }

    /// A transaction that had the turn on the other node gets it here.
    pub fn end_rehearsal(&mut self) {
        if let Right::Rehearsing { is_optimistic } = self.right {
            let turn = (self.is_writing() && !is_optimistic).then(|| self.pages.inherit_turn()).flatten();
            self.right = Right::of(is_optimistic, turn);
        }
    }

    /// Gives up all that the transaction holds, whatever SQLite is doing.
    pub fn let_go(&mut self) {
        self.lock = Lock::None;
        self.right.set_turn(None);
        self.unpin();
    }

    pub fn lock(&mut self, to_write: bool) -> Result<(), c_int> {
        if self.control.is_abandoned() {
            return Err(SQLITE_IOERR);
        }
        if let Lock::None = self.lock {
            let snapshot = self.pinned.clone().unwrap_or_else(|| self.pages.snapshot());
            self.seen = self.seen.max(snapshot.version());
            self.lock = Lock::Reading(snapshot);
            self.publish_snapshot();
        }
        if !to_write || self.is_writing() {
            return Ok(());
        }
        if self.right.writes_in_turn() {
            if !self.take_turn() {
                return Err(self.fail(Stop::NoTurn, SQLITE_BUSY));
            }
            if !self.is_on_latest() {
                return Err(self.fail(Stop::Stale, SQLITE_BUSY));
            }
        }
        let snapshot = self.lock.take_snapshot().ok_or(SQLITE_IOERR)?;
        let draft = Draft::new(snapshot.size_pages(), self.memory.nothing());
        self.lock = Lock::Writing(snapshot, draft);
        Ok(())
    }

    /// Private pages go too: a rollback after a cache spill writes the old ones back without a commit.
    pub fn unlock(&mut self, keep_reading: bool) {
        self.lock = self.lock.take_snapshot().filter(|_| keep_reading).map_or(Lock::None, Lock::Reading);
        self.publish_snapshot();
    }

    fn size_pages(&self) -> u32 {
        match &self.lock {
            Lock::None => 0,
            Lock::Reading(snapshot) => snapshot.size_pages(),
            Lock::Writing(_, draft) => draft.size_pages,
        }
    }

    pub fn size_bytes(&self) -> u64 {
        u64::from(self.size_pages()) * PAGE_BYTES as u64
    }

    pub fn read(&mut self, offset: u64, out: &mut [u8]) -> Result<(), c_int> {
        for (number, within, part) in pieces(offset, out.len()) {
            if number >= self.size_pages() {
                out[part.start..].fill(0);
                return Err(SQLITE_IOERR_SHORT_READ);
            }
            out[part.clone()].copy_from_slice(&self.page(number)?[within..within + part.len()]);
        }
        Ok(())
    }

    fn page(&mut self, number: PageNumber) -> Result<Page, c_int> {
        if let Some(page) = self.lock.draft().and_then(|draft| draft.get(number).transpose()) {
            return page.map_err(|error| self.fail(scratch_failure(error), SQLITE_IOERR));
        }
        let snapshot = self.lock.snapshot().ok_or(SQLITE_IOERR)?;
        if let Some(page) = self.pages.read_cached(snapshot, number) {
            return Ok(page);
        }
        // A miss blocks this async worker, so its other tasks first go to another thread.
        let fetch = self.pages.read(snapshot, number);
        self.control
            .waiting(|| dunlin_proto::threads::block_on(fetch))
            .unwrap_or_else(|| Err(Error::Unavailable("a page is not at hand".into())))
            .map_err(|error| self.fail(storage_failure(&error), SQLITE_IOERR))
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), c_int> {
        self.check_room(offset + bytes.len() as u64)?;
        for (number, within, part) in pieces(offset, bytes.len()) {
            let page = match bytes[part.clone()].try_into() {
                Ok(whole) => Page::copy_of(whole),
                Err(_) => {
                    let mut page = self.page(number)?;
                    page.make_mut()[within..within + part.len()].copy_from_slice(&bytes[part]);
                    page
                }
            };
            let put = self.lock.draft_mut().ok_or(SQLITE_IOERR)?.put(number, page);
            put.map_err(|error| self.fail(scratch_failure(error), SQLITE_FULL))?;
        }
        Ok(())
    }

    fn check_room(&mut self, end: u64) -> Result<(), c_int> {
        let failure = if let Some(limit) =
            self.limit_bytes.filter(|&limit| end > limit && end > self.size_bytes())
        {
            let message =
                format!("the cell is at its storage limit of {limit} bytes; delete data or raise the limit");
            Failure::new(sqlstate::DISK_FULL, message)
        } else if self.lock.draft().is_some_and(|draft| draft.bytes() > MAX_TRANSACTION_BYTES) {
            let message =
                format!("a transaction may change at most {} GiB of pages", MAX_TRANSACTION_BYTES >> 30);
            Failure::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)
        } else {
            return Ok(());
        };
        Err(self.fail(failure, SQLITE_FULL))
    }

    pub fn truncate(&mut self, size_bytes: u64) -> Result<(), c_int> {
        let draft = self.lock.draft_mut().ok_or(SQLITE_IOERR)?;
        draft.truncate(size_bytes.div_ceil(PAGE_BYTES as u64) as u32);
        Ok(())
    }

    pub fn commit(&mut self) -> Result<(), c_int> {
        let Some(draft) = self.lock.take_draft().filter(|draft| !draft.is_empty()) else { return Ok(()) };
        let turn = self.right.turn().filter(|_| !self.is_discarding).ok_or(SQLITE_IOERR)?;
        let base = self.lock.take_snapshot().ok_or(SQLITE_IOERR)?;
        self.pinned = None;
        let committed = match draft.is_bulk(&self.pages) {
            true => self.control.waiting(|| commit_bulk(turn, draft, base)),
            false => commit_to_log(&self.pages, turn, draft, base).map_err(|error| storage_failure(&error)),
        };
        let snapshot = committed.map_err(|failure| self.fail(failure, SQLITE_IOERR))?;
        self.seen = snapshot.version();
        self.lock = Lock::Reading(snapshot);
        self.commits += 1;
        Ok(())
    }

    fn fail(&mut self, stop: impl Into<Stop>, code: c_int) -> c_int {
        self.stop = Some(stop.into());
        code
    }
}

fn commit_to_log(pages: &CellPages, turn: &Turn, draft: Draft, base: Snapshot) -> Result<Snapshot, Error> {
    let (writes, _claim) = draft.into_write_set(base)?;
    pages.check_room_to_commit(writes.pages.len())?;
    turn.commit(writes)
}

fn commit_bulk(turn: &Turn, draft: Draft, base: Snapshot) -> Result<Snapshot, Failure> {
    let writes = draft.into_spilled_write_set(base).map_err(|error| storage_failure(&error.into()))?;
    let committed = dunlin_proto::threads::block_on(turn.commit_bulk(writes));
    match committed.unwrap_or_else(|| Err(Error::Fenced("a large commit needs threads".into()))) {
        Err(error @ Error::Fenced(_)) => {
            Err(Failure::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, error.to_string()))
        }
        result => result.map_err(|error| storage_failure(&error)),
    }
}
