//! Running the peer: PostgreSQL and PgBouncer.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use dunlin_rig::{Process, Signal, connect, free_port, run};
use tempfile::TempDir;
use tokio::process::Command;
use tokio_postgres::Client;

const NOBODY: u32 = 65534;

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

impl Server {
    pub fn uri(&self, database: &str) -> String {
        uri(self.port, database)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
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
        Ok(Self { port, client, process })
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

    /// Takes effect at the next RELOAD.
    pub fn point_at(&self, dir: &TempDir, server: &Server, pool_mode: &str) -> std::io::Result<()> {
        point_bouncer(dir, self.port, server.port, pool_mode)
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

pub(crate) async fn has_row(client: &Client, sql: &str) -> anyhow::Result<bool> {
    Ok(client
        .simple_query(sql)
        .await?
        .iter()
        .any(|message| matches!(message, tokio_postgres::SimpleQueryMessage::Row(_))))
}
