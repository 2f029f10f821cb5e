//! The process: stand by, lead, and stand by again if the lease is lost.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context as _;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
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

/// The current term's context, while this replica leads.
pub(crate) type Term = Arc<parking_lot::Mutex<Weak<crate::context::Context>>>;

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
    let term = Term::default();
    let routes = axum::Router::new()
        .route("/plans/{uid}", get(plan).with_state(term.clone()))
        .route("/healthz", get(async || ()))
        .route("/metrics", get(scrape));
    let listener = TcpListener::bind(config.metrics_listen)
        .await
        .with_context(|| format!("cannot listen on {}", config.metrics_listen))?;
    let _server = AbortOnDropHandle::new(tokio::spawn(
        axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).into_future(),
    ));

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
        let attempt = async {
            let lease = backend.lease(LEASE_TTL).await?;
            let lead = async {
                let fenced = backend.campaign("operator", &config.identity, &lease).await?;
                tracing::info!("leading");
                leading.set(1);
                controllers::run(client.clone(), fenced, etcd_tls.clone(), config.clone(), &term).await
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
        if let Err(error) = attempt.await {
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

/// Only by loopback, which takes a port-forward, and so Kubernetes' own permission.
async fn plan(
    State(term): State<Term>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Path(uid): Path<String>,
) -> Result<axum::Json<dunlin_master::plan::Explanation>, StatusCode> {
    if !peer.ip().to_canonical().is_loopback() {
        return Err(StatusCode::FORBIDDEN);
    }
    let context =
        term.lock().upgrade().filter(|context| !context.term.is_cancelled()).ok_or(StatusCode::NOT_FOUND)?;
    let steering = context.steerings.lock().get(&uid).cloned().ok_or(StatusCode::NOT_FOUND)?;
    Ok(axum::Json(steering.explain(context)))
}
