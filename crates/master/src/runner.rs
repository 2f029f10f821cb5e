//! The loops that feed the planner and carry out what it decides.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use dunlin_catalog::{Assignment, Catalog, View};
use dunlin_proto::{CellName, Incarnation};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::load::{History, Reading, Unavailable};
use crate::plan::{self, Action, Layout, Policy};

/// Without a change in the catalog, decisions are looked at again this often.
const TICK: Duration = Duration::from_millis(500);
/// Changes that come in a burst are planned for together.
const GATHER: Duration = Duration::from_millis(2);
const LOAD_INTERVAL: Duration = Duration::from_secs(2);
/// A cell whose move was asked for and which is still where it was is left alone this long.
const RETRY_MOVE_AFTER: Duration = Duration::from_secs(3);
const BATCHES_IN_FLIGHT: usize = 8;

/// What the master needs from the place where it runs.
#[async_trait::async_trait]
pub trait Host: Send + Sync {
    fn policy(&self) -> Policy;
    /// Cells for which a move has been asked and has not ended.
    fn requested_moves(&self) -> HashSet<CellName>;
    async fn load(&self) -> Result<Reading, Unavailable>;
    /// Returns within a bounded time. An action that is lost is decided again.
    async fn act(&self, action: Action);
}

/// Steers one cluster until it is dropped. Failover has a loop of its own, so that it waits for neither
/// the host nor the source of load.
pub async fn run(catalog: &Catalog, view: &View, host: &dyn Host) -> Infallible {
    view.until(|_| Some(())).await;
    let history = Mutex::default();
    tokio::select! {
        never = assign_owners(catalog, view, host) => never,
        never = steer(view, host, &history) => never,
        never = watch_load(host, &history) => never,
    }
}

async fn next_change(changes: &mut dunlin_catalog::Changes) {
    if timeout(TICK, changes.next()).await.is_ok() {
        tokio::time::sleep(GATHER).await;
    }
    changes.skip();
}

async fn assign_owners(catalog: &Catalog, view: &View, host: &dyn Host) -> Infallible {
    let mut changes = view.changes();
    let mut short_since = Instant::now();
    loop {
        let (layout, policy) = (Layout::of(&view.read(), &HashSet::new()), host.policy());
        if layout.nodes.is_empty() || layout.nodes.len() >= policy.nodes {
            short_since = Instant::now();
        }
        let assignments = plan::place(&layout, &policy, short_since.elapsed());
        let batches: Vec<_> =
            assignments.chunks(Assignment::MAX_AT_ONCE).map(|batch| assign(catalog, view, batch)).collect();
        futures::stream::iter(batches).buffer_unordered(BATCHES_IN_FLIGHT).collect::<()>().await;
        next_change(&mut changes).await;
    }
}

async fn assign(catalog: &Catalog, view: &View, batch: &[Assignment]) {
    match catalog.assign(view, batch).await {
        Ok(true) => {
            batch.iter().for_each(|Assignment { cell, reason, .. }| tracing::info!(%cell, reason, "placed"))
        }
        // The change that stood in the way brings another round.
        Ok(false) => {}
        Err(error) => tracing::warn!(cells = batch.len(), %error, "cannot place cells yet"),
    }
}

async fn steer(view: &View, host: &dyn Host, history: &Mutex<History>) -> Infallible {
    let mut changes = view.changes();
    let mut owners: HashMap<CellName, Option<Incarnation>> = HashMap::new();
    let mut asked: HashMap<CellName, Instant> = HashMap::new();
    loop {
        let mut requested = host.requested_moves();
        asked.retain(|_, at| at.elapsed() < RETRY_MOVE_AFTER);
        requested.extend(asked.keys().cloned());
        let layout = Layout::of(&view.read(), &requested);
        for cell in &layout.cells {
            if owners.get(&cell.name).is_some_and(|before| before.is_some() && *before != cell.owner) {
                asked.remove(&cell.name);
                history.lock().reset();
            }
        }
        owners = layout.cells.iter().map(|cell| (cell.name.clone(), cell.owner)).collect();

        let actions = plan::steer(&layout, &history.lock(), &host.policy());
        for action in actions {
            tracing::info!(?action, "decided");
            if let Action::Move { cell, .. } = &action {
                asked.insert(cell.clone(), Instant::now());
            }
            history.lock().reset();
            host.act(action).await;
        }
        next_change(&mut changes).await;
    }
}

async fn watch_load(host: &dyn Host, history: &Mutex<History>) -> Infallible {
    loop {
        match host.load().await {
            Ok(reading) => history.lock().push(reading),
            Err(_) => history.lock().reset(),
        }
        tokio::time::sleep(LOAD_INTERVAL).await;
    }
}
