//! A lease, kept alive, and the local deadline up to which it is certain to be held.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::task::AbortOnDropHandle;

use crate::kv::{Kv, LeaseId, Result};

const RENEWALS_PER_TTL: u32 = 6;
/// The share of a lease that is relied on. The rest allows for etcd's clock running faster than ours.
const TRUSTED_SHARE: f64 = 0.95;

#[derive(Debug, thiserror::Error)]
#[error("the lease has ended")]
pub struct LeaseLost;

pub struct Lease {
    pub(crate) id: LeaseId,
    kv: Arc<dyn Kv>,
    /// `None` once the catalog has said that the lease is gone.
    deadline: watch::Sender<Option<Instant>>,
    _renewer: AbortOnDropHandle<()>,
}

impl Lease {
    pub(crate) async fn grant(kv: Arc<dyn Kv>, ttl: Duration) -> Result<Self> {
        let sent = Instant::now();
        let id = kv.grant(ttl).await?;
        let deadline = watch::Sender::new(Some(sent + ttl.mul_f64(TRUSTED_SHARE)));
        let renewer = tokio::spawn(renew(kv.clone(), id, ttl, deadline.clone()));
        Ok(Self { id, kv, deadline, _renewer: AbortOnDropHandle::new(renewer) })
    }

    /// Returns at a moment when the lease is certainly held. Past the deadline it waits, for as long as
    /// it takes the catalog to renew the lease or to say that it is gone.
    pub async fn confirmed(&self) -> Result<(), LeaseLost> {
        let is_settled =
            |deadline: &Option<Instant>| deadline.is_none_or(|deadline| Instant::now() < deadline);
        let deadline = *self.deadline.subscribe().wait_for(is_settled).await.map_err(|_| LeaseLost)?;
        deadline.map(drop).ok_or(LeaseLost)
    }

    pub async fn lost(&self) {
        // The sender is `self`, so this ends only as asked.
        let _ = self.deadline.subscribe().wait_for(Option::is_none).await;
    }

    /// Gives the lease up, so that nobody has to wait for it to run out.
    pub async fn revoke(&self) {
        self.deadline.send_replace(None);
        if let Err(error) = self.kv.revoke(self.id).await {
            tracing::debug!(%error, "the lease was not revoked, and will run out");
        }
    }
}

/// Renewals overlap, so that one which hangs does not delay the next. Their timeout bounds how many.
async fn renew(kv: Arc<dyn Kv>, id: LeaseId, ttl: Duration, deadline: watch::Sender<Option<Instant>>) {
    let mut ticks = tokio::time::interval(ttl / RENEWALS_PER_TTL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut in_flight = FuturesUnordered::new();
    while deadline.borrow().is_some() {
        tokio::select! {
            _ = ticks.tick() => {
                // etcd counts from when it got the renewal, which is no earlier than when we sent it.
                let (kv, until) = (&kv, Instant::now() + ttl.mul_f64(TRUSTED_SHARE));
                in_flight.push(async move { (until, kv.renew(id).await) });
            }
            Some((until, answer)) = in_flight.next() => match answer {
                Ok(alive) => deadline.send_modify(|now| *now = now.filter(|_| alive).map(|now| now.max(until))),
                Err(error) => tracing::debug!(%error, "a lease renewal failed"),
            },
        }
    }
}
