//! Fetching a missed page from the node that the cell has just left.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dunlin_proto::transport;
use dunlin_proto::v1::moves_client::MovesClient;
use dunlin_proto::v1::{CleanPages, PageRequest};
use dunlin_storage::PagePeer;
use tonic::transport::Channel;

/// A source that takes longer is not asked again: the store has the same pages.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct SourcePeer {
    client: MovesClient<Channel>,
    failed: AtomicBool,
}

impl SourcePeer {
    /// A connection of its own, so that a miss does not queue behind the background copy.
    pub async fn connect(address: &str) -> anyhow::Result<Self> {
        Ok(Self {
            client: MovesClient::new(transport::connect(address).await?),
            failed: AtomicBool::new(false),
        })
    }
}

#[tonic::async_trait]
impl PagePeer for SourcePeer {
    async fn fetch(&self, request: PageRequest) -> Option<CleanPages> {
        if self.failed.load(Ordering::Relaxed) {
            return None;
        }
        let pages = tokio::time::timeout(PATIENCE, self.client.clone().fetch(request))
            .await
            .ok()
            .and_then(Result::ok);
        self.failed.fetch_or(pages.is_none(), Ordering::Relaxed);
        pages.map(tonic::Response::into_inner)
    }
}
