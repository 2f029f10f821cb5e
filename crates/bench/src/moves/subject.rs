//! Dunlin as it is measured: a gateway, two node processes and etcd, with default settings but for memory.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use dunlin_rig::{Dev, Etcd, Proxy, S3};

use crate::bank::{Bank, create_bank};

pub(crate) const CELL: &str = "moving";

pub(crate) struct Subject {
    pub dev: Dev,
    pub bank: Bank,
    /// In front of the S3 server, if that is the store.
    pub store: Option<(Proxy, S3)>,
    _etcd: Etcd,
}

/// One move, of either system.
pub(crate) struct Moved {
    pub whole: Range<SystemTime>,
    /// When the system says that it held clients.
    pub hold: Range<SystemTime>,
}

impl Subject {
    pub async fn start(megabytes: u32, on_s3: bool) -> anyhow::Result<Self> {
        let etcd = Etcd::start().await?;
        // Enough for the whole cell to be cached.
        let memory_bytes = (u64::from(megabytes) * 3_000_000).max(1 << 30);
        let mut flags = vec![format!("--etcd={}", etcd.url()), format!("--memory-bytes={memory_bytes}")];
        let mut store = None;
        if on_s3 {
            let s3 = S3::start().await?;
            let proxy = Proxy::start(s3.port).await?;
            flags.extend([
                "--store=s3://dunlin/bench".to_owned(),
                format!("--store-endpoint={}", proxy.url()),
            ]);
            store = Some((proxy, s3));
        }
        let dev =
            Dev::start(&std::env::current_exe()?, &flags.iter().map(String::as_str).collect::<Vec<_>>())
                .await?;
        Ok(Self { bank: create_bank(&dev, CELL, megabytes).await?, dev, store, _etcd: etcd })
    }

    /// Returns the destination too.
    pub async fn move_cell(&self, strategy: &str) -> anyhow::Result<(Moved, String)> {
        let began = SystemTime::now();
        let status = self.dev.ask(&format!("cell move {CELL} --strategy {strategy}")).await?;
        let text = |field: &str| status[field].as_str().with_context(|| format!("no {field} in {status}"));
        let ended = humantime::parse_rfc3339(text("handedOverAt")?)?;
        let held = Duration::from_micros(status["holdMicros"].as_u64().context("no holdMicros")?);
        Ok((Moved { whole: began..SystemTime::now(), hold: ended - held..ended }, text("to")?.to_owned()))
    }
}
