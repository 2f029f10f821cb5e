//! What the store itself knows of its owner and of cell names, so that the catalog can be rebuilt.

use dunlin_proto::{CellId, CellName, Epoch};
use serde::{Deserialize, Serialize};

use crate::document::{self, MAX_RACES};
use crate::error::{Error, Result};
use crate::layer;
use crate::manifest::{self, Manifest, ManifestChain};
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub cell: CellId,
    /// An owner's epoch must be above this. Zero for a cell that has never been opened.
    pub stored_epoch: Epoch,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Owner {
    pub cluster: String,
}

/// One entry in a name's series. Without a cell, it is a tombstone.
#[derive(Serialize, Deserialize)]
pub(crate) struct NameEntry {
    pub cell: Option<CellId>,
}

pub(crate) const OWNER: &str = "cluster";

pub(crate) fn folder(name: &CellName) -> String {
    format!("names/{name}")
}

impl Store {
    /// Checks that the store is sound, and that it is new or belongs to this cluster.
    pub async fn adopt(&self, cluster: &str) -> Result<()> {
        self.probe().await?;
        let owner = document::settle(self, OWNER, Owner { cluster: cluster.to_owned() }).await?;
        if owner.cluster == cluster {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the store belongs to cluster {}; give cluster {cluster} a prefix or volume of its own",
            owner.cluster
        )))
    }

    /// The cell that has this name, made empty if there is none.
    pub async fn bind(&self, name: &CellName) -> Result<Binding> {
        for _ in 0..MAX_RACES {
            let latest = document::latest::<NameEntry>(self, &folder(name)).await?;
            if let Some((_, NameEntry { cell: Some(cell) })) = latest {
                let chain = ManifestChain::load(self, cell).await?;
                if !chain.manifest.purged {
                    return Ok(Binding { cell, stored_epoch: chain.manifest.highest_epoch() });
                }
                // A purge was cut short.
                self.purge(name, cell).await?;
                continue;
            }
            let cell = CellId::random();
            ManifestChain::create(self, cell).await?;
            let number = latest.map_or(0, |(number, _)| number.saturating_add(1));
            if document::append(self, &folder(name), number, &NameEntry { cell: Some(cell) }).await? {
                return Ok(Binding { cell, stored_epoch: Epoch(0) });
            }
        }
        Err(document::contended(&folder(name)))
    }

    /// Removes a cell's data and frees its name. Safe to repeat.
    pub async fn purge(&self, name: &CellName, cell: CellId) -> Result<()> {
        let mut chain = ManifestChain::load(self, cell).await?;
        if !chain.manifest.purged {
            let bury = |manifest: &mut Manifest| {
                (manifest.purged, manifest.runs, manifest.logs) = (true, Vec::new(), Vec::new());
            };
            chain.update(self, Epoch(u64::MAX), bury).await?;
        }
        let layers = layer::folder(cell);
        self.delete(self.list(&layers).await?.iter().map(|object| format!("{layers}/{object}"))).await?;
        self.delete_below(&manifest::folder(cell), chain.number).await?;
        if let Some((number, entry)) = document::latest::<NameEntry>(self, &folder(name)).await?
            && entry.cell == Some(cell)
        {
            document::append(self, &folder(name), number.saturating_add(1), &NameEntry { cell: None })
                .await?;
        }
        Ok(())
    }
}
