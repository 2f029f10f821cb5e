//! A cell as a versioned array of pages, kept in a store that all nodes share.
//!
//! A commit ([`Turn::commit`]) publishes pages in memory and queues a record on the node's one
//! log. Checkpoints turn changed pages into immutable layers, and a manifest says which layers and logs
//! make up the cell. Seals and epochs keep a former owner from committing. A cell's history lets it be forked.
//!
//! | folder | holds |
//! |---|---|
//! | `cell` | an open cell: its reader, its writer, and its recovery |
//! | `checkpoint` | its checkpointer, with compaction and the collection of layers |
//! | `log` | the node's log, on either medium |
//! | `node` | what a node's cells share: the cache, budgets, and the collection of logs |
//! | `transfer` | the two ends of a move |
//! | `history`, `fork` | a cell's past, and new cells made from it |
//! | `registry` | names, loans, the tenure, purging and verifying |
//! | `format` | the stored objects and their encodings |
//! | `store` | requests to a bucket or a volume |
//!
//! This crate knows nothing of SQL or etcd: its caller says who owns a cell and who is alive.

mod cell;
mod checkpoint;
mod error;
mod first_release;
mod fork;
mod format;
mod history;
mod log;
mod node;
mod registry;
mod store;
#[cfg(test)]
mod tests;
mod transfer;

pub use cell::counters::COUNTERS;
pub use cell::generation::Snapshot;
pub use cell::locks::{LockHolder, LockRequest, LockWait};
pub use cell::notifications::{Listener, MAX_NOTIFICATION_BYTES, Notifications, Overrun};
pub use cell::recovery::{Bookmark, Predecessors};
pub use cell::{CellPages, PagePeer, Turn, WriteSet};
pub use checkpoint::spilled::{SpilledPages, read_spilled};
pub use error::{Error, Result};
pub use fork::Origin;
pub use format::page::{PAGE_BYTES, Page, PageNumber};
pub use log::disk::{Disk, LogFiles};
pub use node::{Budget, NodeStorage, Sizes};
pub use registry::names;
pub use registry::names::{Binding, Blank};
pub use registry::purge::purge;
pub use registry::tenure::Tenure;
pub use registry::verify::{CellVerdict, Verdict, verify, verify_store};
pub use store::Store;
pub use store::providers::{Encryption, StoreConfig, StoreOpener};
pub use transfer::{Arrival, CacheWalk, Departure};
