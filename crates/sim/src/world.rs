//! What lies between the parties: how long a message takes, and whether it arrives.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Party {
    Node(usize),
    Gateway(usize),
    Master,
    Store,
    Catalog,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    /// Messages wait until it is over, and may then arrive long after their sender gave up.
    Cut,
    /// A third of the requests or replies are lost. A connection breaks.
    Lossy,
    Slow,
}

/// What is done to the messages from one party to another.
pub type Edge = (Party, Party, Harm);

pub struct World {
    harms: watch::Sender<Vec<Edge>>,
    /// Of every message's time and parties. Two runs of a seed must agree on it.
    trace: Mutex<DefaultHasher>,
    began: Instant,
}

/// Lifts its harms when it is dropped.
pub struct Affliction(Arc<World>, Vec<Edge>);

impl Drop for Affliction {
    fn drop(&mut self) {
        self.0.harms.send_modify(|harms| {
            for edge in &self.1 {
                harms.iter().position(|harm| harm == edge).map(|place| harms.swap_remove(place));
            }
        });
    }
}

pub fn millis(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(rand::random_range(range))
}

impl World {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { harms: watch::Sender::default(), trace: Mutex::default(), began: Instant::now() })
    }

    pub fn afflict(self: &Arc<Self>, edges: Vec<Edge>) -> Affliction {
        self.harms.send_modify(|harms| harms.extend(&edges));
        Affliction(self.clone(), edges)
    }

    pub fn is_clear(&self, a: Party, b: Party) -> bool {
        !self.harms.borrow().iter().any(|&(from, to, _)| (from, to) == (a, b) || (from, to) == (b, a))
    }

    pub fn fingerprint(&self) -> u64 {
        self.trace.lock().finish()
    }

    /// Takes as long as a message does, and says whether it arrived.
    pub async fn carry(&self, from: Party, to: Party) -> bool {
        let has = |harm| self.harms.borrow().contains(&(from, to, harm));
        let usual = if [from, to].contains(&Party::Store) { 20 } else { 3 };
        sleep(millis(0..if has(Harm::Slow) { 700 } else { usual })).await;
        // The sender is `self`, so this ends only as asked.
        let _ = self.harms.subscribe().wait_for(|harms| !harms.contains(&(from, to, Harm::Cut))).await;
        (self.began.elapsed(), from, to).hash(&mut *self.trace.lock());
        !(has(Harm::Lossy) && rand::random_ratio(1, 3))
    }
}

/// One run of one process, as the world sees it.
#[derive(Clone)]
pub struct Life {
    pub world: Arc<World>,
    pub party: Party,
    pub killed: CancellationToken,
}

impl Life {
    pub fn begin(world: &Arc<World>, party: Party) -> Self {
        Self { world: world.clone(), party, killed: CancellationToken::new() }
    }

    /// Has `server` do some work. `None` if the request or the reply was lost. A request that has left
    /// goes on, whatever becomes of its sender.
    pub async fn call<T: Send + 'static>(
        &self,
        server: Party,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        self.unless_killed().await;
        let (world, client) = (self.world.clone(), self.party);
        let exchange = tokio::spawn(async move {
            world.carry(client, server).await.then_some(())?;
            let reply = work.await;
            world.carry(server, client).await.then_some(reply)
        });
        let reply = exchange.await.ok().flatten();
        self.unless_killed().await;
        reply
    }

    /// The tasks that a killed process leaves behind get no further than this.
    pub async fn unless_killed(&self) {
        if self.killed.is_cancelled() {
            std::future::pending().await
        }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.killed.clone().run_until_cancelled_owned(task));
    }
}
