//! What one cell's clients see while another cell on its node runs endless queries, or floods it with short ones.

use std::fmt;
use std::time::Duration;

use anyhow::ensure;
use dunlin_rig::{Dev, Etcd, connect};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio_postgres::NoTls;

use crate::bank::{Load, Work, create_bank};
use crate::stats::{self, Sample, quantile};
use crate::targets::{write_stolen, write_targets};

const ENDLESS: &str =
    "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
/// About 0.2 ms of the node's time, and little of the gateway's.
const BRIEF: &str =
    "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 800) SELECT count(*) FROM n";
const NOISES: [(&str, usize, &str); 3] =
    [("nothing", 0, ""), ("16 endless queries", 16, ENDLESS), ("256 clients' short queries", 256, BRIEF)];
const RATE: u32 = 200;
const ROUNDS: u32 = 5;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NeighboursReport {
    stolen_share: Option<f64>,
    series: Vec<Series>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Series {
    work: &'static str,
    beside: &'static str,
    median_millis: f64,
    p99_millis: f64,
}

/// `dunlin bench neighbours`. Each figure is over `seconds`, taken in turns with the others.
pub async fn neighbours(seconds: u32) -> anyhow::Result<NeighboursReport> {
    let (etcd, ticks) = (Etcd::start().await?, stats::cpu_ticks());
    let dev = Dev::start(&std::env::current_exe()?, &["--etcd", &etcd.url(), "--nodes=1"]).await?;
    let (quiet, noisy, mut series) =
        (create_bank(&dev, "quiet", 10).await?, dev.create("noisy").await?, Vec::new());
    for (name, work) in [("point reads", Work::Read), ("transfers", Work::Transfer)] {
        let mut samples = NOISES.map(|_| Vec::new());
        for (place, (_, clients, sql)) in
            NOISES.into_iter().enumerate().cycle().take(ROUNDS as usize * NOISES.len())
        {
            let noise = Noise::start(&noisy, clients, sql).await?;
            let load = Load::paced(&quiet, 4, RATE, work).await?;
            tokio::time::sleep(Duration::from_secs(seconds.into()) / ROUNDS).await;
            samples[place].extend(load.finish().await?);
            noise.stop().await?;
        }
        series.extend(NOISES.iter().zip(samples).map(|((beside, ..), samples)| {
            let [median_millis, p99_millis] =
                [0.5, 0.99].map(|share| quantile(samples.iter().map(Sample::millis), share));
            Series { work: name, beside, median_millis, p99_millis }
        }));
    }
    quiet.audit().await?;
    Ok(NeighboursReport { stolen_share: stats::stolen_since(ticks), series })
}

struct Noise {
    clients: JoinSet<tokio_postgres::Error>,
    endless: Vec<tokio_postgres::CancelToken>,
}

impl Noise {
    async fn start(uri: &str, count: usize, sql: &'static str) -> anyhow::Result<Self> {
        let mut clients = Vec::new();
        for _ in 0..count {
            clients.push(connect(uri).await?);
        }
        let endless = clients.iter().filter(|_| sql == ENDLESS).map(|client| client.cancel_token()).collect();
        let repeat = async move |client: tokio_postgres::Client| loop {
            if let Err(error) = client.batch_execute(sql).await {
                return error;
            }
        };
        Ok(Self {
            clients: clients.into_iter().map(|client| async move { repeat(client).await }).collect(),
            endless,
        })
    }

    async fn stop(mut self) -> anyhow::Result<()> {
        let early = self.clients.try_join_next();
        ensure!(early.is_none(), "a noisy client failed: {early:?}");
        for token in &self.endless {
            token.cancel_query(NoTls).await?;
        }
        if !self.endless.is_empty() {
            tokio::time::timeout(Duration::from_secs(30), self.clients.join_all()).await?;
        }
        Ok(())
    }
}

impl fmt::Display for NeighboursReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| the quiet cell's | beside | median | p99 |\n|---|---|--:|--:|")?;
        for Series { work, beside, median_millis, p99_millis } in &self.series {
            writeln!(f, "| {work} | {beside} | {median_millis:.2} ms | {p99_millis:.2} ms |")?;
        }
        write_stolen(f, self.stolen_share)?;
        let target = |of: &[Series]| {
            (
                format!("p99 of {} beside {}, to its usual", of[1].work, of[1].beside),
                of[1].p99_millis / of[0].p99_millis,
                0.0..=3.0,
            )
        };
        write_targets(f, self.series.chunks(NOISES.len()).map(target).collect())
    }
}
