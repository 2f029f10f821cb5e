//! Accepting connections, and the limits on those who have not logged in.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use hashlink::LruCache;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

const MAX_CONNECTIONS: i64 = 10_000;
/// Beyond this the oldest is turned out, so that idle strangers cannot keep a real client from logging in.
const MAX_STRANGERS: usize = if cfg!(test) { 2 } else { 1024 };
const LOGIN_PATIENCE: Duration = Duration::from_secs(10);
/// An address may fail to log in to a cell this often at once, and then once in each interval.
const FREE_FAILURES: u32 = 20;
const FAILURE_INTERVAL: Duration = Duration::from_secs(1);
const REMEMBERED_FAILURES: usize = 65_536;

type Strangers = Arc<Mutex<BTreeMap<u64, CancellationToken>>>;

pub(crate) struct Door {
    connections: IntGauge,
    /// In the order in which they came.
    strangers: Strangers,
    arrivals: Mutex<u64>,
    /// By a hash of an address and a name, when its failures will all have been forgiven.
    failures: Mutex<LruCache<u64, Instant>>,
    hasher: RandomState,
}

/// One connection, counted for as long as this lives.
pub(crate) struct Visitor {
    pub address: IpAddr,
    number: u64,
    deadline: Instant,
    turned_out: CancellationToken,
    admitted: CancellationToken,
    strangers: Strangers,
    connections: IntGauge,
}

impl Door {
    pub fn new(connections: IntGauge) -> Self {
        let failures = Mutex::new(LruCache::new(REMEMBERED_FAILURES));
        Self {
            connections,
            strangers: Strangers::default(),
            arrivals: Mutex::default(),
            failures,
            hasher: RandomState::new(),
        }
    }

    pub async fn accept(&self, listener: &TcpListener) -> (TcpStream, Visitor) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    // Without these the connection still works, only slower, or outlives a vanished client.
                    let _ = stream.set_nodelay(true);
                    let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(30));
                    let _ = socket2::SockRef::from(&stream)
                        .set_tcp_keepalive(&keepalive.with_interval(Duration::from_secs(5)));
                    return (stream, self.greet(peer.ip().to_canonical()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    pub fn greet(&self, address: IpAddr) -> Visitor {
        let (mut strangers, mut arrivals, turned_out) =
            (self.strangers.lock(), self.arrivals.lock(), CancellationToken::new());
        *arrivals += 1;
        strangers.insert(*arrivals, turned_out.clone());
        if strangers.len() > MAX_STRANGERS
            && let Some((_, oldest)) = strangers.pop_first()
        {
            oldest.cancel();
        }
        self.connections.inc();
        Visitor {
            address,
            number: *arrivals,
            deadline: Instant::now() + LOGIN_PATIENCE,
            turned_out,
            admitted: CancellationToken::new(),
            strangers: self.strangers.clone(),
            connections: self.connections.clone(),
        }
    }

    /// To be called just before a secret is looked at. It makes no difference whether `name` is a cell.
    pub fn check_failures(&self, visitor: &Visitor, name: &str) -> Result<(), Failure> {
        let forgiven_at = self.failures.lock().get(&self.hasher.hash_one((visitor.address, name))).copied();
        if forgiven_at > Some(Instant::now() + (FREE_FAILURES - 1) * FAILURE_INTERVAL) {
            return Err(Failure::new(
                sqlstate::TOO_MANY_CONNECTIONS,
                "too many failed logins from this address; wait a moment",
            ));
        }
        Ok(())
    }

    pub fn count_failure(&self, visitor: &Visitor, name: &str) {
        let (mut failures, key) = (self.failures.lock(), self.hasher.hash_one((visitor.address, name)));
        let from = failures.get(&key).copied().filter(|at| *at > Instant::now()).unwrap_or_else(Instant::now);
        failures.insert(key, from + FAILURE_INTERVAL);
    }
}

impl Visitor {
    pub fn check_room(&self) -> Result<(), Failure> {
        if !self.is_admitted() && self.connections.get() > MAX_CONNECTIONS {
            return Err(Failure::new(
                sqlstate::TOO_MANY_CONNECTIONS,
                "this gateway has too many connections",
            ));
        }
        Ok(())
    }

    /// It has logged in.
    pub fn admit(&self) {
        self.strangers.lock().remove(&self.number);
        self.admitted.cancel();
    }

    pub fn is_admitted(&self) -> bool {
        self.admitted.is_cancelled()
    }

    /// Resolves if it has not logged in by its deadline, or has to make room for others.
    pub async fn turned_out(&self) {
        tokio::select! {
            biased;
            () = self.admitted.cancelled() => std::future::pending().await,
            _ = tokio::time::timeout_at(self.deadline, self.turned_out.cancelled()) => {}
        }
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        self.strangers.lock().remove(&self.number);
        self.connections.dec();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn door() -> Door {
        Door::new(IntGauge::new("connections", "-").unwrap())
    }

    #[tokio::test]
    async fn the_oldest_stranger_makes_room_and_whoever_has_logged_in_stays() {
        let door = door();
        let member = door.greet([10, 0, 0, 1].into());
        member.admit();
        let strangers = [(); 3].map(|()| door.greet([10, 0, 0, 2].into()));
        let are_out = [&member]
            .into_iter()
            .chain(&strangers)
            .map(|visitor| visitor.turned_out().now_or_never().is_some());
        assert_eq!(are_out.collect::<Vec<_>>(), [false, true, false, false]);
    }

    #[tokio::test]
    async fn failures_shut_out_only_that_address_from_that_cell() {
        let door = door();
        let [guesser, other] = [1, 2].map(|host| door.greet([10, 0, 0, host].into()));
        (0..100 * FREE_FAILURES).for_each(|_| door.count_failure(&guesser, "acme"));
        assert!(door.check_failures(&guesser, "acme").is_err());
        assert!(
            door.check_failures(&guesser, "globex").is_ok() && door.check_failures(&other, "acme").is_ok()
        );
    }
}
