//! `LISTEN` and `NOTIFY` through moves, failovers and limits. The corpus checks what they mean.

use std::time::Duration;

use anyhow::ensure;
use dunlin_rig::{Proxy, S3, Signal, Trouble, connect, eventually};
use futures::StreamExt;
use tokio::sync::mpsc;
use tokio_postgres::{AsyncMessage, Client, NoTls};

use super::create;
use crate::system::{STRATEGIES, System, sql};

const TIMEOUT: Duration = Duration::from_secs(90);

/// A client that listens on the channel `news`.
struct Listener {
    client: Client,
    /// Each payload, and at the end `!` and the SQLSTATE with which the connection was closed.
    heard: mpsc::UnboundedReceiver<String>,
}

impl Listener {
    async fn new(uri: &str) -> Self {
        let (client, mut connection) = tokio_postgres::connect(uri, NoTls).await.unwrap();
        let (sender, heard) = mpsc::unbounded_channel();
        let messages = futures::stream::poll_fn(move |context| connection.poll_message(context));
        let forward = messages.map(move |message| match message {
            Ok(AsyncMessage::Notification(notification)) => {
                sender.send(notification.payload().to_owned()).is_ok()
            }
            Ok(_) => true,
            Err(error) => {
                sender.send(format!("!{}", error.code().map_or("closed", |code| code.code()))).is_ok()
                    && error.is_closed()
            }
        });
        tokio::spawn(forward.all(std::future::ready));
        assert_eq!(sql(&client, "LISTEN news").await, "");
        Self { client, heard }
    }

    async fn next(&mut self) -> String {
        tokio::time::timeout(TIMEOUT, self.heard.recv()).await.unwrap().unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn listeners_hear_each_commit_once_and_in_order_while_the_cell_moves() {
    const EACH: usize = 300;
    let system = System::embedded(&[]).await;
    let uri = create(&system).await;
    let (mut idle, mut busy) = (Listener::new(&uri).await, Listener::new(&uri).await);
    let schema = "CREATE TABLE t (n int); INSERT INTO t VALUES (0);
        CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$
            BEGIN PERFORM pg_notify('news', NEW.n::text); RETURN NEW; END $$;
        CREATE TRIGGER tell AFTER UPDATE ON t FOR EACH ROW EXECUTE FUNCTION tell()";
    assert_eq!(sql(&idle.client, schema).await, "");
    let other = connect(&uri).await.unwrap();
    let write = async |client: &Client| {
        for _ in 0..EACH {
            for step in ["BEGIN; NOTIFY news, 'undone'; ROLLBACK", "BEGIN; UPDATE t SET n = n + 1", "COMMIT"]
            {
                assert_eq!(sql(client, step).await, "");
            }
        }
    };
    system.while_moving("acme", async { tokio::join!(write(&busy.client), write(&other)) }).await;
    assert_eq!(sql(&other, "NOTIFY news, 'end'").await, "");
    for listener in [&mut idle, &mut busy] {
        for expected in (1..=2 * EACH).map(|number| number.to_string()).chain(["end".into()]) {
            assert_eq!(listener.next().await, expected);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_not_yet_committed_or_not_yet_delivered_moves_with_the_cell() {
    let system = System::embedded(&[]).await;
    let uri = create(&system).await;
    let (mut listener, sender, slow) =
        (Listener::new(&uri).await, connect(&uri).await.unwrap(), connect(&uri).await.unwrap());
    assert_eq!(sql(&listener.client, "BEGIN").await, "");
    assert_eq!(sql(&slow, "BEGIN; NOTIFY news, 'last'").await, "");
    for strategy in STRATEGIES {
        assert_eq!(sql(&sender, &format!("NOTIFY news, '{strategy}'")).await, "");
        system.move_cell("acme", strategy).await;
    }
    assert_eq!(sql(&slow, "COMMIT").await, "");
    assert_eq!(sql(&listener.client, "SELECT pg_listening_channels()").await, "news");
    assert!(listener.heard.is_empty(), "nothing is delivered inside a transaction");
    assert_eq!(sql(&listener.client, "COMMIT").await, "");
    for expected in STRATEGIES.into_iter().chain(["last"]) {
        assert_eq!(listener.next().await, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_listener_is_closed_at_a_failover_and_when_its_cell_is_deleted() {
    let system = System::with_etcd(&["--lease-ttl=2s"]).await;
    let uri = create(&system).await;
    let (mut listener, former) = (Listener::new(&uri).await, Listener::new(&uri).await);
    assert_eq!(sql(&former.client, "UNLISTEN *").await, "");
    system.signal_node(&system.owner("acme").await.unwrap(), Signal::KILL).await.unwrap();
    assert_eq!(listener.next().await, "!08006");
    assert_eq!(sql(&former.client, "SELECT 1").await, "1");

    let mut listener = Listener::new(&uri).await;
    system.ask("cell delete acme").await.unwrap();
    assert_eq!(listener.next().await, "!57P04");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_that_falls_too_far_behind_is_closed_and_holds_nobody_up() {
    let system = System::embedded(&[]).await;
    let uri = create(&system).await;
    let (stuck, mut quick) = (Listener::new(&uri).await, Listener::new(&uri).await);
    let flood = |count| {
        format!("SELECT count(pg_notify('news', rpad(n::text, 7000))) FROM generate_series(1, {count}) n")
    };
    assert_eq!(sql(&stuck.client, "BEGIN").await, "");
    assert_eq!(sql(&quick.client, &flood(3000)).await, "!54000");
    for _ in 0..3 {
        assert_eq!(sql(&quick.client, &flood(2000)).await, "2000");
        for number in 1..=2000 {
            assert_eq!(quick.next().await.trim_end(), number.to_string());
        }
    }
    assert_eq!(sql(&stuck.client, "COMMIT").await, "!54000");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_never_becomes_durable_notifies_nobody() {
    let s3 = S3::start().await.unwrap();
    let proxy = Proxy::start(s3.port).await.unwrap();
    let flags = ["--lease-ttl=2s", "--store=s3://dunlin/p", "--store-endpoint", &proxy.url()];
    let system = System::with_etcd(&flags).await;
    let uri = create(&system).await;
    let (mut listener, writer, watcher) =
        (Listener::new(&uri).await, connect(&uri).await.unwrap(), connect(&uri).await.unwrap());
    assert_eq!(sql(&writer, "CREATE TABLE t (n int)").await, "");
    assert_eq!(sql(&watcher, "BEGIN").await, "");
    let owner = system.owner("acme").await.unwrap();
    proxy.set_trouble(Some(Trouble::HoldRequests));
    let fail = async {
        // A read inside a transaction does not wait for the store.
        let has_committed = async || {
            ensure!(sql(&watcher, "SELECT count(*) FROM t").await == "1");
            Ok(())
        };
        eventually("the commit", has_committed).await.unwrap();
        system.signal_node(&owner, Signal::KILL).await.unwrap();
        proxy.set_trouble(None);
    };
    assert_eq!(
        tokio::join!(sql(&writer, "INSERT INTO t VALUES (1); NOTIFY news, 'early'"), fail).0,
        "!08007"
    );
    assert_eq!(listener.next().await, "!08006");
}
