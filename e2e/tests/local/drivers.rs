//! psql, pgbench and psycopg, as they come.

use dunlin_rig::run;
use tokio::process::Command;

use crate::system::{STRATEGIES, System, fixture};

async fn psql(uri: &str, arguments: &[&str]) -> anyhow::Result<String> {
    run(Command::new("psql").args([uri, "-XAtq", "-v", "ON_ERROR_STOP=1"]).args(arguments)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn psql_loads_a_schema_and_pgbench_works_in_every_mode_through_moves() {
    let system = System::with_etcd(&[]).await;
    let uri = system.create("acme").await.unwrap();
    psql(&uri, &["-f", &fixture("bank.sql")]).await.unwrap();
    assert_eq!(
        psql(&uri, &["-c", "SELECT * FROM branch_balances WHERE name = 'Kraków'"]).await.unwrap(),
        "Kraków|25000|25000000"
    );

    let pipeline = system.dir().join("pipeline.pgbench").display().to_string();
    let script = include_str!("../../fixtures/transfer.pgbench").replace("BEGIN;", "\\startpipeline\nBEGIN;")
        + "\\endpipeline\n";
    std::fs::write(&pipeline, script).unwrap();
    let plain = fixture("transfer.pgbench");
    for (mode, script) in
        [("simple", &plain), ("extended", &plain), ("prepared", &plain), ("prepared", &pipeline)]
    {
        let mut pgbench = Command::new("pgbench");
        pgbench.args([&uri, "-n", "-c4", "-t200", "-M", mode, "-f", script]);
        let report = tokio::spawn(async move { run(&mut pgbench).await });
        for strategy in STRATEGIES.iter().cycle().take(1000).take_while(|_| !report.is_finished()) {
            system.move_cell("acme", strategy).await;
        }
        let report = report.await.unwrap().unwrap();
        assert!(
            report.contains("processed: 800/800") && report.contains("failed transactions: 0 "),
            "{report}"
        );
    }
    assert_eq!(psql(&uri, &["-f", &fixture("audit.sql")]).await.unwrap(), "100000000|3200|0|0|0");
}

#[tokio::test(flavor = "multi_thread")]
async fn another_tenants_password_is_refused_like_an_unknown_cell() {
    let system = System::embedded(&[]).await;
    let (acme, _) = (system.create("acme").await.unwrap(), system.create("globex").await.unwrap());
    for cell in ["globex", "nobody"] {
        let refusal = psql(&acme.replace("acme", cell), &["-c", "SELECT 1"]).await.unwrap_err().to_string();
        assert!(
            refusal.contains(&format!("password authentication failed for user \"{cell}\"")),
            "{refusal}"
        );
    }
    let own_login_other_database = format!("{}/globex", acme.strip_suffix("/acme").unwrap());
    assert!(psql(&own_login_other_database, &["-c", "SELECT 1"]).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trigger_that_psql_never_ends_is_an_error() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let statements =
        ["CREATE TABLE t (n)", "CREATE TRIGGER x AFTER INSERT ON t BEGIN DELETE FROM t;", "DROP TABLE t"];
    let refusal = psql(&uri, statements.map(|sql| ["-c", sql]).as_flattened()).await.unwrap_err().to_string();
    assert!(refusal.contains("has no END"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn psycopg_works_with_its_defaults() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let mut python = Command::new("python3");
    python
        .arg(fixture("psycopg_client.py"))
        .arg(uri)
        .arg(crate::system::program())
        .env("DUNLIN_ADMIN", system.admin());
    assert_eq!(run(&mut python).await.unwrap(), "ok");
}
