//! Random SQL gives what stock SQLite gives, through checkpoints, crashes and moves.

use proptest::prelude::*;
use rusqlite::types::ValueRef;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Sql(String),
    Checkpoint,
    Crash,
    /// With a statement between its rounds.
    Move(String),
}

const SCHEMA: [&str; 2] =
    ["CREATE TABLE t (k INTEGER PRIMARY KEY, v INT, pad TEXT)", "CREATE TEMP TABLE scratch (v)"];
const CONTENTS: &str = "SELECT count(*), total(k * v), total(length(pad)), total(unicode(pad)) FROM t";
const SESSION: &str = "SELECT total(v), last_insert_rowid() FROM scratch";

fn sql() -> impl Strategy<Value = String> {
    let words = [
        "BEGIN",
        "COMMIT",
        "ROLLBACK",
        "SAVEPOINT s",
        "ROLLBACK TO s",
        "RELEASE s",
        "VACUUM",
        "DROP INDEX i",
        "CREATE INDEX i ON t (v, pad)",
    ];
    prop_oneof![
        4 => (0..300, 1..80, 0..6000, prop::sample::select(&["", "OR REPLACE", "OR IGNORE", "OR FAIL"][..])).prop_map(|(from, count, size, or)| format!(
            "WITH n (i) AS (SELECT {from} UNION ALL SELECT i + 1 FROM n LIMIT {count}) \
             INSERT {or} INTO t SELECT i, i % 7, printf('%.*c', {size}, char(65 + i % 26)) FROM n"
        )),
        2 => (0..7, 0..3000).prop_map(|(v, size)| format!("UPDATE t SET v = v + 1, pad = substr(pad, 1, {size}) WHERE v % 7 = {v}")),
        2 => (0..300, 0..200).prop_map(|(from, count)| format!("DELETE FROM t WHERE k BETWEEN {from} AND {from} + {count}")),
        1 => Just("INSERT INTO scratch SELECT count(*) FROM t".to_owned()),
        5 => prop::sample::select(words.to_vec()).prop_map(str::to_owned),
    ]
}

fn stock(connection: &rusqlite::Connection, sql: &str) -> Option<String> {
    let mut statement = connection.prepare(sql).ok()?;
    let (columns, mut rows, mut values) = (statement.column_count(), statement.raw_query(), Vec::new());
    while let Some(row) = rows.next().ok()? {
        values.extend((0..columns).map(|column| match row.get_ref(column).unwrap() {
            ValueRef::Integer(integer) => show(Value::Integer(integer)),
            ValueRef::Real(real) => show(Value::Real(real)),
            other => panic!("{other:?}"),
        }));
    }
    Some(values.join(" "))
}

async fn check(steps: Vec<Step>) {
    assert!(crate::ffi::heap::install());
    let (mut cell, peer) = (Cell::new().await, rusqlite::Connection::open_in_memory().unwrap());
    let both = |session: &mut Session, sql: &str| {
        assert_eq!(
            Some(session.sql(sql)).filter(|result| !result.starts_with('!')),
            stock(&peer, sql),
            "{sql}"
        );
    };
    let mut session = cell.session();
    SCHEMA.iter().for_each(|sql| both(&mut session, sql));
    for step in steps {
        match step {
            Step::Sql(sql) => both(&mut session, &sql),
            Step::Checkpoint => cell.pages.checkpoint().await.unwrap(),
            Step::Move(sql) => cell.carry(&mut session, |session| both(session, &sql)).await.unwrap(),
            Step::Crash => {
                cell.crash().await;
                session = cell.session();
                session.all(&SCHEMA[1..]);
                stock(&peer, "ROLLBACK");
                ["DELETE FROM scratch", "INSERT INTO scratch VALUES (1)"]
                    .iter()
                    .for_each(|sql| both(&mut session, sql));
            }
        }
        [CONTENTS, SESSION].iter().for_each(|sql| both(&mut session, sql));
    }
    assert_eq!(session.sql("PRAGMA integrity_check"), "ok");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]
    #[test]
    fn a_cell_agrees_with_stock_sqlite(steps in prop::collection::vec(prop_oneof![
        12 => sql().prop_map(Step::Sql),
        2 => Just(Step::Checkpoint),
        1 => Just(Step::Crash),
        3 => sql().prop_map(Step::Move),
    ], 1..50)) {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(check(steps));
    }
}
