//! Import and export, and the refusal of what only a Sqlite cell can do.

use dunlin_rig::{connect, run};
use serde_json::{Value, json};
use tokio::process::Command;
use tokio_postgres::Client;

use super::create;
use crate::system::{System, sql};

struct Cell {
    system: System,
    uri: String,
    client: Client,
}

impl Cell {
    async fn with(schema: &str) -> Self {
        let system = System::embedded(&[]).await;
        let uri = create(&system).await;
        let client = connect(&uri).await.unwrap();
        client.batch_execute(schema).await.unwrap();
        Self { system, uri, client }
    }

    /// `words` are the file's name, and any flags.
    async fn import(&self, words: &str, text: &str) -> anyhow::Result<Value> {
        let dir = self.system.dir();
        std::fs::write(dir.join(words.split(' ').next().unwrap()), text)?;
        self.system.ask(&format!("cell import acme {}/{words}", dir.display())).await
    }

    async fn refuses(&self, words: &str, text: &str, expected: &str) {
        let refusal = self.import(words, text).await.unwrap_err().to_string();
        assert!(refusal.contains(expected), "{refusal}");
    }

    async fn ask(&self, query: &str) -> String {
        sql(&self.client, query).await
    }
}

#[tokio::test]
async fn a_csv_makes_a_table_whose_types_lose_nothing() {
    let cell = Cell::with("").await;
    let text = "Id;price;paid;day;at;zip;order\n\
        5000000000;1.234,56;true;2026-02-03;2026-02-03T04:05:06;007;\"a;\nb\"\n\
        2;0,1;FALSE;;;12;\\.\n";
    assert_eq!(cell.import("Sales.csv", text).await.unwrap()["rows"], 2);
    let types = "SELECT column_name, udt_name FROM information_schema.columns
        WHERE table_name = 'Sales' ORDER BY ordinal_position";
    assert_eq!(
        cell.ask(types).await,
        "Id int8 price float8 paid bool day date at timestamp zip text order text"
    );
    assert_eq!(
        cell.ask(r#"SELECT * FROM "Sales" ORDER BY 1"#).await,
        "2 0.1 f NULL NULL 12 \\. 5000000000 1234.56 t 2026-02-03 2026-02-03 04:05:06 007 a;\nb"
    );
}

#[tokio::test]
async fn a_csv_fills_an_existing_table_by_its_types_and_defaults() {
    let schema = "CREATE TYPE tier AS ENUM ('free', 'team'); CREATE DOMAIN cost AS numeric(30, 2);
        CREATE TABLE plans (id serial, tier tier NOT NULL, price cost, tags int[], extra jsonb, span interval,
            note varchar(9) NOT NULL)";
    let cell = Cell::with(schema).await;
    let text = "Note;price;tier;tags;extra;span\n\
        ;123.456.789.012.345.678,91; team ;{1,234};\"{\"\"b\"\":1.0}\";90 minutes\n\
        x;1.234;free; ;;\n";
    cell.import("plans.csv", text).await.unwrap();
    assert_eq!(
        cell.ask("SELECT * FROM plans ORDER BY id").await,
        r#"1 team 123456789012345678.91 {1,234} {"b": 1.0} 01:30:00  2 free 1234.00 NULL NULL NULL x"#
    );
    // The file's name and the flag find the table in any case, as an unquoted name does.
    cell.import("Plans.csv --replace", "tier,note\nfree,only\n").await.unwrap();
    assert_eq!(cell.ask("SELECT note FROM plans").await, "only");
}

#[tokio::test]
async fn a_name_picks_the_table_and_the_columns_that_it_would_in_sql() {
    let schema = r#"CREATE SCHEMA shop; CREATE TABLE shop.pairs (a int, "A" text)"#;
    let cell = Cell::with(schema).await;
    cell.import("x.csv --table shop.pairs", "A,a\none,1\n").await.unwrap();
    assert_eq!(cell.ask("SELECT * FROM shop.pairs").await, "1 one");
}

#[tokio::test]
async fn a_bad_row_names_its_line_and_changes_nothing() {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, note text, n smallint CHECK (n > 0));
        INSERT INTO t VALUES (1, 'kept', 1)";
    let cell = Cell::with(schema).await;
    for (row, cause) in
        [("3,c,many", "22P02"), ("3,c,40000", "22003"), ("3,c,0", "23514"), ("2,c,1", "23505")]
    {
        let text = format!("id,note,n\n2,\"two\nlines\",1\n\n{row}\n4,d,1\n");
        for words in ["t.csv", "t.csv --replace"] {
            let refusal = cell.import(words, &text).await.unwrap_err().to_string();
            assert!(refusal.contains("line 5: ") && refusal.contains(cause), "{refusal}");
        }
    }
    cell.refuses("t.csv", "id,colour\n2,red\n", "line 1: the table has no column colour").await;
    cell.ask("CREATE TABLE child (t int REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (1)").await;
    cell.refuses("t.csv --replace", "id,note\n1,new\n", "foreign key").await;
    cell.refuses("child.csv", "t\n1\n99\n", "(t)=(99)").await;
    assert_eq!(cell.ask("SELECT * FROM t, child").await, "1 kept 1 1");
}

#[tokio::test]
async fn a_table_that_psql_has_exported_comes_back_the_same() {
    let schema = r#"CREATE TABLE t (n numeric, at timestamptz, tags text[], doc jsonb, raw bytea, note text);
        INSERT INTO t VALUES (1.50, '2026-02-03 04:05:06.789+02', '{a,"b c"}', '{"k": [1]}', '\x00ff', E'"é",\n'),
            (-2, 'infinity', '{}', 'null', '', NULL), (3, NULL, '{"",","}', '""', NULL, '');
        CREATE TABLE back (LIKE t)"#;
    let cell = Cell::with(schema).await;
    let text =
        run(Command::new("psql").args([&cell.uri, "-Xc", "COPY t TO STDOUT CSV HEADER"])).await.unwrap();
    cell.import("back.csv", &text).await.unwrap();
    assert_eq!(cell.ask("SELECT * FROM back ORDER BY n").await, cell.ask("SELECT * FROM t ORDER BY n").await);
}

#[tokio::test]
async fn a_script_is_one_transaction_in_postgresqls_sql() {
    let cell = Cell::with("").await;
    let script = |last: &str| {
        format!(
            "\u{feff}BEGIN;\r\n/* a /* nested; */ comment */ CREATE TABLE t (tags text[]);\r\n\
            INSERT INTO t VALUES (ARRAY[$x$a;b$x$, E'c\\';', ']']);\r\nCOMMIT;\r\n{last}\r\n"
        )
    };
    cell.refuses("a.sql", &script("SELECT 1 / 0;"), "line 5: division by zero").await;
    cell.refuses("a.sql", &script("BEGIN; DELETE FROM t;"), "is it cut short?").await;
    cell.refuses("a.sql", &script("COPY t TO stdout;"), "line 5: an import cannot run COPY").await;
    cell.refuses("a.sql", "-- Nothing.\n", "it has no statements").await;
    cell.refuses("a.sql --replace", &script(""), "have the script drop").await;
    assert_eq!(cell.ask("SELECT * FROM t").await, "!42P01");
    assert_eq!(cell.import("a.sql", &script("")).await.unwrap()["statements"], 2);
    assert_eq!(cell.ask("SELECT * FROM t").await, "{a;b,c';,]}");
}

#[tokio::test]
async fn a_dump_with_copy_is_loaded_whole_or_not_at_all() {
    let cell = Cell::with("").await;
    let dump = |end: &str| {
        format!(
            "\\restrict key\n-- It's a dump.\nCREATE TABLE t (n int, s text); CREATE TABLE none ();\n\
            INSERT INTO t VALUES (0, '\n\\restrict\nCOPY t FROM stdin;\n');\nCOPY none FROM stdin;\n\\.\n\
            COPY t (n, s) FROM stdin;\n1\tit's; \\t\n2\t\\N\n{end}"
        )
    };
    cell.refuses("a.sql", &dump(""), "line 10: the rows of this COPY do not end").await;
    cell.refuses("a.sql", &dump("x\ty\n\\.\n"), "line 13: invalid input syntax for type integer").await;
    cell.refuses("a.sql", &dump("\\.\n\nSELECT 1 / 0;"), "line 15: division by zero").await;
    cell.refuses("a.sql", &dump("\\.\n\\connect other\n"), "line 14: an import cannot run psql's").await;
    assert_eq!(cell.ask("SELECT * FROM t").await, "!42P01");
    let whole = dump("\\.\nALTER TABLE t OWNER TO postgres;\n\\unrestrict key\n").replace('\n', "\r\n");
    cell.refuses("a.sql", &dump("\\.\n"), "line 1: this \\restrict has no \\unrestrict").await;
    assert_eq!(cell.import("a.sql", &whole).await.unwrap()["statements"], 6);
    assert_eq!(
        cell.ask("SELECT * FROM t ORDER BY n").await,
        "0 \n\\restrict\nCOPY t FROM stdin;\n 1 it's; \t 2 NULL"
    );
}

#[tokio::test]
async fn sqlite_files_and_hrana_are_refused_with_the_reason() {
    let cell = Cell::with("CREATE TABLE kept AS SELECT 1 AS n").await;
    let path = cell.system.dir().join("app.db");
    let dump = run(Command::new("sqlite3").arg(&path).args(["CREATE TABLE t (n)", ".dump"])).await.unwrap();
    cell.refuses("dump.sql", &dump, "the cell has the Postgres dialect").await;
    let before = std::fs::read(&path).unwrap();
    for (verb, expected) in [("import", "the cell has the Postgres dialect"), ("export", "ends in .sql")] {
        let refusal = cell.system.refusal(&format!("cell {verb} acme {}", path.display())).await;
        assert!(refusal.contains(expected), "{refusal}");
    }
    assert_eq!(std::fs::read(&path).unwrap(), before);

    let shown = cell.system.ask("cell show acme").await.unwrap();
    let body =
        json!({"requests": [{"type": "execute", "stmt": {"sql": "DELETE FROM kept"}}, {"type": "close"}]});
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "--oauth2-bearer", shown["authToken"].as_str().unwrap()]);
    curl.args([
        "--data",
        &body.to_string(),
        &format!("{}/v2/pipeline", shown["libsqlUrl"].as_str().unwrap()),
    ]);
    let answer = run(&mut curl).await.unwrap();
    assert!(answer.contains("serves only Sqlite cells"), "{answer}");
    assert_eq!(cell.ask("SELECT * FROM kept").await, "1");
}

#[tokio::test]
async fn a_failed_import_names_the_line_among_many_and_leaves_sequences_alone() {
    let cell = Cell::with("CREATE TABLE t (id serial PRIMARY KEY, note text)").await;
    let rows: String = (1..=1000).map(|id| format!("INSERT INTO t VALUES ({id}, '{id:0600}');\n")).collect();
    let script = format!("SELECT setval('t_id_seq', 1000);\n{rows}");
    cell.refuses("a.sql", &script.replace("(900,", "(7,"), "line 901: duplicate key").await;
    assert_eq!(cell.ask("SELECT count(*), nextval('t_id_seq') FROM t").await, "0 1");
    assert_eq!(cell.import("a.sql", &script).await.unwrap()["statements"], 1001);
    assert_eq!(cell.ask("SELECT count(*), nextval('t_id_seq') FROM t").await, "1000 1001");
}

#[tokio::test]
async fn a_new_cell_is_printed_with_what_suits_its_dialect() {
    let system = System::embedded(&["--dialect=postgres"]).await;
    for (words, is_postgres) in [("create a", true), ("fork a b", true), ("create c --dialect sqlite", false)]
    {
        let text = run(system.command().arg("cell").args(words.split(' '))).await.unwrap();
        let found = ["Dialect: Postgres", "libSQL:", "Token:"].map(|label| text.contains(label));
        assert_eq!(found, [is_postgres, !is_postgres, !is_postgres], "{text}");
    }
    let created = system.ask("cell create d").await.unwrap();
    assert!(created["dialect"] == "Postgres" && created["libsqlUrl"].is_string(), "{created}");
}
