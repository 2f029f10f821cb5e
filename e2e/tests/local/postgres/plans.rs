//! Which indexes and which order of joins a statement gets, and that no statement can break the compiler.

use dunlin_rig::connect;
use tokio_postgres::Client;

use super::{create, script};
use crate::system::{System, sql};

async fn plan(client: &Client, query: &str) -> String {
    sql(client, &format!("EXPLAIN {query}")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_by_an_indexed_column_uses_its_index() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    for (ty, value) in [
        ("numeric(8, 2)", "1.5"),
        ("numeric", "2"),
        ("uuid", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"),
        ("timestamptz", "now()"),
        ("timestamp", "'2024-02-29'"),
        ("date", "current_date"),
        ("time", "'10:00'"),
        ("text", "'a'"),
        ("varchar(9)", "'a'"),
        ("bigint", "1"),
    ] {
        let table = format!("DROP TABLE IF EXISTS t; CREATE TABLE t (v {ty}); CREATE INDEX by_v ON t (v)");
        assert_eq!(sql(&client, &table).await, "");
        for test in [format!("= {value}"), format!("> {value}"), format!("IN ({value}, {value})")] {
            let plan = plan(&client, &format!("SELECT * FROM t WHERE v {test}")).await;
            assert!(plan.contains("Index Scan using by_v"), "{ty} {test}: {plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_begins_with_the_table_that_is_small_now() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    assert_eq!(
        sql(&client, "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY)").await,
        ""
    );
    for (large, small) in [("a", "b"), ("b", "a")] {
        let fill = format!(
            "TRUNCATE a, b; INSERT INTO {large} SELECT generate_series(1, 5000); INSERT INTO {small} VALUES (2), (1)"
        );
        assert_eq!(sql(&client, &fill).await, "");
        let join = "SELECT id FROM a JOIN b USING (id)";
        assert!(plan(&client, join).await.contains(&format!("Seq Scan on {small}")));
        // The rows come in the order of the table that is read first, so the kept plan has not been used for both.
        assert_eq!(sql(&client, join).await, "2 1");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_begins_with_the_longer_part_of_a_key_even_in_the_larger_table() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    let fill = "CREATE TABLE stock (shop int, item int, PRIMARY KEY (shop, item));
        CREATE TABLE lines (shop int, till int, sale int, item int, PRIMARY KEY (shop, till, sale, item));
        INSERT INTO stock SELECT 1, generate_series(1, 3000); INSERT INTO lines SELECT 1, n % 10, n, 1 FROM generate_series(1, 20000) n";
    assert_eq!(sql(&client, fill).await, "");
    let join = "SELECT count(*) FROM stock s JOIN lines l ON s.item = l.item
        WHERE s.shop = 1 AND l.shop = 1 AND till = 2 AND sale BETWEEN 100 AND 120";
    let plan = plan(&client, join).await;
    assert!(plan.find("lines_pkey").unwrap() < plan.find("stock_pkey").unwrap(), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_indexes_a_scan_reads_the_one_with_the_rarer_value() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    let fill = "CREATE TABLE t (a int, b int); CREATE INDEX ON t (a); CREATE INDEX ON t (b);
        INSERT INTO t SELECT 0, n FROM generate_series(1, 1000) n UNION ALL SELECT n, 0 FROM generate_series(1, 1000) n";
    assert_eq!(sql(&client, fill).await, "");
    // The first test divides by zero in a row that only the wrong index leads to.
    for query in ["1 / (b - 500) = 0 AND a = 0 AND b = 7", "1 / (a - 500) = 0 AND a = 7 AND b = 0"] {
        assert_eq!(sql(&client, &format!("SELECT a + b FROM t WHERE {query}")).await, "7");
    }
    assert_eq!(sql(&client, "SELECT a FROM t WHERE 1 / (b - 500) = 0 AND a = 0").await, "!22012");
}

#[tokio::test(flavor = "multi_thread")]
async fn mangled_and_nested_statements_break_nothing() {
    let system = System::embedded(&[]).await;
    let uri = create(&system).await;
    script("fuzz.py", &[&uri, "1", "2"]).await.unwrap_or_else(|error| panic!("{error:#}"));
}
