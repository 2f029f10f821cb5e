//! A running system, with a database for each tenant.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, bail};
use dunlin_rig::{Dev, Etcd, connect};
use futures::{StreamExt, TryStreamExt};
use tempfile::TempDir;

use super::workload::Workload;
use crate::postgres::{self, Bouncer, Server};

/// Each system's memory holds all the data, unless a benchmark is about that.
const DUNLIN_MEMORY: &str = "--memory-bytes=4000000000";
const POSTGRES_SETTINGS: [&str; 3] = ["--shared_buffers=2GB", "--max_connections=2010", "--jit=off"];
const LOADS_IN_FLIGHT: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum System {
    Dunlin,
    /// PostgreSQL behind PgBouncer.
    Pgbouncer,
    Postgres,
}

pub(super) enum Host {
    /// A gateway, two nodes and etcd.
    Dunlin {
        dev: Box<Dev>,
        is_sqlite: bool,
        _etcd: Etcd,
    },
    Postgres {
        server: Box<Server>,
        bouncer: Bouncer,
        _dir: TempDir,
    },
}

/// Databases that have a workload's tables.
pub(super) struct Tenants {
    pub workload: Workload,
    pub names: Vec<String>,
    direct: Vec<String>,
    pooled: Vec<String>,
}

impl Tenants {
    pub fn uris(&self, system: System) -> &[String] {
        if system == System::Pgbouncer { &self.pooled } else { &self.direct }
    }

    /// Fails unless the workload's consistency conditions hold in every tenant.
    pub async fn check(&self) -> anyhow::Result<()> {
        for (name, uri) in self.names.iter().zip(&self.direct) {
            self.workload.check(&connect(uri).await?).await.with_context(|| format!("tenant {name}"))?;
        }
        Ok(())
    }
}

impl Host {
    pub async fn dunlin(flags: &[&str]) -> anyhow::Result<Self> {
        let etcd = Etcd::start().await?;
        let is_sqlite = !flags.iter().any(|flag| flag.eq_ignore_ascii_case("--dialect=postgres"));
        let memory = Some(DUNLIN_MEMORY).filter(|_| !flags.iter().any(|flag| flag.starts_with("--memory")));
        let flags = [&["--etcd", &etcd.url()], flags, memory.as_slice()].concat().join(" ");
        let dev = Dev::start(&std::env::current_exe()?, &flags.split(' ').collect::<Vec<_>>()).await?;
        Ok(Self::Dunlin { dev: Box::new(dev), is_sqlite, _etcd: etcd })
    }

    /// Session pooling, because transaction pooling would deny PostgreSQL its prepared statements.
    pub async fn postgres() -> anyhow::Result<Self> {
        let dir = postgres::private_dir()?;
        let server = Box::new(Server::start(&dir, &POSTGRES_SETTINGS).await?);
        Ok(Self::Postgres { bouncer: Bouncer::start(&dir, &server, "session").await?, server, _dir: dir })
    }

    pub fn dev(&self) -> anyhow::Result<&Dev> {
        let Self::Dunlin { dev, .. } = self else { bail!("this is for Dunlin") };
        Ok(dev)
    }

    pub fn unpooled(&self) -> System {
        if matches!(self, Self::Dunlin { .. }) { System::Dunlin } else { System::Postgres }
    }

    /// The CPU time so far of the gateway and the nodes, or of all of PostgreSQL's processes.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        crate::footprint::cpu_time(match self {
            Self::Dunlin { dev, .. } => dev.id(),
            Self::Postgres { server, .. } => server.id(),
        })
    }

    /// Makes an empty database, and returns its URI.
    pub async fn create(&self, name: &str) -> anyhow::Result<String> {
        match self {
            Self::Dunlin { dev, .. } => dev.create(name).await,
            Self::Postgres { server, .. } => {
                server.client.batch_execute(&format!("CREATE DATABASE {name}")).await?;
                Ok(server.uri(name))
            }
        }
    }

    pub async fn load(&self, prefix: &str, workload: Workload, count: u32) -> anyhow::Result<Tenants> {
        let names: Vec<String> = (0..count).map(|number| format!("{prefix}{number}")).collect();
        let (mut direct, mut pooled) = (Vec::new(), Vec::new());
        for name in &names {
            direct.push(self.create(name).await?);
            if let Self::Postgres { bouncer, .. } = self {
                pooled.push(bouncer.uri(name));
            }
        }
        let script = &workload.script(matches!(self, Self::Dunlin { is_sqlite: true, .. }));
        let fill = async |uri: &String| {
            let client = connect(uri).await?;
            for sql in script {
                client.batch_execute(sql).await.with_context(|| sql.clone())?;
            }
            anyhow::Ok(())
        };
        futures::stream::iter(&direct).map(Ok).try_for_each_concurrent(LOADS_IN_FLIGHT, fill).await?;
        let tenants = Tenants { workload, names, direct, pooled };
        self.rest(&tenants).await?;
        Ok(tenants)
    }

    /// Has PostgreSQL do its upkeep now, and not during its own next run or during Dunlin's.
    pub async fn rest(&self, tenants: &Tenants) -> anyhow::Result<()> {
        if let Self::Postgres { server, .. } = self {
            for uri in &tenants.direct {
                connect(uri).await?.batch_execute("VACUUM ANALYZE").await?;
            }
            server.client.batch_execute("CHECKPOINT").await?;
        }
        Ok(())
    }

    pub async fn keep_moving(&self, tenants: &Tenants, moves: &mut u32) -> anyhow::Result<Infallible> {
        loop {
            let name = &tenants.names[*moves as usize % tenants.names.len()];
            self.dev()?.ask(&format!("cell move {name}")).await?;
            *moves += 1;
        }
    }

    pub async fn stop(self) -> anyhow::Result<()> {
        match self {
            Self::Dunlin { .. } => Ok(()),
            Self::Postgres { mut server, .. } => server.stop().await,
        }
    }
}
