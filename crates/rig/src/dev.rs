//! A `dunlin dev`, driven through the command line.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;
use tokio_postgres::{Client, NoTls};

use crate::process::{Process, Signal, eventually, free_port, run};
use crate::stores::CREDENTIALS;

pub struct Dev {
    pub process: Process,
    site: Site,
}

struct Site {
    program: PathBuf,
    flags: Vec<String>,
    variables: Vec<(String, String)>,
    admin: String,
    dir: TempDir,
}

pub async fn connect(uri: &str) -> anyhow::Result<Client> {
    let (client, connection) = tokio_postgres::connect(uri, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

impl Site {
    fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command
            .env_clear()
            .envs(std::env::var("DUNLIN_LOG").map(|filter| ("DUNLIN_LOG", filter)))
            .envs(self.variables.iter().cloned());
        command
            .env("DUNLIN_ADMIN", &self.admin)
            .env("DUNLIN_CRASH_POINTS", self.dir.path().join("crash-points"));
        command
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    async fn launch(&self) -> anyhow::Result<Process> {
        let mut process = Process::start(self.command().args(&self.flags), &self.dir.path().join("log"))?;
        process
            .until_ready(&self.dir.path().join("log"), async || run(self.command().arg("status")).await)
            .await?;
        Ok(process)
    }
}

impl Dev {
    /// It moves cells only when told to.
    pub async fn start(program: &Path, flags: &[&str]) -> anyhow::Result<Self> {
        Self::start_with_variables(program, flags, &CREDENTIALS).await
    }

    /// `variables` take the place of the stores' keys. They have to name other keys or an issuer on loopback, or else a
    /// client looks for a cloud's metadata server.
    pub async fn start_with_variables(
        program: &Path,
        flags: &[&str],
        variables: &[(&str, &str)],
    ) -> anyhow::Result<Self> {
        let variables = variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
        let (dir, admin_port) = (tempfile::tempdir()?, free_port()?);
        std::fs::create_dir(dir.path().join("crash-points"))?;
        let own = [
            "dev".to_owned(),
            format!("--dir={}", dir.path().display()),
            format!("--pg-port={}", free_port()?),
            format!("--admin-port={admin_port}"),
            "--http-port=0".to_owned(),
            "--no-balance".to_owned(),
        ];
        let flags = own.into_iter().chain(flags.iter().map(|&flag| flag.to_owned())).collect();
        let site = Site {
            program: program.to_owned(),
            flags,
            variables,
            admin: format!("http://127.0.0.1:{admin_port}"),
            dir,
        };
        Ok(Self { process: site.launch().await?, site })
    }

    /// Ends it with a signal, and starts it again on the same directory and ports.
    pub async fn restart(&mut self, signal: Signal) -> anyhow::Result<()> {
        let was_clean = self.process.end(signal).await?;
        ensure!(was_clean || signal == Signal::KILL, "dunlin dev did not stop cleanly");
        self.start_again().await
    }

    /// For its later starts.
    pub fn add_flag(&mut self, flag: &str) {
        self.site.flags.push(flag.to_owned());
    }

    pub async fn start_again(&mut self) -> anyhow::Result<()> {
        self.process = self.site.launch().await?;
        Ok(())
    }

    /// The id of its process, which has the gateway and is the parent of any node processes.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn dir(&self) -> &Path {
        self.site.dir.path()
    }

    pub fn admin(&self) -> &str {
        &self.site.admin
    }

    /// `dunlin`, set up to talk to this system.
    pub fn command(&self) -> Command {
        self.site.command()
    }

    /// Starts a node or a gateway beside it, which writes to the same log.
    pub fn start_beside(&self, command: &mut Command) -> anyhow::Result<Process> {
        Process::start(command, &self.dir().join("log"))
    }

    /// What it and its nodes have logged so far.
    pub fn log(&self) -> String {
        self.site.log()
    }

    /// Runs a `dunlin` command, given as words, and returns its JSON.
    pub async fn ask(&self, words: &str) -> anyhow::Result<Value> {
        Ok(serde_json::from_str(&run(self.command().args(words.split(' ')).args(["-o", "json"])).await?)?)
    }

    /// Returns the cell's URI.
    pub async fn create(&self, cell: &str) -> anyhow::Result<String> {
        text(&self.ask(&format!("cell create {cell}")).await?["uri"])
    }

    /// Waits until the cell is ready.
    pub async fn owner(&self, cell: &str) -> anyhow::Result<String> {
        eventually("the cell to be ready", async || {
            let shown = self.ask(&format!("cell show {cell}")).await?;
            ensure!(shown["phase"] == "Ready", "{shown}");
            text(&shown["node"])
        })
        .await
    }

    /// The node's entry in `dunlin status`.
    pub async fn node(&self, name: &str) -> anyhow::Result<Value> {
        let status = self.ask("status").await?;
        let mut nodes = status["nodes"].as_array().into_iter().flatten();
        nodes.find(|node| node["name"] == name).cloned().with_context(|| format!("{name} is not in {status}"))
    }

    pub async fn node_metrics(&self, name: &str) -> anyhow::Result<String> {
        text(&self.node(name).await?["metricsAddress"])
    }

    /// The sum of its series.
    pub async fn node_metric(&self, node: &str, name: &str) -> anyhow::Result<f64> {
        crate::metric(&self.node_metrics(node).await?, name, "")
            .await?
            .with_context(|| format!("there is no {name}"))
    }

    pub async fn node_pid(&self, name: &str) -> anyhow::Result<u64> {
        self.node(name).await?["pid"].as_u64().context("the node has no pid")
    }

    /// Returns the id of the process.
    pub async fn signal_node(&self, name: &str, signal: Signal) -> anyhow::Result<u32> {
        let id = self.node_pid(name).await? as u32;
        Process::signal_id(id, signal).map(|()| id)
    }
}

fn text(value: &Value) -> anyhow::Result<String> {
    value.as_str().map(str::to_owned).with_context(|| format!("{value} is not a string"))
}

impl Drop for Site {
    /// A test that fails shows what the system was doing.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
