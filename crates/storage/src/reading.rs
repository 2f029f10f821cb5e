//! Reading a page: from memory, from the node that the cell has just left, or from the store.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use dunlin_proto::v1;

use crate::error::{Error, Result, blocking};
use crate::generation::Snapshot;
use crate::layer::Layer;
use crate::node::NodeStorage;
use crate::page::{self, Page, PageNumber};
use crate::pages::CellPages;
use crate::run::Location;

/// A miss during a scan brings in this many pages of its layer, in one request. So does any miss that
/// goes to an object store, where a request costs far more than its bytes.
const READ_AHEAD_PAGES: usize = 16;
/// After this many misses in one layer of an object store, all of it is read if the cache has room. A cold
/// cell's writers would otherwise wait for one request after another, for minutes.
const MISSES_BEFORE_PREFETCH: u32 = 3;

/// Another node that may have this cell's pages cached, and is quicker to ask than the store.
#[async_trait::async_trait]
pub trait PagePeer: Send + Sync {
    async fn fetch(&self, request: v1::PageRequest) -> Option<v1::CleanPages>;
}

impl CellPages {
    /// Page reads so far, and how many of them were not served from memory.
    pub fn reads_and_misses(&self) -> (u64, u64) {
        (self.reads.load(Ordering::Relaxed), self.misses.load(Ordering::Relaxed))
    }

    pub fn set_peer(&self, peer: Option<Arc<dyn PagePeer>>) {
        *self.peer.lock() = peer;
    }

    /// The page, if it is in memory. Otherwise [`Self::read`] has to fetch it.
    pub fn read_cached(&self, snapshot: &Snapshot, number: PageNumber) -> Option<Page> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        self.hot.note(number);
        self.working_set.note(number);
        self.in_memory(snapshot, number)
    }

    pub(crate) fn in_memory(&self, snapshot: &Snapshot, number: PageNumber) -> Option<Page> {
        match snapshot.above_layers(number) {
            Some(image) => image.into_page(),
            None => match snapshot.0.generation.runs.locate(number) {
                Location::Hole => Some(page::hole()),
                Location::In(layer, _) => self.cached(layer, number),
                Location::Behind(_) => None,
            },
        }
    }

    fn cached(&self, layer: &Layer, number: PageNumber) -> Option<Page> {
        let cache = &self.node.cache;
        cache.get(&(layer.meta.id, number)).or_else(|| {
            let renaming = self.renaming.lock().upgrade()?;
            renaming.find(cache, layer, number)
        })
    }

    pub async fn read(&self, snapshot: &Snapshot, number: PageNumber) -> Result<Page> {
        match snapshot.above_layers(number) {
            Some(image) => self.resolve(snapshot, number, image).await,
            None => self.read_layers(snapshot, number).await,
        }
    }

    /// The page as the layers of the snapshot's generation have it.
    pub(crate) async fn read_layers(&self, snapshot: &Snapshot, number: PageNumber) -> Result<Page> {
        let read = async {
            // Each round loads one more run's index, so this ends.
            loop {
                match snapshot.0.generation.runs.locate(number) {
                    Location::Hole => return Ok(page::hole()),
                    Location::In(layer, place) => match self.cached(layer, number) {
                        Some(page) => return Ok(page),
                        None => return self.fetch(snapshot, layer, place).await,
                    },
                    Location::Behind(layer) => layer.index(&self.node.store).await?,
                };
            }
        };
        read.await.inspect_err(|error| {
            if matches!(error, Error::Damaged { .. }) {
                *self.damage.lock() = Some((number, error.clone()));
            }
        })
    }

    /// What was found damaged when a page was last read, until [`Self::recheck_damage`] reads it whole.
    pub fn damage(&self) -> Option<Error> {
        self.damage.lock().as_ref().map(|(_, error)| error.clone())
    }

    /// Someone may have put the object back, or the page may have been written anew.
    pub async fn recheck_damage(&self) {
        let Some((number, _)) = self.damage.lock().clone() else { return };
        if self.read(&self.snapshot(), number).await.is_ok() {
            self.damage.lock().take_if(|(damaged, _)| *damaged == number);
        }
    }

    async fn fetch(&self, snapshot: &Snapshot, layer: &Arc<Layer>, place: usize) -> Result<Page> {
        self.misses.fetch_add(1, Ordering::Relaxed);
        let (cache, id) = (&self.node.cache, layer.meta.id);
        let index = layer.index(&self.node.store).await?;
        let wanted = index[place].number;
        let is_scan = wanted.wrapping_sub(self.last_miss.swap(wanted, Ordering::Relaxed)) as usize
            <= 2 * READ_AHEAD_PAGES;
        let near = place..index.len().min(place + if is_scan { READ_AHEAD_PAGES } else { 1 });

        let peer = self.peer.lock().clone();
        if let Some(peer) = peer {
            let numbers = index[near.clone()].iter().map(|entry| entry.number);
            let numbers = numbers.filter(|&number| !cache.contains_key(&(id, number))).collect();
            if let Some(parcel) = peer.fetch(v1::PageRequest { layer: id.to_bytes(), numbers }).await
                && self.node.accept_pages(&parcel).is_ok()
                && let Some(page) = cache.get(&(id, wanted))
            {
                return Ok(page);
            }
        }
        self.node.consider_prefetch(snapshot, layer);
        let is_cheap = is_scan || self.node.store.volume().is_some();
        let start = if is_cheap { place } else { place - place % READ_AHEAD_PAGES };
        let end = if is_cheap { near.end } else { index.len().min(start + READ_AHEAD_PAGES) };
        let stored = layer.read(&self.node.store, start..end).await?;
        for (number, compressed) in &stored {
            if *number != wanted && !cache.contains_key(&(id, *number)) {
                cache.insert((id, *number), compressed.expand()?);
            }
        }
        let page = stored[place - start].1.expand()?;
        cache.insert((id, wanted), page.clone());
        Ok(page)
    }
}

impl NodeStorage {
    fn consider_prefetch(self: &Arc<Self>, snapshot: &Snapshot, layer: &Arc<Layer>) {
        let has_room =
            self.cache.len() as u64 + u64::from(layer.meta.page_count) <= self.cache.capacity() * 3 / 4;
        if self.store.volume().is_some()
            || !has_room
            || layer.misses.fetch_add(1, Ordering::Relaxed) < MISSES_BEFORE_PREFETCH
        {
            return;
        }
        let Ok(slot) = self.prefetches.clone().try_acquire_owned() else { return };
        layer.misses.store(0, Ordering::Relaxed);
        let (node, layer, generation) = (self.clone(), layer.clone(), snapshot.0.generation.clone());
        // Whatever goes wrong here, the read that needs the page finds out.
        tokio::spawn(async move {
            let mut pages = layer.read(&node.store, 0..layer.index(&node.store).await?.len()).await?;
            blocking(move || {
                let (_slot, id) = (slot, layer.meta.id);
                pages.retain(|(number, _)| {
                    !node.cache.contains_key(&(id, *number)) && generation.runs.is_latest_in(&layer, *number)
                });
                pages.iter().try_for_each(|(number, page)| {
                    page.expand().map(|page| node.cache.insert((id, *number), page))
                })
            })
            .await
        });
    }
}
