//! What a session needs from the engine that it runs in.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use dunlin_pg_values::Result;
use serde::{Deserialize, Serialize};

/// Each space has a set of rows and a set of keys of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Main,
    /// Only this session sees it.
    Temporary,
}

/// An advisory lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lock {
    pub key: i64,
    /// It was named by two integers. Such locks are apart from those that are named by one.
    pub is_pair: bool,
    pub is_shared: bool,
}

/// How far a counter is moved. No rollback undoes that.
#[derive(Clone, Copy)]
pub enum Step {
    Stay,
    Next,
    /// No count up to and with this one is drawn any more.
    SkipTo(i64),
}

/// Takes a key, and the id and the bytes of its row.
pub type VisitKeyed<'a> = &'a mut dyn FnMut(&[u8], i64, &[u8]) -> bool;

/// The store, the clock and the limits of one session.
///
/// The store can be read between [`Self::begin`] and [`Self::end`], and written once [`Self::take_turn`] has succeeded. A
/// `visit` callback returns whether it wants more, and must not call the host.
pub trait Host {
    /// Has the next read take a snapshot, unless the session has one.
    fn begin(&self) -> Result<()>;
    /// Takes the right to write. If another session has committed since the snapshot, this takes a new one with
    /// `may_renew`, and otherwise pauses.
    fn take_turn(&self, may_renew: bool) -> Result<()>;
    fn has_turn(&self) -> bool;
    /// Gives up the snapshot, and commits or forgets what has been written.
    fn end(&self, commit: bool) -> Result<()>;
    /// Savepoints are numbered by their depth, and need the turn.
    fn savepoint(&self, depth: usize) -> Result<()>;
    fn release(&self, depth: usize) -> Result<()>;
    fn roll_back_to(&self, depth: usize) -> Result<()>;
    /// Whether the last error only means that the operation has to wait, and will then be run again.
    fn is_pausing(&self) -> bool;

    fn rows(
        &self,
        space: Space,
        ids: RangeInclusive<i64>,
        is_backward: bool,
        visit: &mut dyn FnMut(i64, &[u8]) -> bool,
    ) -> Result<()>;
    /// Visits the keys from `low` up to but not including `high`.
    fn keys(
        &self,
        space: Space,
        low: &[u8],
        high: &[u8],
        is_backward: bool,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<()>;
    /// Visits the same keys, each with the row that it stands for. That row's id is `first_id` plus its [`crate::row_number`].
    fn keyed_rows(
        &self,
        space: Space,
        keys: &Range<Vec<u8>>,
        first_id: i64,
        is_backward: bool,
        visit: VisitKeyed<'_>,
    ) -> Result<()>;
    /// Writes a row with an id that no row has.
    fn add_row(&self, space: Space, id: i64, row: &[u8]) -> Result<()>;
    /// Writes a row, or with `None` deletes it.
    fn put_row(&self, space: Space, id: i64, row: Option<&[u8]>) -> Result<()>;
    fn put_key(&self, space: Space, key: &[u8], is_present: bool) -> Result<()>;
    /// Deletes the rows in one range and the keys in another.
    fn clear(&self, space: Space, ids: RangeInclusive<i64>, low: &[u8], high: &[u8]) -> Result<()>;
    /// Removes all of the temporary space, so that the session holds nothing on its node.
    fn drop_temporary(&self) -> Result<()>;

    /// Called for each row. It lets other tenants run, and fails if the statement is to stop.
    fn tick(&self) -> Result<()>;
    /// Counts this much memory against the cell in place of what was counted before, if it has that much.
    fn cover(&self, bytes: usize) -> Result<()>;
    /// The cell's limit on memory.
    fn memory_limit(&self) -> usize;
    /// Says that the running statement has no effect, so that a move may start it again.
    fn allow_restart(&self);
    fn sleep(&self, length: Duration) -> Result<()>;

    // A replay gets from each of the rest what the first run got.

    /// Microseconds since 1970.
    fn clock(&self) -> Result<i64>;
    fn fill_random(&self, bytes: &mut [u8]);
    /// Moves one of the cell's counters on, and returns the count that this step has come to.
    fn count(&self, counter: usize, step: Step) -> Result<i64>;
    /// Returns whether the session has the lock now. With `wait`, it pauses instead of returning `false`.
    fn lock(&self, lock: Lock, wait: bool) -> Result<bool>;
}
