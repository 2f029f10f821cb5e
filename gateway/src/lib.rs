//! Where clients connect.
//!
//! The gateway speaks their protocol, checks their login, and runs their statements on whichever node
//! owns their cell, keeping the connection open while the cell moves or fails over. It knows nothing of
//! SQLite's internals or of storage, and has no state that outlives a connection.

mod link;
mod metrics;
mod pg;
mod router;
mod session;

use std::sync::Arc;
use std::time::Duration;

use dunlin_catalog::View;
use dunlin_proto::transport::Network;
use futures::future::BoxFuture;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub use crate::router::Router;
pub use crate::session::Session;

/// How long open transactions get to finish once the gateway has been told to stop.
const STOP_PATIENCE: Duration = Duration::from_secs(20);

pub struct Listeners {
    pub postgres: TcpListener,
    /// For `/metrics` and the probes.
    pub metrics: TcpListener,
}

pub(crate) struct Gateway {
    router: Arc<Router>,
    /// Connections are to end when they are between transactions.
    stopping: CancellationToken,
    /// Connections are to end now.
    out_of_patience: CancellationToken,
    /// Makes up the salts of cells that do not exist.
    decoy_key: ring::hmac::Key,
}

/// Serves until `stop` is cancelled and the connections have ended.
///
/// The future is boxed so that its code is compiled here, once, and not in each caller.
pub fn run(
    listeners: Listeners,
    view: View,
    stop: CancellationToken,
) -> BoxFuture<'static, anyhow::Result<()>> {
    Box::pin(serve(listeners, view, stop))
}

async fn serve(listeners: Listeners, view: View, stop: CancellationToken) -> anyhow::Result<()> {
    let gateway = Arc::new(Gateway {
        router: Router::new(view, Network::tcp())?,
        stopping: stop,
        out_of_patience: CancellationToken::new(),
        decoy_key: ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
    });
    let _metrics_server =
        AbortOnDropHandle::new(tokio::spawn(metrics::serve(gateway.clone(), listeners.metrics)));

    let connections = TaskTracker::new();
    gateway.stopping.run_until_cancelled(pg::accept(&gateway, listeners.postgres, &connections)).await;
    connections.close();
    if tokio::time::timeout(STOP_PATIENCE, connections.wait()).await.is_err() {
        gateway.out_of_patience.cancel();
        let _ = tokio::time::timeout(Duration::from_secs(2), connections.wait()).await;
    }
    Ok(())
}
