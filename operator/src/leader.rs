//! The process: stand by, lead, and stand by again if the lease is lost.

use std::time::Duration;

use anyhow::Context as _;
use axum::routing::get;
use dunlin_catalog::Backend;
use dunlin_tls::Credentials;
use futures::future::LocalBoxFuture;
use prometheus::{IntGauge, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::{Config, certificates, controllers};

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

    let Some(etcd_tls) = stop.run_until_cancelled(etcd_credentials(&client, &config)).await else {
        return Ok(());
    };
    let _renewal = config.etcd_tls_secret.clone().zip(etcd_tls.clone()).map(|(name, credentials)| {
        AbortOnDropHandle::new(tokio::spawn(certificates::follow_etcd(
            client.clone(),
            config.clone(),
            name,
            credentials,
        )))
    });
    let backend = Backend::etcd_with(&config.etcd_endpoints, etcd_tls.clone()).await?;

    while !stop.is_cancelled() {
        let term = async {
            let lease = backend.lease(LEASE_TTL).await?;
            let lead = async {
                let fenced = backend.campaign("operator", &config.identity, &lease).await?;
                tracing::info!("leading");
                leading.set(1);
                controllers::run(client.clone(), fenced, etcd_tls.clone(), config.clone()).await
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

async fn etcd_credentials(client: &kube::Client, config: &Config) -> Option<Credentials> {
    let name = config.etcd_tls_secret.as_ref()?;
    loop {
        match certificates::for_etcd(client, config, name).await.and_then(Credentials::new) {
            Ok(credentials) => return Some(credentials),
            Err(error) => tracing::warn!("no certificate for etcd yet: {error:#}"),
        }
        tokio::time::sleep(RETRY).await;
    }
}
