//! Fetching a missed page from the node that the cell has just left.

use std::time::Duration;

use dunlin_proto::transport::Network;
use dunlin_proto::v1::moves_client::MovesClient;
use dunlin_proto::v1::{CleanPages, PageRequest};
use dunlin_storage::PagePeer;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;

/// A source that takes longer is not asked again: the store has the same pages.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct SourcePeer {
    client: MovesClient<Channel>,
    /// When it may be asked again. `None` once it has failed.
    free_at: Mutex<Option<Instant>>,
}

impl SourcePeer {
    /// A connection of its own, so that a miss does not queue behind the background copy.
    pub async fn connect(network: &Network, address: &str) -> anyhow::Result<Self> {
        let client = MovesClient::new(network.connect(address).await?);
        Ok(Self { client, free_at: Mutex::new(Some(Instant::now())) })
    }
}

#[tonic::async_trait]
impl PagePeer for SourcePeer {
    async fn fetch(&self, request: PageRequest) -> Option<CleanPages> {
        self.free_at.lock().filter(|at| *at <= Instant::now())?;
        // In a task, so that the statement's thread is woken once, and not for each frame of the answer.
        let mut client = self.client.clone();
        let answer = tokio::spawn(async move { timeout(PATIENCE, client.fetch(request)).await.ok()?.ok() });
        let pages = answer.await.ok().flatten().map(tonic::Response::into_inner);
        let mut free_at = self.free_at.lock();
        *free_at = free_at
            .and(pages.as_ref())
            .map(|pages| Instant::now() + Duration::from_millis(pages.busy_millis.into()));
        pages
    }
}
