//! Who waits, who aborts, and what has to be durable first.

use super::*;

pub(super) async fn two_sessions() -> (Cell, Session, Session) {
    let cell = Cell::new().await;
    let (mut a, b) = (cell.session(), cell.session());
    a.all(&["CREATE TABLE t (k INTEGER PRIMARY KEY, v)", "INSERT INTO t VALUES (1, 10), (2, 20)"]);
    (cell, a, b)
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_keep_their_snapshot_and_block_no_writer() {
    let (cell, mut a, mut b) = two_sessions().await;
    a.all(&["BEGIN", "SELECT * FROM t"]);
    b.all(&["UPDATE t SET v = v + 1", "VACUUM"]);
    cell.pages.checkpoint().await.unwrap();
    b.all(&["BEGIN", "DELETE FROM t"]);
    assert_eq!(a.sql("SELECT v FROM t"), "10 20");
    a.all(&["COMMIT"]);
    assert_eq!(a.sql("SELECT v FROM t"), "11 21");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_writer_is_told_to_wait_and_then_never_aborts() {
    let (cell, mut a, mut b) = two_sessions().await;
    a.all(&["BEGIN", "UPDATE t SET v = v + 1"]);
    b.all(&["BEGIN"]);
    let update = execute("UPDATE t SET v = v * 2 RETURNING v");
    assert_eq!(b.run(&update, None), Err(Pause::NeedsTurn));
    a.all(&["COMMIT"]);
    assert_eq!(render(b.run(&update, Some(cell.pages.turn().await.unwrap())).unwrap()), "22 42");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_read_first_aborts_only_if_what_it_read_has_changed() {
    let (_cell, mut a, mut b) = two_sessions().await;
    a.all(&["BEGIN", "SAVEPOINT s", "SELECT v, random(), CURRENT_TIMESTAMP FROM t WHERE k = 1"]);
    b.all(&["UPDATE t SET v = 21 WHERE k = 2"]);
    assert_eq!(a.sql("UPDATE t SET v = v + 1 RETURNING v"), "11 22");
    a.all(&["RELEASE s", "COMMIT", "BEGIN", "SELECT v FROM t WHERE k = 1"]);
    b.all(&["UPDATE t SET v = 0 WHERE k = 1"]);
    assert_eq!(a.sql("UPDATE t SET v = 99 WHERE k = 2"), "!40001");
    assert!(!a.in_explicit_transaction());
    assert_eq!(b.sql("UPDATE t SET v = v RETURNING v"), "0 22");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_reply_that_ends_a_transaction_waits_for_all_that_it_saw() {
    let (cell, mut a, mut b) = two_sessions().await;
    assert_eq!(a.take_must_be_durable(), Some(cell.pages.version()));
    b.all(&["BEGIN", "SELECT * FROM t"]);
    assert_eq!(b.take_must_be_durable(), None);
    b.all(&["COMMIT"]);
    assert_eq!(b.take_must_be_durable(), Some(cell.pages.version()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_after_a_cache_spill_leaves_nothing() {
    let (cell, mut a, mut b) = two_sessions().await;
    let version = cell.pages.version();
    let fill = "WITH n (i) AS (SELECT 3 UNION ALL SELECT i + 1 FROM n WHERE i < 2000) INSERT INTO t SELECT i, randomblob(900) FROM n";
    a.all(&["BEGIN", fill, "ROLLBACK"]);
    assert_eq!(cell.pages.version(), version);
    b.all(&["INSERT INTO t VALUES (3, 30)"]);
    assert_eq!(a.sql("INSERT INTO t VALUES (4, 40) RETURNING (SELECT count(*) FROM t WHERE k < 4)"), "3");
    assert_eq!(a.sql("PRAGMA integrity_check"), "ok");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cursor_does_not_outlive_its_transaction() {
    let (_cell, mut a, mut b) = two_sessions().await;
    a.all(&["BEGIN"]);
    assert_eq!(a.op(open_cursor("UPDATE t SET v = 0 RETURNING k", 1)), "1");
    a.all(&["COMMIT"]);
    b.all(&["INSERT INTO t VALUES (3, 30)"]);
    assert_eq!(a.op(fetch(1)), "!34000");
    assert_eq!(a.sql("SELECT v FROM t"), "0 0 30");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_half_read_write_that_is_abandoned_does_not_commit() {
    let (_cell, mut a, mut b) = two_sessions().await;
    assert_eq!(a.op(open_cursor("DELETE FROM t RETURNING k", 1)), "1");
    a.op(op::Kind::Rollback(Default::default()));
    assert_eq!(a.op(open_cursor("DELETE FROM t RETURNING k", 1)), "1");
    drop(a);
    assert_eq!(b.sql("UPDATE t SET v = v RETURNING v"), "10 20");
}

#[tokio::test(flavor = "multi_thread")]
async fn parameters_are_bound_by_their_number() {
    let (_cell, mut a, _) = two_sessions().await;
    let mut args = Vec::new();
    [Value::Integer(1), Value::Text(b""), Value::Blob(b"")].iter().for_each(|value| value.pack(&mut args));
    let mut run = |sql: &str| {
        a.op(op::Kind::Execute(v1::Execute {
            sql: sql.into(),
            args: args.clone().into(),
            ..Default::default()
        }))
    };
    assert_eq!(run("SELECT typeof($3), typeof($2), $1, $1 + 1"), "blob text 1 2");
    assert_eq!(run("SELECT $4"), "!42P02");
    assert_eq!(run("SELECT 1; SELECT 2"), "!42601");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cell_at_its_storage_limit_can_still_read_and_delete() {
    let (_cell, mut a, _) = two_sessions().await;
    a.all(&["INSERT INTO t VALUES (3, zeroblob(100000))"]);
    a.set_storage_limit(Some(20_000));
    assert_eq!(a.sql("INSERT INTO t VALUES (4, zeroblob(100000))"), "!53100");
    a.all(&["DELETE FROM t WHERE k = 3", "INSERT INTO t VALUES (4, zeroblob(50000))"]);
    assert_eq!(a.sql("SELECT k FROM t"), "1 2 4");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_is_reported_as_cancelled_has_not_committed() {
    let (_cell, mut a, mut b) = two_sessions().await;
    a.control().cancel();
    let results: Vec<String> = (0..3000).map(|_| a.sql("UPDATE t SET v = v + 1 WHERE k = 1")).collect();
    let succeeded = results.iter().filter(|result| result.is_empty()).count();
    assert!(results.contains(&"!57014".to_owned()));
    assert_eq!(b.sql("SELECT v - 10 FROM t WHERE k = 1"), succeeded.to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_for_the_turn_leaves_changes_as_it_was() {
    let (_cell, mut a, mut b) = two_sessions().await;
    a.all(&["UPDATE t SET v = 0"]);
    b.all(&["BEGIN IMMEDIATE"]);
    let insert = "INSERT INTO t VALUES (3, changes()) RETURNING v";
    assert_eq!(a.run(&execute(insert), None), Err(Pause::NeedsTurn));
    b.all(&["COMMIT"]);
    assert_eq!([insert, "SELECT changes()"].map(|sql| a.sql(sql)), ["2", "1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_cannot_preempt_the_replay_that_lets_a_reader_write() {
    let (_cell, mut a, mut b) = two_sessions().await;
    a.all(&["BEGIN", "WITH n (i) AS (SELECT v FROM t WHERE k = 1 UNION ALL SELECT i + 1 FROM n LIMIT 300000) SELECT sum(i) FROM n"]);
    b.all(&["UPDATE t SET v = 0 WHERE k = 2"]);
    let control = a.control();
    let update = tokio::task::spawn_blocking(move || a.sql("UPDATE t SET v = 1"));
    while !update.is_finished() {
        control.preempt();
        std::thread::yield_now();
    }
    assert_eq!(update.await.unwrap(), "");
}
