//! psql, pgbench and tokio-postgres, as they come.

use dunlin_rig::{connect, run};
use futures::SinkExt;
use tokio::process::Command;
use tokio_postgres::types::ToSql;

use crate::system::{System, fixture, sql};

pub async fn psql(uri: &str, arguments: &[&str]) -> anyhow::Result<String> {
    run(Command::new("psql").args([uri, "-XAtq", "-v", "ON_ERROR_STOP=1"]).args(arguments)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn psql_loads_a_schema_and_pgbench_works_in_every_mode_through_moves() {
    let system = System::with_etcd(&[]).await;
    let uri = system.create("acme").await.unwrap();
    psql(&uri, &["-f", &fixture("bank.sql")]).await.unwrap();
    assert_eq!(
        psql(&uri, &["-c", "SELECT * FROM branch_balances WHERE name = 'Kraków'"]).await.unwrap(),
        "Kraków|25000|25000000"
    );

    let pipeline = system.dir().join("pipeline.pgbench").display().to_string();
    let script = include_str!("../../fixtures/transfer.pgbench").replace("BEGIN;", "\\startpipeline\nBEGIN;")
        + "\\endpipeline\n";
    std::fs::write(&pipeline, script).unwrap();
    let plain = fixture("transfer.pgbench");
    for (mode, script) in
        [("simple", &plain), ("extended", &plain), ("prepared", &plain), ("prepared", &pipeline)]
    {
        let mut pgbench = Command::new("pgbench");
        pgbench.args([&uri, "-n", "-c4", "-t200", "-M", mode, "-f", script]);
        let report = system.while_moving("acme", run(&mut pgbench)).await.unwrap();
        assert!(
            report.contains("processed: 800/800") && report.contains("failed transactions: 0 "),
            "{report}"
        );
    }
    assert_eq!(psql(&uri, &["-f", &fixture("audit.sql")]).await.unwrap(), "100000000|3200|0|0|0");
}

#[tokio::test(flavor = "multi_thread")]
async fn another_tenants_password_is_refused_like_an_unknown_cell() {
    let system = System::embedded(&[]).await;
    let (acme, _) = (system.create("acme").await.unwrap(), system.create("globex").await.unwrap());
    for cell in ["globex", "nobody"] {
        let refusal = psql(&acme.replace("acme", cell), &["-c", "SELECT 1"]).await.unwrap_err().to_string();
        assert!(
            refusal.contains(&format!("password authentication failed for user \"{cell}\"")),
            "{refusal}"
        );
    }
    let own_login_other_database = format!("{}/globex", acme.strip_suffix("/acme").unwrap());
    assert!(psql(&own_login_other_database, &["-c", "SELECT 1"]).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trigger_that_psql_never_ends_is_an_error() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let statements =
        ["CREATE TABLE t (n)", "CREATE TRIGGER x AFTER INSERT ON t BEGIN DELETE FROM t;", "DROP TABLE t"];
    let refusal = psql(&uri, statements.map(|sql| ["-c", sql]).as_flattened()).await.unwrap_err().to_string();
    assert!(refusal.contains("has no END"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn psql_describes_and_copies() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let schema = "CREATE TABLE a (id SERIAL PRIMARY KEY, name VARCHAR(9) NOT NULL DEFAULT 'x', born DATE);
        CREATE TABLE b (a_id INTEGER REFERENCES a (id) ON DELETE CASCADE); CREATE UNIQUE INDEX names ON a (name); CREATE VIEW v AS SELECT 1";
    psql(&uri, &["-c", schema]).await.unwrap();
    let file = system.dir().join("rows.csv");
    std::fs::write(&file, "\u{feff}name,born\r\n\"a,\"\"b\",2024-02-29\r\nKraków,\r\n").unwrap();
    let load = format!("\\copy a (name, born) FROM '{}' CSV HEADER", file.display());
    let foreign_key = "CONSTRAINT \"b_a_id_fkey\" FOREIGN KEY (a_id) REFERENCES a(id) ON DELETE CASCADE";
    for (command, expected) in [
        ("\\dt", &["public|a|table|acme\npublic|b|table|acme\n(2 rows)"][..]),
        ("\\d", &["public|v|view|acme\n(3 rows)"]),
        ("\\di n*", &["public|names|index|acme|a\n(1 row)"]),
        ("\\l", &["acme|acme|UTF8", "(1 row)"]),
        (
            "\\d a",
            &[
                "name|varchar(9)||not null|'x'",
                "\"a_pkey\" PRIMARY KEY, btree (id)",
                "\"names\" UNIQUE, btree (name)",
                foreign_key,
            ],
        ),
        ("\\d+ v", &["CREATE VIEW v AS SELECT 1"]),
        (&load, &["COPY 2"]),
        ("\\copy a TO STDOUT CSV", &["1,\"a,\"\"b\",2024-02-29\n2,Kraków,"]),
    ] {
        let printed = system
            .while_moving("acme", run(Command::new("psql").args([&uri, "-XAc", command])))
            .await
            .unwrap();
        assert!(expected.iter().all(|part| printed.contains(part)), "{command}: {printed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tokio_postgres_works_through_deadpool() {
    let system = System::embedded(&[]).await;
    let uri = system.create("acme").await.unwrap();
    let plain = connect(&uri).await.unwrap();
    plain.batch_execute(include_str!("../../clients/schema.sql")).await.unwrap();
    let manager = Some(deadpool_postgres::ManagerConfig {
        recycling_method: deadpool_postgres::RecyclingMethod::Clean,
    });
    let pool = deadpool_postgres::Config { url: Some(uri), manager, ..Default::default() }
        .create_pool(None, tokio_postgres::NoTls)
        .unwrap();
    let moment: jiff::Timestamp = "2026-02-03T04:05:06.789Z".parse().unwrap();
    let given = (
        i64::MIN,
        0.1,
        true,
        vec![0u8, 255],
        jiff::civil::date(2024, 2, 29),
        moment,
        serde_json::json!({"a": 1}),
    );
    let add = async |_| {
        let mut client = pool.get().await.unwrap();
        let transaction = client.transaction().await.unwrap();
        let n: i64 = transaction.query_one("SELECT n FROM counter FOR UPDATE", &[]).await.unwrap().get(0);
        let insert = "INSERT INTO kinds (i, r, f, b, d, tz, j) VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING i, r, f, b, d, tz, j";
        let arguments: [&(dyn ToSql + Sync); 7] =
            [&given.0, &given.1, &given.2, &given.3, &given.4, &given.5, &given.6];
        let row = transaction
            .query_one(&transaction.prepare_cached(insert).await.unwrap(), &arguments)
            .await
            .unwrap();
        assert_eq!(
            (row.get(0), row.get(1), row.get(2), row.get(3), row.get(4), row.get(5), row.get(6)),
            given
        );
        let mut sink = std::pin::pin!(transaction.copy_in("COPY kinds (t) FROM STDIN").await.unwrap());
        sink.send(bytes::Bytes::from(format!("{n}\n"))).await.unwrap();
        sink.finish().await.unwrap();
        transaction.execute("UPDATE counter SET n = $1 + 1", &[&n]).await.unwrap();
        transaction.commit().await.unwrap();
    };
    system.while_moving("acme", futures::future::join_all((0..100).map(add))).await;
    assert_eq!(sql(&plain, "SELECT counter.n, count(*) FROM counter, kinds").await, "100 200");
}
