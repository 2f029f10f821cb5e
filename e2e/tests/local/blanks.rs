//! New cells, which the store has nothing of until their first use.

use std::path::Path;

use anyhow::ensure;
use dunlin_rig::{Process, Signal, connect, eventually};
use futures::future::join_all;
use serde_json::json;

use crate::system::{System, sql};

fn entries(folder: &Path) -> usize {
    std::fs::read_dir(folder).into_iter().flatten().count()
}

async fn ask_cell(uri: &str, query: &str) -> String {
    sql(&connect(uri).await.unwrap(), query).await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unused_cell_moves_fails_over_and_is_rebuilt_with_nothing_in_the_store() {
    let mut system = System::with_etcd(&[]).await;
    let (uri, store) = (system.create("acme").await.unwrap(), system.dir().join("store"));
    system.move_cell("acme", "auto").await;
    let owner = system.owner("acme").await.unwrap();
    let frozen = system.signal_node(&owner, Signal::STOP).await.unwrap();
    let has_left = async || {
        ensure!(system.owner("acme").await? != owner);
        Ok(())
    };
    let failed_over = eventually("the failover", has_left).await;
    Process::signal_id(frozen, Signal::KILL).unwrap();
    failed_over.unwrap();
    system.restart(Signal::TERM).await.unwrap();
    system.owner("acme").await.unwrap();
    assert_eq!([entries(&store.join("cells")), entries(&store.join("names"))], [0, 0]);

    assert_eq!(ask_cell(&uri, "CREATE TABLE t AS SELECT 7 AS n; SELECT n FROM t").await, "7");
    assert_eq!([entries(&store.join("cells")), entries(&store.join("names"))], [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unused_cell_is_forked_retained_and_purged_like_any_other() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let fork = system.ask(&format!("cell fork acme copy --at {}", jiff::Timestamp::now())).await.unwrap();
    assert_eq!(ask_cell(&uri, "CREATE TABLE t (n); SELECT count(*) FROM sqlite_schema").await, "1");
    assert_eq!(ask_cell(fork["uri"].as_str().unwrap(), "SELECT count(*) FROM sqlite_schema").await, "0");

    for (name, flag) in [("kept", ""), ("gone", " --purge")] {
        system.create(name).await.unwrap();
        system.ask(&format!("cell delete {name}{flag}")).await.unwrap();
    }
    assert_eq!(system.ask("cell list --retained").await.unwrap(), json!(["kept"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_use_outlives_its_node_and_a_cell_that_the_store_loses_is_not_taken_for_new() {
    let system = System::with_etcd(&["--nodes=1"]).await;
    let (uri, store) = (system.create("acme").await.unwrap(), system.dir().join("store"));
    let point = system.arm("blank-written");
    let crash = async {
        point.reached().await;
        system.signal_node("dev-0", Signal::KILL).await.unwrap();
        drop(point);
    };
    assert_eq!(
        tokio::join!(ask_cell(&uri, "CREATE TABLE t AS SELECT 7 AS n; SELECT n FROM t"), crash).0,
        "7"
    );
    assert_eq!(entries(&store.join("cells")), 1);

    for folder in ["cells", "names"] {
        std::fs::rename(store.join(folder), system.dir().join(format!("lost-{folder}"))).unwrap();
    }
    system.signal_node("dev-0", Signal::KILL).await.unwrap();
    let is_reported = async || {
        let shown = system.ask("cell show acme").await?;
        ensure!(shown["message"].as_str().is_some_and(|why| why.contains("no manifest")), "{shown}");
        Ok(())
    };
    eventually("the loss to be reported", is_reported).await.unwrap();
    assert_eq!(entries(&store.join("names")), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unused_cell_becomes_whatever_the_store_has_bound_to_its_name_meanwhile() {
    let system = System::embedded(&[]).await;
    let (uri, names) = (system.create("acme").await.unwrap(), system.dir().join("store/names"));
    ask_cell(&system.create("other").await.unwrap(), "CREATE TABLE t AS SELECT 7 AS n").await;
    system.ask("cell delete other").await.unwrap();
    std::fs::rename(names.join("other"), names.join("acme")).unwrap();

    let refusal = connect(&uri).await.unwrap_err().downcast::<tokio_postgres::Error>().unwrap();
    assert_eq!(refusal.code().unwrap().code(), "57P03");
    assert_eq!(ask_cell(&uri, "UPDATE t SET n = n + 1 RETURNING n").await, "8");
}

#[tokio::test(flavor = "multi_thread")]
async fn cells_that_are_made_at_once_spread_evenly_and_each_name_is_made_once() {
    let system = System::with_etcd(&[]).await;
    let names: Vec<_> = (0..24).map(|number| format!("cell-{}", number / 2)).collect();
    let made = join_all(names.iter().map(|name| system.create(name))).await;
    for pair in made.chunks(2) {
        let uris: Vec<_> = pair.iter().flatten().collect();
        assert_eq!(uris.len(), 1, "{pair:?}");
        assert_eq!(ask_cell(uris[0], "SELECT 1").await, "1");
    }
    for node in ["dev-0", "dev-1"] {
        assert_eq!(system.node(node).await.unwrap()["cells"], 6);
    }
}
