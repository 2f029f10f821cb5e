//! YCSB's workloads A and B: rows of ten 100-byte fields, read whole and updated one field at a time.

use tokio_postgres::Error;

use super::terminal::Terminal;
use super::workload::{insert_numbered, random_text};
use crate::bank::{scatter, zipfian_rank};

const OPERATIONS: usize = 4;
const FIELD_BYTES: usize = 100;

macro_rules! updates {
    ($($field:literal)*) => { [$(concat!("UPDATE records SET f", $field, " = $2 WHERE id = $1")),*] };
}
const UPDATES: [&str; 10] = updates!(0 1 2 3 4 5 6 7 8 9);

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Distribution {
    #[default]
    Uniform,
    /// The popular rows are scattered over the table.
    Zipfian,
    /// Zipfian, with the rows that were inserted last the most popular.
    Latest,
}

pub(super) struct Ycsb {
    rows: u64,
    update_share: f64,
    distribution: Distribution,
}

impl Ycsb {
    pub fn new(scale: f64, update_share: f64, distribution: Distribution) -> Self {
        Self { rows: (10_000.0 * scale) as u64, update_share, distribution }
    }

    pub fn script(&self, is_sqlite: bool) -> Vec<String> {
        let fields: String = (0..UPDATES.len()).map(|field| format!(", f{field} TEXT NOT NULL")).collect();
        let values = format!(", {}", random_text(FIELD_BYTES, is_sqlite)).repeat(UPDATES.len());
        let insert = format!("INSERT INTO records SELECT n{values}");
        let create = format!("CREATE TABLE records (id INTEGER PRIMARY KEY{fields})");
        [create].into_iter().chain(insert_numbered(self.rows as i64, &insert)).collect()
    }

    fn key(&self) -> i64 {
        let index = match self.distribution {
            Distribution::Uniform => rand::random_range(0..self.rows),
            Distribution::Zipfian => scatter(zipfian_rank(self.rows), self.rows),
            Distribution::Latest => self.rows.saturating_sub(zipfian_rank(self.rows)),
        };
        index as i64 + 1
    }

    pub async fn transact(&self, terminal: &mut Terminal) -> Result<(), Error> {
        let mut keys = [(); OPERATIONS].map(|()| self.key());
        // So that PostgreSQL has no deadlock.
        keys.sort_unstable();
        terminal.say("BEGIN").await?;
        for key in keys {
            if rand::random_bool(self.update_share) {
                let digits = rand::random::<[u64; 7]>().map(|bits| format!("{bits:016X}")).concat();
                let update = UPDATES[rand::random_range(0..UPDATES.len())];
                terminal.run_with_text(update, &[key], Some(&digits[..FIELD_BYTES])).await?;
            } else {
                terminal.run("SELECT * FROM records WHERE id = $1", &[key]).await?;
            }
        }
        terminal.say("COMMIT").await
    }

    /// Queries that must have no row.
    pub fn breaches(&self) -> Vec<String> {
        vec![format!(
            "SELECT 1 WHERE (SELECT count(*) FROM records WHERE length(f9) = {FIELD_BYTES}) <> {}",
            self.rows
        )]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_exists_and_only_the_latest_favours_the_end_of_the_table() {
        for (distribution, share) in [
            (Distribution::Uniform, 0.0..0.02),
            (Distribution::Zipfian, 0.0..0.2),
            (Distribution::Latest, 0.4..0.6),
        ] {
            let keys: Vec<i64> = (0..20_000).map(|_| Ycsb::new(1.0, 0.5, distribution).key()).collect();
            assert!(keys.iter().all(|key| (1..=10_000).contains(key)));
            assert!(share.contains(&(keys.iter().filter(|&&key| key > 9900).count() as f64 / 20_000.0)));
        }
    }
}
