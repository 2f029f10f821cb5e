//! From start to stop: check the store, then be one incarnation after another.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use dunlin_catalog::{Catalog, NodeRecord, State, View};
use dunlin_proto::transport::{self, MAX_MESSAGE_BYTES};
use dunlin_proto::v1::moves_server::MovesServer;
use dunlin_proto::v1::names_server::NamesServer;
use dunlin_proto::v1::sessions_server::SessionsServer;
use dunlin_proto::{Incarnation, crash_point};
use dunlin_storage::{NodeStorage, Store};
use futures::StreamExt;
use futures::future::BoxFuture;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::server::TcpIncoming;

use crate::metrics::Metrics;
use crate::node::{Node, Service};
use crate::{Config, housekeeping, ownership};

const RETRY: Duration = Duration::from_secs(1);
/// For the last checkpoints. What they miss is in the log.
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);
/// For gateways to collect their last replies and redirects.
const FAREWELL_PATIENCE: Duration = Duration::from_secs(2);
const CLOSES_IN_FLIGHT: usize = 16;

/// Serves until `stop` is cancelled and the node has been drained.
///
/// The future is boxed so that its code is compiled here, once, and not in each caller.
pub fn run(
    config: Config,
    catalog: Catalog,
    stop: CancellationToken,
) -> BoxFuture<'static, anyhow::Result<()>> {
    Box::pin(run_process(config, catalog, stop))
}

async fn run_process(config: Config, catalog: Catalog, stop: CancellationToken) -> anyhow::Result<()> {
    let bind = |address: SocketAddr| async move {
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
    };
    let (listener, metrics_listener) = (bind(config.listen).await?, bind(config.metrics_listen).await?);
    let advertise = |local: SocketAddr| {
        SocketAddr::new(config.advertise_ip.unwrap_or(local.ip()), local.port()).to_string()
    };
    let record = NodeRecord {
        name: config.name.clone(),
        address: advertise(listener.local_addr()?),
        metrics_address: advertise(metrics_listener.local_addr()?),
        pid: std::process::id(),
        cpu_cores: config.cpu_cores,
        max_cells: config.max_cells,
        ..NodeRecord::default()
    };
    let metrics = Metrics::new(&config)?;
    let _metrics_server = AbortOnDropHandle::new(tokio::spawn(metrics.clone().serve(metrics_listener)));
    let process = Process { view: View::follow(&catalog), config, catalog, record, metrics };
    let listener = listener.into_std()?;

    while let Some(node) = stop.run_until_cancelled(process.join()).await {
        tracing::info!(node = node.config.name, incarnation = %node.incarnation, address = node.address, "serving");
        let incoming =
            TcpIncoming::from(TcpListener::from_std(listener.try_clone()?)?).with_nodelay(Some(true));
        process.metrics.observe(Some(&node));
        let why = tokio::select! {
            () = node.lease.lost() => "the lease has ended".to_owned(),
            () = node.view.node_gone(node.incarnation) => "the catalog has forgotten this node".to_owned(),
            error = node.storage.failed() => error.to_string(),
            error = serve(&node, incoming) => error,
            () = async { stop.cancelled().await; leave(&node).await } => String::new(),
        };
        if !why.is_empty() {
            tracing::error!(
                node = node.config.name,
                why,
                "this incarnation is over; the node will join again"
            );
        }
        process.metrics.observe(None);
        node.tear_down().await;
    }
    Ok(())
}

struct Process {
    config: Config,
    catalog: Catalog,
    view: View,
    record: NodeRecord,
    metrics: Arc<Metrics>,
}

impl Process {
    /// Tries until the node has a store, a lease and a log.
    async fn join(&self) -> Arc<Node> {
        loop {
            let store = self.usable_store().await;
            match self.incarnate(store).await {
                Ok(node) => return node,
                Err(error) => tracing::warn!(%error, "cannot join the cluster yet"),
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Meanwhile the node is registered with the fault, which is how the cause reaches the operator.
    async fn usable_store(&self) -> Store {
        let mut report: Option<(Incarnation, dunlin_catalog::Lease)> = None;
        loop {
            let attempt = async {
                let store = Store::open(&self.config.store)?;
                store.adopt(&self.config.cluster).await.map(|()| store)
            };
            let error = match attempt.await {
                Ok(store) => {
                    futures::future::OptionFuture::from(report.as_ref().map(|(_, lease)| lease.revoke()))
                        .await;
                    return store;
                }
                Err(error) => error,
            };
            tracing::error!(%error, "cannot use the store");
            if report.as_ref().is_none_or(|(id, _)| !self.view.read().nodes.contains_key(id)) {
                let (id, record) = (
                    Incarnation::random(),
                    NodeRecord { fault: Some(error.to_string()), ..self.record.clone() },
                );
                report = self
                    .catalog
                    .register(id, &record, self.config.lease_ttl)
                    .await
                    .ok()
                    .map(|lease| (id, lease));
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// The lease comes before the log, because a log without a living owner gets sealed.
    async fn incarnate(&self, store: Store) -> anyhow::Result<Arc<Node>> {
        let incarnation = Incarnation::random();
        let lease = self.catalog.register(incarnation, &self.record, self.config.lease_ttl).await?;
        let storage = NodeStorage::start(store, incarnation, self.config.budget()).await?;
        Ok(Arc::new(Node {
            config: self.config.clone(),
            address: self.record.address.clone(),
            catalog: self.catalog.clone(),
            view: self.view.clone(),
            metrics: self.metrics.clone(),
            incarnation,
            lease,
            storage,
            live: Default::default(),
        }))
    }
}

/// Returns only if the gRPC server fails.
async fn serve(node: &Arc<Node>, incoming: TcpIncoming) -> String {
    node.spawn(ownership::follow(node.clone()));
    node.spawn(housekeeping::tend_awake_cells(node.clone()));
    node.spawn(housekeeping::sweep_logs(node.clone()));
    let service = Service(node.clone());
    let server = transport::server()
        .add_service(SessionsServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(MovesServer::new(service.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(NamesServer::new(service));
    format!("the gRPC server ended: {:?}", server.serve_with_incoming(incoming).await)
}

/// Has the master move the cells away, and closes those that stay.
async fn leave(node: &Arc<Node>) {
    let me = node.incarnation;
    let is_drained = |state: &State| {
        let involves_me = |cell: &dunlin_catalog::Stored<dunlin_catalog::CellRecord>| {
            cell.owner == Some(me) || cell.moving.as_ref().is_some_and(|intent| intent.to == me)
        };
        let has_heir = state
            .current_nodes()
            .values()
            .any(|(id, other)| *id != me && other.fault.is_none() && !other.is_draining());
        (!has_heir || !state.cells.values().any(involves_me)).then_some(())
    };
    let drain = async {
        node.catalog.update_node(me, |record| record.stopping = true).await?;
        node.view
            .until(|state| {
                state.nodes.get(&me).filter(|record| record.stopping).and_then(|_| is_drained(state))
            })
            .await;
        node.live.departures.close();
        node.live.departures.wait().await;
        anyhow::Ok(())
    };
    tracing::info!(node = node.config.name, "draining");
    match timeout(node.config.drain_timeout, drain).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::warn!(%error, "stopping without a drain"),
        Err(_) => tracing::warn!("the drain has taken too long; the remaining cells will fail over"),
    }
    crash_point::reach("node-drained").await;
    let close_all = futures::stream::iter(node.cells()).for_each_concurrent(CLOSES_IN_FLIGHT, |cell| async move {
        if let Err(error) = cell.close().await {
            tracing::warn!(cell = %cell.name, %error, "no last checkpoint; the next owner will read the log");
        }
    });
    let _ = timeout(CLOSE_PATIENCE, async {
        close_all.await;
        node.storage.flush().await
    })
    .await;
    let _ =
        timeout(FAREWELL_PATIENCE, node.live.linked_sessions.subscribe().wait_for(|&count| count == 0)).await;
}
