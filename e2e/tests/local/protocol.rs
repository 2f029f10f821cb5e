//! PostgreSQL's rules for transactions and results, and input that breaks the rules.

use dunlin_rig::{connect, eventually, free_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::{Client, NoTls};

use crate::system::{ENDLESS, Server, System, sql};

async fn cell() -> (System, String, Client) {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let client = connect(&uri).await.unwrap();
    sql(
        &client,
        "CREATE TABLE t (n INTEGER PRIMARY KEY, parent INTEGER REFERENCES t DEFERRABLE INITIALLY DEFERRED)",
    )
    .await;
    (system, uri, client)
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_follow_postgresql() {
    let (_system, _, client) = cell().await;
    for (statement, expected) in [
        ("INSERT INTO t (n) VALUES (1); INSERT INTO t (n) VALUES (1)", "!23505"),
        ("INSERT INTO t (n) VALUES (2); COMMIT; INSERT INTO t (n) VALUES (3); SELECT missing", "!42703"),
        (
            "BEGIN; INSERT INTO t (n) VALUES (4); SAVEPOINT s; INSERT INTO t (n) VALUES (5), (2); COMMIT",
            "!23505",
        ),
        ("SELECT 1", "!25P02"),
        ("ROLLBACK TO s; COMMIT", ""),
        ("BEGIN; INSERT INTO t VALUES (6, 99); COMMIT", "!23503"),
        ("BEGIN; INSERT INTO t (n) VALUES (7); SELECT missing", "!42703"),
        ("COMMIT", ""),
        ("BEGIN READ ONLY; DELETE FROM t", "!25006"),
        ("ROLLBACK; SAVEPOINT s", "!25P01"),
        ("INSERT INTO t (n) VALUES (8); SET nonsense = 1", "!42704"),
        ("SET application_name = 'a b'; SHOW application_name", "a b"),
        ("SET client_encoding TO latin1", "!22023"),
        ("; -- nothing", ""),
        ("PRAGMA user_version = 2; SELECT missing", "!42703"),
        ("PRAGMA user_version", "0"),
        ("VACUUM", ""),
        ("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; SELECT n FROM t FOR UPDATE", "!25006"),
        ("ROLLBACK; SET statement_timeout = '50ms'", ""),
        (ENDLESS, "!57014"),
        ("BEGIN; SET LOCAL statement_timeout = '1h'; SHOW statement_timeout", "1h"),
        ("COMMIT; BEGIN; SHOW statement_timeout", "50ms"),
        ("SET LOCAL statement_timeout = '1h'; SELECT missing", "!42703"),
        ("ROLLBACK; SHOW statement_timeout", "50ms"),
        (
            "SET statement_timeout = '1h'; INSERT INTO t (n) VALUES (9); INSERT INTO t (n) VALUES (9)",
            "!23505",
        ),
        ("RESET statement_timeout; CREATE TEMP TABLE own (n CHECK (n > 0), m NOT NULL DEFAULT 1)", ""),
        ("INSERT INTO own VALUES (0, 1)", "!23514"),
        ("INSERT INTO own VALUES (1, NULL)", "!23502"),
        ("DISCARD ALL", ""),
        ("SELECT * FROM own", "!42P01"),
        ("DEALLOCATE nothing", "!26000"),
        ("DEALLOCATE ALL; SHOW application_name", ""),
        ("SELECT n FROM t", "2 4"),
    ] {
        assert_eq!(sql(&client, statement).await, expected, "{statement}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cast_gives_the_same_value_in_a_query_a_new_table_and_a_view() {
    let (_system, _, client) = cell().await;
    sql(&client, "CREATE TABLE given (f TEXT, x REAL, big BIGINT); INSERT INTO given VALUES ('true', 1.7, 9007199254740993)").await;
    for (cast, expected) in [
        ("f::boolean", "1"),
        ("'no'::text::boolean", "0"),
        ("x::int", "2"),
        ("big::bigint", "9007199254740993"),
        ("big::numeric(20, 0)", "9007199254740993"),
        ("(x / 3)::numeric(9, 2)", "0.57"),
    ] {
        let query = format!("SELECT {cast} AS v FROM given");
        for (before, from) in [
            (String::new(), format!("({query})")),
            (format!("CREATE TABLE u AS {query}"), "u".into()),
            (format!("CREATE VIEW u AS {query}"), "u".into()),
        ] {
            let script = format!("BEGIN; {before}; SELECT CAST(v AS TEXT) FROM {from}; ROLLBACK");
            assert_eq!(sql(&client, &script).await, expected, "{script}");
        }
    }
    assert_eq!(sql(&client, "INSERT INTO t (n) SELECT 3 WHERE true FOR UPDATE RETURNING n").await, "3");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_does_not_fit_its_column_is_an_error_that_never_hides_a_commit() {
    let (_system, uri, client) = cell().await;
    sql(
        &client,
        "INSERT INTO t VALUES (1, NULL); CREATE TABLE odd (amount INTEGER); INSERT INTO odd VALUES ('many')",
    )
    .await;
    let error = client.simple_query("SELECT amount FROM odd").await.unwrap_err();
    assert!(error.as_db_error().unwrap().message().starts_with("column \"amount\" holds text"));
    assert_eq!(sql(&client, "SELECT CAST(amount AS TEXT) FROM odd").await, "many");
    assert_eq!(sql(&client, "DELETE FROM t; SELECT amount FROM odd").await, "!08007");
    assert_eq!(sql(&connect(&uri).await.unwrap(), "SELECT count(*) FROM t").await, "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn large_results_and_values_come_whole() {
    let (_system, _, client) = cell().await;
    let numbers = "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r LIMIT 60000)";
    let inserted =
        client.query(&format!("{numbers} INSERT INTO t (n) SELECT n FROM r RETURNING n"), &[]).await.unwrap();
    assert_eq!(inserted.iter().map(|row| row.get::<_, i64>(0)).sum::<i64>(), 60_000 * 60_001 / 2);
    assert_eq!(sql(&client, "SELECT count(*) FROM t").await, "60000");
    let text = "é".repeat(5 << 20);
    assert!(client.query_one("SELECT $1", &[&text]).await.unwrap().get::<_, &str>(0) == text);
    assert_eq!(sql(&client, "SELECT zeroblob(70000000)").await, "!54000");
    assert_eq!(sql(&client, &"1;".repeat(1_000_001)).await, "!54000");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_can_be_cancelled_at_any_gateway_while_it_runs_or_waits_for_its_turn() {
    let system = System::with_etcd(&["--catalog=apart"]).await;
    let uri = system.create("acme").await.unwrap();
    let (client, writer) = (connect(&uri).await.unwrap(), connect(&uri).await.unwrap());
    let (address, etcd) =
        (format!("127.0.0.1:{}", free_port().unwrap()), system.etcd.as_ref().unwrap().url());
    let _other = Server::start(&system, &format!("gateway --etcd={etcd} --listen={address}"), None);
    sql(&writer, "CREATE TABLE t (n)").await;
    sql(&writer, "BEGIN IMMEDIATE").await;
    for statement in [ENDLESS, &ENDLESS.replace("count(*)", "i"), "DELETE FROM t"] {
        let cancel = async {
            // A request that comes before the statement is ignored, as in PostgreSQL.
            for _ in 0..3000 {
                let other =
                    eventually("the other gateway", async || Ok(TcpStream::connect(&address).await?)).await;
                client.cancel_token().cancel_query_raw(other.unwrap(), NoTls).await.unwrap();
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            result = sql(&client, statement) => assert_eq!(result, "!57014"),
            () = cancel => panic!("{statement} went on"),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_hangs_up_is_rolled_back_and_frees_the_turn() {
    let (_system, uri, client) = cell().await;
    let quitter = connect(&uri).await.unwrap();
    sql(&quitter, "BEGIN; INSERT INTO t (n) VALUES (1)").await;
    drop(quitter);
    assert_eq!(sql(&client, "INSERT INTO t (n) VALUES (2); SELECT n FROM t").await, "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn nonsense_at_login_ends_only_that_connection() {
    let (_system, uri, client) = cell().await;
    let address = uri.split(['@', '/']).nth(3).unwrap();
    let startup = b"\0\0\0\x13\0\x03\0\0user\0acme\0\0";
    for bytes in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"\0\0\0\0\0\0\0\0",
        b"\0\0\0\x08\0\x02\0\0",
        b"\0\0\0\x0c\x04\xd2\x16\x2e\0\0\0\0",
        &[&startup[..], b"p\0\0\0\x04"].concat(),
        &[&startup[..], b"p\0\0\0\x0ax\0\x7f\xff\xff\xff"].concat(),
        &[&startup[..], b"Q\0\0\0\x05\0"].concat(),
    ] {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(bytes).await.unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await.unwrap();
        assert!(String::from_utf8_lossy(&answer).contains("FATAL"), "{bytes:?} got {answer:?}");
    }
    assert_eq!(sql(&client, "SELECT 1").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_refused_while_it_still_sends_learns_why() {
    /// More than the kernel holds for a connection that is not read.
    const UNREAD_BYTES: usize = 16 << 20;
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let cell = system.ask("cell show acme").await.unwrap();
    let postgres = uri.split(['@', '/']).nth(3).unwrap();
    let http = cell["libsqlUrl"].as_str().unwrap().split('/').nth(2).unwrap();
    let post = format!("POST /v2/pipeline HTTP/1.1\r\nHost: acme\r\nContent-Length: {UNREAD_BYTES}\r\n\r\n");
    let hello = b"GET / HTTP/1.1\r\nHost: acme\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
        Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n\
        \x81\x90\0\0\0\0{\"type\":\"hello\"}";
    let mut outcomes = Vec::new();
    for (address, start, cause) in [
        (postgres, &b"\x7f\0\0\0"[..], "over the limit"),
        (http, post.as_bytes(), "token is missing"),
        (http, hello, "token is missing"),
    ] {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), Vec::new());
        let sent = stream.write_all(&[start, &vec![0; UNREAD_BYTES]].concat()).await;
        let ended = sent.and(stream.read_to_end(&mut answer).await);
        outcomes.push(
            ended.map(|_| String::from_utf8_lossy(&answer).contains(cause)).map_err(|error| error.kind()),
        );
    }
    assert_eq!(outcomes, [Ok(true); 3]);
}
