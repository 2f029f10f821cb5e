//! The embedded catalog in etcd's place: reached over the network, and able to lose all its data.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dunlin_catalog::kv::{Check, Entry, Error, Kv, LeaseId, Result, Revision, Write};
use dunlin_catalog::{Backend, Catalog, Embedded};
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::world::{Life, Party};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Server {
    /// The data, and the end of the watches on it.
    data: Mutex<(Arc<Embedded>, CancellationToken)>,
    leases: Mutex<HashMap<Party, LeaseId>>,
}

impl Server {
    pub fn connect(self: &Arc<Self>, life: &Life) -> Catalog {
        Backend::over(Arc::new(Remote { server: self.clone(), life: life.clone() })).cluster("simulated")
    }

    pub fn lose_everything(&self) {
        std::mem::take(&mut *self.data.lock()).1.cancel();
    }

    /// What happens when the holder's clock stands still, or etcd's jumps.
    pub async fn end_lease_early(&self, party: Party) {
        let (data, lease) = (self.data.lock().0.clone(), self.leases.lock().get(&party).copied());
        if let Some(lease) = lease {
            let _ = data.revoke(lease).await;
        }
    }
}

struct Remote {
    server: Arc<Server>,
    life: Life,
}

fn no_answer() -> Error {
    Error::Unavailable("no answer".into())
}

impl Remote {
    async fn call<T, F>(&self, work: impl FnOnce(Arc<Embedded>) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let server = self.server.clone();
        let on_arrival = async move {
            let data = server.data.lock().0.clone();
            work(data).await
        };
        let reply = timeout(REQUEST_TIMEOUT, self.life.call(Party::Catalog, on_arrival)).await;
        self.life.unless_killed().await;
        reply.ok().flatten().ok_or_else(no_answer)?
    }
}

#[async_trait::async_trait]
impl Kv for Remote {
    async fn get(&self, key: &str) -> Result<Option<Entry>> {
        let key = key.to_owned();
        self.call(|data| async move { data.get(&key).await }).await
    }

    async fn list(&self, prefix: &str) -> Result<(Revision, Vec<Entry>)> {
        let prefix = prefix.to_owned();
        self.call(|data| async move { data.list(&prefix).await }).await
    }

    async fn commit(&self, checks: Vec<Check>, writes: Vec<Write>) -> Result<bool> {
        self.call(|data| async move { data.commit(checks, writes).await }).await
    }

    async fn watch(&self, prefix: &str, after: Revision) -> Result<BoxStream<'static, Result<Vec<Entry>>>> {
        let (prefix, server, life) = (prefix.to_owned(), self.server.clone(), self.life.clone());
        let begin = move |data: Arc<Embedded>| async move {
            let lost = server.data.lock().1.clone();
            Ok(data.watch(&prefix, after).await?.take_until(lost.cancelled_owned()))
        };
        let is_news =
            |changes: &Result<Vec<Entry>>| std::future::ready(!changes.as_ref().is_ok_and(Vec::is_empty));
        let deliver = move |changes| {
            let life = life.clone();
            async move {
                let has_arrived = life.world.carry(Party::Catalog, life.party).await;
                life.unless_killed().await;
                if has_arrived { changes } else { Err(no_answer()) }
            }
        };
        let changes =
            self.call(begin).await?.filter(is_news).chain(futures::stream::iter([Err(no_answer())]));
        Ok(changes.then(deliver).boxed())
    }

    async fn grant(&self, ttl: Duration) -> Result<LeaseId> {
        let lease = self.call(move |data| async move { data.grant(ttl).await }).await?;
        self.server.leases.lock().insert(self.life.party, lease);
        Ok(lease)
    }

    async fn renew(&self, lease: LeaseId) -> Result<bool> {
        self.call(move |data| async move { data.renew(lease).await }).await
    }

    async fn revoke(&self, lease: LeaseId) -> Result<()> {
        self.call(move |data| async move { data.revoke(lease).await }).await
    }
}
