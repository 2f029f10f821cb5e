//! Nodes and gateways that are told to go.

use anyhow::ensure;
use dunlin_rig::{Signal, connect, eventually};

use crate::bank::{self, Tellers};
use crate::system::{System, sql};

#[tokio::test(flavor = "multi_thread")]
async fn a_drain_and_a_sigterm_move_every_cell_away_with_no_error() {
    let system = System::with_etcd(&["--sleep-after", "100ms"]).await;
    let tellers = Tellers::start(&bank::open(&system, "acme").await, 4).await;
    for number in 0..11 {
        system.create(&format!("idle-{number}")).await.unwrap();
    }
    let awake = async |node| system.metric(node, "dunlin_node_awake_cells").await.unwrap_or(0.0);
    let only_acme_is_awake = async || {
        ensure!(awake("dev-0").await + awake("dev-1").await == 1.0);
        Ok(())
    };
    eventually("the idle cells to sleep", only_acme_is_awake).await.unwrap();

    system.ask("node drain dev-0").await.unwrap();
    assert_eq!(system.node("dev-1").await.unwrap()["cells"], 12);
    assert_eq!(awake("dev-1").await, 1.0);
    assert!(system.refusal("node drain dev-1").await.contains("nowhere to go"));
    system.ask("node resume dev-0").await.unwrap();

    let stopped = system.signal_node("dev-1", Signal::TERM).await.unwrap();
    let replaced = async || {
        ensure!(system.node("dev-1").await?["pid"] != stopped);
        Ok(())
    };
    eventually("the node to be started again", replaced).await.unwrap();
    assert_eq!(system.node("dev-0").await.unwrap()["cells"], 12);
    tellers.finish_without_errors().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stopping_gateway_lets_transactions_finish_and_says_why_it_closes() {
    let mut system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let busy = connect(&uri).await.unwrap();
    let (_idle, idle_connection) = tokio_postgres::connect(&uri, tokio_postgres::NoTls).await.unwrap();
    assert_eq!(sql(&busy, "BEGIN; CREATE TABLE t (n)").await, "");

    system.process.signal(Signal::TERM).unwrap();
    assert_eq!(idle_connection.await.unwrap_err().code().unwrap().code(), "57P01");
    assert!(connect(&uri).await.is_err());
    assert_eq!(sql(&busy, "INSERT INTO t VALUES (1); COMMIT").await, "");
    system.restart(Signal::TERM).await.unwrap();
    assert_eq!(sql(&connect(&uri).await.unwrap(), "SELECT n FROM t").await, "1");
}
