//! psql and pgbench, run in the namespace's client pod with nothing but a Secret's `uri`.

use std::process::Stdio;

use anyhow::ensure;
use dunlin_rig::{eventually, run};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};
use tokio::task::JoinHandle;

use crate::namespace::Namespace;

/// pgbench making transfers in some cells.
pub struct Load(Vec<(String, JoinHandle<anyhow::Result<String>>)>);

/// A psql that stays connected.
pub struct Session {
    psql: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Session {
    /// Returns one line.
    pub async fn ask(&mut self, sql: &str) -> String {
        self.psql.stdin.as_mut().unwrap().write_all(format!("{sql}\n").as_bytes()).await.unwrap();
        self.output.next_line().await.unwrap().unwrap()
    }
}

impl Namespace {
    pub async fn session(&self, cell: &str) -> Session {
        self.until_reachable(cell).await;
        let mut psql = self.command(&format!("exec -i client -- psql {} -XAtq", self.uri(cell).await));
        let mut psql = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        Session { output: BufReader::new(psql.stdout.take().unwrap()).lines(), psql }
    }

    /// Its transaction has made a table `t`, and is too large to replay, so a move waits for as long as it is open.
    pub async fn immovable_session(&self, cell: &str) -> Session {
        let mut session = self.session(cell).await;
        let many = format!("SELECT 1 WHERE '{}' = '';", "x".repeat(1 << 20)).repeat(17);
        assert_eq!(
            session.ask(&format!("BEGIN; CREATE TABLE t AS SELECT 1 AS n; {many} SELECT 'open';")).await,
            "open"
        );
        session
    }

    pub async fn connection(&self, cell: &str, key: &str) -> String {
        let template = format!("go-template={{{{index .data \"{key}\" | base64decode}}}}");
        run(self.command(&format!("get secret {cell}-connection -o")).arg(template)).await.unwrap()
    }

    pub async fn uri(&self, cell: &str) -> String {
        self.connection(cell, "uri").await
    }

    pub async fn psql_at(&self, uri: &str, arguments: &[&str]) -> anyhow::Result<String> {
        run(self.command(&format!("exec client -- psql {uri} -XAtq -v ON_ERROR_STOP=1")).args(arguments))
            .await
    }

    pub async fn psql(&self, cell: &str, arguments: &[&str]) -> String {
        self.psql_at(&self.uri(cell).await, arguments).await.unwrap()
    }

    /// A Service's address works a moment after its first pod is ready.
    pub async fn until_reachable(&self, cell: &str) {
        eventually("a connection", async || self.psql_at(&self.uri(cell).await, &["-c", "SELECT 1"]).await)
            .await
            .unwrap();
    }

    /// Loads the bank into each cell, and starts transfers. `flags` are for pgbench.
    pub async fn start_load(&self, cells: &[impl AsRef<str>], flags: &str) -> Load {
        let cells = || cells.iter().map(AsRef::as_ref);
        for cell in cells() {
            self.until_reachable(cell).await;
            self.psql(cell, &["-f", "/fixtures/bank.sql"]).await;
        }
        let mut runs = Vec::new();
        for cell in cells() {
            let mut command = self.command("exec client -- sh -c");
            let uri = self.uri(cell).await;
            command.arg(format!("echo $$ >/tmp/{cell}; exec pgbench {uri} -n -T 800 -M prepared -f /fixtures/transfer.pgbench {flags}"));
            runs.push((cell.to_owned(), tokio::spawn(async move { run(&mut command).await })));
        }
        for cell in cells() {
            let has_begun = async || {
                ensure!(self.psql(cell, &["-c", "SELECT transfers FROM totals"]).await != "0");
                Ok(())
            };
            eventually("the first transfer", has_begun).await.unwrap();
        }
        Load(runs)
    }

    /// Stops the load, and checks that no transaction failed and no connection was lost. Returns how
    /// many transfers each cell has acknowledged.
    pub async fn finish_load(&self, Load(runs): Load) -> Vec<(String, String)> {
        let mut acknowledged = Vec::new();
        for (cell, pgbench) in runs {
            // The alarm signal is how pgbench's own timer ends a run. One that has failed is gone already.
            let _ = run(self
                .command("exec client -- sh -c")
                .arg(format!("read -r pid </tmp/{cell}; kill -ALRM $pid")))
            .await;
            let report = pgbench.await.unwrap().unwrap();
            assert!(report.contains("number of failed transactions: 0 "), "{report}");
            let count = report
                .lines()
                .find_map(|line| line.strip_prefix("number of transactions actually processed: "));
            acknowledged.push((cell, count.unwrap().to_owned()));
        }
        self.audit(&acknowledged).await;
        acknowledged
    }

    /// For a load whose gateways have been replaced, which ends its connections with the shutdown error and no other.
    pub async fn outlive_gateways(&self, Load(runs): Load) {
        for (cell, pgbench) in runs {
            let report = pgbench.await.unwrap().unwrap_err().to_string();
            assert!(report.contains("the gateway is stopping") && !report.contains("ERROR"), "{report}");
            let count = report
                .lines()
                .find_map(|line| line.strip_prefix("number of transactions actually processed: "));
            self.until_reachable(&cell).await;
            self.audit(&[(cell, count.unwrap().to_owned())]).await;
        }
    }

    pub async fn audit(&self, acknowledged: &[(String, String)]) {
        for (cell, transfers) in acknowledged {
            let found = self.psql(cell, &["-f", "/fixtures/audit.sql", "-c", "PRAGMA integrity_check"]).await;
            assert_eq!(found, format!("100000000|{transfers}|0|0|0\nok"), "{cell}");
        }
    }
}
