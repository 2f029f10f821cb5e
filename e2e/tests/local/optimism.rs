//! Writers that run side by side in one cell.

use dunlin_rig::connect;

use crate::system::{STRATEGIES, System, sql};

#[tokio::test(flavor = "multi_thread")]
async fn open_writers_cross_every_kind_of_move_and_only_a_real_conflict_fails() {
    let system = System::embedded(&["--optimistic"]).await;
    let uri = system.create("acme").await.unwrap();
    let [a, b, c] = [connect(&uri).await, connect(&uri).await, connect(&uri).await].map(Result::unwrap);
    sql(&a, "CREATE TABLE t (k INTEGER PRIMARY KEY, v INTEGER); INSERT INTO t VALUES (1, 10), (2, 20)").await;
    assert_eq!(sql(&a, "BEGIN; UPDATE t SET v = v + 1 WHERE k = 1 RETURNING v").await, "11");
    assert_eq!(
        sql(&b, "BEGIN CONCURRENT; UPDATE t SET v = v * 2 WHERE k = 1; INSERT INTO t (v) VALUES (30)").await,
        ""
    );
    assert_eq!(sql(&c, "BEGIN; UPDATE t SET v = 0 WHERE k = 1 RETURNING (SELECT sum(v) FROM t)").await, "20");
    for (round, strategy) in (1..).zip(STRATEGIES) {
        assert_eq!(system.move_cell("acme", strategy).await["transactions"], 3);
        let other = connect(&uri).await.unwrap();
        assert_eq!(
            sql(&other, "UPDATE t SET v = v + 1 WHERE k = 2 RETURNING v").await,
            (20 + round).to_string()
        );
    }
    for (client, expected) in [(&a, ""), (&b, ""), (&c, "!40001")] {
        assert_eq!(sql(client, "COMMIT").await, expected);
    }
    assert_eq!(sql(&c, "SELECT v FROM t").await, "22 23 30");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_begin_that_has_not_reached_the_node_still_opens_a_transaction() {
    let system = System::embedded(&[]).await;
    let client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    sql(&client, "CREATE TABLE t (n INTEGER)").await;
    for (statement, expected) in [
        ("BEGIN", ""),
        ("COMMIT; BEGIN", ""),
        ("INSERT INTO t VALUES (1)", ""),
        ("SELECT * FROM absent; COMMIT; BEGIN", "!42P01"),
        ("INSERT INTO t VALUES (2)", "!25P02"),
        ("ROLLBACK; BEGIN", ""),
        ("SHOW nothing", "!42704"),
        ("COMMIT; INSERT INTO t VALUES (3)", ""),
        ("ROLLBACK; SELECT n FROM t", "3"),
    ] {
        assert_eq!(sql(&client, statement).await, expected, "{statement}");
    }
}
