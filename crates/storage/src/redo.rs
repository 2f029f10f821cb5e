//! Applying a dead owner's log records to a cell, each page only when it is first needed. The time to
//! open a cell then depends on the length of the log, and not on how much of the cell the log touches.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, OnceLock};

use futures::{StreamExt, TryStreamExt};

use crate::error::{Error, Result};
use crate::generation::Snapshot;
use crate::page::{self, Page, PageNumber};
use crate::pages::CellPages;
use crate::record::{Change, Record};
use crate::store::CONCURRENCY;

/// A changed page.
#[derive(Clone)]
pub(crate) enum Image {
    Whole(Page),
    Patch(Arc<Patch>),
}

/// Changes to the page that the layers have.
pub(crate) struct Patch {
    changes: Vec<Change>,
    result: OnceLock<Page>,
}

impl From<Page> for Image {
    fn from(page: Page) -> Self {
        Self::Whole(page)
    }
}

impl Image {
    /// `None` until [`CellPages::resolve`] has read the page that it builds on.
    pub fn into_page(self) -> Option<Page> {
        match self {
            Self::Whole(page) => Some(page),
            Self::Patch(patch) => patch.result.get().cloned(),
        }
    }

    pub fn is_resolved(&self) -> bool {
        !matches!(self, Self::Patch(patch) if patch.result.get().is_none())
    }

    /// For use after [`CellPages::finish_redo`].
    pub fn resolved(self) -> Page {
        self.into_page().expect("only opening a cell makes patches, and they have been resolved")
    }
}

pub(crate) fn applied(mut page: Page, changes: &[Change]) -> Page {
    changes.iter().for_each(|change| change.apply(&mut page));
    page
}

/// What some records do to one page.
pub(crate) struct PageHistory {
    /// The first change is to the page as it was before them, and not a whole page or one past the end.
    pub builds_on_earlier: bool,
    pub changes: Vec<Change>,
}

/// `size_pages` is the cell's size before the records. Returns its smallest size too.
pub(crate) fn by_page(
    records: &[Record],
    size_pages: u32,
) -> Result<(BTreeMap<PageNumber, PageHistory>, u32)> {
    let (mut histories, mut smallest_pages) = (BTreeMap::<PageNumber, PageHistory>::new(), size_pages);
    for record in records {
        smallest_pages = smallest_pages.min(record.size_pages);
        histories.split_off(&record.size_pages);
        for (number, change) in record.changes()? {
            match (histories.entry(number), &change) {
                (Entry::Occupied(history), Change::Runs(_)) => history.into_mut().changes.push(change),
                (entry, _) => {
                    let builds_on_earlier = matches!(change, Change::Runs(_)) && number < smallest_pages;
                    entry.insert_entry(PageHistory { builds_on_earlier, changes: vec![change] });
                }
            }
        }
    }
    Ok((histories, smallest_pages))
}

impl CellPages {
    /// For a cell that has just been opened at its manifest's version.
    pub(crate) fn redo(&self, records: &[Record]) -> Result<()> {
        let Some(last) = records.last() else { return Ok(()) };
        let base = self.snapshot();
        let (histories, layer_limit_pages) = by_page(records, base.size_pages())?;
        records.iter().for_each(|record| self.keep_for_history(&mut self.state.lock(), record));
        let images = histories.into_iter().map(|(number, PageHistory { builds_on_earlier, changes })| {
            let image = match builds_on_earlier {
                true => Image::Patch(Arc::new(Patch { changes, result: OnceLock::new() })),
                false => Image::Whole(applied(page::hole(), &changes)),
            };
            (number, last.version, image)
        });
        let generation = base.0.generation.clone();
        generation.insert(images, &[]);
        self.state.lock().advance(Snapshot::new(
            generation,
            last.version,
            last.size_pages,
            layer_limit_pages,
        ));
        Ok(())
    }

    /// `image` is of page `number` in the generation of `snapshot`.
    pub(crate) async fn resolve(
        &self,
        snapshot: &Snapshot,
        number: PageNumber,
        image: Image,
    ) -> Result<Page> {
        let patch = match image {
            Image::Whole(page) => return Ok(page),
            Image::Patch(patch) => patch,
        };
        if let Some(page) = patch.result.get() {
            return Ok(page.clone());
        }
        let base = self.read_layers(snapshot, number).await?;
        Ok(patch.result.get_or_init(|| applied(base, &patch.changes)).clone())
    }

    /// After this, every image that the cell has is a page. No checkpoint or move begins before it.
    pub(crate) async fn finish_redo(&self) -> Result<()> {
        let head = &self.snapshot();
        let resolve = |(number, image)| async move { self.resolve(head, number, image).await.map(drop) };
        let result = futures::stream::iter(head.0.generation.unresolved())
            .map(Ok)
            .try_for_each_concurrent(CONCURRENCY, resolve)
            .await;
        if !matches!(result, Err(Error::Unavailable(_))) {
            *self.redo_failure.lock() = result.clone().err();
        }
        result
    }
}
