//! A store obeys one catalog at a time.

use std::time::Duration;

use dunlin_proto::CatalogId;
use tokio::time::{Instant, sleep};

use super::*;

const LEASE: Duration = Duration::from_secs(20);

async fn take(store: &Store, catalog: u128) -> Result<Tenure> {
    Tenure::take(store, CatalogId(catalog), LEASE).await
}

#[tokio::test(start_paused = true)]
async fn a_claim_is_refused_while_a_node_of_the_holder_runs() {
    let store = Store::over(Arc::new(InMemory::new()));
    let mut holder = take(&store, 1).await.unwrap();
    tokio::spawn(async move {
        loop {
            sleep(Tenure::DEFEND_INTERVAL).await;
            holder.defend().await.unwrap();
        }
    });
    for _ in 0..5 {
        assert!(take(&store, 2).await.err().unwrap().to_string().contains("the store is in use"));
    }
    assert_eq!(take(&store, 1).await.unwrap().first_epoch(), Epoch(0));
    assert!(store.list_numbers("tenure").await.unwrap().len() <= 3);
}

#[tokio::test(start_paused = true)]
async fn a_new_catalog_waits_out_the_longest_lease_of_the_old_and_starts_above_its_epochs() {
    let store = Store::over(Arc::new(InMemory::new()));
    let mut paused = take(&store, 1).await.unwrap();
    Tenure::take(&store, CatalogId(1), 3 * LEASE).await.unwrap();
    let began = Instant::now();
    let (one, other) = tokio::join!(take(&store, 2), take(&store, 2));
    assert!(began.elapsed() >= 3 * LEASE);
    assert_eq!([one.unwrap().first_epoch(), other.unwrap().first_epoch()], [Epoch(1 << 32); 2]);
    assert!(matches!(paused.defend().await, Err(Error::Fenced(_))));

    // Its own catalog has the store again, but what this node believes is from before.
    take(&store, 1).await.unwrap();
    assert!(matches!(paused.defend().await, Err(Error::Fenced(_))));
}

#[tokio::test(start_paused = true)]
async fn of_two_claimants_one_wins() {
    let store = Store::over(Arc::new(InMemory::new()));
    take(&store, 1).await.unwrap();
    let claim = async |catalog| {
        let mut tenure = take(&store, catalog).await?;
        for _ in 0..100 {
            sleep(Tenure::DEFEND_INTERVAL).await;
            tenure.defend().await?;
        }
        Result::<()>::Ok(())
    };
    let (second, third) = tokio::join!(claim(2), claim(3));
    assert!(second.is_ok() != third.is_ok());
}
