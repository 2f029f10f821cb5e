//! The data and the clients, the same for Dunlin and for PostgreSQL.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use dunlin_rig::connect;
use tokio::task::JoinSet;
use tokio_postgres::Client;

use crate::pacer::Pacer;
use crate::stats::Sample;

/// Thirteen rows of 288 bytes of padding fill a 4 KiB page.
const ROWS_PER_MEGABYTE: u32 = 3175;
const ROWS_PER_INSERT: u32 = 50_000;
const MAX_RUN: Duration = Duration::from_secs(3600);
/// The rows that one transaction of the skewed workload reads.
const RANGE_ROWS: u32 = 200;
const ZIPF_THETA: f64 = 0.99;

pub(crate) const SCHEMA: &str =
    "CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL, pad TEXT NOT NULL)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Read,
    /// In one message.
    Transfer,
    /// With a round trip for each statement.
    InteractiveTransfer,
}

/// From 1, which is the most likely, to `count`.
pub(crate) fn zipfian_rank(count: u64) -> u64 {
    let power = 1.0 - ZIPF_THETA;
    (((count as f64).powf(power) - 1.0) * rand::random::<f64>() + 1.0).powf(1.0 / power) as u64
}

/// Gives each rank its own place below `count`, far from its neighbours'.
pub(crate) fn scatter(rank: u64, count: u64) -> u64 {
    rank * 2_654_435_761 % count
}

/// A table of accounts whose balances add up to zero.
#[derive(Clone)]
pub(crate) struct Bank {
    pub uri: String,
    rows: u32,
}

impl Bank {
    /// `pad` is the dialect's expression for 288 random hex digits.
    pub async fn create(uri: String, megabytes: u32, pad: &str) -> anyhow::Result<Self> {
        let (client, rows) = (connect(&uri).await?, megabytes * ROWS_PER_MEGABYTE);
        client.batch_execute(SCHEMA).await?;
        for first in (0..rows).step_by(ROWS_PER_INSERT as usize) {
            let last = rows.min(first + ROWS_PER_INSERT) - 1;
            let numbers = format!(
                "WITH RECURSIVE r (n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM r WHERE n < {last})"
            );
            client
                .batch_execute(&format!("{numbers} INSERT INTO accounts SELECT n, 0, {pad} FROM r"))
                .await?;
        }
        Ok(Self { uri, rows })
    }

    /// Reads every row, which also warms the cache.
    pub async fn audit(&self) -> anyhow::Result<()> {
        let sql = format!(
            "SELECT 1 FROM (SELECT count(*) AS n, sum(balance) AS money FROM accounts) t WHERE n = {} AND money = 0",
            self.rows
        );
        ensure!(
            crate::postgres::has_row(&connect(&self.uri).await?, &sql).await?,
            "the balances do not add up"
        );
        Ok(())
    }

    /// Simple queries, because PgBouncer's transaction pooling has no prepared statements.
    pub async fn work(&self, client: &Client, work: Work) -> anyhow::Result<()> {
        let (a, b) = (rand::random_range(0..self.rows), rand::random_range(0..self.rows));
        if work == Work::Read {
            return Ok(client.batch_execute(&format!("SELECT balance FROM accounts WHERE id = {a}")).await?);
        }
        let update = |amount, id| format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {id}");
        // In order of id, so that PostgreSQL has no deadlock.
        let statements = ["BEGIN".to_owned(), update(-5, a.min(b)), update(5, a.max(b)), "COMMIT".to_owned()];
        for message in statements.chunks(if work == Work::InteractiveTransfer { 1 } else { statements.len() })
        {
            client.batch_execute(&message.join("; ")).await?;
        }
        Ok(())
    }

    /// Sums a range of rows, picked by a zipfian law and scattered over the table. One in twenty writes too.
    async fn skewed(&self, client: &Client) -> anyhow::Result<()> {
        let ranges = u64::from(self.rows / RANGE_ROWS);
        let first = scatter(zipfian_rank(ranges), ranges) * u64::from(RANGE_ROWS);
        let last = first + u64::from(RANGE_ROWS) - 1;
        let mut sql =
            format!("SELECT sum(balance), max(upper(pad)) FROM accounts WHERE id BETWEEN {first} AND {last}");
        if rand::random_ratio(1, 20) {
            sql = format!(
                "UPDATE accounts SET balance = balance + 5 - 10 * (id - {first}) WHERE id IN ({first}, {first} + 1); {sql}"
            );
        }
        Ok(client.batch_execute(&sql).await?)
    }
}

/// Clients at work. None retries, so any error fails the benchmark.
pub(crate) struct Load {
    stop: Arc<AtomicBool>,
    pacer: Option<Pacer>,
    clients: JoinSet<anyhow::Result<Vec<Sample>>>,
}

impl Load {
    /// Transactions at a fixed rate, whether or not earlier ones have finished.
    pub async fn paced(bank: &Bank, clients: usize, rate: u32, work: Work) -> anyhow::Result<Self> {
        let connections = futures::future::try_join_all((0..clients).map(|_| connect(&bank.uri))).await?;
        let (pacer, schedules) = Pacer::start(clients, rate, MAX_RUN);
        let mut load = Self { stop: Arc::default(), pacer: Some(pacer), clients: JoinSet::new() };
        for (client, mut starts) in connections.into_iter().zip(schedules) {
            let bank = bank.clone();
            load.clients.spawn(async move {
                let mut samples = Vec::new();
                while let Some(due) = starts.recv().await {
                    bank.work(&client, work).await?;
                    samples.push(Sample { due, latency: due.elapsed().unwrap_or_default() });
                }
                Ok(samples)
            });
        }
        Ok(load)
    }

    /// The skewed workload, as fast as it is served.
    pub async fn saturating(bank: &Bank, clients: usize) -> anyhow::Result<Self> {
        let mut load = Self { stop: Arc::default(), pacer: None, clients: JoinSet::new() };
        for _ in 0..clients {
            let (client, bank, stop, began) =
                (connect(&bank.uri).await?, bank.clone(), load.stop.clone(), Instant::now());
            load.clients.spawn(async move {
                while !stop.load(Relaxed) && began.elapsed() < MAX_RUN {
                    bank.skewed(&client).await?;
                }
                Ok(Vec::new())
            });
        }
        Ok(load)
    }

    pub async fn finish(self) -> anyhow::Result<Vec<Sample>> {
        self.stop.store(true, Relaxed);
        drop(self.pacer);
        Ok(self.clients.join_all().await.into_iter().collect::<anyhow::Result<Vec<_>>>()?.concat())
    }
}

pub(crate) async fn create_bank(dev: &dunlin_rig::Dev, cell: &str, megabytes: u32) -> anyhow::Result<Bank> {
    Bank::create(dev.create(cell).await?, megabytes, "hex(randomblob(144))").await
}
