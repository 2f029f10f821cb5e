//! The peer: two PostgreSQL servers behind PgBouncer, and a database that moves between them by logical
//! replication, PAUSE and RESUME.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use dunlin_rig::{Process, Signal, connect, eventually, free_port, run};
use tempfile::TempDir;
use tokio::process::Command;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::subject::Moved;
use crate::workload::{Bank, SCHEMA};

const NOBODY: u32 = 65534;
const MAX_CATCH_UP_POLLS: usize = 1_000_000;

pub(crate) struct Peer {
    /// The one that has the data comes first.
    servers: [Server; 2],
    bouncer: Bouncer,
    dir: TempDir,
}

pub(crate) struct Server {
    port: u16,
    pub client: Client,
    process: Process,
}

pub(crate) struct Bouncer {
    port: u16,
    _process: Process,
}

fn uri(port: u16, database: &str) -> String {
    format!("postgresql://bench@127.0.0.1:{port}/{database}")
}

/// PostgreSQL and PgBouncer refuse to run as root. Debian keeps the server's programs off the PATH, or
/// behind a slow wrapper.
pub(crate) fn program(name: &str, dir: &TempDir) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian =
        versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new(debian.unwrap_or(PathBuf::from(name)));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(dir.path());
    command
}

pub(crate) fn private_dir() -> anyhow::Result<TempDir> {
    let dir = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir()?;
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY))?;
    }
    Ok(dir)
}

async fn has_row(client: &Client, sql: &str) -> anyhow::Result<bool> {
    Ok(client.simple_query(sql).await?.iter().any(|message| matches!(message, SimpleQueryMessage::Row(_))))
}

impl Server {
    pub fn uri(&self, database: &str) -> String {
        uri(self.port, database)
    }

    /// A killed server would leave its shared memory behind.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        self.process.end(Signal::QUIT).await.map(drop)
    }

    pub async fn start(dir: &TempDir, settings: &[&str]) -> anyhow::Result<Self> {
        let port = free_port()?;
        let (data, log) = (port.to_string(), dir.path().join(format!("{port}.log")));
        run(program("initdb", dir).args([
            "--no-sync",
            "--no-locale",
            "--auth=trust",
            "--username=bench",
            &data,
        ]))
        .await?;
        let mut command = program("postgres", dir);
        command.args([
            "-D",
            &data,
            "-p",
            &data,
            "--listen_addresses=127.0.0.1",
            "--unix_socket_directories=",
        ]);
        command.args(["--shared_buffers=512MB", "--max_wal_size=4GB"]).args(settings);
        let mut process = Process::start(&mut command, &log)?;
        let client = process.until_ready(&log, async || connect(&uri(port, "postgres")).await).await?;
        client
            .batch_execute(
                "CREATE TABLE marks (at BIGINT PRIMARY KEY); CREATE PUBLICATION everything FOR ALL TABLES",
            )
            .await?;
        Ok(Self { port, client, process })
    }
}

impl Peer {
    pub async fn start(megabytes: u32) -> anyhow::Result<(Self, Bank)> {
        let dir = private_dir()?;
        let start = async || Server::start(&dir, &["--wal_level=logical"]).await;
        let servers = [start().await?, start().await?];
        let bouncer = Bouncer::start(&dir, &servers[0], "transaction").await?;
        let bank = Bank::create(bouncer.uri("bank"), megabytes, "repeat(md5(random()::text), 9)").await?;
        servers[0].client.batch_execute("VACUUM ANALYZE").await?;
        servers[0].client.batch_execute("CHECKPOINT").await?;
        servers[1].client.batch_execute(SCHEMA).await?;
        Ok((Self { servers, bouncer, dir }, bank))
    }

    /// As quick as it can be scripted: everything is ready before the pause, over open connections.
    pub async fn move_database(&mut self) -> anyhow::Result<Moved> {
        let (began, [from, to]) = (SystemTime::now(), &self.servers);
        to.client.batch_execute("TRUNCATE accounts, marks").await?;
        let subscribe = format!(
            "CREATE SUBSCRIPTION moving CONNECTION '{}' PUBLICATION everything",
            uri(from.port, "postgres")
        );
        to.client.batch_execute(&subscribe).await?;
        let is_copied = async || {
            ensure!(!has_row(&to.client, "SELECT 1 FROM pg_subscription_rel WHERE srsubstate <> 'r'").await?);
            Ok(())
        };
        eventually("the initial copy", is_copied).await?;
        to.client.batch_execute("ANALYZE accounts").await?;
        point_bouncer(&self.dir, self.bouncer.port, to.port, "transaction")?;
        let console = connect(&self.bouncer.uri("pgbouncer")).await.context("PgBouncer's console")?;
        // So that the clients have got over the copy, and the replica has nothing to make up.
        tokio::time::sleep(Duration::from_secs(1)).await;
        self.catch_up().await?;

        let paused = SystemTime::now();
        console.batch_execute("PAUSE bank").await?;
        self.catch_up().await?;
        console.batch_execute("RELOAD").await?;
        console.batch_execute("RESUME bank").await?;
        let hold = paused..SystemTime::now();

        tokio::time::sleep(Duration::from_millis(100)).await;
        to.client.batch_execute("DROP SUBSCRIPTION moving").await?;
        self.servers.swap(0, 1);
        Ok(Moved { whole: began..SystemTime::now(), hold })
    }

    /// Writes a mark on the source, and returns as soon as the destination has it.
    async fn catch_up(&self) -> anyhow::Result<()> {
        let mark = rand::random::<i64>();
        self.servers[0].client.batch_execute(&format!("INSERT INTO marks VALUES ({mark})")).await?;
        for _ in 0..MAX_CATCH_UP_POLLS {
            if has_row(&self.servers[1].client, &format!("SELECT 1 FROM marks WHERE at = {mark}")).await? {
                return Ok(());
            }
        }
        bail!("the replica does not catch up")
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        for server in &mut self.servers {
            server.stop().await?;
        }
        Ok(())
    }
}

impl Bouncer {
    pub async fn start(dir: &TempDir, server: &Server, pool_mode: &str) -> anyhow::Result<Self> {
        let (port, log) = (free_port()?, dir.path().join("pgbouncer.log"));
        std::fs::write(dir.path().join("users"), "\"bench\" \"\"\n")?;
        point_bouncer(dir, port, server.port, pool_mode)?;
        let mut process = Process::start(program("pgbouncer", dir).arg("pgbouncer.ini"), &log)?;
        process.until_ready(&log, async || connect(&uri(port, "bank")).await).await?;
        Ok(Self { port, _process: process })
    }

    pub fn uri(&self, database: &str) -> String {
        uri(self.port, database)
    }
}

fn point_bouncer(dir: &TempDir, port: u16, server_port: u16, pool_mode: &str) -> std::io::Result<()> {
    let server = format!("host=127.0.0.1 port={server_port}");
    let settings = format!(
        "[databases]\nbank = {server} dbname=postgres\n* = {server}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\nadmin_users = bench\n\
         pool_mode = {pool_mode}\nmax_client_conn = 2000\ndefault_pool_size = 2000\n"
    );
    std::fs::write(dir.path().join("pgbouncer.ini"), settings)
}
