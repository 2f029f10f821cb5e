//! The command line.

mod servers;
mod store;

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand, ValueEnum};
use dunlin_admin::{Admin, Http, Kubernetes};
use dunlin_proto::{CellName, Dialect};

pub use self::servers::{CheckInstallation, Dbnode, Dev, EtcdSidecar, Gateway, Membership, Operator, Tuning};
pub use self::store::Store;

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
    CheckInstallation(CheckInstallation),
    /// Run beside a member of the bundled etcd, as its pod does.
    #[command(hide = true)]
    EtcdSidecar(EtcdSidecar),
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
    Create {
        name: CellName,
        /// The SQL that the cell speaks, for good. Retained data keeps its own. Default: that of the Cluster or of `dunlin dev`.
        #[arg(long, ignore_case = true, value_parser = dialect())]
        dialect: Option<Dialect>,
    },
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
    /// Load a SQLite database, a .dump, a plain pg_dump, a SQL script or a CSV into a cell: all of it, or nothing.
    Import(Import),
    /// Write a snapshot of a cell while its clients keep working: a SQLite database, or SQL for a Postgres cell.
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
    /// List what the cell would refuse of a script or a CSV, and change nothing. The cell's writers wait meanwhile.
    #[arg(long)]
    pub check: bool,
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

fn dialect() -> impl TypedValueParser<Value = Dialect> {
    PossibleValuesParser::new(["postgres", "sqlite"]).try_map(|name| name.parse::<Dialect>())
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
