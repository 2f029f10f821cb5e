//! Load from the Prometheus query API.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;

use super::{CELL_SERIES, NODE_SERIES, NodeReading, Reading, Unavailable, http_client, is_counter};

/// Long enough for two scrapes at the usual intervals. Anything older is stale.
const LOOKBACK_SECONDS: u32 = 150;

pub struct Prometheus {
    client: reqwest::Client,
}

#[derive(Deserialize)]
struct Response {
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    result: Vec<Series>,
}

#[derive(Deserialize)]
struct Series {
    metric: HashMap<String, String>,
    value: (f64, String),
}

impl Series {
    fn label(&self, name: &str) -> Option<String> {
        self.metric.get(name).cloned()
    }

    fn number(&self) -> Option<f64> {
        self.value.1.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
    }
}

impl Prometheus {
    pub fn new() -> Result<Self, Unavailable> {
        Ok(Self { client: http_client()? })
    }

    /// The load of the cluster whose nodes carry the label `dunlin_cluster="<cluster>"`.
    pub async fn read(&self, url: &str, cluster: &str) -> Result<Reading, Unavailable> {
        let selected = |name: &str| format!("{name}{{dunlin_cluster={cluster:?}}}");
        let figure = |name: &str| match selected(name) {
            // `irate` suits any scrape interval and survives a restart; `and` drops series that have ended.
            series if is_counter(name) => {
                format!("max by (dunlin_node, cell) (irate({series}[{LOOKBACK_SECONDS}s]) and {series})")
            }
            series => format!("max by (dunlin_node, cell) ({series})"),
        };
        let node = selected(NODE_SERIES);
        let scraped = self.query(url, format!("timestamp({node}) > time() - {LOOKBACK_SECONDS}")).await?;
        let (nodes, cells) = tokio::try_join!(
            self.query(url, figure(NODE_SERIES)),
            futures::future::try_join_all(
                CELL_SERIES.map(|(name, _)| self.query(url, format!("{} > 0", figure(name))))
            ),
        )?;
        let times = || scraped.iter().filter_map(|series| Duration::try_from_secs_f64(series.number()?).ok());
        let (at, newest) =
            times().min().zip(times().max()).filter(|_| !nodes.is_empty()).ok_or_else(|| {
                Unavailable(format!(
                    "Prometheus has no recent samples of {node}; check that it scrapes the dbnode pods"
                ))
            })?;
        let node = |series: &Series| {
            Some((
                series.label("dunlin_node")?,
                NodeReading { cores: series.number()?, cells: HashMap::new() },
            ))
        };
        let mut reading = Reading { at, newest, nodes: nodes.iter().filter_map(node).collect() };
        for ((_, field), all) in CELL_SERIES.into_iter().zip(cells) {
            for series in all {
                if let (Some(node), Some(cell), Some(value)) =
                    (series.label("dunlin_node"), series.label("cell"), series.number())
                {
                    reading.set(&node, cell, field, value);
                }
            }
        }
        Ok(reading)
    }

    async fn query(&self, url: &str, query: String) -> Result<Vec<Series>, Unavailable> {
        let request =
            self.client.get(format!("{}/api/v1/query", url.trim_end_matches('/'))).query(&[("query", query)]);
        Ok(request.send().await?.error_for_status()?.json::<Response>().await?.data.result)
    }
}
