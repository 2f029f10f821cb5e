//! A session on this node: runs a gateway's requests, and says when their replies may be sent.

mod idle;
mod meter;

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dunlin_engine::{Control, Holdings, Pause, Session};
use dunlin_proto::safeguard::Safeguard;
use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Empty, Failure, Op, Outcome, Reply, op};
use dunlin_proto::{Version, threads};
use dunlin_storage::{CellPages, Turn};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::meter::Meter;
use crate::cell::{Cell, Phase};
use crate::node::Node;
use crate::share::{Share, Slot};

/// A move does not hold other clients to wait for a statement that has run this long.
pub(crate) const LONG_STATEMENT: Duration = Duration::from_millis(20);
/// A statement that would begin a transaction is refused after waiting this long to start.
const QUEUE_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Hosted {
    pub id: u64,
    /// Its client has no connection, and may come back through any gateway.
    pub is_resumable: bool,
    pub cell: Arc<Cell>,
    pub control: Arc<Control>,
    /// Locked while an operation runs. `None` once the session dozes, or is gone from this node.
    pub engine: Mutex<Option<Session>>,
    pub attachment: Mutex<Attachment>,
    /// Held through each request. It has the reason, if the node has ended the session.
    pub request: tokio::sync::Mutex<Option<Failure>>,
    pages: Weak<CellPages>,
    meter: Arc<Meter>,
    /// When its last request ended, and what it holds.
    idle: Mutex<(Instant, Holdings)>,
    running_since: Mutex<Option<Instant>>,
    rest: Mutex<Rest>,
}

#[derive(Clone)]
pub(crate) enum Attachment {
    /// The link is known by its queue of replies.
    Link(mpsc::Sender<Reply>),
    /// It came with a move, or its gateway left it, and it has waited for one since then.
    Awaited(Instant),
    Closed,
}

/// While a move wants a lull, a long statement is followed by a pause of twice its length. Otherwise a
/// client that sends them back to back would never leave one.
#[derive(Clone, Copy, Default)]
enum Rest {
    #[default]
    None,
    /// Put off while the session has the turn, since other writers would have to wait too.
    Owed(Duration),
    Until(Instant),
}

/// How an operation that had to wait goes on.
enum Next {
    Run(Option<Turn>),
    Refuse(Failure),
}

impl Hosted {
    pub fn new(
        id: u64,
        cell: Arc<Cell>,
        share: Arc<Share>,
        engine: Session,
        attachment: Attachment,
        is_resumable: bool,
    ) -> Arc<Self> {
        let meter = Meter::new(share);
        engine.control().set_pace(meter.clone());
        Arc::new(Self {
            id,
            meter,
            idle: Mutex::new((Instant::now(), engine.holdings())),
            is_resumable,
            cell,
            control: engine.control(),
            pages: Arc::downgrade(&engine.pages()),
            engine: Mutex::new(Some(engine)),
            attachment: Mutex::new(attachment),
            request: tokio::sync::Mutex::default(),
            running_since: Mutex::default(),
            rest: Mutex::default(),
        })
    }

    pub fn is_on(&self, link: &mpsc::Sender<Reply>) -> bool {
        matches!(&*self.attachment.lock(), Attachment::Link(own) if own.same_channel(link))
    }

    pub fn count_wait(&self, since: Instant) {
        self.meter.share.count_wait(since);
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.running_since.lock().map(|since| since.elapsed())
    }

    /// Runs operations until one fails or the reply is full. `None` means that no reply may be sent,
    /// because the node has failed.
    pub async fn run(&self, node: &Node, link: &mpsc::Sender<Reply>, ops: &[Op]) -> Option<Reply> {
        let request = self.request.lock().await;
        let mut reply = Reply { session: self.id, ..Reply::default() };
        let Some(pages) = self.pages.upgrade().filter(|_| request.is_none()) else {
            let elsewhere = self.cell.gate.read().await.admit().err();
            return Some(Reply {
                end: request.clone().map(End::Refused).or(elsewhere).or(Some(End::Lost(Empty {}))),
                ..reply
            });
        };
        let size: usize = ops.iter().map(prost::Message::encoded_len).sum();
        let claim = (size > 2 * BATCH_BYTES).then(|| self.meter.share.memory.claim(size));
        let mut refusal =
            claim.as_ref().and_then(|claim| claim.as_ref().err()).map(|&shortage| shortage.into());
        // A cancel that came between two parts of one result is meant for it.
        if !matches!(ops.first(), Some(Op { kind: Some(op::Kind::Fetch(_)) })) {
            self.control.forget_cancel();
        }
        let mut must_be_durable = None;
        let mut bytes = 0;
        for op in ops.iter().filter_map(|op| op.kind.as_ref()) {
            let refusal = refusal.take_if(|_| !matches!(op, op::Kind::Rollback(_)));
            match self.run_op(&pages, link, (op, refusal), &mut reply, &mut must_be_durable).await {
                Ok(outcome) => {
                    bytes += prost::Message::encoded_len(&outcome);
                    let is_last = outcome.failure.is_some() || outcome.more || bytes >= BATCH_BYTES;
                    reply.outcomes.push(outcome);
                    if is_last {
                        break;
                    }
                }
                Err(end) => {
                    reply.end = Some(end);
                    break;
                }
            }
        }
        if let Some(version) = must_be_durable.filter(|_| Safeguard::LogWait.is_on()) {
            pages.durable(version).await.ok()?;
        }
        // Without the lease another node may own the cell, and what was read here may be stale.
        if Safeguard::Lease.is_on() && !node.lease.is_certain() {
            Box::pin(node.lease.confirmed()).await.ok()?;
        }
        self.idle.lock().0 = Instant::now();
        Some(reply)
    }

    async fn run_op(
        &self,
        pages: &CellPages,
        link: &mpsc::Sender<Reply>,
        (op, refusal): (&op::Kind, Option<Failure>),
        reply: &mut Reply,
        must_be_durable: &mut Option<Version>,
    ) -> Result<Outcome, End> {
        self.rest().await;
        let (mut next, mut slot) = match refusal {
            None => self
                .admit(op)
                .await
                .map_or_else(|failure| (Next::Refuse(failure), None), |slot| (Next::Run(None), slot)),
            Some(failure) => (Next::Refuse(failure), None),
        };
        self.meter.begin_operation(Instant::now(), !matches!(op, op::Kind::Fetch(_)));
        loop {
            let pause = {
                let _slot = slot.take();
                let phase = self.cell.gate.read().await;
                phase.admit()?;
                let mut engine = self.engine.lock();
                let engine = engine.as_mut().filter(|_| self.is_on(link)).ok_or(End::Lost(Empty {}))?;
                match self.step(engine, op, next) {
                    Ok(outcome) => {
                        *must_be_durable = engine.take_must_be_durable().or(*must_be_durable);
                        reply.basis = engine.take_changed_basis().or(reply.basis.take());
                        reply.in_transaction = engine.in_explicit_transaction();
                        return Ok(outcome);
                    }
                    Err(pause) => pause,
                }
            };
            // Waiting is done outside the gate, so that a queue of writers does not hold up a move.
            next = match pause {
                Pause::NeedsTurn => Box::pin(self.wait_for_turn(pages)).await,
                Pause::Preempted => Next::Run(None),
            };
        }
    }

    /// A rollback only frees things, and so never waits. A transaction that has begun is never turned away.
    async fn admit(&self, op: &op::Kind) -> Result<Option<Slot<'_>>, Failure> {
        let slot = self.meter.share.try_slot();
        if slot.is_some() || matches!(op, op::Kind::Rollback(_)) {
            return Ok(slot);
        }
        // Waits are boxed, or each request's task would have room for them, and be copied with that.
        Box::pin(self.wait_for_slot()).await
    }

    async fn wait_for_slot(&self) -> Result<Option<Slot<'_>>, Failure> {
        let share = &self.meter.share;
        let has_begun = matches!(self.idle.lock().1, Holdings::Transaction | Holdings::Turn);
        tokio::select! {
            biased;
            slot = share.slot() => Ok(slot),
            () = self.control.canceled() => Err(dunlin_engine::canceled()),
            () = tokio::time::sleep(QUEUE_PATIENCE), if !has_begun => Err(share.refusal()),
        }
    }

    fn step(&self, engine: &mut Session, op: &op::Kind, next: Next) -> Result<Outcome, Pause> {
        let turn = match next {
            Next::Run(turn) => turn,
            Next::Refuse(failure) => return Ok(engine.refuse(failure)),
        };
        let started = Instant::now();
        *self.running_since.lock() = Some(started);
        engine.set_storage_limit(self.meter.share.limits().storage_bytes);
        engine.set_optimistic(self.cell.is_optimistic.load(Ordering::Relaxed));
        self.meter.start(started);
        let result = engine.run(op, turn);
        let (ended, holdings) = (Instant::now(), engine.holdings());
        self.meter.stop(ended);
        self.meter.share.operations.fetch_add(1, Ordering::Relaxed);
        (*self.running_since.lock(), *self.idle.lock()) = (None, (ended, holdings));

        let took = ended - started;
        if let op::Kind::Execute(execute) = op
            && took >= self.meter.share.commons.slow_statement
        {
            let (millis, statement) = (took.as_millis() as u64, dunlin_sql::redact(&execute.sql));
            tracing::info!(target: "dunlin_slow", cell = %self.cell.name, millis, statement, "a slow statement");
        }
        let mut rest = self.rest.lock();
        if took > LONG_STATEMENT && result.is_ok() {
            *rest = Rest::Owed(2 * took);
        }
        if let Rest::Owed(length) = *rest
            && holdings != Holdings::Turn
        {
            *rest = Rest::Until(Instant::now() + length);
        }
        result
    }

    async fn rest(&self) {
        let Rest::Until(until) = *self.rest.lock() else { return };
        *self.rest.lock() = Rest::None;
        // A move that succeeds wants no more lull and then interrupts, which cuts this short.
        if self.cell.wants_lull.load(Ordering::Relaxed) {
            let _ = Box::pin(tokio::time::timeout_at(until, self.control.canceled())).await;
        }
    }

    async fn wait_for_turn(&self, pages: &CellPages) -> Next {
        tokio::select! {
            biased;
            () = self.control.canceled() => Next::Refuse(dunlin_engine::canceled()),
            turn = pages.turn() => match turn {
                Ok(turn) => Next::Run(Some(turn)),
                Err(error) => Next::Refuse(dunlin_engine::storage_failure(&error)),
            },
            failure = self.meter.overdue() => Next::Refuse(failure),
        }
    }

    /// Fails the running request.
    pub fn interrupt(&self) {
        self.control.cancel();
    }

    /// Ends the session, and rolls its transaction back.
    pub fn close(self: &Arc<Self>) {
        *self.attachment.lock() = Attachment::Closed;
        let mut sessions = self.cell.sessions.lock();
        if sessions.get(&self.id).is_some_and(|session| Arc::ptr_eq(session, self)) {
            sessions.remove(&self.id);
        }
        drop(sessions);
        self.cell.upkeep.lock().last_used = Instant::now();
        Self::evict(vec![self.clone()]);
    }

    /// Drops the connections, each as soon as no statement runs on it.
    pub fn evict(sessions: Vec<Arc<Self>>) {
        for session in sessions {
            session.interrupt();
            let idle_engine = session.engine.try_lock().map(|mut engine| engine.take());
            match idle_engine {
                Some(engine) => threads::discard(engine),
                None => drop(threads::offload(move || drop(session.engine.lock().take()))),
            }
        }
    }
}

impl Phase {
    pub fn admit(&self) -> Result<(), End> {
        match self {
            Self::Serving => Ok(()),
            Self::Moved(redirect) => Err(End::Moved(redirect.clone())),
            Self::Closed | Self::InDoubt => Err(End::NotOwner(Empty {})),
        }
    }
}
