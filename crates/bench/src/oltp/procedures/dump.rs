//! Loading what `pg_dump` writes of TPC-C's tables, with their keys and indexes.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use dunlin_rig::{Dev, connect, run};
use tempfile::TempDir;

use super::POSTGRES_CELLS;
use crate::comparison::{Aim, Comparison, Peer};
use crate::footprint::{cpu_time, peak_bytes};
use crate::oltp::host::{Host, System};
use crate::oltp::workload::{Kind, Workload};
use crate::postgres::{private_dir, program};

/// This many warehouses make a dump of a little more than 1 GB.
const WAREHOUSES: f64 = 14.0;
const TABLES: [&str; 4] = ["customer", "stock", "orders", "order_line"];
/// A node fills whatever memory it is given with its cache, so the memory that a load needs is measured on a small one.
const SMALL_NODE: &str = "--memory-bytes=268435456";
const LOAD_TIMEOUT: Duration = Duration::from_secs(3600);
const FILE: &str = "dump.sql";

struct Dump {
    dir: TempDir,
    megabytes: f64,
    counts: Vec<i64>,
}

async fn count_rows(uri: &str) -> anyhow::Result<Vec<i64>> {
    let (client, mut counts) = (connect(uri).await?, Vec::new());
    for table in TABLES {
        counts.push(client.query_one(&format!("SELECT count(*) FROM {table}"), &[]).await?.try_get(0)?);
    }
    Ok(counts)
}

impl Dump {
    async fn make(gigabytes: f64) -> anyhow::Result<Self> {
        eprintln!("making a dump");
        let (dir, source) = (private_dir()?, Host::postgres().await?);
        let tenants = source.load("t", Workload::new(Kind::Tpcc, WAREHOUSES * gigabytes), 1).await?;
        let uri = &tenants.uris(System::Postgres)[0];
        run(program("pg_dump", &dir).args(["--file", FILE, uri])).await?;
        let (megabytes, counts) =
            (dir.path().join(FILE).metadata()?.len() as f64 / 1e6, count_rows(uri).await?);
        source.stop().await.map(|()| Self { dir, megabytes, counts })
    }

    async fn check(&self, uri: &str) -> anyhow::Result<()> {
        let counts = count_rows(uri).await?;
        ensure!(counts == self.counts, "{TABLES:?} have {counts:?} rows, and not {:?}", self.counts);
        Ok(())
    }

    /// Returns the seconds that it took, the servers' CPU seconds, and the command's peak memory.
    async fn import(&self, dev: &Dev) -> anyhow::Result<[f64; 3]> {
        eprintln!("loading {:.0} MB into a cell", self.megabytes);
        let (uri, mut command) = (dev.create("loaded").await?, dev.command());
        command.args(["cell", "import", "loaded"]).arg(self.dir.path().join(FILE));
        let (began, before) = (Instant::now(), cpu_time(dev.id())?);
        let mut child = command.stdout(Stdio::null()).kill_on_drop(true).spawn()?;
        let (id, mut peak) = (child.id().context("the import has ended at once")?, 0.0);
        let status = loop {
            ensure!(began.elapsed() < LOAD_TIMEOUT, "the import did not end");
            // The figure goes with the process, so the last reading is the one that counts.
            peak = peak_bytes(id.into()).unwrap_or(peak);
            if let Ok(status) = tokio::time::timeout(Duration::from_millis(50), child.wait()).await {
                break status?;
            }
        };
        ensure!(status.success(), "the import failed");
        let figures =
            [began.elapsed().as_secs_f64(), cpu_time(dev.id())?.saturating_sub(before).as_secs_f64(), peak];
        self.check(&uri).await.map(|()| figures)
    }

    /// Returns the seconds that psql took, in one transaction like the import, and the server's CPU seconds.
    async fn restore(&self) -> anyhow::Result<[f64; 2]> {
        eprintln!("loading {:.0} MB into PostgreSQL", self.megabytes);
        let host = Host::postgres().await?;
        let (uri, mut psql) = (host.create("loaded").await?, program("psql", &self.dir));
        psql.args(["--no-psqlrc", "--single-transaction", "--set=ON_ERROR_STOP=1", "--file", FILE, &uri]);
        let (began, before) = (Instant::now(), host.cpu_time()?);
        run(&mut psql).await?;
        let figures =
            [began.elapsed(), host.cpu_time()?.saturating_sub(before)].map(|time| time.as_secs_f64());
        self.check(&uri).await?;
        host.stop().await.map(|()| figures)
    }
}

pub(super) async fn speed(gigabytes: f64) -> anyhow::Result<Vec<Comparison>> {
    let dump = Dump::make(gigabytes).await?;
    let [seconds, cpu, _] = dump.import(Host::dunlin(&[POSTGRES_CELLS]).await?.dev()?).await?;
    let [peer_seconds, peer_cpu] = dump.restore().await?;
    let (name, rates) = (
        format!("loading a dump of {:.0} MB", dump.megabytes),
        [seconds, peer_seconds].map(|seconds| vec![dump.megabytes / seconds]),
    );
    Ok(vec![
        Comparison::new(&name, "MB a second", Peer::Postgres, rates, Aim::RatioAtLeast(0.5)),
        Comparison::new(
            format!("{name}, servers' CPU time"),
            "s",
            Peer::Postgres,
            [vec![cpu], vec![peer_cpu]],
            Aim::None,
        ),
    ])
}

pub(super) async fn memory(gigabytes: f64) -> anyhow::Result<Vec<Comparison>> {
    let (dump, host) =
        (Dump::make(gigabytes).await?, Host::dunlin(&[POSTGRES_CELLS, "--nodes=1", SMALL_NODE]).await?);
    let dev = host.dev()?;
    let [.., command] = dump.import(dev).await?;
    let (gateway, node) =
        (peak_bytes(dev.id().into())?, peak_bytes(dev.node_pid(&dev.owner("loaded").await?).await?)?);
    let row = |whose: &str, bytes: f64, aim| {
        Comparison::new(
            format!("peak memory of {whose} in an import"),
            "MB",
            Peer::Dump,
            [vec![bytes / 1e6], vec![dump.megabytes]],
            aim,
        )
    };
    Ok(vec![
        row("the command", command, Aim::None),
        row("the gateway", gateway, Aim::None),
        row("the node", node, Aim::None),
        row("all three", command + gateway + node, Aim::AtMost(300.0)),
    ])
}
