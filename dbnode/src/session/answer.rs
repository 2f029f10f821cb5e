//! Building the reply to a request, and waiting until it may be sent.

use dunlin_engine::Session;
use dunlin_proto::safeguard::Safeguard;
use dunlin_proto::transport::{BATCH_BYTES, MAX_MESSAGE_BYTES};
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Empty, Failure, Outcome, Reply};
use dunlin_proto::{Version, sqlstate};
use dunlin_storage::CellPages;
use prost::Message;

use crate::node::Node;

/// The reply to one request, while its outcomes are being collected.
#[derive(Default)]
pub(super) struct Answer {
    pub reply: Reply,
    /// The encoded size of the outcomes so far.
    bytes: usize,
    must_be_durable: Option<Version>,
}

impl Answer {
    pub fn new(session: u64) -> Self {
        Self { reply: Reply { session, ..Reply::default() }, ..Self::default() }
    }

    /// Adds the outcome of an operation that `engine` has just run. Returns whether the request goes on.
    pub fn push(&mut self, outcome: Outcome, engine: &mut Session) -> bool {
        self.must_be_durable = engine.take_must_be_durable().or(self.must_be_durable);
        self.reply.basis = engine.take_changed_basis().or(self.reply.basis.take());
        self.reply.in_transaction = engine.in_explicit_transaction();
        self.reply.has_notifications = engine.has_notifications();
        self.bytes += outcome.encoded_len();
        // The engine's limits keep an outcome well below this. A longer frame would end the link of every tenant.
        if self.bytes > MAX_MESSAGE_BYTES - BATCH_BYTES {
            let message = "the statement has run, but its result is too large to send";
            self.reply.end =
                Some(End::Refused(Failure::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, message)));
            return false;
        }
        let is_last = outcome.failure.is_some() || outcome.more || self.bytes >= BATCH_BYTES;
        self.reply.outcomes.push(outcome);
        !is_last
    }

    /// Fails the next operation of a session that the node has ended. The gateway starts another in its place.
    pub fn end_with_session(&mut self, failure: Failure) {
        self.reply.outcomes.push(Outcome { failure: Some(failure), ..Outcome::default() });
        (self.reply.in_transaction, self.reply.end) = (false, Some(End::Lost(Empty {})));
    }

    /// Waits until what the request saw is durable and the lease is certain, and returns the reply. `None` means that
    /// no reply may be sent, because the node has failed.
    pub async fn release(self, node: &Node, pages: &CellPages) -> Option<Reply> {
        if let Some(version) = self.must_be_durable.filter(|_| Safeguard::LogWait.is_on()) {
            pages.durable(version).await.ok()?;
        }
        // Without the lease another node may own the cell, and what was read here may be stale.
        if Safeguard::Lease.is_on() && !node.lease.is_certain() {
            Box::pin(node.lease.confirmed()).await.ok()?;
        }
        Some(self.reply)
    }
}
