//! An open cell: snapshots to read, a turn to write, and checkpoints.
//!
//! [`CellPages`] only joins three parts, each of which keeps its own state. The [`Reader`] holds the versions. The
//! [`Writer`] adds versions to the reader and records to the log. The [`Checkpointer`] takes pages from both to the store.
//!
//! Locks are taken in this order, and only the first is held across an `await`:
//!
//! 1. the checkpointer's state;
//! 2. the writer's state;
//! 3. the reader's versions, the log's queue, or the counters;
//! 4. a generation's changed pages.

pub(crate) mod counters;
pub(crate) mod generation;
mod hot;
mod layer_reader;
pub(crate) mod locks;
pub(crate) mod notifications;
mod owner;
mod reader;
pub(crate) mod recovery;
pub(crate) mod redo;
pub(crate) mod renaming;
mod turn;
mod versions;
mod working_set;
mod writer;

use std::ops::Range;
use std::sync::Arc;

use dunlin_proto::{Dialect, Incarnation, Version};

use self::generation::Snapshot;
pub use self::layer_reader::PagePeer;
use self::locks::{LockHolder, Locks};
use self::notifications::Notifications;
pub(crate) use self::owner::Owner;
pub(crate) use self::reader::Reader;
use self::recovery::Bookmark;
pub use self::turn::{Turn, WriteSet};
pub(crate) use self::versions::Live;
pub(crate) use self::writer::{Cut, Writer};
use crate::checkpoint::Checkpointer;
use crate::error::{Error, Result};
use crate::format::manifest::ManifestChain;
use crate::format::page::{PAGE_BYTES, Page, PageNumber};

/// One cell, as the node that has opened it sees it.
pub struct CellPages {
    pub(crate) owner: Owner,
    pub(crate) reader: Arc<Reader>,
    pub(crate) writer: Arc<Writer>,
    pub(crate) checkpointer: Arc<Checkpointer>,
    locks: Arc<Locks>,
    notifications: Notifications,
}

impl CellPages {
    /// `writer` is [`Writer::open`] or [`Writer::arriving`].
    pub(crate) fn new(
        owner: Owner,
        chain: ManifestChain,
        head: Snapshot,
        writer: fn(Owner, Arc<Reader>) -> Writer,
    ) -> Arc<Self> {
        let reader = Arc::new(Reader::new(owner.clone(), head));
        let writer = Arc::new(writer(owner.clone(), reader.clone()));
        let checkpointer = Arc::new(Checkpointer::new(owner.clone(), reader.clone(), writer.clone(), chain));
        Arc::new(Self {
            owner,
            reader,
            writer,
            checkpointer,
            locks: Arc::default(),
            notifications: Notifications::default(),
        })
    }
}

/// These methods give what a cell has beside its pages.
impl CellPages {
    pub fn dialect(&self) -> Dialect {
        self.checkpointer.dialect()
    }

    /// The last count that a counter has given.
    pub fn count(&self, counter: usize) -> u64 {
        self.checkpointer.counters.count(counter)
    }

    /// A counter's next count. With `None`, the caller has to [reserve](Self::reserve_counts) more and ask again.
    pub fn draw_count(&self, counter: usize) -> Option<u64> {
        self.writer.while_open(|| self.checkpointer.counters.draw(counter))?
    }

    /// Has a counter go on after `count`, unless it is past that. `None` means the same as for [`Self::draw_count`].
    pub fn skip_counts(&self, counter: usize, count: u64) -> Option<u64> {
        self.writer.while_open(|| self.checkpointer.counters.skip_to(counter, count))?.then_some(count)
    }

    pub async fn reserve_counts(&self) -> Result<()> {
        self.checkpointer.reserve_counts().await
    }

    pub fn lock_holder(&self) -> LockHolder {
        LockHolder::new(self.locks.clone())
    }

    pub fn notifications(&self) -> &Notifications {
        &self.notifications
    }
}

/// These methods read the cell.
impl CellPages {
    /// The latest version. It may not be durable yet: see [`Self::durable`].
    pub fn snapshot(&self) -> Snapshot {
        self.reader.snapshot()
    }

    pub fn version(&self) -> Version {
        self.reader.version()
    }

    /// The page, if it is in memory. Otherwise [`Self::read`] has to fetch it.
    pub fn read_cached(&self, snapshot: &Snapshot, number: PageNumber) -> Option<Page> {
        self.reader.read_cached(snapshot, number)
    }

    pub async fn read(&self, snapshot: &Snapshot, number: PageNumber) -> Result<Page> {
        self.reader.read(snapshot, number).await
    }

    /// Reads with one request for each layer, and leaves the cache as it is.
    pub async fn read_bulk(&self, snapshot: &Snapshot, numbers: Range<PageNumber>) -> Result<Vec<Page>> {
        self.reader.read_bulk(snapshot, numbers).await
    }

    /// Names another node to ask for pages before the store.
    pub fn set_peer(&self, peer: Option<Arc<dyn PagePeer>>) {
        self.reader.layers().set_peer(peer);
    }

    /// Page reads so far, and how many of them were not served from memory.
    pub fn reads_and_misses(&self) -> (u64, u64) {
        (self.reader.reads(), self.reader.layers().misses())
    }

    /// An estimate of the size of the pages that were read in the last minute or two.
    pub fn working_set_bytes(&self) -> u64 {
        self.reader.working_set_bytes()
    }

    /// What was found damaged when a page was last read, until [`Self::recheck_damage`] reads it whole.
    pub fn damage(&self) -> Option<Error> {
        self.reader.damage()
    }

    /// Reads the damaged page again. Someone may have put its object back, or a commit may have replaced it.
    pub async fn recheck_damage(&self) {
        self.reader.recheck_damage().await;
    }

    /// The memory that the cell's page images take beyond those of its latest version. It includes images whose
    /// readers have gone, until [`Self::drop_unread_pages`].
    pub fn old_page_bytes(&self) -> usize {
        self.reader.old_page_bytes()
    }

    /// The part of [`Self::old_page_bytes`] that snapshots of these versions see. This looks at every changed page.
    pub fn old_page_bytes_seen_at(&self, versions: &[Version]) -> usize {
        self.reader.old_page_bytes_seen_at(versions)
    }

    /// Frees the images that no snapshot sees. A commit does that only for the pages that it writes.
    pub fn drop_unread_pages(&self) {
        self.reader.drop_unread_pages();
    }

    /// Drops the cell's pages from memory in the background, except those of the layers that it comes back with first.
    pub fn evict(&self) {
        self.owner.node.evict(&self.snapshot(), 1);
    }

    /// Does the same at a quarter of the speed, for a node that is short of CPU.
    pub fn evict_slowly(&self) {
        self.owner.node.evict(&self.snapshot(), 4);
    }
}

/// These methods write to the cell.
impl CellPages {
    /// The turn, if nobody has it or waits for it, and there is room to write.
    pub fn try_turn(&self) -> Option<Turn> {
        self.inherit_turn().filter(|_| self.writer.can_write_now())
    }

    /// The turn, for a transaction that had it on another node, and so cannot be asked to wait for room.
    pub fn inherit_turn(&self) -> Option<Turn> {
        self.writer.free_turn().map(|permit| Turn::new(self, permit))
    }

    /// Waits for the turn, and then for room to write.
    pub async fn turn(&self) -> Result<Turn> {
        self.writer.wait_for_turn().await.map(|permit| Turn::new(self, permit))
    }

    /// Fails with `Full` if the store is a volume that has no room for a commit of this many pages.
    pub fn check_room_to_commit(&self, pages: usize) -> Result<()> {
        self.owner.node.check_room_to_commit(pages)
    }

    /// Waits until `version` and all before it are durable.
    pub async fn durable(&self, version: Version) -> Result<()> {
        self.writer.durable(version).await
    }

    /// The size of all the pages that commits have written since the cell was opened.
    pub fn written_bytes(&self) -> u64 {
        self.writer.written_bytes()
    }

    pub fn has_changes(&self) -> bool {
        self.writer.changed_pages() > 0
    }

    /// The memory that a checkpoint would free.
    pub fn changed_bytes(&self) -> u64 {
        (self.writer.changed_pages() * PAGE_BYTES) as u64
    }

    /// Takes no more commits, and wakes the writers that wait.
    pub fn release(&self) {
        self.writer.release();
    }
}

/// These methods start checkpoints, or say when one is due.
impl CellPages {
    /// Checkpoints, compacts if that is due, and deletes what nothing refers to any longer.
    pub async fn checkpoint(&self) -> Result<()> {
        self.checkpointer.checkpoint().await
    }

    /// Takes no more commits, and leaves the whole cell in layers with no log named. It is safe to repeat.
    pub async fn close(&self) -> Result<()> {
        self.checkpointer.close().await
    }

    /// Whether the cell takes too much memory, holds back too much log, or may be due a compaction.
    pub fn needs_checkpoint(&self) -> bool {
        self.checkpointer.is_due()
    }

    /// How many changed pages the cell may have before it is checkpointed.
    pub fn changed_pages_share(&self) -> usize {
        self.checkpointer.changed_pages_share()
    }

    /// Whether another checkpoint may find layers to delete, even if the cell has not changed.
    pub fn has_uncollected_layers(&self) -> bool {
        self.checkpointer.has_uncollected_layers()
    }

    /// Whether a hand-over is being prepared, which sees to checkpoints itself.
    pub fn is_departing(&self) -> bool {
        self.checkpointer.is_held()
    }

    /// Whether a checkpoint would have to wait, as for a hand-over or a bulk commit.
    pub fn is_manifest_busy(&self) -> bool {
        self.checkpointer.with_idle_chain(|_| ()).is_none()
    }

    /// Whether a move is copying the cell's cache from here or to here. A checkpoint would add to that, and
    /// a compaction would rename the pages that are on their way.
    pub fn is_being_copied(&self) -> bool {
        self.checkpointer.is_being_copied()
    }

    /// Whether the manifest still names the log of an earlier owner, which cannot be collected until the next checkpoint.
    pub fn leans_on_other_logs(&self) -> bool {
        self.checkpointer.names_a_log_besides(None)
    }

    /// Whether to checkpoint before a move to `destination`. A cell that is always on the move would
    /// otherwise keep every log that it has ever written to, and never be compacted.
    pub fn should_checkpoint_before_leaving(&self, destination: Incarnation) -> bool {
        self.checkpointer.is_overdue() || self.checkpointer.names_a_log_besides(Some(destination))
    }

    /// The earliest time as of which the cell can be forked, in microseconds since 1970. `None` during a checkpoint.
    pub fn restorable_from_micros(&self) -> Option<u64> {
        self.checkpointer.with_idle_chain(|chain| chain.manifest.history.earliest_micros())?
    }

    /// The last manifest, unless a checkpoint is running or it is too large to keep for a sleeping cell.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.checkpointer.with_idle_chain(Bookmark::of)?
    }
}
