//! A store that a release's own binary wrote opens whole. `e2e/write-store-fixture.sh` says what is in it.

use dunlin_rig::{Signal, connect, run};
use tokio::process::Command;
use tokio_postgres::Client;

use crate::system::{System, fixture, sql};

/// The first two rows of the table `every` in `format-2.sql`.
const EVERY: [&str; 2] = [
    concat!(
        "t -32768 2147483647 -9223372036854775808 4000000000 1.5 -1e+300 12345678901234567890.1230 9.50 ",
        r"Kraków 🦆 abc ab   MiXed a name x \x00ff00 2026-02-03 04:05:06.789 1999-12-31 23:59:59.999999 ",
        "2026-02-03 02:05:06+00 1 year 2 days 00:00:03 a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11 10.1.2.3/8 ",
        r#"{"a": "é", "b": [1.0, null, true]} {{1,2},{NULL,4}} {glad,sad} calm every {"b":1,  "b":2}"#,
    ),
    concat!(
        r"f 0 -1 256 0 -Infinity NaN -0.001 0.00          y \x infinity 00:00:00 -infinity ",
        "0044-03-15 12:00:00+00 BC -1 mons 00000000-0000-0000-0000-000000000000 ::1 [] {} {} glad pg_class null",
    ),
];

async fn contents(uri: &str) -> String {
    let query =
        "SELECT n FROM counter; SELECT count(*), sum(length(padding)) FROM wide; PRAGMA integrity_check";
    sql(&connect(uri).await.unwrap(), query).await
}

async fn system_with(archive: &str) -> System {
    // The history in the store must not expire as the fixture ages.
    let mut system = System::embedded(&["--retention=100years"]).await;
    system.process.end(Signal::TERM).await.unwrap();
    std::fs::remove_dir_all(system.dir().join("store")).unwrap();
    run(Command::new("tar").args(["-xf", &fixture(archive), "-C"]).arg(system.dir())).await.unwrap();
    system.start_again().await.unwrap();
    system
}

async fn verify(mut system: System) {
    system.process.end(Signal::TERM).await.unwrap();
    run(system.command().args(["store", "verify", "--store"]).arg(system.dir().join("store"))).await.unwrap();
}

#[tokio::test]
async fn a_store_of_format_1_has_its_cells_forks_history_and_last_commits() {
    let system = system_with("format-1.tar.xz").await;
    assert_eq!(contents(&system.create("acme").await.unwrap()).await, "16502 100 10000000 ok");
    assert_eq!(contents(&system.create("copy").await.unwrap()).await, "-1 10 1000000 ok");
    let time = std::fs::read_to_string(system.dir().join("time-at-16500")).unwrap();
    let earlier = system.ask(&format!("cell fork acme earlier --at {}", time.trim())).await.unwrap();
    assert_eq!(contents(earlier["uri"].as_str().unwrap()).await, "16500 100 10000000 ok");
    verify(system).await;
}

/// A key that is made today must collide with the one that was stored, and lead to its row.
async fn check_keys_of_every_type(client: &Client) {
    let columns = "SELECT attname FROM pg_attribute WHERE attrelid = 'every'::regclass AND attnum > 0";
    let columns = sql(client, &format!("{columns} AND attname <> 'plain'")).await;
    assert_eq!(columns.split(' ').count(), 28);
    for column in columns.split(' ') {
        let again = format!(
            "INSERT INTO every ({column}) SELECT {column} FROM every WHERE flag IS NOT NULL
            ON CONFLICT ({column}) DO UPDATE SET plain = every.plain RETURNING flag"
        );
        assert_eq!(sql(client, &again).await, "t f", "{column}");
    }
}

#[tokio::test]
async fn a_store_of_format_2_has_its_values_indexes_constraints_and_sequences() {
    let system = system_with("format-2.tar.xz").await;
    // The cells are asked for with the default dialect, and keep their own.
    let acme = connect(&system.create("acme").await.unwrap()).await.unwrap();
    assert_eq!(sql(&acme, "SELECT * FROM every WHERE flag").await, EVERY[0]);
    assert_eq!(sql(&acme, "SELECT * FROM every WHERE NOT flag").await, EVERY[1]);
    check_keys_of_every_type(&acme).await;

    for (condition, index, ids) in [
        ("id BETWEEN 7 AND 9", "items_pkey", "7 8 9"),
        ("lower(name) = 'item 42'", "by_expression", "42"),
        ("cost = 3", "by_two", "3 53"),
        ("twice = 8 AND stock = 7", "by_part", "4 54"),
        ("name = 'Item 5'", "by_hash", "5"),
    ] {
        let query = format!("SELECT id FROM shop.items WHERE {condition}");
        let plan = sql(&acme, &format!("EXPLAIN {query}")).await;
        assert!(plan.contains(index), "{plan}");
        assert_eq!(sql(&acme, &query).await, ids);
    }
    for (query, expected) in [
        ("SELECT * FROM shop.items WHERE id = 2", "2 Item 2 2.00 4.00 [] 7"),
        ("SELECT * FROM takings", "3 23.00"),
        (
            "SELECT enum_range(NULL::mood), obj_description('shop.items'::regclass)",
            "{sad,calm,glad} For sale",
        ),
        // The cell was open when its node was killed, so each sequence skips the 32 values that it might have given out.
        ("SELECT nextval('tickets')", "275"),
        ("INSERT INTO shop.items (name) VALUES ('new') RETURNING id, cost, twice", "93 1.00 2.00"),
        ("INSERT INTO shop.items (name) VALUES ('ITEM 1')", "!23505"),
        ("INSERT INTO shop.items (name) VALUES (NULL)", "!23502"),
        ("INSERT INTO shop.items (name) VALUES (repeat('x', 20))", "!23514"),
        ("UPDATE shop.items SET cost = -1", "!23514"),
        ("INSERT INTO shop.orders (item) VALUES (1)", "!23505"),
        ("INSERT INTO shop.orders (item) VALUES (999)", "!23503"),
        ("DELETE FROM shop.items WHERE id = 20; SELECT * FROM takings", "2 3.00"),
    ] {
        assert_eq!(sql(&acme, query).await, expected, "{query}");
    }

    let copy = connect(&system.create("copy").await.unwrap()).await.unwrap();
    assert_eq!(sql(&copy, "SELECT * FROM every WHERE flag").await, EVERY[0]);
    assert_eq!(sql(&copy, "SELECT name FROM shop.items WHERE id >= 10 ORDER BY id").await, "Item 10 logged");
    let next = "INSERT INTO shop.items (name) VALUES ('new')
        RETURNING id > (SELECT id FROM shop.items WHERE name = 'logged'), nextval('tickets') > 110";
    assert_eq!(sql(&copy, next).await, "t t");
    verify(system).await;
}

#[tokio::test]
async fn a_store_of_format_2_has_its_routines_triggers_and_text_search_values() {
    let system = system_with("format-2-routines.tar.xz").await;
    let acme = connect(&system.create("acme").await.unwrap()).await.unwrap();
    for (query, expected) in [
        (
            "SELECT *, words @@ wanted FROM notes",
            "1 Ducks were flying 'duck':1A 'fli':3A english 'duck' & !'swim':* t",
        ),
        ("CALL add_note('ducks are flying', NULL)", "!23505"),
        ("CALL add_note('Geese', NULL)", "3"),
        ("SELECT * FROM bodies()", "Ducks were flying Geese"),
        (
            "SELECT joined('a', 'b'), obj_description('add_note'::regproc), digest('', 'md5') = decode(md5(''), 'hex')",
            "a+b Adds one t",
        ),
        ("UPDATE notes SET body = '' WHERE id = 1 RETURNING words", "'duck':1A 'fli':3A"),
        ("SELECT * FROM counted", "1"),
        ("SELECT * FROM unfilled", "!55000"),
        (
            "DELETE FROM notes; REFRESH MATERIALIZED VIEW counted; SELECT * FROM audit, counted",
            "notes+DELETE 0",
        ),
    ] {
        assert_eq!(sql(&acme, query).await, expected, "{query}");
    }
    verify(system).await;
}
