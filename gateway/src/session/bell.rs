//! Whether a session should ask its node for notifications.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dunlin_proto::sqlstate;
use dunlin_proto::v1::{Failure, Notification, Op, op};
use tokio::sync::Notify;

use super::{Session, Shared};

/// It rings when notifications may be waiting, and also when a listening session may have been lost.
#[derive(Default)]
pub(super) struct Bell {
    has_rung: AtomicBool,
    wake: Notify,
}

impl Shared {
    pub fn ring(&self) {
        self.bell.has_rung.store(true, SeqCst);
        self.bell.wake.notify_one();
    }
}

impl Session {
    pub(crate) fn may_have_notifications(&self) -> bool {
        self.0.bell.has_rung.load(SeqCst)
    }

    /// Resolves once [`Self::may_have_notifications`] holds.
    pub(crate) async fn rung(&self) {
        while !self.may_have_notifications() {
            self.0.bell.wake.notified().await;
        }
    }

    /// Takes the first of the notifications that wait. It must be called between transactions. An error means that some may
    /// have been missed, and ends the connection.
    pub(crate) async fn take_notifications(&self) -> Result<Vec<Notification>, Failure> {
        self.0.bell.has_rung.store(false, SeqCst);
        let take = Op { kind: Some(op::Kind::TakeNotifications(Default::default())) };
        let outcome = self.run(&[take], false).await?.pop().unwrap_or_default();
        match outcome.failure {
            None => Ok(outcome.notifications),
            // The cancel was meant for a statement that had ended.
            Some(failure) if failure.sqlstate == sqlstate::QUERY_CANCELED => {
                self.0.ring();
                Ok(Vec::new())
            }
            Some(failure) => Err(failure),
        }
    }
}
