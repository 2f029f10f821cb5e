//! The pages that an open transaction has written: in memory, and on scratch disk once they are many or memory is short.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use dunlin_storage::{
    CellPages, PAGE_BYTES, Page, PageNumber, Snapshot, SpilledPages, WriteSet, read_spilled,
};

use crate::memory::Claim;

/// This many pages need no claim on memory, so that a small transaction never spills.
const FREE_PAGES: usize = 16;
const PAGES_WHEN_TIGHT: usize = 128;
/// Adjacent pages are spilled together, up to this much at a time.
const WRITE_BYTES: usize = 256 << 10;

/// A transaction's private pages, which become its write set when it commits.
pub(crate) struct Draft {
    pub size_pages: u32,
    /// These are newer than any copy in `file`.
    pages: BTreeMap<PageNumber, Page>,
    file: Option<Arc<File>>,
    /// By page number, whether `file` has the page.
    is_spilled: Vec<bool>,
    spilled_pages: usize,
    claim: Claim,
}

impl Draft {
    pub fn new(size_pages: u32, claim: Claim) -> Self {
        Self {
            size_pages,
            pages: BTreeMap::new(),
            file: None,
            is_spilled: Vec::new(),
            spilled_pages: 0,
            claim,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.file.is_none()
    }

    /// A page that has been written again since it was spilled counts twice.
    pub fn bytes(&self) -> u64 {
        ((self.pages.len() + self.spilled_pages) * PAGE_BYTES) as u64
    }

    pub fn get(&self, number: PageNumber) -> io::Result<Option<Page>> {
        match (self.pages.get(&number), &self.file) {
            (None, Some(file)) if self.is_spilled.get(number as usize) == Some(&true) => {
                read_spilled(file, number).map(Some)
            }
            (page, _) => Ok(page.cloned()),
        }
    }

    pub fn put(&mut self, number: PageNumber, page: Page) -> io::Result<()> {
        self.pages.insert(number, page);
        self.size_pages = self.size_pages.max(number + 1);
        // Twice, for the record that its commit makes.
        let has_room = self.claim.cover(2 * self.pages.len().saturating_sub(FREE_PAGES) * PAGE_BYTES).is_ok();
        let memory = &self.claim.memory;
        let most = memory.draft_pages().min(if memory.is_tight() { PAGES_WHEN_TIGHT } else { usize::MAX });
        if has_room && self.pages.len() <= most { Ok(()) } else { self.spill().map(drop) }
    }

    pub fn truncate(&mut self, size_pages: u32) {
        self.size_pages = size_pages;
        self.pages.split_off(&size_pages);
        self.is_spilled.truncate(size_pages as usize);
    }

    fn spill(&mut self) -> io::Result<Arc<File>> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Arc::new(tempfile::tempfile()?)),
        };
        let (mut pages, mut adjacent) = (self.pages.iter().peekable(), Vec::new());
        while let Some((&number, page)) = pages.next() {
            adjacent.extend_from_slice(&page[..]);
            if adjacent.len() >= WRITE_BYTES || pages.peek().is_none_or(|(next, _)| **next != number + 1) {
                file.write_all_at(
                    &adjacent,
                    (u64::from(number) + 1) * PAGE_BYTES as u64 - adjacent.len() as u64,
                )?;
                adjacent.clear();
            }
            self.is_spilled.resize(self.is_spilled.len().max(number as usize + 1), false);
            self.spilled_pages +=
                usize::from(!std::mem::replace(&mut self.is_spilled[number as usize], true));
        }
        self.pages.clear();
        self.claim.overdraw(0);
        Ok(file.clone())
    }

    /// The numbers of the pages in `file` that have not been written again since, in order.
    fn only_spilled(&self) -> impl Iterator<Item = PageNumber> {
        let spilled =
            (0..).zip(&self.is_spilled).filter_map(|(number, is_spilled)| is_spilled.then_some(number));
        spilled.filter(|number| !self.pages.contains_key(number))
    }

    /// Whether the commit writes layers in place of a log record. That stores every page whole, and keeps an image of
    /// the cell for its history, so it is only for large transactions. One that has spilled just because other sessions
    /// were using the memory is not large.
    pub fn is_bulk(&self, cell: &CellPages) -> bool {
        let fit_in_memory = self.claim.memory.limit() / 4 / PAGE_BYTES;
        let most_logged = cell.changed_pages_share().max(fit_in_memory).min(self.claim.memory.draft_pages());
        self.file.is_some() && self.pages.len() + self.only_spilled().count() > most_logged
    }

    /// Reads back what has been spilled. The claim covers the pages until they are committed, after which they count against
    /// the node's budget for changed pages.
    pub fn into_write_set(mut self, base: Snapshot) -> io::Result<(WriteSet, Claim)> {
        if let Some(file) = &self.file {
            let read = self.only_spilled().map(|number| Ok((number, read_spilled(file, number)?)));
            let read: Vec<_> = read.collect::<io::Result<_>>()?;
            self.pages.extend(read);
            self.claim.overdraw(2 * self.pages.len() * PAGE_BYTES);
        }
        Ok((WriteSet { base, pages: self.pages, size_pages: self.size_pages }, self.claim))
    }

    pub fn into_spilled_write_set(mut self, base: Snapshot) -> io::Result<WriteSet<SpilledPages>> {
        let file = self.spill()?;
        let numbers =
            (0..).zip(self.is_spilled).filter_map(|(number, is_spilled)| is_spilled.then_some(number));
        Ok(WriteSet {
            base,
            pages: SpilledPages { file, numbers: Box::new(numbers) },
            size_pages: self.size_pages,
        })
    }
}
