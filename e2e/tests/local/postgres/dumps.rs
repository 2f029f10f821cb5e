//! `dunlin cell import` of what PostgreSQL 15 dumps, and `dunlin cell export` into PostgreSQL 15.

use std::path::Path;

use dunlin_rig::{connect, run};
use serde_json::json;
use tokio::process::Command;

use super::comparisons::Oracle;
use super::create;
use crate::system::{System, sql};

const SCHEMAS: [&str; 2] = ["dumped.sql", "exported.sql"];
/// A cell writes these views with aliases, because something in them has been renamed. Their rows are compared.
const ALIASED_VIEWS: [&str; 6] = ["everything", "joined", "known", "spending", "staged", "tagged"];
const MOST_TRANSFERS: usize = 1_000_000;

async fn psql(uri: &str, file: &Path) {
    run(Command::new("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", uri, "-f"]).arg(file)).await.unwrap();
}

async fn fill(uri: &str, schemas: &[&str]) {
    for name in schemas {
        psql(uri, &Path::new(env!("CARGO_MANIFEST_DIR")).join("postgres").join(name)).await;
    }
}

/// The paragraphs of a dump, without its comments and psql's commands.
async fn dump(uri: &str, flags: &[&str]) -> Vec<String> {
    let text =
        run(Command::new("pg_dump").args(["--no-owner", "--no-privileges", uri]).args(flags)).await.unwrap();
    let is_kept =
        |line: &&str| !["--", "\\restrict", "\\unrestrict"].iter().any(|start| line.starts_with(start));
    let text = text.lines().filter(is_kept).collect::<Vec<_>>().join("\n");
    text.split("\n\n").map(|part| part.trim().to_owned()).filter(|part| !part.is_empty()).collect()
}

/// The paragraphs that only one of the two has.
fn differences<'a>(left: &'a [String], right: &'a [String]) -> Vec<&'a String> {
    left.iter().chain(right).filter(|part| left.contains(part) != right.contains(part)).collect()
}

fn assert_same(left: &[String], right: &[String]) {
    assert!(!left.is_empty() && differences(left, right).is_empty(), "{:#?}", differences(left, right));
}

/// A dump that has rows in place of the aliased views, and a result in place of the function with a `RETURN` body.
async fn contents(uri: &str) -> Vec<String> {
    let (mut parts, client) = (dump(uri, &[]).await, connect(uri).await.unwrap());
    let views = ALIASED_VIEWS.map(|view| {
        (format!("CREATE VIEW public.{view} "), format!("SELECT to_json(v)::text FROM {view} v ORDER BY 1"))
    });
    for (start, query) in
        views.into_iter().chain([("CREATE FUNCTION public.is_odd".into(), "SELECT is_odd(3)".into())])
    {
        let rows = sql(&client, &query).await;
        assert!(!rows.starts_with('!'), "{query}: {rows}");
        *parts.iter_mut().find(|part| part.starts_with(&start)).unwrap() = format!("{query}: {rows}");
    }
    parts
}

/// Exports a cell, and loads the file into a new database.
async fn exported(system: &System, cell: &str, oracle: &Oracle, database: &str) -> String {
    let (file, uri) = (system.dir().join(format!("{cell}.sql")), oracle.database(database).await);
    system.ask(&format!("cell export {cell} {}", file.display())).await.unwrap();
    psql(&uri, &file).await;
    uri
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_makes_the_same_database_in_postgresql_and_in_another_cell() {
    let (oracle, system) = tokio::join!(Oracle::start(), System::embedded(&[]));
    let cell = create(&system).await;
    tokio::join!(fill(&cell, &SCHEMAS), fill(&oracle.uri, &SCHEMAS));
    // Each side has drawn its own values for these.
    for uri in [&cell, &oracle.uri] {
        let update = "UPDATE customer SET token = md5(email)::uuid, joined = '2026-02-03 04:05:06.789+02'";
        assert_eq!(sql(&connect(uri).await.unwrap(), update).await, "");
    }
    let wanted = contents(&oracle.uri).await;
    assert_same(&wanted, &contents(&exported(&system, "acme", &oracle, "loaded").await).await);

    system.ask("cell create copy --dialect postgres").await.unwrap();
    system.ask(&format!("cell import copy {}/acme.sql", system.dir().display())).await.unwrap();
    assert_same(&wanted, &contents(&exported(&system, "copy", &oracle, "again").await).await);
    oracle.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_is_one_snapshot_while_its_cell_is_written_and_moves() {
    let (oracle, system) = tokio::join!(Oracle::start(), System::embedded(&[]));
    let client = connect(&create(&system).await).await.unwrap();
    let tables = "CREATE TABLE a AS SELECT -1 AS n;
        CREATE TABLE m AS SELECT i, repeat('x', 200) FROM generate_series(1, 60000) i; CREATE TABLE z AS SELECT 1 AS n";
    client.batch_execute(tables).await.unwrap();
    let transfers = async {
        for _ in 0..MOST_TRANSFERS {
            client.batch_execute("UPDATE a SET n = n - 1; UPDATE z SET n = n + 1").await.unwrap();
        }
    };
    let uri = tokio::select! {
        uri = system.while_moving("acme", exported(&system, "acme", &oracle, "loaded")) => uri,
        () = transfers => panic!("the export has not ended"),
    };
    let totals = "SELECT a.n + z.n, z.n > 1, (SELECT count(DISTINCT i) FROM m) FROM a, z";
    assert_eq!(sql(&connect(&uri).await.unwrap(), totals).await, "0 t 60000");
    oracle.stop().await;
}

#[tokio::test]
async fn a_failed_export_leaves_the_earlier_file() {
    let system = System::embedded(&[]).await;
    let (client, file) = (connect(&create(&system).await).await.unwrap(), system.dir().join("acme.sql"));
    let circle = "CREATE TABLE t (n int); CREATE FUNCTION f() RETURNS t LANGUAGE sql IMMUTABLE AS 'SELECT 1';
        ALTER TABLE t ADD g int GENERATED ALWAYS AS ((f()).n) STORED";
    client.batch_execute(circle).await.unwrap();
    std::fs::write(&file, "earlier").unwrap();
    let refusal = system.refusal(&format!("cell export acme {}", file.display())).await;
    assert!(refusal.contains("need each other"), "{refusal}");
    assert_eq!(std::fs::read_to_string(file).unwrap(), "earlier");
}

#[tokio::test(flavor = "multi_thread")]
async fn every_plain_form_of_pg_dump_is_imported_and_every_other_is_explained() {
    let (oracle, system) = tokio::join!(Oracle::start(), System::embedded(&[]));
    let source = oracle.database("\"the shop\"").await.replace("\"the shop\"", "the%20shop");
    fill(&source, &SCHEMAS[..1]).await;
    let roles = r#"CREATE ROLE clerk; ALTER TABLE customer OWNER TO clerk; GRANT SELECT ON tags TO clerk;
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO clerk; ALTER DATABASE "the shop" SET work_mem = '8MB'"#;
    assert_eq!(sql(&connect(&source).await.unwrap(), roles).await, "");
    let data = dump(&source, &["--data-only"]).await;
    let write = async |name: &str, flags: &str| {
        let file = system.dir().join(name).display().to_string();
        run(Command::new("pg_dump").args([&source, "--file", &file]).args(flags.split(' '))).await.unwrap();
        file
    };
    for (cell, flags, database_statements) in [
        ("plain", "--format=plain", 0),
        ("inserts", "--inserts", 0),
        ("columns", "--column-inserts --encoding=LATIN1", 0),
        ("rows", "--rows-per-insert=2 --on-conflict-do-nothing --use-set-session-authorization", 0),
        ("create", "--create --clean --if-exists", 4),
        ("clean", "--clean --if-exists --quote-all-identifiers", 0),
    ] {
        let created = system.ask(&format!("cell create {cell} --dialect postgres")).await.unwrap();
        let encoding = if flags.contains("LATIN1") { " --encoding latin1" } else { "" };
        let import = format!("cell import {cell} {}{encoding}", write(cell, flags).await);
        assert_eq!(system.ask(&format!("{import} --check")).await.unwrap()["refusals"], json!([]));
        let passed = &system.ask(&import).await.unwrap()["passedOver"];
        assert!(passed["owners"].as_u64() > Some(1) && passed["grants"] == 2, "{flags}: {passed}");
        assert_eq!(passed["databaseStatements"], database_statements, "{flags}");
        if cell == "clean" {
            system.ask(&import).await.unwrap();
        }
        assert_same(&data, &dump(created["uri"].as_str().unwrap(), &["--data-only"]).await);
    }
    for (name, flags, advice) in [
        ("custom", "--format=custom", "pg_restore --file"),
        ("tar", "--format=tar", "pg_restore --file"),
        ("directory", "--format=directory", "pg_restore --file"),
        ("gzip", "--compress=5", "gunzip"),
    ] {
        let refusal = system.refusal(&format!("cell import plain {}", write(name, flags).await)).await;
        assert!(refusal.contains(advice), "{refusal}");
    }
    oracle.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_export_leaves_no_file() {
    let system = System::embedded(&[]).await;
    let client = connect(&create(&system).await).await.unwrap();
    assert_eq!(sql(&client, "CREATE TABLE t AS SELECT generate_series(1, 300000) AS n").await, "");
    let folder = tempfile::tempdir().unwrap();
    let files = || std::fs::read_dir(folder.path()).unwrap().count();
    let mut command = system.command();
    let mut export = system
        .start_beside(command.args(["cell", "export", "acme"]).arg(folder.path().join("acme.sql")))
        .unwrap();
    let has_begun = async || {
        anyhow::ensure!(files() == 1);
        Ok(())
    };
    dunlin_rig::eventually("the export to begin", has_begun).await.unwrap();
    // On a busy machine the export may have ended first, and then only its result is there.
    let has_succeeded = export.end(dunlin_rig::Signal::INT).await.unwrap();
    assert_eq!(files(), usize::from(folder.path().join("acme.sql").exists()));
    assert!(!has_succeeded || files() == 1);
}
