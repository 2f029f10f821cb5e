//! Taking a deleted TenantCell's cell out of the catalog, and perhaps out of the store.

use std::convert::Infallible;
use std::time::Duration;

use dunlin_catalog::Retirement;
use dunlin_master::{cells, names};
use kube::runtime::events::EventType;
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Resource};

use super::birth;
use super::cell::{has_binding, observe, trouble_with_cluster};
use crate::context::{Context, Home, cluster_of};
use crate::crd::{ReclaimPolicy, TenantCell};
use crate::status::Trouble;
use crate::steering::Steering;

const ORPHAN_INTERVAL: Duration = Duration::from_secs(10);
/// How long a deleted TenantCell waits for a node to close its cell.
const CLOSE_PATIENCE: jiff::SignedDuration = jiff::SignedDuration::from_secs(60);

/// `Ok` once nothing is left to wait for.
pub(super) async fn retire(
    cell: &TenantCell,
    context: &Context,
    home: &Result<Home, Trouble>,
) -> Result<(), Trouble> {
    let should_purge = cell.spec.reclaim_policy == ReclaimPolicy::Delete;
    let home = match home {
        Ok(home) => home,
        Err(Trouble { reason: "ClusterNotFound", .. }) => {
            if should_purge {
                context
                    .event(
                        cell,
                        EventType::Warning,
                        "DataRetained",
                        "the Cluster is gone, so the cell's data stays in its store",
                    )
                    .await;
            }
            return Ok(());
        }
        Err(trouble) => return Err(trouble.clone()),
    };
    let is_overdue = cell
        .meta()
        .deletion_timestamp
        .as_ref()
        .is_some_and(|since| since.0.duration_until(jiff::Timestamp::now()) > CLOSE_PATIENCE);
    if should_purge && let Err(trouble) = enter_if_stored(cell, context, home).await {
        if !is_overdue {
            return Err(trouble);
        }
        let note = format!("the cell's data may stay in the store: {}", trouble.message);
        context.event(cell, EventType::Warning, "DataRetained", note).await;
    }
    let retirement = if should_purge { Retirement::Purge } else { Retirement::Retain };
    match cells::retire(&home.steering.catalog, &home.name, retirement).await.map_err(trouble_with_cluster)? {
        true => Ok(()),
        // The catalog has the request, and keeps the name in use until it has been met.
        false if is_overdue => {
            let note = "no node has closed the cell yet; one will when it can reach the store";
            context.event(cell, EventType::Warning, "ClosingLater", note).await;
            Ok(())
        }
        false => Err(observe(&home.steering.view.read(), &home.name)
            .trouble
            .filter(|trouble| trouble.reason == "CellFault")
            .unwrap_or_else(|| Trouble::new("Closing", "waiting for a node to close the cell"))),
    }
}

/// Only a cell of the catalog can be purged. A new fork is in the store before that, and so is every cell while the
/// catalog is being rebuilt.
async fn enter_if_stored(cell: &TenantCell, context: &Context, home: &Home) -> Result<(), Trouble> {
    let view = &home.steering.view;
    if view.read().cells.contains_key(&home.name) || !has_binding(cell) && cell.spec.from.is_none() {
        return Ok(());
    }
    let network = home.steering.trust()?.network;
    let is_stored = match cell.spec.from.as_ref().filter(|_| !has_binding(cell)) {
        None => names::is_bound(view, &network, &home.name).await.map_err(trouble_with_cluster)?,
        Some(from) => match birth::fork(cell, from, context, home, &network).await {
            Err(Trouble { reason: "CannotFork" | "ForkNotAllowed" | "InvalidSpec", .. }) => false,
            result => result.map(|()| true)?,
        },
    };
    if is_stored {
        birth::enter_locked(cell, context, home, &network, Default::default()).await
    } else {
        Ok(())
    }
}

/// Closes the cells whose TenantCells went without their finalizer. Their data stays.
pub(super) async fn retire_orphans(context: &Context) -> Infallible {
    loop {
        tokio::time::sleep(ORPHAN_INTERVAL).await;
        let steerings = context.steerings.lock().clone();
        for steering in steerings.values() {
            let sweep = tokio::time::timeout(ORPHAN_INTERVAL, retire_orphans_of(context, steering));
            if let Ok(Err(error)) = sweep.await {
                tracing::warn!(%error, "cannot close the cells that have no TenantCell yet");
            }
        }
    }
}

async fn retire_orphans_of(context: &Context, steering: &Steering) -> anyhow::Result<()> {
    let cluster = ObjectRef::from_obj(&**steering.cluster.lock());
    let is_here = |cell: &TenantCell| cluster_of(cell) == cluster;
    let names: Vec<_> = steering.view.read().cells.keys().cloned().collect();
    for name in names {
        let reference = steering.cell_ref(&name);
        if context.cells.store.get(&reference).is_some_and(|cell| is_here(&cell)) {
            continue;
        }
        // Neither cache is trusted with this.
        let api = Api::namespaced(context.client.clone(), reference.namespace.as_deref().unwrap_or_default());
        if !api.get_opt(&reference.name).await?.as_ref().is_some_and(is_here)
            && steering.catalog.cell(&name).await?.is_some_and(|record| record.retiring.is_none())
        {
            tracing::info!(cell = %name, "closing a cell that has no TenantCell");
            cells::retire(&steering.catalog, &name, Retirement::Retain).await?;
        }
    }
    Ok(())
}
