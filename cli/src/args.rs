//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand, ValueEnum};
use dunlin_admin::{Admin, Http, Kubernetes};
use dunlin_dbnode::Config as Node;
use dunlin_proto::CellName;

/// A SQL database for every tenant, on Kubernetes.
#[derive(Parser)]
#[command(name = "dunlin", version)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub target: Target,
    /// How to print results.
    #[arg(short, long, global = true, value_enum, default_value_t, help_heading = "Global options")]
    pub output: Output,
    /// How to write the log. DUNLIN_LOG sets its level.
    #[arg(
        long,
        global = true,
        env = "DUNLIN_LOG_FORMAT",
        value_enum,
        default_value_t,
        help_heading = "Global options"
    )]
    pub log_format: Output,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Target {
    /// The admin API of `dunlin dev`, such as http://127.0.0.1:7070. Default: the current kubeconfig context.
    #[arg(long, global = true, env = "DUNLIN_ADMIN", value_name = "URL")]
    admin: Option<String>,
    /// The Kubernetes namespace. Default: the context's.
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The Cluster, where the namespace has several.
    #[arg(long, global = true)]
    pub cluster: Option<String>,
}

impl Target {
    pub async fn connect(self) -> anyhow::Result<Box<dyn Admin>> {
        Ok(match self.admin.filter(|address| !address.is_empty()) {
            Some(address) => Box::new(Http::new(&address)?),
            None => Box::new(Kubernetes::new(self.namespace, self.cluster).await?),
        })
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Output {
    #[default]
    Text,
    Json,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the whole system on this machine, without Kubernetes.
    Dev(Dev),
    /// Create, fork, inspect, move, import, export and delete cells.
    #[command(subcommand)]
    Cell(CellCommand),
    /// Take nodes out of service and back.
    #[command(subcommand)]
    Node(NodeCommand),
    /// Show the nodes, and how many cells each has.
    Status,
    /// Show the load, what the master would do about it, and why.
    Plan,
    /// Show the busiest cells.
    Top {
        /// How many.
        #[arg(long, default_value_t = 20)]
        count: usize,
    },
    /// Serve a read-only web page of the nodes, their cells and the moves, on this machine.
    Ui {
        /// 0 picks a free port.
        #[arg(long, default_value_t = 7072)]
        port: u16,
    },
    /// Run SQL in a cell.
    Sql {
        name: CellName,
        /// Statements, which commit together. Default: standard input.
        sql: Option<String>,
        /// Of standard input, such as windows-1252. Default: UTF-8 or UTF-16.
        #[arg(long)]
        encoding: Option<String>,
    },
    /// Work on a store directly, with no node running.
    #[command(subcommand)]
    Store(StoreCommand),
    /// Measure Dunlin on this machine. It starts all that it needs.
    #[command(subcommand)]
    Bench(crate::bench::Bench),
    /// Print the custom resource definitions.
    Crds {
        /// Write one file for each into this directory.
        #[arg(long)]
        dir: Option<PathBuf>,
        /// Print their fields as Markdown instead.
        #[arg(long, conflicts_with = "dir")]
        markdown: bool,
    },
    /// Print a shell's completions, as in `source <(dunlin completions bash)`.
    Completions { shell: clap_complete::Shell },
    /// Wait until Prometheus sees an operator that leads, as `helm test` does.
    #[command(hide = true)]
    CheckInstallation { prometheus_url: String },
    /// Run the operator, as its pod does.
    Operator(Operator),
    /// Run a database node, as its pod does.
    Dbnode(Dbnode),
    /// Run a gateway, as its pod does.
    Gateway(Gateway),
}

#[derive(Subcommand)]
pub enum CellCommand {
    /// Create a cell, and wait until it is ready. Data retained under its name comes back.
    Create { name: CellName },
    /// Create a cell as a copy of another, live or retained, as of any time in its history.
    Fork {
        from: CellName,
        name: CellName,
        /// In RFC 3339, such as 2026-02-03T04:05:06.789Z. Default: now.
        #[arg(long, value_name = "TIME")]
        at: Option<jiff::Timestamp>,
    },
    /// List the cells.
    List {
        /// List instead the names of deleted cells whose data is still in the store.
        #[arg(long)]
        retained: bool,
    },
    /// Show a cell, with the URI to connect to it.
    Show { name: CellName },
    /// Move a cell to another node while its clients keep working. Ctrl-C cancels the move.
    Move {
        name: CellName,
        /// Default: the node with the fewest cells.
        #[arg(long, value_name = "NODE")]
        to: Option<String>,
        #[arg(long, value_enum, default_value_t)]
        strategy: Strategy,
    },
    /// Load a SQLite database, a .dump, a SQL script or a CSV into a cell: all of it, or nothing.
    Import(Import),
    /// Write a snapshot of a cell as a SQLite database, while its clients keep working.
    Export { name: CellName, file: PathBuf },
    /// Delete a cell. Its data stays in the store.
    Delete {
        name: CellName,
        /// Remove the data too, with its history. This works on retained data as well.
        #[arg(long)]
        purge: bool,
    },
}

#[derive(clap::Args)]
pub struct Import {
    pub name: CellName,
    pub file: PathBuf,
    /// Discard what the cell has or, for a CSV, the table's rows.
    #[arg(long)]
    pub replace: bool,
    /// Of a text file, such as windows-1252. Default: UTF-8 or UTF-16.
    #[arg(long)]
    pub encoding: Option<String>,
    /// Read the file as a CSV into this table, which is created if need be. Default: a .csv or .tsv file's name.
    #[arg(long, help_heading = "CSV")]
    pub table: Option<String>,
    /// One character, or `tab`. Default: whichever of comma, semicolon, tab and bar fits.
    #[arg(long, help_heading = "CSV", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// The line of the column names, or 0 if there is none. Default: the first that is not a title.
    #[arg(long, help_heading = "CSV", value_name = "N")]
    pub header_line: Option<u64>,
    /// The decimal mark, for numbers such as 1,234 that can be read both ways.
    #[arg(long, help_heading = "CSV", value_name = "MARK", value_parser = PossibleValuesParser::new([".", ","]).try_map(|mark| mark.parse::<char>()))]
    pub decimal: Option<char>,
}

fn delimiter(text: &str) -> anyhow::Result<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => anyhow::bail!("it must be one ASCII character, and no quote or line break"),
    }
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Strategy {
    /// Choose by the state of the cell and its node.
    #[default]
    Auto,
    /// Copy the cache, then hand over.
    IterativeCopy,
    /// Hand over, then copy the cache.
    CacheFetch,
    /// Checkpoint, hand over, and start cold.
    StopAndCopy,
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Move every cell off a node, and give it no more.
    Drain { node: String },
    /// Let a drained node take cells again.
    Resume { node: String },
}

#[derive(Subcommand)]
pub enum StoreCommand {
    /// Read everything that the cells consist of, and report what is damaged or missing. Writes nothing.
    Verify {
        #[command(flatten)]
        store: Store,
    },
}

#[derive(clap::Args)]
pub struct Dev {
    /// Where passwords, and by default the data, are kept.
    #[arg(long, default_value = ".dunlin")]
    pub dir: PathBuf,
    /// How many database nodes to run. With --catalog it may be 0, and the nodes started by hand.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(0..=64))]
    pub nodes: u16,
    /// For PostgreSQL clients. 0 picks a free port, here and below.
    #[arg(long, default_value_t = 5433)]
    pub pg_port: u16,
    /// For libSQL clients, and the gateway's metrics.
    #[arg(long, default_value_t = 7071)]
    pub http_port: u16,
    /// For the other `dunlin` commands.
    #[arg(long, default_value_t = 7070)]
    pub admin_port: u16,
    #[command(flatten)]
    pub store: Store,
    /// Use this etcd, and run each node as a process of its own.
    #[arg(long, value_delimiter = ',', value_name = "URL")]
    pub etcd: Vec<String>,
    /// Keep to this part of etcd across runs, so that nodes and gateways started by hand can outlive one.
    #[arg(long, requires = "etcd", value_name = "ID")]
    pub catalog: Option<String>,
    /// Create this cell if it does not exist, and print how to connect. May be repeated.
    #[arg(long = "cell", value_name = "NAME")]
    pub cells: Vec<CellName>,
    /// Do not move cells because of load.
    #[arg(long)]
    pub no_balance: bool,
    /// In every cell, take a plain BEGIN for BEGIN CONCURRENT.
    #[arg(long)]
    pub optimistic: bool,
    #[command(flatten)]
    pub limits: CellLimits,
    #[command(flatten)]
    pub tuning: Tuning,
}

/// Of every cell.
#[derive(clap::Args)]
pub struct CellLimits {
    /// The largest size of a cell. This and the next five are unlimited by default.
    #[arg(long, value_name = "BYTES")]
    pub limit_storage: Option<u64>,
    /// The most connections to a cell.
    #[arg(long, value_name = "N")]
    pub limit_connections: Option<u32>,
    /// The most CPU for a cell, in thousandths of a core.
    #[arg(long, value_name = "MILLICORES", value_parser = clap::value_parser!(u32).range(1..))]
    pub limit_cpu: Option<u32>,
    /// The most memory for a cell's sessions. It is at most a quarter of the node's.
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u64).range(1 << 20..))]
    pub limit_memory: Option<u64>,
    /// How long a statement may run.
    #[arg(long, value_name = "TIME")]
    pub limit_statement_time: Option<humantime::Duration>,
    /// How long a transaction may wait for its client.
    #[arg(long, value_name = "TIME")]
    pub limit_idle_in_transaction_time: Option<humantime::Duration>,
}

#[derive(clap::Args)]
pub struct Store {
    /// A directory, s3://bucket/prefix, gs://bucket/prefix or az://container/prefix. Credentials are in the
    /// usual AWS_*, GOOGLE_* or AZURE_* variables.
    #[arg(long = "store", value_name = "URL")]
    pub url: Option<String>,
    /// The URL of a compatible server. For S3, the default is in AWS_ENDPOINT_URL.
    #[arg(long = "store-endpoint", value_name = "URL")]
    pub endpoint: Option<String>,
    /// For S3, the bucket's region.
    #[arg(long = "store-region")]
    pub region: Option<String>,
}

#[derive(clap::Args)]
pub struct Tuning {
    /// A node's memory. Half of it is for the page cache.
    #[arg(long, default_value_t = Node::DEFAULT_MEMORY_BYTES)]
    pub memory_bytes: usize,
    /// The most cells that a node takes.
    #[arg(long, default_value_t = Node::DEFAULT_MAX_CELLS)]
    pub max_cells: usize,
    /// How long a node may be silent before its cells fail over.
    #[arg(long, default_value_t = Node::DEFAULT_LEASE_TTL.into(), value_parser = lease_ttl)]
    pub lease_ttl: humantime::Duration,
    /// How long an idle connection keeps its memory, and an idle cell stays open.
    #[arg(long, default_value_t = Node::DEFAULT_SLEEP_AFTER.into())]
    pub sleep_after: humantime::Duration,
    /// How fast a node sends cached pages, over all of its moves.
    #[arg(long, default_value_t = Node::DEFAULT_COPY_BYTES_PER_SECOND, value_parser = clap::value_parser!(u64).range(1..))]
    pub copy_bytes_per_second: u64,
    /// How far back a cell can be forked. 0s keeps no history.
    #[arg(long, default_value_t = Node::DEFAULT_RETENTION.into())]
    pub retention: humantime::Duration,
    /// Log the statements that run for this long, without their values.
    #[arg(long, default_value_t = Node::DEFAULT_SLOW_STATEMENT.into())]
    pub slow_statement: humantime::Duration,
}

fn lease_ttl(text: &str) -> anyhow::Result<humantime::Duration> {
    let ttl: humantime::Duration = text.parse()?;
    anyhow::ensure!(
        (Duration::from_secs(2)..=Duration::from_secs(3600)).contains(&*ttl),
        "it must be from 2s to 1h"
    );
    Ok(ttl)
}

#[derive(clap::Args)]
pub struct Membership {
    /// etcd's client URLs.
    #[arg(long, required = true, value_delimiter = ',', value_name = "URL")]
    pub etcd: Vec<String>,
    /// A directory with ca.crt, tls.crt and tls.key, for an etcd that has TLS.
    #[arg(long, value_name = "DIR")]
    pub etcd_tls_dir: Option<PathBuf>,
    /// The same, for mutual TLS between nodes, gateways and the operator.
    #[arg(long, value_name = "DIR")]
    pub internal_tls_dir: Option<PathBuf>,
    /// The id of the cluster's part of etcd.
    #[arg(long)]
    pub catalog: String,
    /// For /metrics, /healthz and /readyz.
    #[arg(long, default_value = "127.0.0.1:9400")]
    pub metrics_listen: SocketAddr,
}

#[derive(clap::Args)]
pub struct Dbnode {
    /// The node's name.
    #[arg(long)]
    pub name: String,
    #[command(flatten)]
    pub membership: Membership,
    /// For gateways and other nodes.
    #[arg(long, default_value = "127.0.0.1:7400")]
    pub listen: SocketAddr,
    /// How others reach this node. Default: the address that it listens on.
    #[arg(long)]
    pub advertise_ip: Option<IpAddr>,
    #[command(flatten)]
    pub store: Store,
    /// The CPU that this node's load is measured against.
    #[arg(long, default_value_t = 1.0)]
    pub cpu_cores: f64,
    /// How long to wait, after SIGTERM, for the cells to be moved away.
    #[arg(long, default_value_t = Node::DEFAULT_DRAIN_TIMEOUT.into())]
    pub drain_timeout: humantime::Duration,
    #[command(flatten)]
    pub tuning: Tuning,
    /// Exit when standard input closes, so as not to outlive `dunlin dev`.
    #[arg(long, hide = true)]
    pub exit_with_stdin: bool,
}

#[derive(clap::Args)]
pub struct Gateway {
    #[command(flatten)]
    pub membership: Membership,
    /// For PostgreSQL clients.
    #[arg(long, default_value = "127.0.0.1:5432")]
    pub listen: SocketAddr,
    /// For libSQL clients. Default: they are not served.
    #[arg(long)]
    pub http_listen: Option<SocketAddr>,
    /// A directory with tls.crt and tls.key, which may change. Clients must then use TLS, except over loopback.
    #[arg(long, value_name = "DIR")]
    pub tls_dir: Option<PathBuf>,
    /// Serve clients that do not use TLS too.
    #[arg(long)]
    pub allow_plaintext: bool,
}

#[derive(clap::Args)]
pub struct Operator {
    /// etcd's client URLs, as pods in any namespace reach them.
    #[arg(long, required = true, value_delimiter = ',', value_name = "URL")]
    pub etcd: Vec<String>,
    /// A Secret in the operator's namespace with ca.crt, tls.crt and tls.key, for an etcd that has TLS.
    #[arg(long, value_name = "NAME")]
    pub etcd_tls_secret: Option<String>,
    /// Make that Secret, and <NAME>-server for an etcd with these host names, and keep both valid.
    #[arg(long, value_delimiter = ',', value_name = "HOST", requires = "etcd_tls_secret")]
    pub issue_etcd_tls: Vec<String>,
    /// The image for nodes and gateways.
    #[arg(long)]
    pub image: String,
    /// Their image pull policy.
    #[arg(long, default_value = "IfNotPresent")]
    pub image_pull_policy: String,
    /// For Clusters that name no Prometheus of their own.
    #[arg(long)]
    pub prometheus_url: Option<String>,
    /// This replica's name.
    #[arg(long, env = "HOSTNAME", default_value = "operator")]
    pub identity: String,
    /// For /metrics and /healthz.
    #[arg(long, default_value = "127.0.0.1:9400")]
    pub metrics_listen: SocketAddr,
}
