//! Sleep, each cell's limits, and how cells share a node.

use anyhow::ensure;
use dunlin_rig::{connect, eventually, metric};
use futures::future::join_all;
use tokio_postgres::{Client, NoTls};

use crate::system::{ENDLESS, System, sql};

/// The SQLSTATE and the message.
async fn refusal(client: &Client, sql: &str) -> String {
    let error = client.batch_execute(sql).await.unwrap_err();
    error
        .as_db_error()
        .map_or(error.to_string(), |error| format!("{} {}", error.code().code(), error.message()))
}

async fn clients(uri: &str, count: usize) -> Vec<Client> {
    join_all((0..count).map(async |_| connect(uri).await.unwrap())).await
}

impl System {
    async fn until_metric(&self, name: &str, is_right: impl Fn(f64) -> bool) {
        let check = async || {
            let mut sum = 0.0;
            for node in self.ask("status").await?["nodes"].as_array().unwrap() {
                sum += self.metric(node["name"].as_str().unwrap(), name).await.unwrap_or(0.0);
            }
            ensure!(is_right(sum), "it is {sum}");
            Ok(())
        };
        eventually(name, check).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cell_sleeps_under_idle_connections_which_keep_their_state_and_their_places() {
    let system = System::embedded(&["--sleep-after=100ms", "--limit-connections=2"]).await;
    let uri = system.create("acme").await.unwrap();
    let [client, other] = &clients(&uri, 2).await[..] else { panic!() };
    sql(client, "CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (7)").await;
    sql(client, "PRAGMA foreign_keys = OFF").await;
    let prepared = client.prepare("SELECT last_insert_rowid() + count(*) FROM t").await.unwrap();
    for should_move in [false, true] {
        for name in
            ["dunlin_node_awake_cells", "dunlin_node_session_memory_bytes", "dunlin_node_page_memory_bytes"]
        {
            system.until_metric(name, |value| value == 0.0).await;
        }
        match should_move {
            true => assert_eq!(system.move_cell("acme", "auto").await["bytes"], 0),
            false => {
                assert!(format!("{:?}", connect(&uri).await.unwrap_err()).contains("limit of 2 connections"))
            }
        }
        assert_eq!(client.query_one(&prepared, &[]).await.unwrap().get::<_, i64>(0), 8);
        assert_eq!(
            [sql(client, "PRAGMA foreign_keys").await, sql(other, "PRAGMA foreign_keys").await],
            ["0", "1"]
        );
    }

    // Another cell's sleep shows that the time has passed.
    sql(client, "BEGIN; DELETE FROM t").await;
    sql(other, "CREATE TEMP TABLE own AS SELECT 5").await;
    sql(&connect(&system.create("globex").await.unwrap()).await.unwrap(), "SELECT 1").await;
    system.until_metric("dunlin_node_awake_cells", |value| value == 1.0).await;
    assert_eq!(
        [sql(client, "COMMIT; SELECT count(*) FROM t").await, sql(other, "SELECT * FROM own").await],
        ["0", "5"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_and_idle_transactions_end_at_their_limits() {
    let system = System::embedded(&["--limit-statement-time=500ms"]).await;
    let [client, writer] = &clients(&system.create("acme").await.unwrap(), 2).await[..] else { panic!() };
    eventually("a table", async || Ok(writer.batch_execute("CREATE TABLE IF NOT EXISTS t (n)").await?))
        .await
        .unwrap();
    sql(writer, "BEGIN IMMEDIATE").await;
    for statement in [ENDLESS, &ENDLESS.replace("count(*)", "i"), "DELETE FROM t"] {
        assert_eq!(
            refusal(client, statement).await,
            "57014 the statement ran past the cell's limit of 500 ms",
            "{statement}"
        );
    }

    let system = System::embedded(&["--limit-idle-in-transaction-time=200ms"]).await;
    let [client, idler] = &clients(&system.create("acme").await.unwrap(), 2).await[..] else { panic!() };
    sql(client, "CREATE TABLE t (n)").await;
    assert_eq!(sql(idler, "BEGIN; INSERT INTO t VALUES (1)").await, "");
    assert_eq!(
        sql(client, "INSERT INTO t VALUES (2) RETURNING (SELECT sum(n) FROM t WHERE n = 1)").await,
        "NULL"
    );
    assert!(
        refusal(idler, "COMMIT")
            .await
            .starts_with("25P03 the transaction was idle past the cell's limit of 200 ms")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cell_at_its_storage_or_memory_limit_is_told_so_and_goes_on() {
    let system = System::embedded(&["--nodes=1", "--limit-storage=30000000", "--limit-memory=4000000"]).await;
    let mut client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    let rows = "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r LIMIT 20000)";
    let fill = format!("{rows} INSERT INTO t SELECT n, randomblob(1000) FROM r");
    assert_eq!(sql(&client, &format!("CREATE TABLE t (n, b); {fill}")).await, "", "five times the memory");
    assert_eq!(sql(&client, "SELECT count(*) FROM (SELECT DISTINCT b FROM t ORDER BY b)").await, "20000");
    assert!(refusal(&client, &fill).await.starts_with("53100 the cell is at its storage limit"));
    let long = format!("SELECT '{}'", "x".repeat(5_000_000));
    for statement in ["SELECT length(group_concat(hex(b))) FROM t", "SELECT zeroblob(3000000)", &long] {
        assert_eq!(
            refusal(&client, statement).await,
            "53200 the cell is at its memory limit of 4000000 bytes"
        );
    }
    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT zeroblob(5000000)", &[]).await.unwrap();
    assert_eq!(transaction.query_portal(&portal, 1).await.unwrap_err().code().unwrap().code(), "53200");
    drop(portal);
    transaction.rollback().await.unwrap();
    assert_eq!(sql(&client, &format!("DELETE FROM t; {fill}; SELECT count(*) FROM t")).await, "20000");
    drop(client);
    system.until_metric("dunlin_node_session_memory_bytes", |value| value == 0.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_is_shed_with_a_retryable_error_and_the_neighbour_is_served() {
    for (flags, count, statement, expected) in [
        (&["--nodes=1"][..], 40, ENDLESS, "53000 too many statements are running"),
        (
            &["--nodes=1", "--limit-cpu=1"],
            8,
            "SELECT length(hex(randomblob(4000000)))",
            "53400 the cell is over its CPU limit of 1m",
        ),
    ] {
        let system = System::embedded(flags).await;
        let noisy = clients(&system.create("noisy").await.unwrap(), count).await;
        let quiet = connect(&system.create("quiet").await.unwrap()).await.unwrap();
        let first_error = |client| {
            Box::pin(async move {
                for _ in 0..1000 {
                    Client::batch_execute(client, statement).await?;
                }
                Ok::<_, tokio_postgres::Error>(())
            })
        };
        let (error, _, _others) = futures::future::select_all(noisy.iter().map(first_error)).await;
        let error = error.unwrap_err().as_db_error().unwrap().clone();
        assert!(format!("{} {}", error.code().code(), error.message()).starts_with(expected), "{error}");
        let long = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 5000) SELECT count(*) FROM n";
        assert_eq!(sql(&quiet, long).await, "5000");
        join_all(noisy.iter().map(async |client| client.cancel_token().cancel_query(NoTls).await.unwrap()))
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_busiest_cells_have_series_and_the_plan_shows_the_load() {
    let system = System::embedded(&["--nodes=1", "--sleep-after=1h"]).await;
    let uris =
        join_all((0..70).map(async |number| system.create(&format!("cell-{number}")).await.unwrap())).await;
    for uri in &uris {
        connect(uri).await.unwrap();
    }
    let busy = connect(&uris[69]).await.unwrap();
    sql(&busy, "CREATE TABLE t AS SELECT zeroblob(4000000) AS b").await;
    sql(&busy, "SELECT length(hex(b)) FROM t").await;
    let address = system.node_metrics("dev-0").await.unwrap();
    let of =
        async |name: &str, cell: &str| metric(&address, name, &format!("cell=\"{cell}\"")).await.unwrap();
    let names = join_all(
        (0..70).map(async |number| of("dunlin_cell_operations_total", &format!("cell-{number}")).await),
    )
    .await;
    assert_eq!(names.iter().flatten().count(), 64);
    assert_eq!(of("dunlin_cell_operations_total", "_other").await, Some(0.0));
    for name in ["dunlin_cell_working_set_bytes", "dunlin_cell_written_bytes_total"] {
        assert!((3e6..4.2e6).contains(&of(name, "cell-69").await.unwrap()), "{name}");
    }
    let has_load = async || {
        let plan = system.ask("plan").await?;
        ensure!(
            plan["nodes"][0]["cells"] == 70 && plan["nodes"][0]["workingSet"].as_f64() > Some(0.0),
            "{plan}"
        );
        Ok(plan)
    };
    assert_eq!(eventually("the plan", has_load).await.unwrap()["notes"][0], "balancing is off");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_very_slow_instruction_holds_up_no_other_cell() {
    let system = System::with_etcd(&["--nodes=1"]).await;
    let noisy = clients(&system.create("noisy").await.unwrap(), 2).await;
    let quiet = connect(&system.create("quiet").await.unwrap()).await.unwrap();
    // Each takes hours, and nothing can interrupt it.
    let stuck = [
        "SELECT instr(hex(zeroblob(16000000)), hex(zeroblob(8000000)) || '1')",
        "SELECT printf('%.9000000c', 'a') LIKE '%' || printf('%.40000c', 'a') || 'b'",
    ];
    let work = async {
        system.until_metric("dunlin_node_session_memory_bytes", |bytes| bytes > 55e6).await;
        sql(&quiet, &ENDLESS.replace("FROM n)", "FROM n LIMIT 100000)")).await
    };
    tokio::select! {
        biased;
        ended = futures::future::select_all(noisy.iter().zip(stuck).map(|(client, statement)| Box::pin(sql(client, statement)))) => panic!("{}", ended.0),
        count = work => assert_eq!(count, "100000"),
    }
}
