//! What the sessions of one gateway share in order to find their cells.

use std::sync::Arc;

use dunlin_catalog::View;
use dunlin_proto::transport::Network;

use crate::link::Links;
use crate::metrics::Metrics;

pub struct Router {
    pub(crate) view: View,
    pub(crate) links: Links,
    pub(crate) metrics: Metrics,
}

impl Router {
    pub fn new(view: View, network: Network) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self { links: Links::new(view.clone(), network), view, metrics: Metrics::new()? }))
    }
}
