//! `dunlin dev` and the commands on cells.

use anyhow::ensure;
use dunlin_rig::{Signal, connect, eventually, run};
use serde_json::json;
use tokio::process::Command;

use crate::system::{System, sql};

#[tokio::test(flavor = "multi_thread")]
async fn cells_are_created_listed_queried_moved_and_kept_across_restarts() {
    let mut system = System::embedded(&["--nodes", "3"]).await;
    let uri = system.create("acme").await.unwrap();
    system.create("globex").await.unwrap();
    let listed = json!([{"name": "acme", "phase": "Ready", "node": "dev-0"}, {"name": "globex", "phase": "Ready", "node": "dev-1"}]);
    assert_eq!(system.ask("cell list").await.unwrap(), listed);
    let script =
        "CREATE TABLE t (n INTEGER, s TEXT); INSERT INTO t VALUES (1, 'one'), (22, NULL); SELECT * FROM t";
    assert_eq!(
        run(system.command().args(["sql", "acme", script])).await.unwrap(),
        "OK\nOK, rows changed: 2\nn    s\n1    one\n22   NULL"
    );

    let moved = system.ask("cell move acme").await.unwrap();
    assert_eq!(
        (&moved["phase"], &moved["from"], &moved["to"]),
        (&json!("Succeeded"), &json!("dev-0"), &json!("dev-2"))
    );
    assert_eq!(
        run(system.command().arg("status")).await.unwrap(),
        "NODE    STATE     CELLS\ndev-0   Serving   0\ndev-1   Serving   1\ndev-2   Serving   1"
    );

    for (signal, expected) in [(Signal::TERM, "1 22 23"), (Signal::KILL, "1 22 23 46")] {
        sql(&connect(&uri).await.unwrap(), "INSERT INTO t (n) SELECT sum(n) FROM t").await;
        system.restart(signal).await.unwrap();
        assert_eq!(sql(&connect(&uri).await.unwrap(), "SELECT n FROM t").await, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_cell_comes_back_with_its_data_unless_it_was_purged() {
    let system = System::embedded(&[]).await;
    let first_uri = system.create("acme").await.unwrap();
    let client = connect(&first_uri).await.unwrap();
    sql(&client, "CREATE TABLE t (n); INSERT INTO t VALUES (7)").await;
    system.ask("cell delete acme").await.unwrap();
    assert_eq!(sql(&client, "SELECT 1").await, "!57P04");
    assert!(system.refusal("cell show acme").await.contains("there is no cell named acme"));

    assert_eq!(
        sql(&connect(&system.create("acme").await.unwrap()).await.unwrap(), "SELECT n FROM t").await,
        "7"
    );
    assert!(connect(&first_uri).await.is_err(), "the old password is gone");
    system.ask("cell delete acme --purge").await.unwrap();
    let layers = run(Command::new("find").arg(system.dir()).args(["-path", "*/layers/*"])).await.unwrap();
    assert_eq!(layers, "");
    assert_eq!(
        sql(&connect(&system.create("acme").await.unwrap()).await.unwrap(), "SELECT n FROM t").await,
        "!42P01"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn mistakes_are_refused_with_their_cause() {
    let system = System::embedded(&["--nodes", "3", "--max-cells", "1"]).await;
    system.create("acme").await.unwrap();
    system.create("globex").await.unwrap();
    system.ask("node drain dev-2").await.unwrap();
    for (words, cause) in [
        ("cell create acme", "already exists"),
        ("cell delete nobody", "there is no cell named nobody"),
        ("cell move nobody", "there is no cell named nobody"),
        ("cell move acme --to mars", "there is no node named mars"),
        ("cell move acme --to dev-0", "already on dev-0"),
        ("cell move acme --to dev-1", "node dev-1 is full"),
        ("cell move acme --to dev-2", "node dev-2 is draining"),
        ("cell move acme", "no other node can take the cell"),
        ("node drain mars", "there is no node named mars"),
        ("sql acme selekt", "SQLSTATE 42601"),
        (&format!("dev --dir {}", system.dir().display()), "another `dunlin dev` is using"),
    ] {
        let message = system.refusal(words).await;
        assert!(message.contains(cause), "{words}: {message}");
    }
    for header in ["Origin: http://example.com", "Host: example.com"] {
        let url = format!("{}/v1/cells/acme", system.admin());
        let answer =
            run(Command::new("curl").args(["--silent", "--noproxy", "*", "-H", header, &url])).await.unwrap();
        assert!(answer.contains("only local programs"), "{answer}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_script_gives_the_same_result_however_it_was_saved() {
    let system = System::embedded(&[]).await;
    system.create("acme").await.unwrap();
    let text = "\u{feff}-- names\r\nSELECT 'Kraków' AS city;\r\n";
    let feed = async |bytes: Vec<u8>| {
        std::fs::write(system.dir().join("script"), bytes).unwrap();
        run(system
            .command()
            .args(["sql", "acme"])
            .stdin(std::fs::File::open(system.dir().join("script")).unwrap()))
        .await
    };
    for bytes in [
        text.into(),
        text.replace('\n', "").into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        assert_eq!(feed(bytes).await.unwrap(), "city\nKraków");
    }
    assert!(
        feed(b"\nSELECT 'Krak\xf3w'".to_vec()).await.unwrap_err().to_string().contains("line 2 is not UTF-8")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_cell_sleeps_moves_without_waking_and_wakes_whole() {
    let system = System::embedded(&["--sleep-after", "100ms"]).await;
    let uri = system.create("acme").await.unwrap();
    sql(&connect(&uri).await.unwrap(), "CREATE TABLE t (n); INSERT INTO t VALUES (7)").await;
    let asleep = async || {
        ensure!(system.metric("dev-0", "dunlin_node_awake_cells").await == Some(0.0));
        Ok(())
    };
    eventually("the cell to sleep", asleep).await.unwrap();
    let requests = system.metric("dev-1", "dunlin_node_store_requests_total").await;
    let moved = system.move_cell("acme", "auto").await;
    assert_eq!((&moved["strategy"], &moved["bytes"]), (&json!("StopAndCopy"), &json!(0)));
    assert_eq!(system.metric("dev-1", "dunlin_node_store_requests_total").await, requests);
    assert_eq!(sql(&connect(&uri).await.unwrap(), "SELECT n FROM t").await, "7");
}
