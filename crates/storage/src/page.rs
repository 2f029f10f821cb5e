//! The unit of storage.

use std::sync::{Arc, LazyLock};

pub const PAGE_BYTES: usize = 4096;

/// Counted from zero.
pub type PageNumber = u32;

/// Immutable once shared.
pub type Page = Arc<[u8; PAGE_BYTES]>;

/// What a page that was never written reads as.
pub(crate) fn hole() -> Page {
    static HOLE: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE_BYTES]));
    HOLE.clone()
}

/// Splits pages that were sent end to end. `None` unless there are exactly `count`.
pub(crate) fn split(bytes: &[u8], count: usize) -> Option<impl Iterator<Item = Page>> {
    let (pages, rest) = bytes.as_chunks::<PAGE_BYTES>();
    (rest.is_empty() && pages.len() == count).then(|| pages.iter().map(|page| Arc::new(*page)))
}
