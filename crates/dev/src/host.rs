//! What the master gets from `dunlin dev` in place of the operator.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use dunlin_admin::MoveRequest;
use dunlin_master::load::{Direct, Reading, Unavailable};
use dunlin_master::plan::{Action, Policy};
use dunlin_proto::CellName;

use crate::{Config, Dev};

pub(crate) struct Host(pub Arc<Dev>);

pub(crate) struct Steering {
    policy: Policy,
    load: tokio::sync::Mutex<Direct>,
}

impl Steering {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let balance_after = config.balance.then_some(Duration::from_secs(30));
        let policy =
            Policy { target_utilization: 0.6, balance_after, nodes: config.nodes, autoscaling: None };
        Ok(Self { policy, load: Direct::new()?.into() })
    }
}

#[async_trait::async_trait]
impl dunlin_master::Host for Host {
    fn policy(&self) -> Policy {
        self.0.steering.policy.clone()
    }

    fn requested_moves(&self) -> HashSet<CellName> {
        self.0.moves.unfinished_cells()
    }

    async fn load(&self) -> Result<Reading, Unavailable> {
        self.0.steering.load.lock().await.read(&self.0.view).await
    }

    /// The policy has no autoscaling, so every action is a move.
    async fn act(&self, action: Action) {
        if let Action::Move { cell, to, .. } = action
            && let Err(error) =
                self.0.request_move(cell, MoveRequest { to: Some(to), ..MoveRequest::default() })
        {
            tracing::warn!(%error, "cannot start a move");
        }
    }
}
