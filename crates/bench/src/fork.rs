//! How long a fork takes, until its first row, for a small cell and a large one with the same recent writes.

use std::fmt;
use std::time::{Instant, SystemTime};

use anyhow::Context;
use dunlin_rig::{Dev, Etcd, connect};
use serde::Serialize;

use crate::bank::{Bank, Work, create_bank};
use crate::stats::median;
use crate::targets::write_targets;

const TRANSFERS: usize = 200;
const TRIALS: usize = 7;

#[derive(Serialize)]
pub struct ForkReport(Vec<Size>);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Size {
    megabytes: u32,
    /// Medians. The second is as of a time that only the cell's history has.
    latest_millis: f64,
    earlier_millis: f64,
}

/// `dunlin bench fork`.
pub async fn fork(sizes: &[u32]) -> anyhow::Result<ForkReport> {
    let (etcd, mut all) = (Etcd::start().await?, Vec::new());
    for &megabytes in sizes {
        let dev = Dev::start(&std::env::current_exe()?, &["--etcd", &etcd.url()]).await?;
        let bank = create_bank(&dev, "parent", megabytes).await?;
        // As an import leaves it: all in layers, with a base.
        connect(&bank.uri).await?.batch_execute("VACUUM").await?;
        transfer(&bank).await?;
        let earlier = format!(" --at {}", humantime::format_rfc3339_micros(SystemTime::now()));
        dev.ask("cell move parent --strategy stop-and-copy").await?;
        transfer(&bank).await?;
        let mut millis = [Vec::new(), Vec::new()];
        for trial in 0..2 * TRIALS {
            let began = Instant::now();
            let fork =
                dev.ask(&format!("cell fork parent fork-{trial}{}", ["", &earlier][trial % 2])).await?;
            let mut copy = bank.clone();
            copy.uri = fork["uri"].as_str().context("the fork has no URI")?.to_owned();
            copy.work(&connect(&copy.uri).await?, Work::Read).await?;
            millis[trial % 2].push(1000.0 * began.elapsed().as_secs_f64());
            if trial >= 2 * (TRIALS - 1) {
                copy.audit().await?;
            }
        }
        let [latest_millis, earlier_millis] = millis.map(median);
        all.push(Size { megabytes, latest_millis, earlier_millis });
    }
    Ok(ForkReport(all))
}

async fn transfer(bank: &Bank) -> anyhow::Result<()> {
    let client = connect(&bank.uri).await?;
    for _ in 0..TRANSFERS {
        bank.work(&client, Work::Transfer).await?;
    }
    Ok(())
}

impl fmt::Display for ForkReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| cell | as of now | as of an earlier time |\n|--:|--:|--:|")?;
        for Size { megabytes, latest_millis, earlier_millis } in &self.0 {
            write!(f, "\n| {megabytes} MB | {latest_millis:.0} ms | {earlier_millis:.0} ms |")?;
        }
        let [small, .., large] = &self.0[..] else { return Ok(()) };
        let growth =
            (large.latest_millis / small.latest_millis).max(large.earlier_millis / small.earlier_millis);
        write_targets(f, vec![("the largest, to the smallest".into(), growth, 0.0..=1.5)])
    }
}
