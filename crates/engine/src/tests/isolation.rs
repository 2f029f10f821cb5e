//! A tenant's SQL reaches nothing but its cell.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn files_and_process_wide_settings_are_out_of_reach() {
    let (cell, dir) = (Cell::new().await, tempfile::tempdir().unwrap());
    let (mut session, file) = (cell.session(), dir.path().join("x.db").display().to_string());
    session.all(&["CREATE TABLE t (a)"]);
    for sql in [
        format!("ATTACH '{file}' AS x"),
        format!("ATTACH '{file}' || '' AS x"),
        format!("VACUUM INTO '{file}'"),
        format!("SELECT load_extension('{file}')"),
        format!("PRAGMA temp_store_directory = '{}'", dir.path().display()),
        "ATTACH '' AS x".into(),
        "PRAGMA writable_schema = ON".into(),
        "PRAGMA schema_version = 1".into(),
        "PRAGMA Hard_Heap_Limit = 1".into(),
    ] {
        assert_eq!(session.sql(&sql), "!42501", "{sql}");
    }
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn habitual_pragmas_succeed_and_change_nothing() {
    let cell = Cell::new().await;
    let mut session = cell.session();
    session.all(&[
        "PRAGMA journal_mode = WAL",
        "PRAGMA synchronous = FULL",
        "PRAGMA busy_timeout = 5000",
        "PRAGMA locking_mode = EXCLUSIVE",
    ]);
    session.all(&[
        "CREATE VIRTUAL TABLE words USING fts5 (body)",
        "INSERT INTO words VALUES ('a dunlin')",
        "VACUUM",
    ]);
    assert_eq!(
        ["PRAGMA journal_mode = WAL", "PRAGMA busy_timeout = 9", "PRAGMA foreign_keys"]
            .map(|sql| session.sql(sql)),
        ["delete", "0", "1"]
    );
    assert_eq!(cell.session().sql("SELECT body FROM words ('dunlin')"), "a dunlin");
}

#[tokio::test(flavor = "multi_thread")]
async fn describing_a_pragma_does_not_run_it() {
    let cell = Cell::new().await;
    let mut session = cell.session();
    session.op(op::Kind::Describe(v1::Execute {
        sql: "PRAGMA foreign_keys = OFF".into(),
        ..Default::default()
    }));
    assert_eq!(session.sql("PRAGMA foreign_keys"), "1");
}
