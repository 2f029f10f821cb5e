//! Load from the Prometheus query API.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;

use super::{CELL_SERIES, NODE_SERIES, Reading, Unavailable, http_client};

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
        let [node, cell] =
            [NODE_SERIES, CELL_SERIES].map(|name| format!("{name}{{dunlin_cluster={cluster:?}}}"));
        // `irate` suits any scrape interval and survives a restart; `and` drops series that have ended.
        let rate = |series: &str| {
            format!("max by (dunlin_node, cell) (irate({series}[{LOOKBACK_SECONDS}s]) and {series})")
        };
        let (nodes, cells, oldest) = tokio::try_join!(
            self.query(url, rate(&node)),
            self.query(url, format!("{} > 0", rate(&cell))),
            self.query(url, format!("min(timestamp({node}) > time() - {LOOKBACK_SECONDS})")),
        )?;
        let at = oldest.first().and_then(Series::number).and_then(|at| Duration::try_from_secs_f64(at).ok());
        let mut reading = Reading::default();
        reading.sample.at = at.filter(|_| !nodes.is_empty()).ok_or_else(|| {
            Unavailable(format!(
                "Prometheus has no recent samples of {node}; check that it scrapes the dbnode pods"
            ))
        })?;
        reading.sample.node_cores =
            nodes.iter().filter_map(|series| series.label("dunlin_node").zip(series.number())).collect();
        for series in &cells {
            if let (Some(node), Some(cell), Some(cores)) =
                (series.label("dunlin_node"), series.label("cell"), series.number())
            {
                reading.cell_cores.entry(node).or_default().insert(cell, cores);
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
