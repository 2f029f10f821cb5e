//! Every fault at least once, in a random order. DUNLIN_SOAK_MINUTES keeps it going.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dunlin_history::Reads;
use dunlin_rig::{Signal, run};
use rand::seq::{IndexedRandom, SliceRandom};
use tokio::process::Command;
use tokio::task::JoinSet;

use super::clients::{Clients, cell_name};
use super::fleet::{Fleet, Medium, NODES};
use super::nemesis::{self, Fault};
use crate::system::{STRATEGIES, program};

const CELLS: usize = 3;
const MAX_MOVES: usize = 1_000_000;
/// Rolled back, outcome unknown, no node, no store, and the second gateway's death.
const HONEST: [&str; 5] = ["40001", "08007", "57P03", "58030", "no answer"];

/// One move after another. Many fail, which is no concern of the clients.
async fn keep_moving(admin: String, moves: Arc<AtomicUsize>) {
    for _ in 0..MAX_MOVES {
        let (cell, strategy) =
            (cell_name(rand::random_range(0..CELLS)), *STRATEGIES.choose(&mut rand::rng()).unwrap());
        let to = NODES[rand::random_range(0..NODES.len())];
        let words = format!("--admin {admin} cell move {cell} --to {to} --strategy {strategy}");
        moves.fetch_add(
            run(Command::new(program()).env_clear().args(words.split(' '))).await.is_ok().into(),
            Relaxed,
        );
    }
}

async fn storm(medium: Medium) {
    let minutes = std::env::var("DUNLIN_SOAK_MINUTES").map_or(0, |minutes| minutes.parse().unwrap());
    // Little memory, so that checkpoints, compactions and cache misses happen all along.
    let mut fleet = Fleet::start(medium, 3, "--memory-bytes=4000000", None).await;
    let mut clients = Clients::start(&fleet, CELLS, &[(0, true), (1, true), (1, false)]).await;
    let (mut mover, moves) = (JoinSet::new(), Arc::<AtomicUsize>::default());
    mover.spawn(keep_moving(fleet.system.admin().to_owned(), moves.clone()));

    let (began, mut faults, mut struck) = (Instant::now(), nemesis::all(medium), 0);
    while struck < faults.len() || began.elapsed() < Duration::from_secs(60 * minutes) {
        if struck % faults.len() == 0 {
            faults.shuffle(&mut rand::rng());
        }
        let fault = faults[struck % faults.len()];
        if fault == Fault::FreezePastCollection {
            // The victim needs a log to be collected, so the owner must not be a node that has just died.
            clients.progress(3).await;
        }
        let victim = fleet.owner(&cell_name(rand::random_range(0..CELLS))).await;
        println!("{medium:?} {:4} s: {fault:?}, node {}", began.elapsed().as_secs(), NODES[victim]);
        fleet.strike(fault, victim).await;
        struck += 1;
        // Otherwise the next fault meets the recovery from this one.
        if rand::random() {
            clients.progress(3).await;
        }
    }
    fleet.system.until_serving(&NODES).await;
    clients.progress(20).await;
    mover.shutdown().await;
    clients.stop().await;

    // What counts is what the store has.
    for node in &mut fleet.nodes {
        node.server.process.end(Signal::KILL).await.unwrap();
    }
    fleet.system.ask(&format!("store verify {}", fleet.store_flags)).await.unwrap();
    fleet.nodes[0].server.start_again(&fleet.system);
    let counts = clients.judge(Reads::Current).await.unwrap_or_else(|anomaly| panic!("{anomaly}"));
    let (moves, errors, log) = (moves.load(Relaxed), clients.history.refusals(), fleet.system.log());
    let failovers = log.matches("lost its lease, and").count();
    println!(
        "{medium:?}: {} s, {struck} faults, {moves} moves, {failovers} cells failed over, {counts:?}, errors {errors:?}",
        began.elapsed().as_secs()
    );
    assert!(errors.keys().all(|code| HONEST.contains(&code.as_str())) && moves > 0 && failovers > 0);
    assert_eq!(log.lines().find(|line| line.contains("panicked")), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_s3() {
    storm(Medium::S3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_directory() {
    storm(Medium::Directory).await;
}
