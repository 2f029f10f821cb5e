//! `dunlin cell import --check`.

use dunlin_rig::connect;
use serde_json::Value;
use tokio_postgres::Client;

use crate::system::{System, sql};

async fn cell(dialect: &str, schema: &str) -> (System, Client) {
    let system = System::embedded(&["--dialect", dialect]).await;
    let client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    client.batch_execute(schema).await.unwrap();
    (system, client)
}

/// Each refusal as its line, its SQLSTATE and its number of consequences, and then whether the check was complete.
async fn check(system: &System, name: &str, text: &str) -> String {
    let file = system.dir().join(name);
    std::fs::write(&file, text).unwrap();
    let mut command = system.command();
    let output =
        command.args(["cell", "import", "acme", "--check", "-o", "json"]).arg(file).output().await.unwrap();
    let checked: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let refusals = checked["refusals"].as_array().unwrap();
    println!("{checked:#}");
    assert_eq!(output.status.success(), refusals.is_empty());
    let brief = |refusal: &Value| {
        format!(
            "{} {} +{}, ",
            refusal["line"],
            refusal["sqlstate"].as_str().unwrap_or("-"),
            refusal["consequences"]
        )
    };
    refusals.iter().map(brief).collect::<String>()
        + if checked["isComplete"] == true { "complete" } else { "partial" }
}

#[tokio::test]
async fn each_cause_is_listed_once_with_its_line() {
    let (system, client) = cell("postgres", "").await;
    let script = "CREATE EXTENSION hstore;
COMMENT ON EXTENSION hstore IS 'Pairs';
CREATE TABLE public.items (
    id int NOT NULL,
    price money,
    pairs public.hstore,
    page xml
);
COPY public.items (id, price, pairs, page) FROM stdin;
1\t$1.00\t\\N\t<a/>
x\t\\N\t\\N\t\\N
2\t\\N\t\\N\t\\N
\\N\t\\N\t\\N\t\\N
\\.
CREATE VIEW public.total AS SELECT sum(price) FROM public.items;
CREATE VIEW public.above AS SELECT * FROM public.total;
ALTER TABLE public.above OWNER TO postgres;
ALTER TABLE public.items ADD PRIMARY KEY (id);
ALTER TABLE public.items ENABLE ROW LEVEL SECURITY;
\\i other.sql
CREATE TABLE public.parts (item int REFERENCES public.items, n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
INSERT INTO public.parts VALUES (1, 1);
INSERT INTO public.parts VALUES (1, 'many');
INSERT INTO public.parts VALUES (2, 1);
INSERT INTO public.parts VALUES (3, 3);
SELECT * FROM other.total;
CREATE TABLE public.kid (x int) INHERITS (public.parts);
COPY public.kid (item, n, x) FROM stdin;
1\t5\t1
\\.
COPY public.gone FROM stdin;
\\.
";
    assert_eq!(
        check(&system, "a.sql", script).await,
        "1 0A000 +2, 5 0A000 +3, 7 0A000 +0, 11 22P02 +1, 13 23502 +0, 19 0A000 +0, 20 - +0, 23 22P02 +0, 26 42P01 +0, \
        27 0A000 +1, 31 42P01 +0, null 23505 +0, complete"
    );
    assert_eq!(sql(&client, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").await, "0");
}

#[tokio::test]
async fn a_long_script_is_checked_to_its_end() {
    let (system, _) = cell("postgres", "CREATE TABLE t (n int)").await;
    let script = "INSERT INTO missing VALUES (1);\n".repeat(5000)
        + "SAVEPOINT own; DROP TABLE t;\nSELECT 1 / 0;\nROLLBACK TO own; RELEASE own; TABLE t;\n";
    assert_eq!(check(&system, "a.sql", &script).await, "1 42P01 +4999, 5002 22012 +0, complete");
    let bad_rows = format!("COPY t FROM stdin;\n{}\\.\nSELECT 1 / 0;", "x\n".repeat(100));
    let found = check(&system, "a.sql", &bad_rows).await;
    assert!(found.ends_with("21 22P02 +0, 103 22012 +0, partial"), "{found}");
}

#[tokio::test]
async fn a_check_leaves_rows_and_sequences_as_they_were() {
    let schema = "CREATE TABLE t (id serial PRIMARY KEY, n int); INSERT INTO t (n) VALUES (1)";
    let (system, client) = cell("postgres", schema).await;
    for script in [
        "SELECT nextval('t_id_seq'); RESET ALL; INSERT INTO t (n) VALUES (2), (3); SELECT 1 / (max(id) = 4)::int FROM t;",
        "BEGIN; SELECT setval('t_id_seq', 500); DELETE FROM t; COMMIT; SELECT 1 / (nextval('t_id_seq') = 501)::int;",
        "DROP TABLE t; CREATE TABLE u (id serial); SELECT setval('u_id_seq', 900); INSERT INTO u DEFAULT VALUES;",
    ] {
        assert_eq!(check(&system, "a.sql", script).await, "complete");
    }
    assert_eq!(check(&system, "t.csv", "n\n5\n6\n").await, "complete");
    assert_eq!(sql(&client, "INSERT INTO t (n) VALUES (9); SELECT * FROM t ORDER BY id").await, "1 1 2 9");
}

#[tokio::test]
async fn a_csv_is_checked_in_both_dialects() {
    for dialect in ["postgres", "sqlite"] {
        let (system, client) = cell(dialect, "CREATE TABLE t (id integer PRIMARY KEY, note text)").await;
        let text = "id,note\n1,\"a\nb\"\nx,c\n\n2,d\n1,e\n3,f\n";
        assert_eq!(check(&system, "t.csv", text).await, "4 22P02 +0, 7 23505 +0, complete");
        assert_eq!(check(&system, "t.csv", "id,colour\n1,red\n").await, "1 - +0, partial");
        assert_eq!(check(&system, "new.csv", text).await, "complete");
        assert_eq!(
            sql(&client, "SELECT count(*) FROM t").await + &sql(&client, "SELECT * FROM new").await,
            "0!42P01"
        );
    }
}

#[tokio::test]
async fn a_script_for_sqlite_is_checked_as_it_would_be_imported() {
    let (system, client) = cell("sqlite", "").await;
    let script = "CREATE TABLE child (p REFERENCES parent);\nINSERT INTO child VALUES (1);
        CREATE TABLE parent (id INTEGER PRIMARY KEY);\n";
    assert_eq!(check(&system, "a.sql", &format!("{script}INSERT INTO parent VALUES (1);")).await, "complete");
    let faults = "CREATE TABLE bad (a, a);\nINSERT INTO bad VALUES (1, 2);\nSELECT nothing();";
    let found = check(&system, "a.sql", &format!("{script}{faults}")).await;
    assert!(found.starts_with("2 - +0, 4 ") && found.contains(" +1, 6 "), "{found}");
    assert_eq!(sql(&client, "SELECT count(*) FROM sqlite_schema").await, "0");

    let dump = system.dir().join("dump.sql");
    std::fs::write(&dump, "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\nCREATE TABLE t (n);\nCOMMIT;\n")
        .unwrap();
    let refusal = system.refusal(&format!("cell import acme {} --check", dump.display())).await;
    assert!(refusal.contains("--check is for a script or a CSV"), "{refusal}");
}

#[tokio::test]
async fn routines_that_a_dump_creates_unchecked_are_checked_at_its_end() {
    let (system, _client) = cell("postgres", "").await;
    let script = "SET check_function_bodies = false; SET search_path = '';
CREATE PROCEDURE public.batch() LANGUAGE plpgsql AS 'BEGIN COMMIT; END';
CREATE FUNCTION public.fine() RETURNS void LANGUAGE plpgsql AS 'DECLARE r public.line%ROWTYPE; BEGIN INSERT INTO line (n) VALUES (area(1)); END';
CREATE OR REPLACE FUNCTION public.shown(t text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN ts_headline(t, t); END';
CREATE FUNCTION public.area(int) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM public.line';
CREATE TABLE public.line (n int, price money);
";
    assert_eq!(check(&system, "routines.sql", script).await, "2 0A000 +0, 4 0A000 +0, 6 0A000 +0, complete");
}
