//! What holds through moves, failovers and forks, and between sessions.

use std::time::Duration;

use anyhow::ensure;
use dunlin_rig::{Signal, connect, eventually};
use tokio_postgres::{Client, NoTls};

use super::create;
use crate::system::{ENDLESS, STRATEGIES, System, sql};

const NEXT: &str = "SELECT nextval('s')";

async fn two_clients(uri: &str) -> (Client, Client) {
    (connect(uri).await.unwrap(), connect(uri).await.unwrap())
}

async fn number(client: &Client, query: &str) -> i64 {
    let answer = sql(client, query).await;
    answer.parse().unwrap_or_else(|_| panic!("{query} gave {answer}"))
}

/// Waits until the cell answers.
async fn reconnect(uri: &str) -> Client {
    let attempt = async || {
        let client = connect(uri).await?;
        client.simple_query("SELECT count(*) FROM pg_class").await?;
        Ok(client)
    };
    eventually("the cell to answer", attempt).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_transaction_moves_with_all_that_it_has_drawn_set_and_locked() {
    let system = System::embedded(&[]).await;
    let (client, other) = two_clients(&create(&system).await).await;
    let schema = "CREATE SEQUENCE s; CREATE TABLE t (n bigint, at timestamptz, r float8, u uuid)";
    assert_eq!(sql(&client, schema).await, "");
    let begin =
        "BEGIN; SET LOCAL TimeZone = 'Asia/Tokyo'; CREATE TEMP TABLE notes AS SELECT 1.50 AS v; SAVEPOINT a";
    assert_eq!(sql(&client, begin).await, "");
    assert_eq!(sql(&client, "SELECT pg_try_advisory_lock(7)").await, "t");
    let (began, mut seen) = (sql(&client, "SELECT now()").await, Vec::new());
    assert!(began.ends_with("+09"), "{began}");
    for (count, strategy) in (1..).zip(STRATEGIES) {
        let insert = "INSERT INTO t VALUES (nextval('s'), now(), random(), gen_random_uuid()) RETURNING *";
        seen.push(sql(&client, insert).await);
        assert_eq!(sql(&client, "SAVEPOINT b; DELETE FROM t; DELETE FROM notes").await, "");
        assert_eq!(system.move_cell("acme", strategy).await["transactions"], 1);
        assert_eq!(sql(&client, "ROLLBACK TO b; SELECT * FROM t ORDER BY n").await, seen.join(" "));
        let state = sql(&client, "SELECT now(), currval('s'), v FROM notes").await;
        assert_eq!(state, format!("{began} {count} 1.50"));
        assert_eq!(sql(&other, "SELECT count(*), pg_try_advisory_lock(7) FROM t").await, "0 f");
    }
    assert_eq!(sql(&client, "COMMIT; SHOW TimeZone").await, "UTC");
    assert_eq!(sql(&other, "SET TimeZone = 'Asia/Tokyo'").await, "");
    assert_eq!(sql(&other, "SELECT * FROM t ORDER BY n").await, seen.join(" "));
    // A replay has not taken the lock a second time.
    assert_eq!(sql(&client, "SELECT pg_advisory_unlock(7)").await, "t");
    assert_eq!(sql(&other, "SELECT pg_try_advisory_lock(7)").await, "t");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_half_read_portal_moves_with_its_snapshot() {
    let system = System::embedded(&[]).await;
    let (mut client, writer) = two_clients(&create(&system).await).await;
    let fill = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t SELECT generate_series(1, 4000), 0";
    assert_eq!(sql(&writer, fill).await, "");
    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT id + v FROM t ORDER BY id", &[]).await.unwrap();
    let mut rows = Vec::new();
    for (count, strategy) in (1..).zip(STRATEGIES) {
        rows.extend(transaction.query_portal(&portal, 1000).await.unwrap());
        assert_eq!(sql(&writer, "UPDATE t SET v = v + 1").await, "");
        system.move_cell("acme", strategy).await;
        assert_eq!(number(transaction.client(), "SELECT max(v) FROM t").await, count);
    }
    rows.extend(transaction.query_portal(&portal, 0).await.unwrap());
    assert!(rows.iter().map(|row| row.get::<_, i32>(0)).eq(1..=4000));
    transaction.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_transaction_that_asks_for_a_snapshot_fails_for_having_read_first() {
    let system = System::embedded(&[]).await;
    let (client, other) = two_clients(&create(&system).await).await;
    assert_eq!(sql(&client, "CREATE TABLE t (n int); INSERT INTO t VALUES (0)").await, "");
    let add = "UPDATE t SET n = n + 1 RETURNING n";
    assert_eq!(sql(&client, "BEGIN; SELECT n FROM t").await, "0");
    assert_eq!(sql(&other, add).await, "1");
    assert_eq!(sql(&client, "SELECT n FROM t").await, "1");
    assert_eq!(sql(&other, add).await, "2");
    assert_eq!(sql(&client, add).await, "3");
    assert_eq!(sql(&client, "COMMIT").await, "");

    assert_eq!(sql(&client, "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT n FROM t").await, "3");
    assert_eq!(sql(&other, add).await, "4");
    assert_eq!(sql(&client, "SELECT n FROM t").await, "3");
    assert_eq!(sql(&client, add).await, "!40001");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failover_repeats_no_sequence_value_and_closes_a_session_that_holds_a_lock() {
    let system = System::with_etcd(&["--lease-ttl=2s"]).await;
    let uri = create(&system).await;
    assert_eq!(sql(&connect(&uri).await.unwrap(), "CREATE SEQUENCE s; CREATE TABLE t (n bigint)").await, "");
    for count in [5, 500] {
        let (holder, connection) = tokio_postgres::connect(&uri, NoTls).await.unwrap();
        let connection = tokio::spawn(connection);
        assert_eq!(sql(&holder, "SELECT pg_try_advisory_lock(1)").await, "t");
        let drawer = connect(&uri).await.unwrap();
        let draw = format!("BEGIN; INSERT INTO t SELECT nextval('s') FROM generate_series(1, {count})");
        assert_eq!(sql(&drawer, &draw).await, "");
        let highest = number(&drawer, "SELECT max(n) FROM t").await;

        system.signal_node(&system.owner("acme").await.unwrap(), Signal::KILL).await.unwrap();
        let client = reconnect(&uri).await;
        let next = number(&client, NEXT).await;
        assert!(next > highest, "{next} came after {highest}");
        assert_eq!(sql(&client, "SELECT count(*) FROM t").await, "0");

        // An error that comes while the session is idle goes to the connection, and not to a statement.
        let answer = sql(&holder, "SELECT 1").await;
        let ended = tokio::time::timeout(Duration::from_secs(60), connection).await;
        let error = ended.expect("the session is still open").unwrap().err();
        let code = error.as_ref().and_then(|error| error.code()).map(|code| code.code());
        assert!(answer == "!08006" || code == Some("08006"), "{answer}, {error:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sequence_has_no_gap_after_a_move_or_a_restart_and_goes_on_in_a_fork() {
    let mut system = System::embedded(&[]).await;
    let uri = create(&system).await;
    let client = connect(&uri).await.unwrap();
    assert_eq!(sql(&client, "CREATE SEQUENCE s").await, "");
    assert_eq!(number(&client, NEXT).await, 1);
    for (expected, strategy) in (2..).zip(STRATEGIES) {
        system.move_cell("acme", strategy).await;
        assert_eq!(number(&client, NEXT).await, expected);
    }
    drop(client);
    system.restart(Signal::TERM).await.unwrap();
    assert_eq!(number(&reconnect(&uri).await, NEXT).await, 5);

    let fork = system.ask("cell fork acme copy").await.unwrap();
    let fork = connect(fork["uri"].as_str().unwrap()).await.unwrap();
    assert_eq!(sql(&fork, "SELECT 0.10 + 0.20").await, "0.30");
    assert!(number(&fork, NEXT).await > 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_session_waits_for_an_advisory_lock() {
    let system = System::embedded(&[]).await;
    let (holder, waiter) = two_clients(&create(&system).await).await;
    let lock = "SELECT 'locked' FROM pg_advisory_lock(1)";
    assert_eq!(sql(&holder, lock).await, "locked");
    assert_eq!(sql(&waiter, "SET lock_timeout = 50").await, "");
    assert_eq!(sql(&waiter, lock).await, "!55P03");
    assert_eq!(sql(&waiter, "RESET lock_timeout").await, "");

    let waiting = tokio::spawn(async move { sql(&waiter, lock).await });
    system.move_cell("acme", STRATEGIES[0]).await;
    assert!(!waiting.is_finished());
    assert_eq!(sql(&holder, "SELECT pg_advisory_unlock(1)").await, "t");
    assert_eq!(tokio::time::timeout(Duration::from_secs(60), waiting).await.unwrap().unwrap(), "locked");
    let freed = async || {
        ensure!(sql(&holder, "SELECT pg_try_advisory_lock(1)").await == "t");
        Ok(())
    };
    eventually("the lock to end with its session", freed).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn deep_long_and_endless_statements_end_and_the_node_lives() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    assert_eq!(sql(&client, "CREATE TEMP TABLE t AS SELECT 1 AS n").await, "");
    let nested = |depth: usize| format!("SELECT {}n{} FROM t", "(".repeat(depth), ")".repeat(depth));
    let chain = |length: usize| format!("SELECT n{} FROM t", " + n".repeat(length));
    assert_eq!(sql(&client, &nested(900)).await, "1");
    assert_eq!(sql(&client, &chain(400)).await, "401");
    assert_eq!(sql(&client, "SET statement_timeout = 500").await, "");
    for statement in [nested(10_000), chain(1001), chain(100_000)] {
        let answer = sql(&client, &statement).await;
        assert!(answer == "!54001" || answer == "!57014", "{answer}");
    }
    assert_eq!(sql(&client, ENDLESS).await, "!57014");
    // A temporary table would not have outlived its node.
    assert_eq!(sql(&client, "RESET statement_timeout; SELECT n FROM t").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_conflict_leaves_locks_and_prepared_statements_as_they_were() {
    let system = System::embedded(&[]).await;
    let (client, other) = two_clients(&create(&system).await).await;
    assert_eq!(sql(&client, "CREATE TABLE t (v int); CREATE TABLE u (); INSERT INTO t VALUES (5)").await, "");
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ";
    assert_eq!(sql(&client, &format!("{begin}; SELECT v FROM t")).await, "5");
    assert_eq!(sql(&client, "PREPARE p AS SELECT 7; SAVEPOINT s; SELECT pg_try_advisory_lock(1)").await, "t");
    assert_eq!(sql(&other, "UPDATE t SET v = 6").await, "");
    assert_eq!(sql(&client, "UPDATE t SET v = v + 1").await, "!40001");
    assert_eq!(sql(&client, "ROLLBACK TO s").await, "!40001");
    assert_eq!(sql(&client, "ROLLBACK; EXECUTE p").await, "7");
    assert_eq!(sql(&other, "SELECT pg_try_advisory_lock(1)").await, "f");

    // On the later snapshot this would take another lock, and give the same answer.
    assert_eq!(sql(&client, &format!("{begin}; SELECT pg_try_advisory_lock(v) FROM t")).await, "t");
    assert_eq!(sql(&other, "UPDATE t SET v = 7").await, "");
    assert_eq!(sql(&client, "INSERT INTO u DEFAULT VALUES").await, "!40001");
    assert_eq!(sql(&other, "SELECT pg_try_advisory_lock(6), pg_try_advisory_lock(7)").await, "f t");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_has_failed_keeps_nobody_waiting_and_repeats_no_sequence_value() {
    let system = System::embedded(&[]).await;
    let (client, other) = two_clients(&create(&system).await).await;
    assert_eq!(sql(&client, "CREATE TABLE t (); CREATE SEQUENCE s").await, "");
    assert_eq!(sql(&client, "BEGIN; SELECT setval('s', 1000), pg_try_advisory_xact_lock(1)").await, "1000 t");
    assert_eq!((number(&client, NEXT).await, number(&other, NEXT).await), (1001, 1002));
    assert_eq!(sql(&client, "SELECT 1 / 0").await, "!22012");
    let write = "SET lock_timeout = 1; INSERT INTO t DEFAULT VALUES RETURNING pg_try_advisory_lock(1)";
    assert_eq!(sql(&other, write).await, "t");
    assert_eq!(sql(&client, "INSERT INTO t DEFAULT VALUES").await, "!25P02");
    assert_eq!(sql(&client, "COMMIT; SELECT count(*), nextval('s') FROM t").await, "1 1003");
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_a_statement_or_a_savepoint_holds_is_limited() {
    let system = System::embedded(&["--limit-memory", "8388608"]).await;
    let client = connect(&create(&system).await).await.unwrap();
    let fill = "CREATE TABLE t AS SELECT n, repeat('x', 900) || n AS v FROM generate_series(1, 12000) n";
    assert_eq!(sql(&client, fill).await, "");
    for query in [
        "SELECT max(v) m FROM t GROUP BY n",
        "SELECT max(repeat('x', 30000) || n) m FROM t WHERE n < 1000 GROUP BY n",
        "SELECT count(repeat('x', 900) || n) OVER () m FROM t",
        "SELECT string_agg(v, '') m FROM t",
    ] {
        assert_eq!(sql(&client, &format!("SELECT count(m) FROM ({query}) q")).await, "!53200", "{query}");
    }
    assert_eq!(sql(&client, "SELECT count(*) FROM (SELECT repeat(v, 3) FROM t ORDER BY 1) q").await, "12000");
    let savepoints = "SAVEPOINT s; SELECT FROM set_config('app.a', repeat('x', 30000), true);".repeat(200);
    assert_eq!(sql(&client, &format!("BEGIN; {savepoints}")).await, "!54000");
}

#[tokio::test(flavor = "multi_thread")]
async fn nowait_does_not_wait_for_the_turn() {
    let system = System::embedded(&[]).await;
    let (client, other) = two_clients(&create(&system).await).await;
    assert_eq!(sql(&client, "CREATE TABLE t AS SELECT 1 AS n").await, "");
    assert_eq!(sql(&client, "BEGIN; SELECT n FROM t FOR UPDATE NOWAIT").await, "1");
    assert_eq!(sql(&other, "SET lock_timeout = '1h'").await, "");
    assert_eq!(sql(&other, "SELECT n FROM t FOR UPDATE OF t NOWAIT").await, "!55P03");
    assert_eq!(sql(&other, "BEGIN; LOCK t NOWAIT").await, "!55P03");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_schema_cannot_outgrow_what_a_new_session_has_the_memory_to_load() {
    let system = System::embedded(&["--limit-memory", "8388608"]).await;
    let uri = create(&system).await;
    let (client, mut refusal) = (connect(&uri).await.unwrap(), String::new());
    for number in 0..30 {
        let body = format!("SELECT 1 -- {}", "x".repeat(50_000));
        refusal =
            sql(&client, &format!("CREATE FUNCTION f{number}() RETURNS int LANGUAGE sql AS '{body}'")).await;
    }
    assert_eq!(refusal, "!53200");
    assert_eq!(sql(&connect(&uri).await.unwrap(), "DROP FUNCTION f0; SELECT f1()").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_can_write_many_values_of_a_size_that_one_statement_can() {
    let system = System::embedded(&["--limit-memory", "16000000"]).await;
    let (client, value) = (connect(&create(&system).await).await.unwrap(), "x".repeat(3_000_000));
    assert_eq!(sql(&client, "BEGIN; CREATE TABLE t (v text)").await, "");
    for _ in 0..8 {
        client.execute("INSERT INTO t VALUES ($1)", &[&value]).await.unwrap();
    }
    assert_eq!(sql(&client, "COMMIT; SELECT count(*) FROM t").await, "8");
}
