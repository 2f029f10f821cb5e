//! Clients that make transfers in `fixtures/bank.sql`, and the audit of what they were told.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::ensure;
use dunlin_rig::{connect, eventually};
use tokio::task::JoinSet;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use crate::system::{System, sql};

const MAX_TRANSFERS_PER_CLIENT: usize = 1_000_000;

/// Returns the cell's URI.
pub async fn open(system: &System, cell: &str) -> String {
    let uri = system.create(cell).await.unwrap();
    connect(&uri).await.unwrap().batch_execute(include_str!("../../fixtures/bank.sql")).await.unwrap();
    uri
}

#[derive(Default)]
struct Book {
    stop: AtomicBool,
    count: AtomicUsize,
    acknowledged: Mutex<Vec<i64>>,
    /// Transfers that the client was told had been rolled back.
    refused: Mutex<Vec<i64>>,
    errors: Mutex<Vec<String>>,
}

/// Each client has one connection and its prepared statements, and never retries. After an error it
/// connects again and goes on with another transfer.
pub struct Tellers {
    uri: String,
    book: Arc<Book>,
    clients: JoinSet<()>,
}

impl Tellers {
    pub async fn start(uri: &str, clients: usize) -> Self {
        let mut tellers = Self { uri: uri.to_owned(), book: Arc::default(), clients: JoinSet::new() };
        for _ in 0..clients {
            tellers.clients.spawn(work(
                Teller::new(uri).await.unwrap(),
                uri.to_owned(),
                tellers.book.clone(),
            ));
        }
        tellers.progress().await;
        tellers
    }

    /// Waits for some more transfers to be acknowledged.
    pub async fn progress(&self) {
        let wanted = self.book.count.load(Relaxed) + 2 * self.clients.len();
        let check = async || {
            ensure!(
                self.book.count.load(Relaxed) >= wanted,
                "errors: {:?}",
                self.book.errors.lock().unwrap().last()
            );
            Ok(())
        };
        eventually("transfers", check).await.unwrap();
    }

    /// Stops the clients and audits the bank. Returns the errors that they saw.
    pub async fn finish(self) -> Vec<String> {
        self.progress().await;
        self.book.stop.store(true, Relaxed);
        tokio::time::timeout(Duration::from_secs(120), self.clients.join_all())
            .await
            .expect("a client hangs");
        let client = connect(&self.uri).await.unwrap();
        let rows = client.query("SELECT id FROM transfers", &[]).await.unwrap();
        let made: HashSet<i64> = rows.iter().map(|row| row.get(0)).collect();
        assert_eq!(
            sql(&client, include_str!("../../fixtures/audit.sql")).await,
            format!("100000000 {} 0 0 0", made.len())
        );
        assert_eq!(self.book.acknowledged.lock().unwrap().iter().find(|id| !made.contains(id)), None, "lost");
        assert_eq!(
            self.book.refused.lock().unwrap().iter().find(|id| made.contains(id)),
            None,
            "refused, yet made"
        );
        std::mem::take(&mut self.book.errors.lock().unwrap())
    }

    pub async fn finish_without_errors(self) {
        assert_eq!(self.finish().await, [""; 0]);
    }
}

struct Teller {
    client: Client,
    adjust: Statement,
    record: Statement,
}

impl Teller {
    async fn new(uri: &str) -> anyhow::Result<Self> {
        let client = connect(uri).await?;
        let adjust = client
            .prepare_typed(
                "UPDATE accounts SET balance = balance + $2 WHERE id = $1 RETURNING balance",
                &[Type::INT8; 2],
            )
            .await?;
        let record = client
            .prepare_typed(
                "INSERT INTO transfers (id, from_id, to_id, amount) VALUES ($1, $2, $3, $4)",
                &[Type::INT8; 4],
            )
            .await?;
        Ok(Self { client, adjust, record })
    }

    async fn transfer(&self, id: i64) -> Result<(), tokio_postgres::Error> {
        let [from, to, amount] = [100_000, 100_000, 100].map(|most| rand::random_range(1..=most as i64));
        self.client.batch_execute("BEGIN").await?;
        self.client.query_one(&self.adjust, &[&from, &-amount]).await?;
        self.client.query_one(&self.adjust, &[&to, &amount]).await?;
        self.client.execute(&self.record, &[&id, &from, &to, &amount]).await?;
        self.client.batch_execute("COMMIT").await
    }
}

async fn work(teller: Teller, uri: String, book: Arc<Book>) {
    let mut teller = Some(teller);
    for _ in (0..MAX_TRANSFERS_PER_CLIENT).take_while(|_| !book.stop.load(Relaxed)) {
        let Some(connected) = &teller else {
            tokio::time::sleep(Duration::from_millis(20)).await;
            teller = Teller::new(&uri).await.ok();
            continue;
        };
        let id = rand::random_range(1..i64::MAX);
        match connected.transfer(id).await {
            Ok(()) => {
                book.acknowledged.lock().unwrap().push(id);
                book.count.fetch_add(1, Relaxed);
            }
            Err(error) => {
                let code = error.code().map_or("closed", |code| code.code());
                if !["08007", "closed"].contains(&code) {
                    book.refused.lock().unwrap().push(id);
                }
                book.errors.lock().unwrap().push(code.to_owned());
                teller = None;
            }
        }
    }
}
