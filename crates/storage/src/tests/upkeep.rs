//! Memory, the log and the store all stay bounded under steady writes.

use super::*;

#[tokio::test]
async fn the_store_levels_off_under_steady_writes() {
    for medium in MEDIA {
        let world = World::new(medium).await;
        let pages = world.open(1).await;
        for round in 0..60u8 {
            write(
                &pages,
                &(0..6).map(|n| ((u32::from(round) * 7 + n) % 32, round + 1)).collect::<Vec<_>>(),
                32,
            );
            pages.checkpoint().await.unwrap();
            pages.node.sweep_own_log(|_| true).await.unwrap();
        }
        let log = incarnation(&pages);
        let count = async |folder: String| world.store.list(&folder).await.unwrap().len();
        assert!(count(crate::layer::folder(world.cell)).await <= 12);
        assert_eq!(count(crate::manifest::folder(world.cell)).await, 2);
        assert!(
            count(format!("logs/{log}/batches")).await + count(format!("logs/{log}/segments")).await <= 1
        );
    }
}

#[tokio::test]
async fn a_log_keeps_a_departed_cell_until_its_new_owner_has_checkpointed() {
    let world = World::new(Medium::Objects).await;
    let source = world.open(1).await;
    set(&source, 1).await.unwrap();
    let mut moving = Move::begin(&source, &world.node().await).await;
    moving.round(&[]).await;
    let destination = moving.arrival.take_over();
    let batches = async || {
        source.node.sweep_own_log(|_| false).await.unwrap();
        world.store.list(&format!("logs/{}/batches", incarnation(&source))).await.unwrap().len()
    };
    assert_eq!(batches().await, 1);
    destination.checkpoint().await.unwrap();
    assert_eq!(batches().await, 0);
}

#[tokio::test]
async fn a_writer_waits_for_a_checkpoint_when_changed_pages_fill_their_budget() {
    let world = World::new(Medium::Objects).await;
    let budget = Budget { changed_bytes: 8 * PAGE_BYTES, ..BUDGET };
    let node = NodeStorage::start(world.store.clone(), Incarnation::random(), budget).await.unwrap();
    let pages = node.open(world.cell, Epoch(1), &Predecessors::default()).await.unwrap();
    write(&pages, &(0..8).map(|number| (number, 1)).collect::<Vec<_>>(), 8);
    assert!(pages.try_turn().is_none() && pages.needs_checkpoint());
    let relieve = async {
        node.pressed().await;
        pages.checkpoint().await.unwrap();
    };
    assert!(tokio::join!(pages.turn(), relieve).0.is_ok());
}

#[tokio::test]
async fn the_cache_stays_within_its_budget() {
    let world = World::new(Medium::Objects).await;
    let pages = world.open(1).await;
    write(&pages, &(0..250).map(|number| (number, number as u8)).collect::<Vec<_>>(), 250);
    pages.checkpoint().await.unwrap();
    assert_eq!(marks(&pages).await, (0..250).collect::<Vec<u8>>());
    assert!(pages.node.cached_bytes() <= BUDGET.cache_bytes);
}

#[tokio::test]
async fn commits_of_many_cells_share_a_batch() {
    let world = World::new(Medium::Objects).await;
    let node = world.node().await;
    let mut cells = Vec::new();
    for number in 0..20 {
        let cell = world.store.bind(&format!("c{number}").parse().unwrap()).await.unwrap().cell;
        cells.push(node.open(cell, Epoch(1), &Predecessors::default()).await.unwrap());
    }
    let before = world.store.requests();
    cells.iter().for_each(|pages| _ = write(pages, &[(0, 1)], 1));
    node.flush().await.unwrap();
    assert_eq!(world.store.requests() - before, 1);
}

#[tokio::test]
async fn a_cell_that_only_wakes_and_sleeps_gathers_no_manifests() {
    let world = World::new(Medium::Objects).await;
    for _ in 0..5 {
        world.open(1).await.close().await.unwrap();
    }
    assert_eq!(world.store.list(&crate::manifest::folder(world.cell)).await.unwrap().len(), 2);
}

#[tokio::test]
async fn an_arriving_cell_counts_against_the_write_budget_only_once_it_is_taken_over() {
    let world = World::new(Medium::Objects).await;
    let (source, node) = (world.open(1).await, world.node().await);
    write(&source, &[(0, 1), (1, 1)], 2);
    let mut moving = Move::begin(&source, &node).await;
    moving.round(&[]).await;
    assert_eq!(node.cached_bytes(), 0);
    let _arrived = moving.arrival.take_over();
    assert_eq!(node.cached_bytes(), 2 * PAGE_BYTES);
}
