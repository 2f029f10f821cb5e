//! What every workload has: tables, transactions, and conditions that hold afterwards. The SQL is the same for both systems.

use anyhow::ensure;
use tokio_postgres::{Client, Error};

use super::terminal::Terminal;
use super::tpcb::{self, Tpcb};
use super::tpcc::{self, Tpcc};
use super::ycsb::{Distribution, Ycsb};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Tpcb,
    /// Single-statement updates of TPC-B's accounts.
    Updates,
    /// Four operations in a transaction, half of them updates.
    YcsbA,
    /// The same, with one in twenty an update.
    YcsbB,
    /// All five transactions, with no think time.
    Tpcc,
    /// TPC-B as one call of a procedure, in Postgres cells.
    TpcbCalls,
    /// TPC-C with each transaction as one call, in Postgres cells.
    TpccCalls,
}

impl Kind {
    pub(super) fn needs_procedures(self) -> bool {
        matches!(self, Self::TpcbCalls | Self::TpccCalls)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Workload {
    pub kind: Kind,
    pub distribution: Distribution,
    pub scale: f64,
}

/// A statement for each part of `1..=count`, in which `n` takes those numbers.
pub(super) fn insert_numbered(count: i64, insert: &str) -> impl Iterator<Item = String> {
    const ROWS_PER_INSERT: i64 = 20_000;
    (1..=count).step_by(ROWS_PER_INSERT as usize).map(move |first| {
        let last = count.min(first + ROWS_PER_INSERT - 1);
        format!(
            "WITH RECURSIVE r (n) AS (SELECT CAST({first} AS BIGINT) UNION ALL SELECT n + 1 FROM r WHERE n < {last}) {insert} FROM r"
        )
    })
}

/// An expression for `length` random hex digits.
pub(super) fn random_text(length: usize, is_sqlite: bool) -> String {
    match is_sqlite {
        true => format!("hex(randomblob({}))", length / 2),
        false => {
            format!("substr({}, 1, {length})", vec!["md5(random()::text)"; length.div_ceil(32)].join(" || "))
        }
    }
}

impl Workload {
    pub fn new(kind: Kind, scale: f64) -> Self {
        Self { kind, distribution: Distribution::default(), scale }
    }

    fn ycsb(&self) -> Ycsb {
        Ycsb::new(self.scale, if self.kind == Kind::YcsbA { 0.5 } else { 0.05 }, self.distribution)
    }

    /// Makes and fills the tables.
    pub fn script(&self, is_sqlite: bool) -> Vec<String> {
        match self.kind {
            Kind::Tpcb | Kind::Updates => Tpcb::new(self.scale).script(),
            Kind::YcsbA | Kind::YcsbB => self.ycsb().script(is_sqlite),
            Kind::Tpcc => Tpcc::new(self.scale).script(is_sqlite),
            Kind::TpcbCalls => [Tpcb::new(self.scale).script(), vec![tpcb::PROCEDURE.into()]].concat(),
            Kind::TpccCalls => [Tpcc::new(self.scale).script(false), vec![tpcc::PROCEDURES.into()]].concat(),
        }
    }

    pub async fn transact(&self, terminal: &mut Terminal) -> Result<(), Error> {
        match self.kind {
            Kind::Tpcb => Tpcb::new(self.scale).transact(terminal).await,
            Kind::Updates => Tpcb::new(self.scale).update(terminal).await,
            Kind::YcsbA | Kind::YcsbB => self.ycsb().transact(terminal).await,
            Kind::Tpcc => Tpcc::new(self.scale).transact(terminal).await,
            Kind::TpcbCalls => Tpcb::new(self.scale).call(terminal).await,
            Kind::TpccCalls => Tpcc::new(self.scale).call(terminal).await,
        }
    }

    pub async fn check(&self, client: &Client) -> anyhow::Result<()> {
        let breaches = match self.kind {
            Kind::Tpcb | Kind::TpcbCalls => Tpcb::breaches(),
            Kind::Updates => Vec::new(),
            Kind::YcsbA | Kind::YcsbB => self.ycsb().breaches(),
            Kind::Tpcc | Kind::TpccCalls => Tpcc::breaches(),
        };
        for sql in breaches {
            ensure!(
                !crate::postgres::has_row(client, &sql).await?,
                "the data is inconsistent: there are rows for {sql}"
            );
        }
        Ok(())
    }
}
