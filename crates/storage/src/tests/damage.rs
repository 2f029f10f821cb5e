//! Damage is reported, and never served as wrong or empty data.

use std::path::PathBuf;

use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::log::batch::Batch;
use crate::record::{Record, RecordBuilder};
use crate::store::numbered;

fn only_file(world: &World, folder: String) -> PathBuf {
    let files: Vec<_> = std::fs::read_dir(world.dir.path().join(folder)).unwrap().collect();
    assert_eq!(files.len(), 1);
    files[0].as_ref().unwrap().path()
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(&path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

async fn three_commits(medium: Medium) -> (World, Incarnation) {
    let world = World::new(medium).await;
    let pages = world.open(1).await;
    for mark in 1..=3 {
        set(&pages, mark).await.unwrap();
    }
    (world, incarnation(&pages))
}

#[tokio::test]
async fn a_torn_tail_is_dropped() {
    let (world, log) = three_commits(Medium::Volume).await;
    edit(only_file(&world, format!("logs/{log}/segments")), |bytes| bytes.truncate(bytes.len() - 3));
    assert_eq!(marks(&*world.open(2).await).await, [2]);
}

#[tokio::test]
async fn damage_before_the_tail_is_not_taken_for_the_end() {
    let (world, log) = three_commits(Medium::Volume).await;
    edit(only_file(&world, format!("logs/{log}/segments")), |bytes| bytes[200] ^= 1);
    assert!(matches!(world.try_open(2).await, Err(Error::Damaged { .. })));

    let (world, log) = three_commits(Medium::Objects).await;
    world.store.delete([numbered(&format!("logs/{log}/batches"), 1)]).await.unwrap();
    assert!(matches!(world.try_open(2).await, Err(Error::Damaged { .. })));
}

#[tokio::test]
async fn every_flipped_bit_of_a_layer_or_manifest_is_caught_or_harmless() {
    let world = World::new(Medium::Volume).await;
    let pages = world.open(1).await;
    set(&pages, 7).await.unwrap();
    pages.close().await.unwrap();
    let meta = pages.snapshot().0.generation.runs.layers().next().unwrap().meta.clone();
    let path = only_file(&world, crate::layer::folder(world.cell));
    // Readers take the format from the manifest, and never read the first six bytes.
    for at in 6..std::fs::metadata(&path).unwrap().len() as usize {
        edit(path.clone(), |bytes| bytes[at] ^= 0x10);
        let read = crate::layer::Layer::new(world.cell, meta.clone()).read(&world.store, 0..1).await;
        assert!(matches!(read, Err(Error::Damaged { .. })), "byte {at}");
        edit(path.clone(), |bytes| bytes[at] ^= 0x10);
    }

    let manifest = pages.chain.lock().await.manifest.clone();
    for at in 0..crate::document::encode(&manifest).len() {
        let mut bytes = crate::document::encode(&manifest).to_vec();
        bytes[at] ^= 1;
        assert!(crate::document::decode::<crate::manifest::Manifest>("m", &bytes).is_err(), "byte {at}");
    }
}

#[tokio::test]
async fn a_missing_layer_or_manifest_is_an_error_and_not_an_empty_cell() {
    let world = World::new(Medium::Volume).await;
    let pages = world.open(1).await;
    set(&pages, 7).await.unwrap();
    pages.close().await.unwrap();
    std::fs::remove_file(only_file(&world, crate::layer::folder(world.cell))).unwrap();
    let pages = world.open(2).await;
    assert!(matches!(pages.read(&pages.snapshot(), 0).await, Err(Error::Damaged { .. })));
    std::fs::remove_dir_all(world.dir.path().join(crate::manifest::folder(world.cell))).unwrap();
    assert!(matches!(world.try_open(3).await, Err(Error::Damaged { .. })));
}

proptest! {
    #[test]
    fn a_record_rebuilds_its_page(changes in prop::collection::vec((0..PAGE_BYTES, any::<u8>()), 0..900)) {
        let (mut before, mut after) = (page(9), page(9));
        changes.iter().for_each(|&(at, byte)| Arc::make_mut(&mut after)[at] = byte);
        let mut builder = RecordBuilder::new(CellId(1), Epoch(1), Version(1), 1);
        builder.add(0, Some(&before), &after);
        let record = Record::decode(builder.finish().bytes).unwrap();
        prop_assert!(record.bytes.len() <= PAGE_BYTES + 50);
        record.changes().unwrap().into_iter().for_each(|(_, change)| change.apply(&mut before));
        prop_assert_eq!(before, after);
    }

    /// Behind a right checksum, so that the parsers themselves are reached.
    #[test]
    fn no_batch_body_makes_a_decoder_panic(tail in prop::collection::vec(prop_oneof![Just(0u8), Just(1), any::<u8>()], 0..80)) {
        let record = [&RecordBuilder::new(CellId(1), Epoch(1), Version(1), 1 << 20).finish().bytes, &tail[..]].concat();
        for body in [tail, [&(record.len() as u32).to_be_bytes(), &record[..]].concat()] {
            let batch = Batch { kind: crate::log::batch::Kind::Records, position: 0, durable_below: 0, body: Bytes::from(body) };
            let decoded = Batch::decode(Incarnation(1), &batch.encode(Incarnation(1))).unwrap().unwrap();
            prop_assert_eq!(&decoded.body, &batch.body);
            let changes = decoded.records().into_iter().flatten().flat_map(|record| record.changes().unwrap_or_default());
            changes.for_each(|(_, change)| change.apply(&mut page(1)));
        }
    }
}
