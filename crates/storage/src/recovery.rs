//! Opening a cell from the store: claim it, fence its earlier owners, and apply what their logs hold.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use dunlin_proto::{CellId, Epoch, Incarnation, Version};
use futures::{StreamExt, TryStreamExt};

use crate::error::{Error, Result};
use crate::generation::{Generation, Snapshot};
use crate::log::reader::{self, Contents};
use crate::manifest::{ManifestChain, NamedLog};
use crate::node::NodeStorage;
use crate::page::{self, Page, PageNumber};
use crate::pages::CellPages;
use crate::record::{Change, Record};
use crate::run::Runs;
use crate::store::CONCURRENCY;

/// What the catalog knows of the nodes that may have written to a cell.
#[derive(Debug, Default)]
pub struct Predecessors {
    /// Nodes that hold a lease, as read after this node became the owner. Any other's log is sealed.
    pub alive: HashSet<Incarnation>,
    /// The last version of each node that handed the cell over. Its log may not have that much yet.
    pub released: Vec<(Incarnation, Version)>,
}

impl NodeStorage {
    /// Opens a cell as its owner under `epoch`.
    pub async fn open(
        self: &Arc<Self>,
        cell: CellId,
        epoch: Epoch,
        before: &Predecessors,
    ) -> Result<Arc<CellPages>> {
        let mut chain = ManifestChain::load(&self.store, cell).await?;
        let own_log = NamedLog { incarnation: self.log.incarnation, epoch, from: self.log.frontier() };
        let wrote_before = chain.manifest.logs.iter().any(|log| log.incarnation == own_log.incarnation);
        if wrote_before {
            self.log.flush().await?;
        }
        // From here on no earlier owner can change the manifest, so its list of logs is complete.
        chain.update(&self.store, epoch, |manifest| manifest.name_log(own_log)).await?;

        let manifest = &chain.manifest;
        let logs = manifest.logs.iter().filter(|log| wrote_before || log.incarnation != own_log.incarnation);
        let mut merged = Merged { cell, above: manifest.version, records: BTreeMap::new() };
        let mut unsealed_from = Version(u64::MAX);
        for log in logs {
            if log.incarnation == own_log.incarnation || before.alive.contains(&log.incarnation) {
                let _few_at_a_time = self.peeks.acquire().await;
                let first = merged.add(&reader::peek(&self.store, log.incarnation, log.from).await?)?;
                unsealed_from = first.map_or(unsealed_from, |first| first.min(unsealed_from));
            } else {
                merged.add(&*self.seal(log.incarnation).await?)?;
            }
        }
        let records = merged.finish()?;
        let version = records.last().map_or(manifest.version, |record| record.version);
        let is_behind =
            |(node, last): &&(Incarnation, Version)| before.alive.contains(node) && *last > version;
        if let Some((node, last)) = before.released.iter().find(is_behind) {
            return Err(Error::Unavailable(format!(
                "log {node} has yet to reach version {last} of cell {cell}"
            )));
        }

        let generation = Generation::new(Runs::from_meta(cell, &manifest.runs), self.changed_pages.clone());
        let base = Snapshot::new(generation, manifest.version, manifest.size_pages, manifest.size_pages);
        let pages = CellPages::new(self.clone(), epoch, chain, base);
        pages.redo(&records).await?;
        // A log that is not sealed yet may be sealed short of what we read, so we cannot build on it.
        pages.log_again(records.into_iter().filter(|record| record.version >= unsealed_from));
        Ok(pages)
    }
}

/// One cell's records from several logs. It may have gone from one node to another and back.
struct Merged {
    cell: CellId,
    above: Version,
    records: BTreeMap<Version, Record>,
}

impl Merged {
    /// Returns the lowest version that this log has.
    fn add(&mut self, log: &Contents) -> Result<Option<Version>> {
        let above = self.above;
        let records =
            log.records.get(&self.cell).into_iter().flatten().filter(|record| record.version > above);
        for record in records.clone() {
            // A record that was logged again is the same, byte for byte.
            let own_copy = || Record { bytes: bytes::Bytes::copy_from_slice(&record.bytes), ..*record };
            if self.records.entry(record.version).or_insert_with(own_copy) != record {
                return Err(self.damaged(format!("two logs disagree about version {}", record.version)));
            }
        }
        Ok(records.map(|record| record.version).min())
    }

    fn finish(self) -> Result<Vec<Record>> {
        match (self.above.0 + 1..).zip(self.records.keys()).find(|(expected, found)| *expected != found.0) {
            Some((missing, _)) => Err(self.damaged(format!("no log has version {missing}"))),
            None => Ok(self.records.into_values().collect()),
        }
    }

    fn damaged(&self, why: String) -> Error {
        Error::damaged(format_args!("cell {}", self.cell), why)
    }
}

/// What some records do to one page.
struct History {
    /// The first change is to the page that the layers have, and not a whole page or one past the end.
    builds_on_layers: bool,
    changes: Vec<Change>,
}

impl CellPages {
    async fn redo(&self, records: &[Record]) -> Result<()> {
        let Some(last) = records.last() else { return Ok(()) };
        let base = self.snapshot();
        let mut layer_limit_pages = base.size_pages();
        let mut histories = BTreeMap::<PageNumber, History>::new();
        for record in records {
            layer_limit_pages = layer_limit_pages.min(record.size_pages);
            histories.split_off(&record.size_pages);
            for (number, change) in record.changes()? {
                match (histories.entry(number), &change) {
                    (Entry::Occupied(history), Change::Runs(_)) => history.into_mut().changes.push(change),
                    (entry, _) => {
                        let builds_on_layers =
                            matches!(change, Change::Runs(_)) && number < layer_limit_pages;
                        entry.insert_entry(History { builds_on_layers, changes: vec![change] });
                    }
                }
            }
        }

        let base = &base;
        let rebuild = |(number, history): (PageNumber, History)| async move {
            let mut page =
                if history.builds_on_layers { self.read(base, number).await? } else { page::hole() };
            history.changes.into_iter().for_each(|change| change.apply(&mut page));
            Ok::<_, Error>((number, last.version, page))
        };
        let images: Vec<(PageNumber, Version, Page)> =
            futures::stream::iter(histories).map(rebuild).buffer_unordered(CONCURRENCY).try_collect().await?;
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
}
