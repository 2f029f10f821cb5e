//! Nodes fail, and every acknowledged commit stays.

use anyhow::ensure;
use dunlin_rig::{Azure, Process, S3, Signal, connect, eventually};

use crate::bank::{self, Tellers};
use crate::system::{STRATEGIES, System, sql};

/// What a client may hear when its node dies: rolled back, or outcome unknown.
pub fn assert_only_honest_errors(errors: Vec<String>) {
    assert!(errors.iter().all(|code| code == "40001" || code == "08007"), "{errors:?}");
}

/// Little memory, so that checkpoints, compactions and cache misses happen all along.
async fn survive_kills(store_flags: &[&str]) {
    let mut system = System::with_etcd(&[&["--memory-bytes", "6000000"], store_flags].concat()).await;
    let tellers = Tellers::start(&bank::open(&system, "acme").await, 4).await;
    for strategy in STRATEGIES {
        system.move_cell("acme", strategy).await;
        tellers.progress().await;
        for node in ["dev-0", "dev-1"] {
            system.signal_node(node, Signal::KILL).await.unwrap();
        }
        tellers.progress().await;
        system.until_serving(&["dev-0", "dev-1"]).await;
    }
    assert_only_honest_errors(tellers.finish().await);

    // Now with a catalog that is rebuilt from the store.
    let tellers =
        Tellers::start(system.ask("cell show acme").await.unwrap()["uri"].as_str().unwrap(), 4).await;
    system.restart(Signal::KILL).await.unwrap();
    tellers.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killed_nodes_lose_nothing_on_a_directory() {
    survive_kills(&[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killed_nodes_lose_nothing_on_s3() {
    let s3 = S3::start().await.unwrap();
    survive_kills(&[
        "--store",
        "s3://dunlin/cells",
        "--store-endpoint",
        &format!("http://127.0.0.1:{}", s3.port),
    ])
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killed_nodes_lose_nothing_on_azure() {
    let azure = Azure::start().await.unwrap();
    survive_kills(&["--store", "az://dunlin/cells", "--store-endpoint", &azure.endpoint]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_frozen_past_its_lease_is_replaced_and_joins_again() {
    let system = System::with_etcd(&[]).await;
    let uri = bank::open(&system, "acme").await;
    let (tellers, idle, with_temp) =
        (Tellers::start(&uri, 4).await, connect(&uri).await.unwrap(), connect(&uri).await.unwrap());
    sql(&idle, "PRAGMA recursive_triggers = ON; INSERT INTO branches VALUES (77, 'Oslo')").await;
    sql(&with_temp, "CREATE TEMP TABLE notes (n)").await;

    let frozen = system.signal_node("dev-0", Signal::STOP).await.unwrap();
    let replaced = async || {
        ensure!(system.owner("acme").await? == "dev-1");
        Ok(())
    };
    let replaced = eventually("the failover", replaced).await;
    Process::signal_id(frozen, Signal::CONT).unwrap();
    replaced.unwrap();
    assert_eq!(sql(&idle, "SELECT last_insert_rowid(), * FROM pragma_recursive_triggers").await, "77 1");
    assert_eq!(sql(&with_temp, "SELECT 1").await, "!08006");

    eventually("the node to join again", async || system.ask("cell move acme --to dev-0").await)
        .await
        .unwrap();
    assert_eq!(system.node("dev-0").await.unwrap()["pid"], frozen);
    assert_only_honest_errors(tellers.finish().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cell_that_a_client_waits_for_does_not_queue_behind_the_others() {
    let system = System::with_etcd(&["--nodes=1"]).await;
    let mut uri = String::new();
    for number in 0..20 {
        uri = system.create(&format!("cell-{number:02}")).await.unwrap();
        // One that has never been used has nothing to recover.
        connect(&uri).await.unwrap();
    }
    let client = connect(&uri).await.unwrap();
    sql(&client, "CREATE TABLE t AS SELECT 7 AS n").await;
    let background_opens = system.arm("open-in-background");
    system.signal_node("dev-0", Signal::KILL).await.unwrap();
    background_opens.reached().await;
    assert_eq!(sql(&client, "SELECT n FROM t").await, "7");
    assert_eq!(system.metric("dev-0", "dunlin_node_awake_cells").await, Some(1.0));
    drop(background_opens);
    system.owner("cell-00").await.unwrap();
}
