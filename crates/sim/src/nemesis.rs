//! The faults, and the moves during which they strike.

use std::sync::Arc;

use dunlin_catalog::Strategy;
use rand::seq::IndexedRandom;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::cluster::{Cluster, GATEWAYS, NODES};
use crate::world::{Edge, Harm, Party, millis};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillNode,
    DrainNode,
    KillMaster,
    /// Nothing reaches the node or leaves it, as when it is frozen.
    IsolateNode,
    /// One party's messages to another, or those both ways.
    HarmPath,
    /// A node and a gateway lose the catalog, and so go on believing in each other.
    Island,
    HarmStore,
    HarmCatalog,
    LoseCatalog,
    /// An island whose node loses its lease before its own clock says so.
    ClockJump,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [
        KillNode,
        DrainNode,
        KillMaster,
        IsolateNode,
        HarmPath,
        Island,
        HarmStore,
        HarmCatalog,
        LoseCatalog,
        ClockJump,
    ]
};

fn any<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).expect("there is a choice")
}

/// Each run leaves some kinds out, so that the others come often enough to meet.
pub fn pick_kinds() -> Vec<Fault> {
    let is_in = |fault: &Fault| {
        rand::random_ratio(1, if matches!(fault, Fault::LoseCatalog | Fault::ClockJump) { 4 } else { 2 })
    };
    FAULTS.into_iter().filter(is_in).chain([Fault::HarmPath]).collect()
}

fn processes() -> Vec<Party> {
    (0..NODES).map(Party::Node).chain((0..GATEWAYS).map(Party::Gateway)).chain([Party::Master]).collect()
}

fn both_ways(a: Party, others: impl IntoIterator<Item = Party>, harm: Harm) -> Vec<Edge> {
    others.into_iter().flat_map(|b| [(a, b, harm), (b, a, harm)]).collect()
}

/// Goes on until it is dropped, which ends every partition.
pub async fn strike_at_random(cluster: &Arc<Cluster>, kinds: &[Fault]) {
    let (mut under_way, longest_pause_millis) = (JoinSet::new(), rand::random_range(1000..6000));
    loop {
        sleep(millis(0..longest_pause_millis)).await;
        under_way.spawn(strike(cluster.clone(), any(kinds)));
    }
}

async fn strike(cluster: Arc<Cluster>, fault: Fault) {
    let number = rand::random_range(0..NODES);
    let (node, harm) = (Party::Node(number), any(&[Harm::Cut, Harm::Cut, Harm::Lossy, Harm::Slow]));
    let everyone = [processes(), vec![Party::Store, Party::Catalog]].concat();
    let edges = match fault {
        Fault::IsolateNode => both_ways(node, everyone, Harm::Cut),
        Fault::HarmPath => {
            let other = any(&[any(&everyone), Party::Store, Party::Catalog]);
            let edges = both_ways(any(&[node, node, any(&processes())]), [other], harm);
            if rand::random() { vec![any(&edges)] } else { edges }
        }
        Fault::Island | Fault::ClockJump => {
            both_ways(Party::Catalog, [node, Party::Gateway(rand::random_range(0..GATEWAYS))], Harm::Cut)
        }
        Fault::HarmStore => both_ways(Party::Store, processes(), harm),
        Fault::HarmCatalog => both_ways(Party::Catalog, processes(), harm),
        _ => Vec::new(),
    };
    // Within a lease, past one, or past the collection of a log.
    let length = millis(0..any(&[1000, 6000, 6000, 20_000]));
    tracing::warn!(?fault, ?node, ?length, edges = ?edges.iter().take(4).collect::<Vec<_>>());
    let _affliction = cluster.world.afflict(edges);
    match fault {
        Fault::KillNode => cluster.kill_node(number),
        Fault::DrainNode => cluster.stop_node(number).await,
        Fault::KillMaster => cluster.kill_master(),
        Fault::LoseCatalog => cluster.catalog.lose_everything(),
        Fault::ClockJump => cluster.catalog.end_lease_early(node).await,
        _ => {}
    }
    sleep(length).await;
    cluster.start_what_is_down();
}

/// Goes on until it is dropped.
pub async fn move_at_random(cluster: &Cluster) {
    let longest_pause_millis = any(&[300, 1000, 5000]);
    loop {
        sleep(millis(0..longest_pause_millis)).await;
        let (Some(master), Some(cell)) = (cluster.master(), cluster.cells.choose(&mut rand::rng())) else {
            continue;
        };
        let strategy =
            any(&[Strategy::Auto, Strategy::IterativeCopy, Strategy::CacheFetch, Strategy::StopAndCopy]);
        let to = format!("node-{}", rand::random_range(0..NODES));
        if let Some(id) = master.request_move(cell, &to, strategy).await.filter(|_| rand::random_ratio(1, 6))
        {
            sleep(millis(0..250)).await;
            master.cancel_move(cell, id).await;
        }
    }
}
