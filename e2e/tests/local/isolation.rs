//! TLS, logins, limits, and what stays out of the logs.

use std::path::Path;

use anyhow::ensure;
use dunlin_rig::{connect, eventually, free_port, run};
use dunlin_tls::{Authority, INTERNAL_NAME, Usage};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::drivers::psql;
use crate::system::{Server, System, sql, through_gateway};

/// From an authority of its own.
fn certify(folder: &Path, name: &str, usage: Usage) -> String {
    std::fs::create_dir_all(folder).unwrap();
    for (file, contents) in Authority::generate().unwrap().issue(&[name.into()], usage).unwrap().files() {
        std::fs::write(folder.join(file), contents).unwrap();
    }
    folder.display().to_string()
}

/// A Hrana request, and its answer with the HTTP status in `status`.
async fn hrana(url: &str, token: &str, baton: &Value, sql: &str, flags: &[&str]) -> Value {
    let body = json!({"baton": baton, "requests": [{"type": "execute", "stmt": {"sql": sql}}]});
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "-w",
        "\n%{http_code}",
        "--oauth2-bearer",
        token,
        "-d",
        &body.to_string(),
    ]);
    let printed = run(curl.args(flags).arg(format!("{url}/v2/pipeline"))).await.unwrap();
    let (answer, status) = printed.rsplit_once('\n').unwrap();
    let mut answer: Value = serde_json::from_str(answer).unwrap();
    answer["status"] = status.into();
    answer
}

fn first_value(answer: &Value) -> &Value {
    &answer["results"][0]["response"]["result"]["rows"][0][0]["value"]
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_verify_a_certificate_that_changes_without_a_restart() {
    let system = System::with_etcd(&["--catalog=apart"]).await;
    let cell = system.ask("cell create acme").await.unwrap();
    let folder = certify(&system.dir().join("tls"), "127.0.0.1", Usage::Server);
    let (port, http_port, etcd) =
        (free_port().unwrap(), free_port().unwrap(), system.etcd.as_ref().unwrap().url());
    let words = format!(
        "gateway --etcd={etcd} --listen=127.0.0.1:{port} --http-listen=127.0.0.1:{http_port} --tls-dir={folder}"
    );
    let _gateway = Server::start(&system, &words, None);
    let verifying = |authority: &str| {
        format!(
            "{}?sslmode=verify-full&sslrootcert={authority}",
            through_gateway(cell["uri"].as_str().unwrap(), port)
        )
    };
    let (old, current) = (system.dir().join("old.crt").display().to_string(), format!("{folder}/ca.crt"));
    std::fs::copy(&current, &old).unwrap();
    eventually("TLS", async || psql(&verifying(&old), &["-c", "SELECT 1"]).await).await.unwrap();

    certify(Path::new(&folder), "127.0.0.1", Usage::Server);
    eventually("the new certificate", async || psql(&verifying(&current), &["-c", "SELECT 1"]).await)
        .await
        .unwrap();
    assert!(
        psql(&verifying(&old), &["-c", "SELECT 1"])
            .await
            .unwrap_err()
            .to_string()
            .contains("certificate verify failed")
    );
    let url = format!("https://127.0.0.1:{http_port}");
    let answer =
        hrana(&url, cell["authToken"].as_str().unwrap(), &Value::Null, "SELECT 7", &["--cacert", &current])
            .await;
    assert_eq!(first_value(&answer), "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_mutual_tls_turns_away_whoever_lacks_its_certificate() {
    let system = System::only_master(1, &[]).await;
    let folder = certify(&system.dir().join("tls"), INTERNAL_NAME, Usage::Both);
    let (etcd, store) = (system.etcd.as_ref().unwrap().url(), system.dir().join("store"));
    let words = format!(
        "dbnode --name=n --cluster=dev --etcd={etcd} --listen=127.0.0.1:0 --store={}",
        store.display()
    );
    let _node = Server::start(&system, &format!("{words} --internal-tls-dir={folder}"), None);
    system.until_serving(&["n"]).await;
    // The master of `dunlin dev` has no certificate.
    assert!(system.create("acme").await.is_err());
    let has_said_so = async || {
        ensure!(system.log().contains("turned a connection away"));
        Ok(())
    };
    eventually("the node's warning", has_said_so).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_opens_only_its_own_cell_and_guessing_is_slowed() {
    let system = System::embedded(&[]).await;
    let (acme, globex) =
        (system.ask("cell create acme").await.unwrap(), system.ask("cell create globex").await.unwrap());
    let [url, token, other] =
        [&acme["libsqlUrl"], &acme["authToken"], &globex["authToken"]].map(|text| text.as_str().unwrap());
    let open = hrana(url, token, &Value::Null, "BEGIN IMMEDIATE", &[]).await;
    assert_eq!(hrana(url, other, &open["baton"], "SELECT 1", &[]).await["status"], "400");

    let wrong = hrana(url, &token.replace("acme", "globex"), &Value::Null, "SELECT 1", &[]).await;
    assert_eq!(wrong["status"], "401");
    assert_eq!(hrana(url, &token.replace("acme", "nobody"), &Value::Null, "SELECT 1", &[]).await, wrong);
    let is_slowed = async || {
        ensure!(hrana(url, "globex_0123456789abcdef", &Value::Null, "", &[]).await["status"] == "429");
        Ok(())
    };
    let guesses = futures::future::join_all((0..8).map(|_| eventually("a refusal to try", is_slowed))).await;
    assert!(guesses.iter().all(Result::is_ok));
    assert_eq!(first_value(&hrana(url, token, &open["baton"], "SELECT 7", &[]).await), "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_stream_outlives_its_cells_sleep_and_the_whole_system() {
    let mut system = System::embedded(&["--sleep-after=100ms"]).await;
    let cell = system.ask("cell create acme").await.unwrap();
    let token = cell["authToken"].as_str().unwrap();
    let idle =
        hrana(cell["libsqlUrl"].as_str().unwrap(), token, &Value::Null, "PRAGMA foreign_keys = OFF", &[])
            .await;
    let is_asleep = async || {
        ensure!(system.metric("dev-0", "dunlin_node_awake_cells").await == Some(0.0));
        Ok(())
    };
    eventually("the cell to sleep", is_asleep).await.unwrap();
    system.restart(dunlin_rig::Signal::KILL).await.unwrap();
    let url = system.ask("cell show acme").await.unwrap()["libsqlUrl"].clone();
    assert_eq!(
        first_value(&hrana(url.as_str().unwrap(), token, &idle["baton"], "PRAGMA foreign_keys", &[]).await),
        "0"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_follows_a_lost_transaction_on_its_stream_does_not_commit_alone() {
    let mut system = System::embedded(&[]).await;
    let token = system.ask("cell create acme").await.unwrap()["authToken"].clone();
    let (mut baton, mut kinds) = (Value::Null, String::new());
    for statement in [
        "CREATE TABLE t (n)",
        "BEGIN",
        "SAVEPOINT s",
        "RELEASE s",
        "INSERT INTO t VALUES (1)",
        "ROLLBACK",
        "SELECT * FROM t",
    ] {
        if statement.starts_with("RELEASE") {
            system.restart(dunlin_rig::Signal::KILL).await.unwrap();
        }
        let url = system.ask("cell show acme").await.unwrap()["libsqlUrl"].clone();
        let answer = hrana(url.as_str().unwrap(), token.as_str().unwrap(), &baton, statement, &[]).await;
        kinds += &format!("{} ", answer["results"][0]["type"].as_str().unwrap());
        baton = answer["baton"].clone();
    }
    assert_eq!(kinds, "ok ok ok error error ok ok ");
}

#[tokio::test(flavor = "multi_thread")]
async fn sql_reaches_no_file_and_no_secret_or_value_reaches_the_log_or_etcd() {
    let system = System::with_etcd(&[]).await;
    let cell = system.ask("cell create acme").await.unwrap();
    let [uri, url, token] = ["uri", "libsqlUrl", "authToken"].map(|name| cell[name].as_str().unwrap());
    let (client, file) = (connect(uri).await.unwrap(), system.dir().join("private"));
    for (statement, expected) in [
        ("CREATE TABLE t (s TEXT UNIQUE); INSERT INTO t VALUES ('private')".to_owned(), ""),
        ("INSERT INTO t VALUES ('private')".into(), "!23505"),
        ("SELECT 'private'::date".into(), "!22007"),
        (format!("ATTACH '{}' AS a", file.display()), "!42501"),
        (format!("VACUUM INTO '{}'", file.display()), "!42501"),
        (format!("COPY t TO '{}'", file.display()), "!42501"),
        ("SELECT load_extension('private')".into(), "!42501"),
        ("PRAGMA writable_schema = ON".into(), "!42501"),
        ("PRAGMA hard_heap_limit = 1".into(), "!42501"),
        ("PRAGMA temp_store_directory = 'private'".into(), "!42501"),
        ("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF".into(), "delete"),
    ] {
        assert_eq!(system.while_moving("acme", sql(&client, &statement)).await, expected, "{statement}");
        let answer = hrana(url, token, &Value::Null, &statement, &[]).await;
        assert!(expected != "!42501" || answer["results"][0]["type"] == "error", "{statement}: {answer}");
    }
    hrana(url, "acme_private-private-private", &Value::Null, "", &[]).await;
    assert!(connect(&uri.replace('@', "private@")).await.is_err() && !file.exists());

    let range = json!({"key": "AA==", "range_end": "AA=="}).to_string();
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "-d",
        &range,
        &format!("{}/v3/kv/range", system.etcd.as_ref().unwrap().url()),
    ]);
    let stored: Value = serde_json::from_str(&run(&mut curl).await.unwrap()).unwrap();
    let decode = |pair: &Value| {
        String::from_utf8(
            base64::Engine::decode(&base64::prelude::BASE64_STANDARD, pair["value"].as_str()?).ok()?,
        )
        .ok()
    };
    let kept =
        stored["kvs"].as_array().unwrap().iter().filter_map(decode).collect::<String>() + &system.log();
    assert!(kept.contains("verifier") && kept.contains("acme"));
    for secret in ["private", &token[5..], uri.split([':', '@']).nth(2).unwrap()] {
        assert!(!kept.contains(secret), "{secret} is in {kept}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_over_a_limit_is_refused_at_once() {
    let system = System::embedded(&[]).await;
    let cell = system.ask("cell create acme").await.unwrap();
    let [uri, url, token] = ["uri", "libsqlUrl", "authToken"].map(|name| cell[name].as_str().unwrap());
    let answer = hrana(url, token, &Value::Null, "SELECT 1", &["-H", "Content-Length: 999999999"]).await;
    assert_eq!(answer["status"], "413");

    let mut stranger = tokio::net::TcpStream::connect(uri.split(['@', '/']).nth(3).unwrap()).await.unwrap();
    stranger.write_all(b"\x01\0\0\0\0\x03\0\0").await.unwrap();
    let mut refusal = Vec::new();
    stranger.read_to_end(&mut refusal).await.unwrap();
    assert!(String::from_utf8_lossy(&refusal).contains("FATAL"));

    let client = connect(uri).await.unwrap();
    assert_eq!(
        sql(&client, "CREATE TABLE t (a, b); INSERT INTO t VALUES (zeroblob(4e7), zeroblob(4e7))").await,
        "!54000"
    );
    let many: Vec<String> = (1..=32_767).map(|number| format!("${number}")).collect();
    let refusal = client.prepare(&format!("SELECT 1 IN ({})", many.join(","))).await.map(drop).unwrap_err();
    assert!(refusal.as_db_error().unwrap().message().contains("too many SQL variables"));
    assert!(
        ["!54000", "!closed"].contains(&&*sql(&client, &format!("SELECT '{}'", "x".repeat(65 << 20))).await)
    );
}
