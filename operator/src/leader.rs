//! The process: stand by, lead, and stand by again if the lease is lost.

use std::time::Duration;

use anyhow::Context as _;
use axum::routing::get;
use dunlin_catalog::Backend;
use futures::future::LocalBoxFuture;
use prometheus::{IntGauge, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::{Config, controllers};

const LEASE_TTL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);

/// Runs until `stop` is cancelled.
///
/// The future is boxed so that its code is compiled here, once, and not in each caller.
pub fn run(config: Config, stop: CancellationToken) -> LocalBoxFuture<'static, anyhow::Result<()>> {
    Box::pin(run_terms(config, stop))
}

async fn run_terms(config: Config, stop: CancellationToken) -> anyhow::Result<()> {
    let client = kube::Client::try_default().await.context("cannot find the Kubernetes API")?;
    let backend = Backend::etcd(&config.etcd_endpoints).await?;
    let leading = IntGauge::new("dunlin_operator_leader", "1 if this replica leads.")?;
    let registry = Registry::new();
    registry.register(Box::new(leading.clone()))?;
    let scrape = move || {
        std::future::ready(TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default())
    };
    let routes = axum::Router::new().route("/healthz", get(async || ())).route("/metrics", get(scrape));
    let listener = TcpListener::bind(config.metrics_listen)
        .await
        .with_context(|| format!("cannot listen on {}", config.metrics_listen))?;
    let _server = AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, routes).into_future()));

    while !stop.is_cancelled() {
        let term = async {
            let lease = backend.lease(LEASE_TTL).await?;
            let lead = async {
                let fenced = backend.campaign("operator", &config.identity, &lease).await?;
                tracing::info!("leading");
                leading.set(1);
                controllers::run(client.clone(), fenced, config.clone()).await
            };
            let result = tokio::select! {
                result = lead => result,
                () = lease.lost() => Err(anyhow::anyhow!("the lease has ended")),
                () = stop.cancelled() => Ok(()),
            };
            leading.set(0);
            lease.revoke().await;
            result
        };
        if let Err(error) = term.await {
            tracing::warn!("not leading: {error:#}");
            stop.run_until_cancelled(tokio::time::sleep(RETRY)).await;
        }
    }
    Ok(())
}
