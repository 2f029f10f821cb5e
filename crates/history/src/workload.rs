//! Making up transactions, running them, and noting what came back.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::check::{self, Anomaly, Counts, Reads};
use crate::{Lists, Outcome, Step, Transaction};

/// `pad` changes size with each append, so that pages split, merge and are freed.
pub const SCHEMA: &str =
    "CREATE TABLE IF NOT EXISTS lists (key INTEGER PRIMARY KEY, items TEXT NOT NULL, pad BLOB)";
/// Clients share this many lists of a cell at a time, and go on to new ones so that none grows long.
const ACTIVE_LISTS: u64 = 4;
const APPENDS_PER_LIST: u64 = 12;
const MAX_STEPS: usize = 4;
const MAX_PAD_BYTES: u32 = 6000;

#[derive(Clone, Debug)]
pub enum Refusal {
    Sqlstate(String),
    /// The connection ended, or the client gave up waiting.
    NoAnswer,
}

/// One connection to one cell.
pub trait Client: Send {
    /// Returns the values of all rows, as text. `may_commit` is for a client that stands in for a gateway.
    fn run(
        &mut self,
        sql: &str,
        may_commit: bool,
    ) -> impl Future<Output = Result<Vec<String>, Refusal>> + Send;
}

#[derive(Default)]
pub struct History(Mutex<Record>);

#[derive(Default)]
struct Record {
    clock: u64,
    transactions: Vec<Transaction>,
    /// By cell: the appends that were tried, and the transactions with one that were acknowledged.
    appends: BTreeMap<usize, u64>,
    commits: BTreeMap<usize, u64>,
    refusals: BTreeMap<String, usize>,
}

impl Record {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn plan(&mut self, cell: usize, may_write: bool) -> Vec<Step> {
        let step = |_| {
            let appends = self.appends.entry(cell).or_default();
            let key = (cell, *appends / APPENDS_PER_LIST + rand::random_range(0..ACTIVE_LISTS));
            if !may_write || rand::random() {
                return Step::Read(key, Vec::new());
            }
            *appends += 1;
            Step::Append(key, *appends)
        };
        (0..rand::random_range(1..=MAX_STEPS)).map(step).collect()
    }
}

/// Text that is not a number reads as one that nobody appended.
fn parse(items: &str) -> Vec<u64> {
    items.split_whitespace().map(|item| item.parse().unwrap_or(u64::MAX)).collect()
}

impl History {
    /// Runs one random transaction. After an error the caller has to roll back or reconnect.
    pub async fn transact(
        &self,
        client: &mut impl Client,
        cell: usize,
        may_write: bool,
    ) -> Result<(), Refusal> {
        let (mut steps, began) = {
            let mut record = self.0.lock();
            (record.plan(cell, may_write), record.tick())
        };
        let mut is_committing = false;
        let result = run(client, &mut steps, &mut is_committing).await;
        let outcome = match &result {
            Ok(()) => Outcome::Committed,
            Err(Refusal::NoAnswer) if is_committing => Outcome::Unknown,
            Err(Refusal::Sqlstate(code)) if is_committing && code == "08007" => Outcome::Unknown,
            Err(_) => Outcome::Failed,
        };
        let mut record = self.0.lock();
        match &result {
            Ok(()) => *record.commits.entry(cell).or_default() += u64::from(is_committing),
            Err(Refusal::Sqlstate(code)) => *record.refusals.entry(code.clone()).or_default() += 1,
            Err(Refusal::NoAnswer) => *record.refusals.entry("no answer".into()).or_default() += 1,
        }
        let ended = record.tick();
        record.transactions.push(Transaction { steps, outcome, began, ended });
        result
    }

    /// How many writing transactions the cell has acknowledged.
    pub fn commits(&self, cell: usize) -> u64 {
        self.0.lock().commits.get(&cell).copied().unwrap_or(0)
    }

    /// How often each error was seen.
    pub fn refusals(&self) -> BTreeMap<String, usize> {
        self.0.lock().refusals.clone()
    }

    /// A cell's last state, to be read once no transaction is under way.
    pub async fn read_lists(client: &mut impl Client, cell: usize) -> Result<Lists, Refusal> {
        let values = client.run("SELECT CAST(key AS TEXT), items FROM lists", false).await?;
        let list = |[key, items]: &[String; 2]| ((cell, key.parse().unwrap_or(u64::MAX)), parse(items));
        Ok(values.as_chunks().0.iter().map(list).collect())
    }

    pub fn check(&self, lists: &Lists, reads: Reads) -> Result<Counts, Anomaly> {
        check::check(&self.0.lock().transactions, lists, reads)
    }
}

/// `is_committing` is set before the statement that would make a write last.
async fn run(client: &mut impl Client, steps: &mut [Step], is_committing: &mut bool) -> Result<(), Refusal> {
    let (is_block, writes) = (steps.len() > 1, steps.iter().any(|step| matches!(step, Step::Append(..))));
    if is_block {
        client.run(if rand::random() { "BEGIN" } else { "BEGIN CONCURRENT" }, false).await?;
    }
    for step in steps {
        match step {
            Step::Append((_, key), value) => {
                *is_committing = !is_block;
                let sql = format!(
                    "INSERT INTO lists VALUES ({key}, '{value}', randomblob({})) \
                     ON CONFLICT DO UPDATE SET items = items || ' ' || excluded.items, pad = excluded.pad",
                    rand::random_range(1..MAX_PAD_BYTES)
                );
                client.run(&sql, !is_block).await?;
            }
            Step::Read((_, key), list) => {
                *list = parse(
                    &client.run(&format!("SELECT items FROM lists WHERE key = {key}"), false).await?.concat(),
                );
            }
        }
    }
    if is_block {
        *is_committing = writes;
        client.run("COMMIT", writes).await?;
    }
    Ok(())
}
