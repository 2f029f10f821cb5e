//! Freeing the memory of a cell that has left, slowly enough that its neighbours do not notice.

use std::time::Duration;

use crate::pages::CellPages;

const SLICE_PAGES: usize = 256;
const BETWEEN_SLICES: Duration = Duration::from_millis(8);

impl CellPages {
    /// Drops the cell's pages from memory in the background, unless it comes back first.
    pub fn evict(&self) {
        let (node, cell) = (self.node.clone(), self.cell);
        let generation = self.snapshot().0.generation.clone();
        let mut changed = generation.images_between(None, self.version());
        let layers: Vec<_> = generation.runs.layers().cloned().collect();
        node.evicting.lock().insert(cell);
        tokio::spawn(async move {
            // These are the last references, or soon will be.
            while !changed.is_empty() {
                tokio::time::sleep(BETWEEN_SLICES).await;
                changed.truncate(changed.len().saturating_sub(SLICE_PAGES));
            }
            for layer in layers {
                for slice in layer.loaded_index().unwrap_or_default().chunks(SLICE_PAGES) {
                    if !node.evicting.lock().contains(&cell) {
                        return;
                    }
                    let freed =
                        slice.iter().filter_map(|entry| node.cache.remove(&(layer.meta.id, entry.number)));
                    match freed.count() {
                        0 => tokio::task::yield_now().await,
                        _ => tokio::time::sleep(BETWEEN_SLICES).await,
                    }
                }
            }
            node.evicting.lock().remove(&cell);
        });
    }
}
