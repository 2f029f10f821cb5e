//! A move is cut short at each of its steps, by the death of each process that has a part in it.

use anyhow::ensure;
use dunlin_rig::{Etcd, Loss, Proxy, Signal, connect, eventually, free_port, metric, run};

use crate::bank::{self, Tellers};
use crate::system::{STRATEGIES, Server, System, through_gateway};

/// In order, but for a stop-and-copy, which names its destination during the hold.
const POINTS: [&str; 9] = [
    "move-begin",
    "move-offered",
    "move-named",
    "move-copied",
    "move-held",
    "move-replayed",
    "move-committed",
    "move-taken",
    "move-handed-over",
];
const POINTS_BEFORE_HAND_OVER: usize = 6;
const NODES: [&str; 2] = ["a", "b"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Source,
    Destination,
    Gateway,
    /// `dunlin dev`, which here is only the master, as the operator is on Kubernetes.
    Master,
}

/// Two nodes, a gateway and a master that can each be killed alone.
struct Apart {
    system: System,
    nodes: [Server; 2],
    gateway: Server,
    uri: String,
}

impl Apart {
    async fn start() -> Self {
        let system = System::only_master(1, &[]).await;
        let (etcd, store) =
            (system.etcd.as_ref().unwrap().url(), system.dir().join("store").display().to_string());
        let nodes = NODES.map(|name| {
            Server::start(
                &system,
                &format!(
                    "dbnode --name={name} --cluster=dev --store={store} --listen=127.0.0.1:0 --etcd={etcd}"
                ),
                None,
            )
        });
        let port = free_port().unwrap();
        let gateway =
            Server::start(&system, &format!("gateway --listen=127.0.0.1:{port} --etcd={etcd}"), None);
        system.until_serving(&NODES).await;
        let uri = through_gateway(&bank::open(&system, "acme").await, port);
        Self { system, nodes, gateway, uri }
    }

    /// Waits until everything is up and exactly one node has the cell. Returns which.
    async fn sole_owner(&self) -> usize {
        let check = async || {
            let mut cells = Vec::new();
            for (name, node) in NODES.iter().zip(&self.nodes) {
                ensure!(
                    self.system.node(name).await?["pid"] == node.process.id(),
                    "{name} has not joined yet"
                );
                cells.push(metric(&node.metrics, "dunlin_node_cells", "").await?);
            }
            let named = self.system.owner("acme").await?;
            let owner = usize::from(named == NODES[1]);
            ensure!(
                (cells[owner], cells[1 - owner]) == (Some(1.0), Some(0.0)),
                "{named} owns it, and the nodes have {cells:?}"
            );
            connect(&self.uri).await.map(|_| owner)
        };
        eventually("one owner", check).await.unwrap()
    }

    /// Returns the errors that clients saw, and whether the cell changed nodes.
    async fn interrupt(&mut self, strategy: &str, point: &str, victim: Victim) -> (Vec<String>, bool) {
        let source = self.sole_owner().await;
        let tellers = Tellers::start(&self.uri, 3).await;
        let crash_point = self.system.arm(point);
        let mut command = self.system.command();
        command.args(["cell", "move", "acme", "--to", NODES[1 - source], "--strategy", strategy]);
        let moving = tokio::spawn(async move { run(&mut command).await });
        crash_point.reached().await;
        match victim {
            Victim::Source => self.nodes[source].kill_and_start(&self.system).await,
            Victim::Destination => self.nodes[1 - source].kill_and_start(&self.system).await,
            Victim::Gateway => self.gateway.kill_and_start(&self.system).await,
            Victim::Master => drop(self.system.process.end(Signal::KILL).await.unwrap()),
        }
        drop(crash_point);
        if victim == Victim::Master {
            let has_moved = async || {
                ensure!(metric(&self.nodes[source].metrics, "dunlin_node_cells", "").await? == Some(0.0));
                Ok(())
            };
            eventually("the move to end with no master", has_moved).await.unwrap();
            tellers.progress().await;
            self.system.start_again().await.unwrap();
        }
        // It may fail, but it has to end.
        let _ = moving.await.unwrap();
        let errors = tellers.finish().await;
        (errors, self.sole_owner().await != source)
    }
}

async fn at_every_step(victim: Victim, check: impl Fn(usize, &[String], bool) -> bool) {
    let mut apart = Apart::start().await;
    for strategy in STRATEGIES {
        for (step, point) in POINTS.iter().enumerate() {
            println!("{victim:?} at {point} of {strategy}");
            let (errors, has_moved) = apart.interrupt(strategy, point, victim).await;
            assert!(check(step, &errors, has_moved), "errors: {errors:?}, moved: {has_moved}");
        }
    }
}

fn are_honest(errors: &[String]) -> bool {
    errors.iter().all(|code| code == "40001" || code == "08007")
}

#[tokio::test(flavor = "multi_thread")]
async fn the_source_dies() {
    at_every_step(Victim::Source, |step, errors, has_moved| {
        are_honest(errors) && (has_moved || step < POINTS_BEFORE_HAND_OVER)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_destination_dies_and_before_the_hand_over_that_costs_clients_nothing() {
    let check = |step, errors: &[String], has_moved: bool| match step {
        ..POINTS_BEFORE_HAND_OVER => errors.is_empty() && !has_moved,
        _ => are_honest(errors),
    };
    at_every_step(Victim::Destination, check).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gateway_dies() {
    at_every_step(Victim::Gateway, |_, errors, has_moved| {
        has_moved && errors.iter().all(|code| code == "closed")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_master_dies_and_that_costs_clients_nothing() {
    at_every_step(Victim::Master, |_, errors, has_moved| has_moved && errors.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_hand_overs_transaction_or_its_reply_is_lost_and_that_costs_clients_nothing() {
    let etcd = Etcd::start().await.unwrap();
    let proxy = Proxy::start(etcd.ports()[0]).await.unwrap();
    let system = System::embedded(&["--etcd", &proxy.url()]).await;
    let tellers = Tellers::start(&bank::open(&system, "acme").await, 4).await;
    for strategy in STRATEGIES {
        for loss in [Loss::Request, Loss::Reply] {
            let (source, crash_point) = (system.owner("acme").await.unwrap(), system.arm("move-replayed"));
            let sabotage = async {
                crash_point.reached().await;
                // Only a cell's record once its move has ended has this.
                proxy.lose("\"moving\":null", loss);
                drop(crash_point);
            };
            let words = format!("cell move acme --strategy {strategy}");
            let (moved, ()) = tokio::join!(system.ask(&words), sabotage);
            assert!(proxy.has_lost());
            let has_moved = system.owner("acme").await.unwrap() != source;
            assert_eq!(
                [moved.is_ok(), has_moved],
                [matches!(loss, Loss::Reply); 2],
                "{strategy}, {loss:?}: {moved:?}"
            );
            tellers.progress().await;
        }
    }
    tellers.finish_without_errors().await;
}
