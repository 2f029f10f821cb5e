//! [`Kv`] on etcd.

use std::time::Duration;

use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, DeleteOptions, EventType, GetOptions, KeyValue, PutOptions,
    Txn, TxnOp, WatchOptions, WatchStream,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::time::timeout;

use crate::kv::{Check, Entry, Error, Kv, LeaseId, Result, Revision, Write};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A watch that has been quiet this long is asked for a sign of life.
const QUIET_INTERVAL: Duration = Duration::from_secs(2);
const LIST_PAGE_KEYS: i64 = 1000;
const MAX_RESPONSE_BYTES: usize = 64 << 20;

pub(crate) struct Etcd(Client);

fn unavailable(error: etcd_client::Error) -> Error {
    Error::Unavailable(match error {
        etcd_client::Error::GRpcStatus(status) => status.message().to_owned(),
        other => other.to_string(),
    })
}

async fn bounded<T>(request: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T> {
    let late = |_| Error::Unavailable(format!("no answer in {REQUEST_TIMEOUT:?}"));
    timeout(REQUEST_TIMEOUT, request).await.map_err(late)?.map_err(unavailable)
}

fn entry(pair: &KeyValue) -> Entry {
    Entry {
        key: String::from_utf8_lossy(pair.key()).into_owned(),
        value: Some(pair.value().to_vec()),
        created: pair.create_revision(),
        modified: pair.mod_revision(),
        lease: pair.lease(),
    }
}

impl Etcd {
    /// Connects lazily, so this succeeds while etcd is down.
    pub async fn connect(endpoints: &[String]) -> Result<Self> {
        let options = ConnectOptions::new()
            .with_connect_timeout(Duration::from_secs(1))
            .with_keep_alive(Duration::from_secs(10), REQUEST_TIMEOUT)
            .with_keep_alive_while_idle(false)
            .with_require_leader(true);
        bounded(Client::connect(endpoints, Some(options))).await.map(Self)
    }
}

#[async_trait::async_trait]
impl Kv for Etcd {
    async fn get(&self, key: &str) -> Result<Option<Entry>> {
        Ok(bounded(self.0.kv_client().get(key, None)).await?.kvs().first().map(entry))
    }

    async fn list(&self, prefix: &str) -> Result<(Revision, Vec<Entry>)> {
        // Keys are ASCII, so this is above all that have the prefix.
        let end = [prefix.as_bytes(), &[0xff]].concat();
        let (mut start, mut revision, mut entries) = (prefix.as_bytes().to_vec(), 0, Vec::new());
        loop {
            let options =
                GetOptions::new().with_range(end.clone()).with_limit(LIST_PAGE_KEYS).with_revision(revision);
            let page = bounded(self.0.kv_client().get(start, Some(options))).await?;
            if revision == 0 {
                revision = page.header().map_or(0, |header| header.revision());
            }
            entries.extend(page.kvs().iter().map(entry));
            match page.kvs().last() {
                Some(last) if page.more() => start = [last.key(), &[0]].concat(),
                _ => return Ok((revision, entries)),
            }
        }
    }

    async fn commit(&self, checks: Vec<Check>, writes: Vec<Write>) -> Result<bool> {
        let compare = |check| match check {
            Check::Modified(key, revision) => Compare::mod_revision(key, CompareOp::Equal, revision),
            Check::Exists(key) => Compare::create_revision(key, CompareOp::Greater, 0),
            Check::HeldBy(key, lease) => Compare::lease(key, CompareOp::Equal, lease),
        };
        let operation = |write| match write {
            Write::Put(key, value, lease) => {
                TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease)))
            }
            Write::Delete(key) => TxnOp::delete(key, None),
            Write::DeletePrefix(prefix) => TxnOp::delete(prefix, Some(DeleteOptions::new().with_prefix())),
        };
        let transaction = Txn::new()
            .when(checks.into_iter().map(compare).collect::<Vec<_>>())
            .and_then(writes.into_iter().map(operation).collect::<Vec<_>>());
        Ok(bounded(self.0.kv_client().txn(transaction)).await?.succeeded())
    }

    async fn watch(&self, prefix: &str, after: Revision) -> Result<BoxStream<'static, Result<Vec<Entry>>>> {
        let options = WatchOptions::new().with_prefix().with_start_revision(after + 1);
        let mut client = self.0.watch_client().max_decoding_message_size(MAX_RESPONSE_BYTES);
        let stream = bounded(client.watch(prefix, Some(options))).await?;
        let state = (stream, self.0.clone(), after);
        let changes = futures::stream::try_unfold(state, |(mut stream, client, seen)| async move {
            let entries = next_changes(&mut stream, &client, seen).await?;
            let seen = entries.last().map_or(seen, |entry| entry.modified);
            Ok(Some((entries, (stream, client, seen))))
        });
        Ok(changes.boxed())
    }

    async fn grant(&self, ttl: Duration) -> Result<LeaseId> {
        Ok(bounded(self.0.lease_client().grant(ttl.as_secs_f64().ceil() as i64, None)).await?.id())
    }

    /// A new stream each time, so that one dead connection cannot swallow every renewal. Opening it
    /// sends a renewal and waits for the answer.
    async fn renew(&self, lease: LeaseId) -> Result<bool> {
        bounded(async {
            match self.0.lease_client().keep_alive(lease).await {
                Ok(_) => Ok(true),
                Err(etcd_client::Error::LeaseKeepAliveError(why)) if why == "lease not found" => Ok(false),
                Err(error) => Err(error),
            }
        })
        .await
    }

    async fn revoke(&self, lease: LeaseId) -> Result<()> {
        bounded(self.0.lease_client().revoke(lease)).await.map(drop)
    }
}

async fn next_changes(stream: &mut WatchStream, client: &Client, seen: Revision) -> Result<Vec<Entry>> {
    let response = match timeout(QUIET_INTERVAL, stream.message()).await {
        Ok(response) => response.map_err(unavailable)?,
        Err(_) => {
            bounded(stream.request_progress()).await?;
            match timeout(QUIET_INTERVAL, stream.message()).await {
                Ok(response) => response.map_err(unavailable)?,
                // etcd ignores the request while the watch's start is still in the future.
                Err(_) if current_revision(client).await? == seen => return Ok(Vec::new()),
                Err(_) => return Err(Error::Unavailable("the watch has fallen silent".into())),
            }
        }
    };
    let response = response.filter(|response| !response.canceled());
    let response = response.ok_or_else(|| Error::Unavailable("the watch was closed or compacted".into()))?;
    let change = |event: &etcd_client::Event| {
        let entry = entry(event.kv()?);
        Some(if event.event_type() == EventType::Delete { Entry { value: None, ..entry } } else { entry })
    };
    Ok(response.events().iter().filter_map(change).collect())
}

async fn current_revision(client: &Client) -> Result<Revision> {
    let response = bounded(client.kv_client().get("/", Some(GetOptions::new().with_count_only()))).await?;
    Ok(response.header().map_or(0, |header| header.revision()))
}
