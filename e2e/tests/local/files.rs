//! `dunlin cell import` and `export`, with files that stock sqlite3 makes and reads.

use anyhow::ensure;
use dunlin_rig::{Signal, connect, eventually, run};
use tokio::process::Command;

use crate::bank::{self, Tellers};
use crate::system::{System, fixture, sql};

const QUESTIONS: &str = "SELECT id, title, quote(body), letters FROM notes; SELECT * FROM pairs; SELECT rowid, * FROM plain; SELECT * FROM titles;
    SELECT title FROM search WHERE search MATCH 'krakow'; SELECT id FROM places WHERE x1 > 5; SELECT * FROM sqlite_sequence;
    SELECT type, name FROM sqlite_schema ORDER BY name; PRAGMA integrity_check";

async fn sqlite3(system: &System, file: &str, commands: &[&str]) -> String {
    run(Command::new("sqlite3").current_dir(system.dir()).args(["-bail", file]).args(commands)).await.unwrap()
}

async fn dunlin(system: &System, words: &str) -> String {
    run(system.command().current_dir(system.dir()).arg("cell").args(words.split(' ')))
        .await
        .unwrap_or_else(|error| error.to_string())
}

fn write(system: &System, name: &str, contents: impl AsRef<[u8]>) {
    std::fs::write(system.dir().join(name), contents).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn any_sqlite_file_or_dump_comes_back_with_the_same_contents() {
    let system = System::embedded(&[]).await;
    let client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    let read = format!(".read {}", fixture("notes.sql"));
    for (name, first, last) in [
        ("small", "PRAGMA page_size = 512; PRAGMA auto_vacuum = FULL", ""),
        ("large", "PRAGMA page_size = 65536; PRAGMA journal_mode = WAL", ""),
        ("wide", "PRAGMA encoding = 'UTF-16be'", ""),
        ("logged", "PRAGMA journal_mode = WAL", ".dbconfig no_ckpt_on_close on"),
    ] {
        sqlite3(&system, name, &[first, &read, last]).await;
        assert_eq!(system.dir().join(format!("{name}-wal")).exists(), name == "logged");
        let answer = dunlin(&system, &format!("import acme {name} --replace")).await;
        assert!(answer.starts_with("imported a database"), "{name}: {answer}");
        assert_eq!(sql(&client, "SELECT title FROM search('krakow'); PRAGMA user_version").await, "Kraków 7");
        assert!(dunlin(&system, "export acme out").await.starts_with("wrote"));
        assert_eq!(
            sqlite3(&system, "out", &[QUESTIONS]).await,
            sqlite3(&system, name, &[QUESTIONS]).await,
            "{name}"
        );
        assert_eq!(
            sql(
                &client,
                "INSERT INTO notes (title) VALUES ('more') RETURNING id; SELECT * FROM search('more')"
            )
            .await,
            "4 more"
        );
    }

    write(&system, "dump", sqlite3(&system, "small", &[".dump --preserve-rowids"]).await);
    assert!(dunlin(&system, "import acme dump --replace").await.starts_with("imported a database"));
    dunlin(&system, "export acme out").await;
    assert_eq!(sqlite3(&system, "out", &[QUESTIONS]).await, sqlite3(&system, "small", &[QUESTIONS]).await);

    system.create("empty").await.unwrap();
    dunlin(&system, "export empty out").await;
    assert_eq!(sqlite3(&system, "out", &["SELECT count(*) FROM sqlite_schema"]).await, "0");
    assert!(dunlin(&system, "import empty out").await.starts_with("imported"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_file_is_refused_with_its_cause_and_changes_nothing() {
    let system = System::embedded(&[]).await;
    let client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    write(
        &system,
        "first.sql",
        "\u{feff}BEGIN;\r\nCREATE TABLE t (id SERIAL PRIMARY KEY, d DATE, p NUMERIC);\r\nCOMMIT;\r\nVACUUM",
    );
    assert_eq!(dunlin(&system, "import acme first.sql").await, "ran 1 statements");
    write(&system, "t.csv", "Prices\n\nP;D\n1.234,5;2024-02-29\n");
    assert!(dunlin(&system, "import acme t.csv").await.starts_with("imported 1 rows into t, skipping"));
    sql(&client, "CREATE TABLE child (id REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (1)")
        .await;
    assert!(dunlin(&system, "import acme t.csv --replace").await.contains("would be left"));
    write(&system, "t.csv", "id,d,p\n1,2024-02-29,1234.5");
    assert_eq!(dunlin(&system, "import acme t.csv --replace").await, "imported 1 rows into t");
    write(&system, "cities.csv", b"name,people\nKrak\xf3w,800000\n");
    dunlin(&system, "import acme cities.csv --encoding windows-1250").await;

    sqlite3(&system, "sound", &[&format!(".read {}", fixture("notes.sql"))]).await;
    let sound = std::fs::read(system.dir().join("sound")).unwrap();
    let dump = "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\nCREATE TABLE x (n);\n";
    for (contents, flags, cause) in [
        (sound.clone(), "", "pass --replace"),
        (sound[..sound.len() / 2].into(), " --replace", "malformed"),
        ([&sound[..4096], &[7; 100], &sound[4196..]].concat(), " --replace", "damaged"),
        (dump.into(), " --replace", "cut short"),
        (format!("{dump}ATTACH 'elsewhere' AS e;\nCOMMIT;").into(), " --replace", "line 4: not authorized"),
        ("DELETE FROM t;\nCOMMIT;\n\n-- a\nSELECT nothing_at_all;".into(), "", "line 5: no such column"),
        ("DELETE FROM t;\nROLLBACK;".into(), "", "line 2: the script rolls back"),
        (b"DELETE FROM t; -- \xf3".into(), "", "line 1 is not UTF-8"),
        ("d,p\n2024-01-01,1\n\n01/02/2024,2".into(), " --table t --replace", "line 4: column \"d\""),
        ("id\n5\n\n6\n5\n7".into(), " --table t", "line 5: UNIQUE constraint"),
        ("id\n2".into(), " --table t --replace", "table child would be left"),
        (
            "SELECT 1;\nPRAGMA foreign_keys = OFF; DROP TABLE t".into(),
            "",
            "line 2: an import is one transaction",
        ),
        ("id,q\n5,6".into(), " --table t", "has no column q"),
        ("id,q\n5,6".into(), "", "pass --table"),
        (Vec::new(), " --replace", "it is empty"),
    ] {
        write(&system, "bad", contents);
        let message = dunlin(&system, &format!("import acme bad{flags}")).await;
        assert!(message.contains("cannot import bad") && message.contains(cause), "{cause}: {message}");
    }
    assert_eq!(sql(&client, "SELECT * FROM t, cities, child").await, "1 2024-02-29 1234.5 Kraków 800000 1");

    // The node checks for itself, whatever the client was.
    let upload = format!("\\copy * FROM '{}' (REPLACE)", system.dir().join("bad").display());
    write(&system, "bad", [&sound[..4096], &[7; 100], &sound[4196..]].concat());
    let uri = system.ask("cell show acme").await.unwrap()["uri"].as_str().unwrap().to_owned();
    let refusal = run(Command::new("psql").args([&uri, "-Xc", &upload])).await.unwrap_err().to_string();
    assert!(refusal.contains("the file cannot be imported"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_is_one_snapshot_while_transfers_and_moves_go_on() {
    let system = System::with_etcd(&[]).await;
    let tellers = Tellers::start(&bank::open(&system, "acme").await, 4).await;
    for _ in 0..3 {
        assert!(system.while_moving("acme", dunlin(&system, "export acme out")).await.starts_with("wrote"));
        let audit =
            sqlite3(&system, "out", &[&format!(".read {}", fixture("audit.sql")), "PRAGMA integrity_check"])
                .await;
        assert!(audit.starts_with("100000000|") && audit.ends_with("|0|0|0\nok"), "{audit}");
    }
    tellers.finish_without_errors().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn commits_larger_than_a_nodes_memory_outlive_moves_and_the_node() {
    let system = System::with_etcd(&["--memory-bytes=33554432", "--lease-ttl=2s"]).await;
    let client = connect(&system.create("acme").await.unwrap()).await.unwrap();
    let fill = "CREATE TABLE t AS SELECT value AS n, printf('%.1000c', char(65 + value % 26)) AS s FROM generate_series(1, 50000)";
    sqlite3(&system, "large", &[fill]).await;
    let answer = system.while_moving("acme", dunlin(&system, "import acme large")).await;
    assert!(answer.starts_with("imported"), "{answer}");
    for statement in [
        "UPDATE t SET n = n + 1",
        "BEGIN; UPDATE t SET n = 0; ROLLBACK",
        "DELETE FROM t WHERE n <= 1001",
        "VACUUM",
    ] {
        assert_eq!(system.while_moving("acme", sql(&client, statement)).await, "", "{statement}");
    }
    system.signal_node(&system.owner("acme").await.unwrap(), Signal::KILL).await.unwrap();
    let is_whole = async || {
        let found =
            sql(&client, "SELECT count(*), min(n), max(n), sum(length(s)) FROM t; PRAGMA integrity_check")
                .await;
        ensure!(found == "49000 1002 50001 49000000 ok", found);
        Ok(())
    };
    eventually("the data", is_whole).await.unwrap();
}
