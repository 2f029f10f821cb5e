//! Finding the cached pages of a cell that have not been sent yet.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dunlin_proto::{LayerId, v1};

use super::PARCEL_PAGES;
use crate::layer::Layer;
use crate::page::PAGE_BYTES;
use crate::pages::CellPages;

/// Makes passes over a cell's layers. Compaction is paused while it exists.
pub struct CacheWalk {
    pages: Arc<CellPages>,
    /// For each layer, which places of its index have been sent.
    sent: HashMap<LayerId, Vec<bool>>,
    /// The layers left in this pass, newest last, and the next place in the last.
    layers: Vec<Arc<Layer>>,
    place: usize,
}

impl CacheWalk {
    pub fn new(pages: Arc<CellPages>) -> Self {
        pages.compaction_paused.store(true, Ordering::Relaxed);
        Self { pages, sent: HashMap::new(), layers: Vec::new(), place: 0 }
    }

    /// Starts a pass over the layers that the cell has now. Returns about how many bytes it will send.
    pub async fn begin_pass(&mut self) -> u64 {
        self.layers = self.pages.snapshot().0.generation.runs.layers().cloned().collect();
        self.layers.reverse();
        self.place = 0;
        let mut unsent = 0;
        for layer in &self.layers {
            let (id, index) = (layer.meta.id, layer.loaded_index().unwrap_or_default());
            let sent = self.sent.entry(id).or_insert_with(|| vec![false; layer.meta.page_count as usize]);
            let candidates = index.iter().zip(sent).filter(|(_, sent)| !**sent);
            unsent += candidates
                .filter(|(entry, _)| self.pages.node.cache.contains_key(&(id, entry.number)))
                .count();
            tokio::task::yield_now().await;
        }
        (unsent * PAGE_BYTES) as u64
    }

    /// The next parcel of this pass.
    pub fn next_parcel(&mut self) -> Option<v1::CleanPages> {
        let (mut numbers, mut pages) = (Vec::new(), Vec::with_capacity(PARCEL_PAGES * PAGE_BYTES));
        while let Some(layer) = self.layers.last() {
            let (id, index) = (layer.meta.id, layer.loaded_index().unwrap_or_default());
            let sent = self.sent.get_mut(&id)?;
            while self.place < index.len() && numbers.len() < PARCEL_PAGES {
                let number = index[self.place].number;
                if !sent[self.place]
                    && let Some(page) = self.pages.node.cache.peek(&(id, number))
                {
                    sent[self.place] = true;
                    numbers.push(number);
                    pages.extend_from_slice(&page[..]);
                }
                self.place += 1;
            }
            if !numbers.is_empty() {
                return Some(v1::CleanPages { layer: id.to_bytes(), numbers, pages: pages.into() });
            }
            self.layers.pop();
            self.place = 0;
        }
        None
    }
}

impl Drop for CacheWalk {
    fn drop(&mut self) {
        self.pages.compaction_paused.store(false, Ordering::Relaxed);
    }
}
