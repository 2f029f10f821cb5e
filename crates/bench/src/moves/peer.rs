//! Two PostgreSQL servers behind PgBouncer, and a database that moves between them by logical replication,
//! PAUSE and RESUME.

use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use dunlin_rig::{connect, eventually};
use tempfile::TempDir;

use super::subject::Moved;
use crate::bank::{Bank, SCHEMA};
use crate::postgres::{Bouncer, Server, has_row, private_dir};

const MAX_CATCH_UP_POLLS: usize = 1_000_000;

pub(crate) struct Peer {
    /// The one that has the data comes first.
    servers: [Server; 2],
    bouncer: Bouncer,
    dir: TempDir,
}

impl Peer {
    pub async fn start(megabytes: u32) -> anyhow::Result<(Self, Bank)> {
        let dir = private_dir()?;
        let start = async || Server::start(&dir, &["--wal_level=logical"]).await;
        let servers = [start().await?, start().await?];
        for server in &servers {
            server.client.batch_execute("CREATE TABLE marks (at BIGINT PRIMARY KEY); CREATE PUBLICATION everything FOR ALL TABLES").await?;
        }
        let bouncer = Bouncer::start(&dir, &servers[0], "transaction").await?;
        let bank = Bank::create(bouncer.uri("bank"), megabytes, "repeat(md5(random()::text), 9)").await?;
        servers[0].client.batch_execute("VACUUM ANALYZE").await?;
        servers[0].client.batch_execute("CHECKPOINT").await?;
        servers[1].client.batch_execute(SCHEMA).await?;
        Ok((Self { servers, bouncer, dir }, bank))
    }

    /// As quick as it can be scripted: everything is ready before the pause, over open connections.
    pub async fn move_database(&mut self) -> anyhow::Result<Moved> {
        let (began, [from, to]) = (SystemTime::now(), &self.servers);
        to.client.batch_execute("TRUNCATE accounts, marks").await?;
        let subscribe = format!(
            "CREATE SUBSCRIPTION moving CONNECTION '{}' PUBLICATION everything",
            from.uri("postgres")
        );
        to.client.batch_execute(&subscribe).await?;
        let is_copied = async || {
            ensure!(!has_row(&to.client, "SELECT 1 FROM pg_subscription_rel WHERE srsubstate <> 'r'").await?);
            Ok(())
        };
        eventually("the initial copy", is_copied).await?;
        to.client.batch_execute("ANALYZE accounts").await?;
        self.bouncer.point_at(&self.dir, to, "transaction")?;
        let console = connect(&self.bouncer.uri("pgbouncer")).await.context("PgBouncer's console")?;
        // So that the clients have got over the copy, and the replica has nothing to make up.
        tokio::time::sleep(Duration::from_secs(1)).await;
        self.catch_up().await?;

        let paused = SystemTime::now();
        console.batch_execute("PAUSE bank").await?;
        self.catch_up().await?;
        console.batch_execute("RELOAD").await?;
        console.batch_execute("RESUME bank").await?;
        let hold = paused..SystemTime::now();

        tokio::time::sleep(Duration::from_millis(100)).await;
        to.client.batch_execute("DROP SUBSCRIPTION moving").await?;
        self.servers.swap(0, 1);
        Ok(Moved { whole: began..SystemTime::now(), hold })
    }

    /// Writes a mark on the source, and returns as soon as the destination has it.
    async fn catch_up(&self) -> anyhow::Result<()> {
        let mark = rand::random::<i64>();
        self.servers[0].client.batch_execute(&format!("INSERT INTO marks VALUES ({mark})")).await?;
        for _ in 0..MAX_CATCH_UP_POLLS {
            if has_row(&self.servers[1].client, &format!("SELECT 1 FROM marks WHERE at = {mark}")).await? {
                return Ok(());
            }
        }
        bail!("the replica does not catch up")
    }

    pub async fn stop(mut self) -> anyhow::Result<()> {
        for server in &mut self.servers {
            server.stop().await?;
        }
        Ok(())
    }
}
