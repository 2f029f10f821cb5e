//! A CellMigration becomes a move's intent in the catalog, and its status follows the move.

use std::sync::Arc;
use std::time::Duration;

use dunlin_master::moves::{self, Refusal};
use kube::ResourceExt;
use kube::api::DeleteParams;
use kube::runtime::controller::Action;
use kube::runtime::events::EventType;
use kube::runtime::reflector::ObjectRef;

use crate::context::{Context, Home};
use crate::crd::{CellMigration, CellMigrationStatus, MovePhase, TenantCell};
use crate::objects::Namespaced;
use crate::status::{self, Trouble};
use crate::steering::move_id;

/// Finished ones are deleted after this long, or sooner when their namespace has too many.
const KEEP_FOR: Duration = Duration::from_secs(3600);
const KEEP_MOST: usize = 100;
/// Even then, so that whoever waits for one gets to see how it ended.
const KEEP_AT_LEAST: Duration = Duration::from_secs(60);
/// A TenantCell that was applied together with its migration may be seen a little later.
const CELL_PATIENCE: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_millis(500);

fn age(since: Option<&k8s_openapi::apimachinery::pkg::apis::meta::v1::Time>) -> Duration {
    since.and_then(|since| jiff::Timestamp::now().duration_since(since.0).try_into().ok()).unwrap_or_default()
}

pub(super) async fn reconcile(
    migration: Arc<CellMigration>,
    context: Arc<Context>,
) -> anyhow::Result<Action> {
    if migration.is_finished() {
        return prune(&migration, &context).await;
    }
    let cell = context
        .cells
        .store
        .get(&ObjectRef::new(&migration.spec.cell).within(&migration.namespace().unwrap_or_default()));
    let missing = format!("there is no TenantCell named {}", migration.spec.cell);
    let status = match &cell {
        None if age(migration.metadata.creation_timestamp.as_ref()) < CELL_PATIENCE => {
            CellMigrationStatus::with_message(MovePhase::Pending, missing)
        }
        None => CellMigrationStatus::with_message(MovePhase::Failed, missing),
        Some(cell) => match context.home(cell).await {
            Ok(home) => advance(&migration, &context, &home).await?,
            Err(Trouble { reason: "CatalogUnavailable", message }) => anyhow::bail!(message),
            Err(trouble) => CellMigrationStatus::with_message(MovePhase::Failed, trouble.message),
        },
    };
    report(&migration, &context, cell.as_deref(), status).await?;
    Ok(Action::requeue(LOOK_AGAIN))
}

async fn advance(
    migration: &CellMigration,
    context: &Context,
    home: &Home,
) -> anyhow::Result<CellMigrationStatus> {
    let (view, name) = (&home.steering.view, &home.name);
    let id = move_id(migration).ok_or_else(|| anyhow::anyhow!("its UID is not a UUID"))?;
    let prepared = {
        let state = view.read();
        if let Some(progress) = moves::progress(&state, name, id) {
            return Ok(progress.into());
        }
        if migration.status.as_ref().is_some_and(|status| status.phase != MovePhase::Pending) {
            return Ok(CellMigrationStatus::with_message(
                MovePhase::Failed,
                "the catalog no longer knows this move",
            ));
        }
        // The catalog keeps one outcome for a cell, so the move before must have had its own written down.
        let goes_first = |other: &CellMigration| {
            let has_begun = || move_id(other).is_some_and(|id| moves::progress(&state, name, id).is_some());
            (other.namespace(), &other.spec.cell) == (migration.namespace(), &migration.spec.cell)
                && !other.is_finished()
                && (order(other) < order(migration) || has_begun())
        };
        if let Some(other) = context.migrations.store.find(goes_first) {
            return Ok(CellMigrationStatus::with_message(
                MovePhase::Pending,
                format!("waiting for CellMigration {}", other.name_any()),
            ));
        }
        moves::prepare(&state, name, id, migration.spec.to.as_deref(), migration.spec.strategy.into())
    };
    Ok(match prepared {
        Ok(intent) if home.steering.catalog.begin_move(name, &intent).await? => {
            view.until(|state| moves::progress(state, name, id)).await.into()
        }
        Ok(_) | Err(Refusal::NotYet | Refusal::UnknownCell(_)) => {
            CellMigrationStatus::with_message(MovePhase::Pending, Refusal::NotYet)
        }
        Err(refusal) => CellMigrationStatus::with_message(MovePhase::Failed, refusal),
    })
}

async fn report(
    migration: &CellMigration,
    context: &Context,
    cell: Option<&TenantCell>,
    mut status: CellMigrationStatus,
) -> anyhow::Result<()> {
    let earlier = migration.status.clone().unwrap_or_default();
    let message = status.message.clone().unwrap_or_default();
    let trouble = match status.phase {
        MovePhase::Succeeded => None,
        MovePhase::Failed => Some(Trouble::new("Failed", &message)),
        _ => Some(Trouble::new("InProgress", &message)),
    };
    status.conditions =
        vec![status::condition(migration, &earlier.conditions, "Succeeded", trouble.as_ref())];
    if !status::write(&context.client, migration, migration.status.as_ref(), &status).await? {
        return Ok(());
    }

    let mut events = Vec::new();
    if let (None, Some(from), Some(to)) = (&earlier.from, &status.from, &status.to) {
        let why = migration
            .spec
            .reason
            .clone()
            .unwrap_or_else(|| format!("CellMigration {} asks for it", migration.name_any()));
        events.push((EventType::Normal, "Moving", format!("moving from {from} to {to}: {why}")));
    }
    match status.phase {
        MovePhase::Succeeded => events.push((EventType::Normal, "Moved", status.summary())),
        MovePhase::Failed => events.push((EventType::Warning, "MoveFailed", message)),
        _ => {}
    }
    for (kind, reason, note) in events {
        context.event(migration, kind, reason, &note).await;
        if let Some(cell) = cell {
            context.event(cell, kind, reason, &note).await;
        }
    }
    Ok(())
}

fn order(migration: &CellMigration) -> impl Ord + use<> {
    (migration.creation_timestamp(), migration.name_any())
}

async fn prune(migration: &CellMigration, context: &Context) -> anyhow::Result<Action> {
    let is_newer = |other: &&Arc<CellMigration>| {
        other.namespace() == migration.namespace() && other.is_finished() && order(other) > order(migration)
    };
    let newer = context.migrations.store.state().iter().filter(is_newer).count();
    let condition = migration.status.as_ref().and_then(|status| status.conditions.first());
    let age = age(condition.map(|condition| &condition.last_transition_time));
    if age < KEEP_FOR && (newer < KEEP_MOST || age < KEEP_AT_LEAST) {
        return Ok(Action::requeue(KEEP_AT_LEAST));
    }
    match migration.api(&context.client).delete(&migration.name_any(), &DeleteParams::default()).await {
        Err(kube::Error::Api(refusal)) if refusal.code == 404 => {}
        result => drop(result?),
    }
    Ok(Action::await_change())
}
