//! The same series, read straight from the nodes, where there is no Prometheus.

use std::collections::HashMap;

use dunlin_catalog::View;
use tokio::time::Instant;

use super::{CELL_SERIES, NODE_SERIES, Reading, Unavailable, http_client};

/// By node, and by cell unless it is the node's own counter.
type Counters = HashMap<(String, Option<String>), f64>;

pub struct Direct {
    client: reqwest::Client,
    started: Instant,
    previous: (Instant, Counters),
}

impl Direct {
    pub fn new() -> Result<Self, Unavailable> {
        Ok(Self {
            client: http_client()?,
            started: Instant::now(),
            previous: (Instant::now(), Counters::new()),
        })
    }

    /// Rates since the last call.
    pub async fn read(&mut self, view: &View) -> Result<Reading, Unavailable> {
        let nodes: Vec<_> = view.read().current_nodes().into_values().map(|(_, node)| node.clone()).collect();
        let mut counters = Counters::new();
        for node in nodes {
            let text = self
                .client
                .get(format!("http://{}/metrics", node.metrics_address))
                .send()
                .await?
                .text()
                .await?;
            counters.extend(
                text.lines().filter_map(parse).map(|(cell, value)| ((node.name.clone(), cell), value)),
            );
        }
        let (then, before) = std::mem::replace(&mut self.previous, (Instant::now(), counters));
        let mut reading = Reading::default();
        reading.sample.at = self.started.elapsed();
        for (key @ (node, cell), value) in &self.previous.1 {
            let Some(earlier) = before.get(key).filter(|earlier| *earlier <= value) else { continue };
            let rate = (value - earlier) / then.elapsed().as_secs_f64();
            match cell {
                None => reading.sample.node_cores.insert(node.clone(), rate),
                Some(cell) => reading.cell_cores.entry(node.clone()).or_default().insert(cell.clone(), rate),
            };
        }
        Ok(reading)
    }
}

/// Cell names need no escaping, so the nodes' output needs no full parser.
fn parse(line: &str) -> Option<(Option<String>, f64)> {
    let (name, rest) = line.split_once('{')?;
    let (labels, value) = rest.rsplit_once("} ")?;
    let cell = match name {
        NODE_SERIES => None,
        CELL_SERIES => Some(
            labels.split(',').find_map(|label| label.strip_prefix("cell="))?.trim_matches('"').to_owned(),
        ),
        _ => return None,
    };
    Some((cell, value.parse().ok()?))
}
