//! Clients that run a workload, as fast as they are served or at a fixed rate.

use std::fmt;
use std::time::{Duration, SystemTime};

use dunlin_rig::connect;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_postgres::error::SqlState;

use super::host::{System, Tenants};
use super::terminal::Terminal;
use super::workload::Workload;
use crate::pacer::Pacer;
use crate::stats::quantile;

pub(super) const MAX_TRIES: u32 = 100;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// Over all tenants, like the rate.
    pub clients: u32,
    pub rate: Option<u32>,
    pub length: Duration,
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Measured {
    pub(super) transactions: u64,
    pub(super) per_second: f64,
    pub(super) median_millis: f64,
    pub(super) p99_millis: f64,
    /// After a serialization failure or a deadlock. Any other error fails the benchmark.
    pub(super) retries: u64,
    pub(super) moves: u32,
}

impl Measured {
    pub(super) fn of(latencies_millis: &[f64], took: Duration) -> Self {
        let [median_millis, p99_millis] =
            [0.5, 0.99].map(|share| quantile(latencies_millis.iter().copied(), share));
        let transactions = latencies_millis.len() as u64;
        let per_second = transactions as f64 / took.as_secs_f64();
        Self { transactions, per_second, median_millis, p99_millis, ..Self::default() }
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { per_second, median_millis, p99_millis, retries, moves, .. } = self;
        write!(
            f,
            "{per_second:.0} transactions a second, median {median_millis:.2} ms, p99 {p99_millis:.2} ms, "
        )?;
        write!(f, "{retries} retries, {moves} moves. The consistency conditions hold.")
    }
}

pub(super) async fn drive(tenants: &Tenants, system: System, shape: Shape) -> anyhow::Result<Measured> {
    let (uris, mut terminals) = (tenants.uris(system), Vec::new());
    for client in 0..shape.clients as usize {
        terminals
            .push(Terminal::new(connect(&uris[client % uris.len()]).await?, (client / uris.len()) as i64));
    }
    let (began, mut clients) = (SystemTime::now(), JoinSet::new());
    let (_pacer, mut schedules) =
        shape.rate.map(|rate| Pacer::start(terminals.len(), rate, shape.length)).unzip();
    for terminal in terminals {
        let schedule = schedules.as_mut().and_then(Vec::pop);
        clients.spawn(work(tenants.workload, terminal, schedule, began + shape.length));
    }
    let (mut latencies, mut retries) = (Vec::new(), 0);
    while let Some(done) = clients.join_next().await {
        let (own, own_retries) = done??;
        latencies.extend(own);
        retries += own_retries;
    }
    Ok(Measured { retries, ..Measured::of(&latencies, began.elapsed()?) })
}

/// Returns each transaction's latency in milliseconds, and the count of retries.
async fn work(
    workload: Workload,
    mut terminal: Terminal,
    mut schedule: Option<mpsc::Receiver<SystemTime>>,
    until: SystemTime,
) -> anyhow::Result<(Vec<f64>, u64)> {
    let (mut latencies, mut retries) = (Vec::new(), 0);
    loop {
        let due = match &mut schedule {
            Some(schedule) => schedule.recv().await,
            None => Some(SystemTime::now()).filter(|now| *now < until),
        };
        let Some(due) = due else { return Ok((latencies, retries)) };
        for tries in 1.. {
            let Err(error) = workload.transact(&mut terminal).await else { break };
            let is_conflict = matches!(
                error.code(),
                Some(&SqlState::T_R_SERIALIZATION_FAILURE | &SqlState::T_R_DEADLOCK_DETECTED)
            );
            if !is_conflict || tries == MAX_TRIES {
                return Err(error.into());
            }
            terminal.say("ROLLBACK").await?;
            retries += 1;
        }
        latencies.push(1000.0 * due.elapsed().unwrap_or_default().as_secs_f64());
    }
}
