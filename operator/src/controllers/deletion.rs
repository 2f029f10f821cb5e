//! Taking a deleted TenantCell's cell out of the catalog, and perhaps out of the store.

use dunlin_catalog::{Limits, Retirement, token};
use dunlin_master::cells;
use kube::Resource;
use kube::runtime::events::EventType;

use super::birth;
use super::cell::{ensure, has_binding, observe, trouble_with_cluster};
use crate::context::{Context, Home};
use crate::crd::{ReclaimPolicy, TenantCell};
use crate::status::Trouble;
use crate::steering::Trust;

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
    if should_purge && !is_overdue {
        enter_stranded_fork(cell, context, home).await?;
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

/// A fork is in the store before it is in the catalog, and only a cell of the catalog can be purged.
async fn enter_stranded_fork(cell: &TenantCell, context: &Context, home: &Home) -> Result<(), Trouble> {
    let is_absent = !has_binding(cell) && !home.steering.view.read().cells.contains_key(&home.name);
    let trust = home.steering.trust.lock().clone();
    let (Some(from), Some(Trust { network, .. }), true) = (&cell.spec.from, trust, is_absent) else {
        return Ok(());
    };
    match birth::fork(cell, from, context, home, &network).await {
        Ok(()) => {
            let (password, token) =
                (&**birth::OWN_PASSWORD, &token::derive(&home.name, &birth::OWN_PASSWORD));
            let wanted = cells::Wanted {
                password,
                token,
                limits: Limits::default(),
                residence: Default::default(),
                is_optimistic: false,
            };
            ensure(cell, context, home, &network, wanted).await
        }
        Err(Trouble { reason: "CannotFork" | "ForkNotAllowed" | "InvalidSpec", .. }) => Ok(()),
        Err(trouble) => Err(trouble),
    }
}
