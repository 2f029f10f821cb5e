//! TPC-B as pgbench runs it.

use rand::random_range;
use tokio_postgres::Error;

use super::terminal::Terminal;
use super::workload::insert_numbered;

const SCHEMA: &str = "
    CREATE TABLE branches (bid INTEGER PRIMARY KEY, bbalance BIGINT NOT NULL, filler TEXT);
    CREATE TABLE tellers (tid INTEGER PRIMARY KEY, bid BIGINT, tbalance BIGINT NOT NULL, filler TEXT);
    CREATE TABLE accounts (aid INTEGER PRIMARY KEY, bid BIGINT, abalance BIGINT NOT NULL, filler TEXT);
    CREATE TABLE history (tid BIGINT, bid BIGINT, aid BIGINT, delta BIGINT, mtime TIMESTAMP, filler TEXT)";

/// Each with the variables that are its parameters.
pub(super) const STATEMENTS: [(&str, &[Variable]); 5] = {
    use Variable::*;
    [
        ("UPDATE accounts SET abalance = abalance + $1 WHERE aid = $2", &[Delta, Account]),
        ("SELECT abalance FROM accounts WHERE aid = $1", &[Account]),
        ("UPDATE tellers SET tbalance = tbalance + $1 WHERE tid = $2", &[Delta, Teller]),
        ("UPDATE branches SET bbalance = bbalance + $1 WHERE bid = $2", &[Delta, Branch]),
        (
            "INSERT INTO history (tid, bid, aid, delta, mtime) VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)",
            &[Teller, Branch, Account, Delta],
        ),
    ]
};

/// The same statements, with the variables as its parameters.
pub(super) const PROCEDURE: &str = "
    CREATE PROCEDURE transfer(account bigint, teller bigint, branch bigint, amount bigint, INOUT balance bigint DEFAULT NULL)
    LANGUAGE plpgsql AS $$
    BEGIN
        UPDATE accounts SET abalance = abalance + amount WHERE aid = account;
        SELECT abalance INTO balance FROM accounts WHERE aid = account;
        UPDATE tellers SET tbalance = tbalance + amount WHERE tid = teller;
        UPDATE branches SET bbalance = bbalance + amount WHERE bid = branch;
        INSERT INTO history (tid, bid, aid, delta, mtime) VALUES (teller, branch, account, amount, CURRENT_TIMESTAMP);
    END $$";

#[derive(Clone, Copy, Debug)]
pub(super) enum Variable {
    Account,
    Teller,
    Branch,
    Delta,
}

pub(super) struct Tpcb {
    branches: i64,
    accounts: i64,
}

impl Tpcb {
    pub fn new(scale: f64) -> Self {
        Self { branches: scale.ceil() as i64, accounts: (100_000.0 * scale) as i64 }
    }

    /// In the order of [`Variable`].
    pub fn ranges(&self) -> [std::ops::RangeInclusive<i64>; 4] {
        [1..=self.accounts, 1..=10 * self.branches, 1..=self.branches, -5000..=5000]
    }

    pub fn script(&self) -> Vec<String> {
        let accounts = format!("INSERT INTO accounts SELECT n, (n - 1) / 100000 + 1, 0, '{:84}'", "");
        [SCHEMA.to_owned()]
            .into_iter()
            .chain(insert_numbered(self.branches, "INSERT INTO branches SELECT n, 0, NULL"))
            .chain(insert_numbered(
                10 * self.branches,
                "INSERT INTO tellers SELECT n, (n - 1) / 10 + 1, 0, NULL",
            ))
            .chain(insert_numbered(self.accounts, &accounts))
            .collect()
    }

    pub async fn transact(&self, terminal: &mut Terminal) -> Result<(), Error> {
        terminal.say("BEGIN").await?;
        self.run(terminal, &STATEMENTS).await?;
        terminal.say("COMMIT").await
    }

    pub async fn call(&self, terminal: &mut Terminal) -> Result<(), Error> {
        terminal.run("CALL transfer($1, $2, $3, $4)", &self.ranges().map(random_range)).await.map(drop)
    }

    pub async fn update(&self, terminal: &mut Terminal) -> Result<(), Error> {
        self.run(terminal, &STATEMENTS[..1]).await
    }

    async fn run(
        &self,
        terminal: &mut Terminal,
        statements: &[(&'static str, &[Variable])],
    ) -> Result<(), Error> {
        let values = self.ranges().map(random_range);
        for (sql, variables) in statements {
            let arguments: Vec<i64> = variables.iter().map(|&variable| values[variable as usize]).collect();
            terminal.run(sql, &arguments).await?;
        }
        Ok(())
    }

    /// Queries that must have no row.
    pub fn breaches() -> Vec<String> {
        let differs = |total| {
            format!("SELECT 1 WHERE (SELECT {total}) <> (SELECT coalesce(sum(delta), 0) FROM history)")
        };
        ["sum(abalance) FROM accounts", "sum(tbalance) FROM tellers", "sum(bbalance) FROM branches"]
            .map(differs)
            .into()
    }
}
