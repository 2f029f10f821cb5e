//! The same statements on a cell and on PostgreSQL 15.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dunlin_rig::{Process, Signal, connect, free_port, run};
use tempfile::TempDir;
use tokio::process::Command;

use super::{create, script};
use crate::system::{System, sql};

const NOBODY: u32 = 65534;

/// PostgreSQL, with a user and a database that are named like the cell.
pub(super) struct Oracle {
    pub uri: String,
    process: Process,
    _dir: TempDir,
}

impl Oracle {
    pub async fn start() -> Self {
        let (dir, port) = (tempfile::tempdir().unwrap(), free_port().unwrap().to_string());
        // PostgreSQL refuses to run as root, and Debian keeps its programs off the PATH.
        let is_root = dir.path().metadata().unwrap().uid() == 0;
        if is_root {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let program = |name: &str| {
            let debian = Path::new("/usr/lib/postgresql/15/bin").join(name);
            let mut command = Command::new(if debian.exists() { debian } else { PathBuf::from(name) });
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command.current_dir(dir.path()).args(["-D", "data"]);
            command
        };
        let options = ["--no-sync", "--locale=C.UTF-8", "--auth=trust", "--username=acme"];
        run(program("initdb").args(options)).await.unwrap();

        let mut postgres = program("postgres");
        postgres.args(["-p", &port, "--listen_addresses=127.0.0.1", "--unix_socket_directories="]);
        postgres.args(["--fsync=off", "--jit=off", "--TimeZone=UTC"]);
        let (server, log) = (format!("postgresql://acme@127.0.0.1:{port}"), dir.path().join("log"));
        let mut process = Process::start(&mut postgres, &log).unwrap();
        let first = format!("{server}/postgres");
        let client = process.until_ready(&log, async || connect(&first).await).await.unwrap();
        assert!(sql(&client, "SHOW server_version").await.starts_with("15."), "PostgreSQL 15 is needed");
        assert_eq!(sql(&client, "CREATE DATABASE acme").await, "");
        Self { uri: format!("{server}/acme"), process, _dir: dir }
    }

    /// Makes another database, and returns its URI.
    pub async fn database(&self, name: &str) -> String {
        assert_eq!(sql(&connect(&self.uri).await.unwrap(), &format!("CREATE DATABASE {name}")).await, "");
        format!("{}/{name}", self.uri.rsplit_once('/').unwrap().0)
    }

    /// A killed server would leave its shared memory behind.
    pub async fn stop(mut self) {
        self.process.end(Signal::QUIT).await.unwrap();
    }
}

async fn agrees(name: &str, arguments: &[&str]) {
    let (oracle, system) = tokio::join!(Oracle::start(), System::embedded(&[]));
    let uri = create(&system).await;
    let outcome = script(name, &[&[oracle.uri.as_str(), uri.as_str()], arguments].concat()).await;
    oracle.stop().await;
    println!("{}", outcome.unwrap_or_else(|error| panic!("{error:#}")));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_corpus_gives_what_postgresql_gives() {
    agrees("compare.py", &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_statements_give_what_postgresql_gives() {
    agrees("generate.py", &["1", "4"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn psql_describes_a_schema_as_on_postgresql() {
    agrees("describe.py", &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn jdbc_describes_a_schema_as_on_postgresql() {
    agrees("JdbcMetadata.java", &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pg_dump_takes_a_database_to_postgresql_and_back() {
    agrees("dumps.py", &[]).await;
}
