//! What stays cached when a cell comes back to a node that is still dropping its pages.

use super::*;

/// A cell of two cached pages, which has just left its node.
async fn departed(world: &World) -> Arc<CellPages> {
    let pages = world.open(1).await;
    write(&pages, &[(0, 1), (1, 1)], 2);
    pages.close().await.unwrap();
    assert_eq!(pages.node.cache.len(), 2);
    pages
}

async fn pages_left(node: &NodeStorage) -> usize {
    // The clock is paused, so this ends only after all that was due sooner.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(node.evictions.is_empty());
    node.cache.len()
}

#[tokio::test(start_paused = true)]
async fn layers_that_were_compacted_away_elsewhere_go_although_the_cell_comes_back() {
    let world = World::new(Medium::Objects).await;
    let former = departed(&world).await;
    let elsewhere = world.open(2).await;
    for mark in 2..9 {
        write(&elsewhere, &[(0, mark), (1, mark)], 2);
        elsewhere.checkpoint().await.unwrap();
    }
    former.evict();
    let mut moving = Move::begin(&elsewhere, &former.node).await;
    moving.round(&[]).await;
    assert_eq!(pages_left(&former.node).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_cell_that_wakes_at_once_keeps_its_pages() {
    let world = World::new(Medium::Objects).await;
    let former = departed(&world).await;
    former.evict();
    let _awake = former.node.open(world.cell, Epoch(1), &Predecessors::default()).await.unwrap();
    assert_eq!(pages_left(&former.node).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_cell_that_moves_back_keeps_the_layers_that_it_still_has() {
    let world = World::new(Medium::Objects).await;
    let former = departed(&world).await;
    let mut moving = Move::begin(&world.open(2).await, &former.node).await;
    former.evict();
    moving.round(&[]).await;
    assert_eq!(pages_left(&former.node).await, 2);
}

#[tokio::test(start_paused = true)]
async fn pages_that_a_move_brings_are_not_dropped() {
    let world = World::new(Medium::Objects).await;
    let former = departed(&world).await;
    let mut walk = CacheWalk::new(former.clone());
    walk.begin_pass().await;
    let parcel = walk.next_parcel().unwrap();
    former.evict();
    former.node.accept_pages(&parcel).unwrap();
    assert_eq!(pages_left(&former.node).await, 2);
}
