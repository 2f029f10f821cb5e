//! Leaving a session between two requests, and taking it up again at any gateway.

use std::sync::Arc;

use dunlin_proto::v1::Basis;
use dunlin_proto::{CellId, CellName};
use tokio::sync::Mutex;

use super::{Session, SessionState, Shared, Whereabouts};
use crate::router::Router;

/// All that another gateway needs to go on with a session. The default is a new one.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Suspended {
    /// The session's id, if a node has kept the session.
    #[prost(fixed64, optional, tag = "1")]
    id: Option<u64>,
    /// How many operations the session has run, if that is known.
    #[prost(uint64, optional, tag = "2")]
    ops_done: Option<u64>,
    #[prost(bool, tag = "3")]
    in_transaction: bool,
    #[prost(message, required, tag = "4")]
    basis: Basis,
}

impl Suspended {
    /// Whether only the session's node knows how many operations it has run.
    pub fn is_behind(&self) -> bool {
        self.id.is_some() && self.ops_done.is_none()
    }
}

impl Session {
    /// Makes a session that attaches when it is first used. `is_resumable` is set for one that may be suspended.
    pub(crate) fn new(
        router: Arc<Router>,
        cell_name: CellName,
        cell_id: CellId,
        from: Suspended,
        is_resumable: bool,
    ) -> Self {
        let whereabouts = match from.id {
            Some(_) => Whereabouts::Detached { redirect: None, ops_done: from.ops_done },
            None => Whereabouts::Absent { redirect: None },
        };
        let state = Mutex::new(SessionState {
            whereabouts,
            epoch: 0,
            is_admitted: false,
            catalog: router.view.read().identity,
            in_transaction: from.in_transaction,
            basis: from.basis,
        });
        // PostgreSQL's clients take the top half for a process id, which is positive.
        let id = from.id.unwrap_or_else(|| rand::random::<u64>() >> 1);
        Self(Arc::new(Shared {
            id,
            router,
            cell_name,
            cell_id,
            is_resumable,
            is_postgres: false.into(),
            state,
            bell: Default::default(),
            cancel: Arc::default(),
        }))
    }

    /// Returns the state to resume from if the session goes on working for a while and is then suspended with
    /// `must_keep`.
    pub(crate) async fn foresee(&self, may_begin: bool) -> Suspended {
        let at = self.0.state.lock().await;
        Suspended {
            id: Some(self.0.id),
            ops_done: None,
            in_transaction: at.in_transaction || may_begin,
            basis: at.basis.clone(),
        }
    }

    /// Leaves the session so that any gateway can resume it. Unless `must_keep` is set, its node keeps it only if it
    /// has a transaction, temporary tables or advisory locks.
    pub(crate) async fn suspend(self, must_keep: bool) -> Suspended {
        let mut at = self.0.state.lock().await;
        let is_kept = at.whereabouts.exists() && (must_keep || at.has_state_on_node());
        let ops_done = at.whereabouts.ops_done().unwrap_or(0);
        if let Some(link) = at.whereabouts.abandon() {
            link.leave(self.0.id, is_kept).await;
        }
        let id = is_kept.then_some(self.0.id);
        Suspended { id, ops_done: Some(ops_done), in_transaction: at.in_transaction, basis: at.basis.clone() }
    }
}
