//! What `helm test` checks.

use std::time::Duration;

use anyhow::ensure;

use crate::waits::Poll;

const PATIENCE: Duration = Duration::from_secs(120);

/// An operator leads only if it reaches etcd, and Prometheus knows of that only if it scrapes Dunlin's pods.
pub async fn check_installation(prometheus_url: &str) -> anyhow::Result<()> {
    let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(5)).build()?;
    let url = format!("{}/api/v1/query", prometheus_url.trim_end_matches('/'));
    let ask = async || {
        let response = client.get(&url).query(&[("query", "dunlin_operator_leader == 1")]).send().await?;
        let answer: serde_json::Value = response.error_for_status()?.json().await?;
        ensure!(
            answer["data"]["result"][0].is_object(),
            "Prometheus sees no operator that leads; read the operator's log"
        );
        Ok(())
    };
    let poll = Poll::new(PATIENCE);
    while let Err(error) = ask().await {
        poll.again(format_args!("{error:#}")).await?;
    }
    Ok(())
}
