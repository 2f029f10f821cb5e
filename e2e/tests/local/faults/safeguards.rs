//! For each safeguard, a fault that only it stands against: harmless with it, and caught without it.

use anyhow::ensure;
use dunlin_history::{Anomaly, Counts, Reads};
use dunlin_rig::{Signal, Trouble, eventually};

use super::clients::{Clients, cell_name};
use super::fleet::{Fleet, Medium, NODES};

type Verdict = Result<Counts, Anomaly>;

/// Lets clients work for a while with the cell on a new node, and then heals everything.
async fn judge_after_failover(fleet: Fleet, mut clients: Clients, from: usize, reads: Reads) -> Verdict {
    fleet.until_gone(from).await;
    assert_ne!(fleet.owner(&cell_name(0)).await, from);
    clients.progress(40).await;
    fleet.heal();
    clients.stop().await;
    clients.judge(reads).await
}

async fn readers_stay_with_a_node_that_has_lost_its_lease(without: Option<&str>) -> Verdict {
    let fleet = Fleet::start(Medium::Directory, 1, "--lease-ttl=3s", without).await;
    let clients = Clients::start(&fleet, 1, &[(0, true), (1, false), (1, false)]).await;
    let owner = fleet.owner(&cell_name(0)).await;
    fleet.maroon(owner);
    judge_after_failover(fleet, clients, owner, Reads::Current).await
}

async fn writers_stay_with_a_node_whose_lease_ends_early(medium: Medium, without: Option<&str>) -> Verdict {
    let fleet = Fleet::start(medium, 1, "--lease-ttl=40s", without).await;
    let clients = Clients::start(&fleet, 1, &[(0, true), (1, true), (1, true)]).await;
    let owner = fleet.owner(&cell_name(0)).await;
    fleet.maroon(owner);
    fleet.system.etcd.as_ref().unwrap().end_all_leases().await.unwrap();
    judge_after_failover(fleet, clients, owner, Reads::MayBeStale).await
}

async fn a_node_dies_while_cut_off_from_the_store(without: Option<&str>) -> Verdict {
    let mut fleet = Fleet::start(Medium::S3, 1, "--lease-ttl=3s", without).await;
    let clients = Clients::start(&fleet, 1, &[(0, true), (1, true)]).await;
    let owner = fleet.owner(&cell_name(0)).await;
    fleet.nodes[owner].to_store.as_ref().unwrap().set_trouble(Some(Trouble::HoldRequests));
    let has_stalled = async || {
        ensure!(fleet.system.node(NODES[owner]).await?["storeTrouble"].is_string());
        Ok(())
    };
    eventually("the log to stall", has_stalled).await.unwrap();
    fleet.nodes[owner].server.process.end(Signal::KILL).await.unwrap();
    judge_after_failover(fleet, clients, owner, Reads::Current).await
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_lease_check_a_stale_read_is_caught() {
    readers_stay_with_a_node_that_has_lost_its_lease(None).await.unwrap();
    let verdict = readers_stay_with_a_node_that_has_lost_its_lease(Some("Lease")).await;
    assert!(matches!(verdict, Err(Anomaly::Cycle(_))), "{verdict:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_seal_check_a_lost_write_is_caught() {
    for medium in [Medium::Directory, Medium::S3] {
        writers_stay_with_a_node_whose_lease_ends_early(medium, None).await.unwrap();
        let verdict = writers_stay_with_a_node_whose_lease_ends_early(medium, Some("Seal")).await;
        assert!(matches!(verdict, Err(Anomaly::Lost { .. })), "{medium:?}: {verdict:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_wait_for_the_log_a_lost_write_is_caught() {
    a_node_dies_while_cut_off_from_the_store(None).await.unwrap();
    let verdict = a_node_dies_while_cut_off_from_the_store(Some("LogWait")).await;
    assert!(matches!(verdict, Err(Anomaly::Lost { .. })), "{verdict:?}");
}
