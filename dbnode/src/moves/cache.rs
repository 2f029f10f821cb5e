//! Sending a cell's cached pages to the destination.

use dunlin_catalog::MoveStep;
use dunlin_proto::v1::parcel::Kind;
use dunlin_storage::CacheWalk;

use super::source::Source;
use super::wire::Wire;

/// Passes over the cache end when one finds less than this to send, or when there have been this many.
const SMALL_PASS_BYTES: u64 = 256 << 10;
const MAX_PASSES: usize = 4;

/// Sends the few pages without which nearly every statement would miss.
pub(super) async fn copy_hot_pages(walk: &mut CacheWalk, wire: &mut Wire<'_>) -> anyhow::Result<()> {
    for parcel in walk.hot_parcels() {
        wire.send(Kind::CleanPages(parcel)).await?;
    }
    Ok(())
}

impl Source<'_> {
    /// Copies the cell's cached pages at the node's pace. Clients' misses add more, hence the passes.
    pub async fn copy_cache(&self, walk: &mut CacheWalk, wire: &mut Wire<'_>) -> anyhow::Result<()> {
        let Self { node, reporter, .. } = self;
        let is_fill = reporter.current().step == MoveStep::Filling;
        for _ in 0..MAX_PASSES {
            let expected = walk.begin_pass().await;
            reporter.update(|report| {
                report.total_bytes = report.bytes + expected;
                report.rounds += u32::from(expected > 0);
            });
            node.live.pacer.start_afresh();
            while let Some(parcel) = walk.next_parcel() {
                let bytes = wire.send(Kind::CleanPages(parcel)).await?;
                let rate = if is_fill {
                    node.fill_pace().bytes_per_second
                } else {
                    node.config.tuning.copy_bytes_per_second
                };
                node.live.pacer.admit(bytes, rate).await;
            }
            // After the hand-over no client is left here to miss.
            if is_fill || expected < SMALL_PASS_BYTES {
                break;
            }
        }
        Ok(())
    }
}
