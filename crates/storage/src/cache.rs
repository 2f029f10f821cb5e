//! The node's one cache of clean pages.
//!
//! A page is keyed by the immutable layer that holds it, so an entry is never stale, and one that came
//! from another node is as good as one that came from the store.

use dunlin_proto::LayerId;

use crate::page::{PAGE_BYTES, Page, PageNumber};

pub(crate) type PageKey = (LayerId, PageNumber);

/// Evicts by a variant of CLOCK-Pro, so one scan does not push out pages that are in repeated use.
pub(crate) type PageCache = quick_cache::sync::Cache<PageKey, Page>;

pub(crate) fn with_budget(bytes: usize) -> PageCache {
    /// The entry, its reference counts, and the history that the eviction policy keeps.
    const OVERHEAD_BYTES: usize = 128;
    PageCache::new((bytes / (PAGE_BYTES + OVERHEAD_BYTES)).max(1))
}
