//! The commands that run until they are told to stop.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use dunlin_catalog::{Backend, Catalog, View};
use dunlin_master::load;
use dunlin_proto::transport::Network;
use dunlin_tls::Credentials;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::args::{self, Output};
use crate::output;

/// Cancelled by SIGTERM or Ctrl-C. A second Ctrl-C ends the process at once.
pub fn stop_signal() -> anyhow::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        token.cancel();
        interrupt.recv().await;
        std::process::exit(130);
    });
    Ok(stop)
}

impl args::Tuning {
    fn settings(&self) -> dunlin_dbnode::Tuning {
        dunlin_dbnode::Tuning {
            memory_bytes: self.memory_bytes,
            max_cells: self.max_cells,
            lease_ttl: self.lease_ttl.into(),
            sleep_after: self.sleep_after.into(),
            copy_bytes_per_second: self.copy_bytes_per_second,
            retention: self.retention.into(),
            slow_statement: self.slow_statement.into(),
        }
    }
}

fn credentials(folder: &Option<PathBuf>) -> anyhow::Result<Option<Credentials>> {
    folder.as_deref().map(Credentials::from_folder).transpose()
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

impl args::Membership {
    async fn catalog(&self) -> anyhow::Result<Catalog> {
        Ok(Backend::etcd_with(&self.etcd, credentials(&self.etcd_tls_dir)?).await?.cluster(&self.catalog))
    }
}

pub async fn dev(args: args::Dev, format: Output) -> anyhow::Result<()> {
    anyhow::ensure!(
        args.nodes > 0 || args.catalog.is_some(),
        "--nodes 0 needs --etcd and --catalog, by which other nodes join"
    );
    let millis = |time: humantime::Duration| time.as_millis().clamp(1, u32::MAX.into()) as u64;
    let config = dunlin_dev::Config {
        limits: dunlin_catalog::Limits {
            storage_bytes: args.limits.limit_storage,
            connections: args.limits.limit_connections,
            cpu_millis: args.limits.limit_cpu,
            memory_bytes: args.limits.limit_memory,
            statement_millis: args.limits.limit_statement_time.map(millis),
            idle_in_transaction_millis: args.limits.limit_idle_in_transaction_time.map(millis),
        },
        is_optimistic: args.optimistic,
        dialect: args.dialect,
        dir: args.dir,
        nodes: args.nodes.into(),
        pg_port: args.pg_port,
        http_port: args.http_port,
        admin_port: args.admin_port,
        store: args.store.config(),
        etcd: args.etcd,
        catalog: args.catalog,
        cells: args.cells,
        min_level: dunlin_proto::Level(args.min_protocol_level),
        balance: !args.no_balance,
        tuning: args.tuning.settings(),
    };
    // The system is of use even if nobody reads where it is.
    dunlin_dev::run(config, stop_signal()?, |started| drop(output::started(started, format))).await
}

/// `cluster` is the global `--cluster`, which here is the name that the store knows the cluster by.
pub async fn dbnode(args: args::Dbnode, cluster: Option<String>) -> anyhow::Result<()> {
    if args.exit_with_stdin {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(1);
        });
    }
    anyhow::ensure!(args.cpu_cores > 0.0, "--cpu-cores must be above zero");
    let config = dunlin_dbnode::Config {
        name: args.name,
        cluster: cluster.context("--cluster is required")?,
        listen: args.listen,
        metrics_listen: args.membership.metrics_listen,
        advertise_ip: args.advertise_ip,
        tls: credentials(&args.membership.internal_tls_dir)?,
        store: args.store.config().context("--store is required")?,
        cpu_cores: args.cpu_cores,
        drain_timeout: args.drain_timeout.into(),
        tuning: args.tuning.settings(),
        shares_process: false,
    };
    dunlin_dbnode::run(config, args.membership.catalog().await?, stop_signal()?).await
}

pub async fn gateway(args: args::Gateway) -> anyhow::Result<()> {
    let listeners = dunlin_gateway::Listeners {
        postgres: listen(args.listen).await?,
        http: match args.http_listen {
            Some(address) => Some(listen(address).await?),
            None => None,
        },
        metrics: Some(listen(args.membership.metrics_listen).await?),
    };
    let config = dunlin_gateway::Config {
        network: credentials(&args.membership.internal_tls_dir)?
            .as_ref()
            .map_or_else(Network::tcp, Credentials::network),
        tls: credentials(&args.tls_dir)?
            .map(|tls| if args.no_channel_binding { tls.without_channel_binding() } else { tls }),
        allow_plaintext: args.allow_plaintext,
    };
    let catalog = args.membership.catalog().await?;
    tokio::select! {
        result = dunlin_gateway::run(listeners, config, View::follow(&catalog), stop_signal()?) => result,
        never = catalog.publish_gateway(&args.name) => match never {},
    }
}

pub async fn operator(args: args::Operator, log_format: Output) -> anyhow::Result<()> {
    let config = dunlin_operator::Config {
        identity: args.identity,
        etcd_endpoints: args.etcd,
        etcd_tls_secret: args.etcd_tls_secret,
        etcd_hosts: args.issue_etcd_tls,
        image: args.image,
        image_pull_policy: args.image_pull_policy,
        log_format: if log_format == Output::Json { "json" } else { "text" }.into(),
        prometheus_url: args.prometheus_url,
        prometheus_secret: args.prometheus_secret,
        prometheus_headers: args.queries.headers.into_iter().collect(),
        prometheus_labels: args.queries.labels.into_iter().collect(),
        platform_assigns_users: args.platform_assigns_users,
        metrics_listen: args.metrics_listen,
    };
    dunlin_operator::run(config, stop_signal()?).await
}

pub async fn etcd_sidecar(args: args::EtcdSidecar) -> anyhow::Result<()> {
    let config = dunlin_etcd_sidecar::Config {
        settings: args.settings,
        config_file: args.config_file,
        sidecars: args.sidecars,
        tls: credentials(&args.tls_dir)?,
    };
    let sidecar = dunlin_etcd_sidecar::run(config, listen(args.listen).await?);
    stop_signal()?.run_until_cancelled(sidecar).await.transpose().map(drop)
}

pub async fn check_installation(args: args::CheckInstallation) -> anyhow::Result<()> {
    let gather =
        |folder: PathBuf| load::Credentials::gather(|key| std::fs::read_to_string(folder.join(key)).ok());
    let credentials =
        args.prometheus_secret_dir.map(gather).transpose().context("the Secret for Prometheus")?;
    let access = load::Access {
        credentials: credentials.unwrap_or_default(),
        headers: args.queries.headers.into_iter().collect(),
        labels: args.queries.labels.into_iter().collect(),
    };
    dunlin_admin::check_installation_with(&args.prometheus_url, access).await
}

pub async fn ui(admin: Box<dyn dunlin_admin::Admin>, port: u16) -> anyhow::Result<()> {
    admin.overview().await?;
    let listener = TcpListener::bind(("127.0.0.1", port)).await;
    let listener =
        listener.with_context(|| format!("cannot listen on port {port}; choose another with --port"))?;
    eprintln!("The page is at http://{}/. Ctrl-C stops it.", listener.local_addr()?);
    let serve = dunlin_admin::ui::serve(admin.into(), listener);
    stop_signal()?.run_until_cancelled(serve).await.unwrap_or(Ok(()))
}
