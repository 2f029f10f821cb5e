//! A session on this node: runs a gateway's requests, and says when their replies may be sent.

mod answer;
mod bell;
mod idle;
mod meter;
mod obstacle;
mod running;
mod snapshots;

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dunlin_engine::{Control, Holdings, Pause, Session};
use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Empty, Failure, Op, Outcome, Reply, Run, op};
use dunlin_proto::{sqlstate, threads, unknown};
use dunlin_storage::{CellPages, Store, Turn};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::answer::Answer;
use self::meter::Meter;
use self::obstacle::Obstacle;
use self::running::Running;
pub(crate) use self::snapshots::{OldPages, limit_old_pages};
use crate::cell::{ATTACH_TIMEOUT, Cell, Phase};
use crate::node::Node;
use crate::share::{Share, Slot};

/// A move does not hold other clients to wait for a statement that has run this long.
pub(crate) const LONG_STATEMENT: Duration = Duration::from_millis(20);
/// A statement that would begin a transaction is refused after waiting this long to start.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);
/// While the store's requests are being tried again, the statements ahead may be waiting for those. The wait is then
/// repeated, often enough to outlast them.
const MAX_QUEUE_WAITS: usize = 5;

/// One client's session on this node. It runs requests on its SQLite connection, within the limits of its cell.
pub(crate) struct Hosted {
    pub id: u64,
    /// The session's client has no lasting connection, and may come back through any gateway.
    pub is_resumable: bool,
    pub cell: Arc<Cell>,
    pub control: Arc<Control>,
    /// The SQLite connection, which is locked while an operation runs. It is `None` once the session dozes, or is gone
    /// from this node.
    pub engine: Mutex<Option<Session>>,
    pub attachment: Mutex<Attachment>,
    /// This lock is held through each request, so that they run one at a time.
    pub request: tokio::sync::Mutex<()>,
    /// Why the node has taken the engine away, if the client has to be told. It is set under the lock of `engine`.
    ending: Mutex<Option<Ending>>,
    pages: Weak<CellPages>,
    meter: Arc<Meter>,
    /// When the session's last request ended, and what the session has held since.
    idle: Mutex<(Instant, Holdings)>,
    running: Mutex<Option<Running>>,
    rest: Mutex<Rest>,
    /// The span is entered while an operation runs. It leaves out the id, which is the secret that cancels a statement.
    span: tracing::Span,
}

/// Which gateway, if any, may send the session its requests.
#[derive(Clone)]
pub(crate) enum Attachment {
    /// The session is on a gateway's link, which is identified by its queue of replies.
    Link(mpsc::Sender<Reply>),
    /// The session came with a move, or its gateway left it, and it has waited for a gateway since this time.
    Awaited(Instant),
    Closed,
}

/// What the client is told when the node has ended its session.
#[derive(Clone)]
enum Ending {
    /// The client's connection is closed.
    Connection(Failure),
    /// The client's next statement fails, and it goes on with a new session.
    Transaction(Failure),
}

/// The pause that a session makes after a long statement while a move is quiescing its cell. It is twice as long as the
/// statement. Without it, a client that sends long statements back to back would keep the move from ever finishing.
#[derive(Clone, Copy, Default)]
enum Rest {
    #[default]
    None,
    /// The pause is put off while the session has the turn, since other writers would have to wait too.
    Owed(Duration),
    Until(Instant),
}

fn is_rollback(op: &Op) -> bool {
    matches!(op.kind, Some(op::Kind::Rollback(_)))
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
        let span = tracing::error_span!(parent: None, "session", cell = %cell.name);
        let meter = Meter::new(share);
        engine.control().set_pace(meter.clone());
        let hosted = Arc::new(Self {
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
            ending: Mutex::default(),
            running: Mutex::default(),
            rest: Mutex::default(),
            span,
        });
        hosted.engine.lock().iter_mut().for_each(|engine| hosted.ring_for(engine));
        hosted
    }

    pub fn is_postgres(&self) -> bool {
        self.pages.upgrade().is_some_and(|pages| !pages.dialect().is_sqlite())
    }

    pub fn is_on(&self, link: &mpsc::Sender<Reply>) -> bool {
        matches!(&*self.attachment.lock(), Attachment::Link(own) if own.same_channel(link))
    }

    /// Locks the engine of a session that is between operations. A move may still have the lock, to copy temporary
    /// tables.
    pub fn lock_engine(&self) -> MutexGuard<'_, Option<Session>> {
        self.engine.try_lock().unwrap_or_else(|| threads::blocking(|| self.engine.lock()))
    }

    /// Whether the node has ended the session's transaction, so that its next statement is to be told why.
    pub fn has_lost_transaction(&self) -> bool {
        matches!(*self.ending.lock(), Some(Ending::Transaction(_)))
    }

    pub fn count_wait(&self, since: Instant) {
        self.meter.share.count_wait(since);
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.running.lock().as_ref().map(|running| running.since.elapsed())
    }

    /// Runs operations until one fails or the reply is full. `None` means that no reply may be sent, because the node
    /// has failed or the request has been abandoned.
    pub async fn run(
        self: &Arc<Self>,
        node: &Arc<Node>,
        link: &mpsc::Sender<Reply>,
        run: &Run,
    ) -> Option<Reply> {
        let _request = self.request.lock().await;
        let mut answer = Answer::new(self.id);
        let is_present = self.ending.lock().is_none() && !self.is_dozing();
        let Some(pages) = self.pages.upgrade().filter(|_| is_present) else {
            // A cell that is going to sleep keeps its gate shut for as long as the store takes.
            let phase = Box::pin(tokio::time::timeout(ATTACH_TIMEOUT, self.cell.gate.read())).await;
            let elsewhere = phase.ok().and_then(|phase| phase.admit().err());
            self.explain_absence(run.ops.first(), &mut answer);
            if self.ending.lock().is_none() {
                answer.reply.end = elsewhere.or(answer.reply.end);
            }
            return Some(answer.reply);
        };
        let size = run.ops.iter().map(prost::Message::encoded_len).sum::<usize>();
        let size = size.max(run.room_for_bytes.min(u32::MAX.into()) as usize);
        let claim = (size > 2 * BATCH_BYTES).then(|| self.meter.share.memory.claim(size));
        let mut refusal =
            claim.as_ref().and_then(|claim| claim.as_ref().err()).map(|&shortage| shortage.into());
        answer.reply.no_room = refusal.clone().filter(|_| run.room_for_bytes > 0);
        for op in &run.ops {
            let refusal = refusal.take_if(|_| !is_rollback(op));
            if !self.run_op((node, &pages), link, (op, refusal), &mut answer).await? {
                break;
            }
        }
        let reply = answer.release(node, &pages).await;
        self.idle.lock().0 = Instant::now();
        reply
    }

    /// Answers an operation of a session that has no engine here.
    fn explain_absence(&self, op: Option<&Op>, answer: &mut Answer) {
        match self.ending.lock().clone() {
            Some(Ending::Connection(failure)) => answer.reply.end = Some(End::Refused(failure)),
            Some(Ending::Transaction(failure)) if op.is_some_and(|op| !is_rollback(op)) => {
                answer.end_with_session(failure)
            }
            _ => answer.reply.end = Some(End::Lost(Empty {})),
        }
    }

    /// Returns whether the request goes on, or `None` if it has been abandoned.
    async fn run_op(
        self: &Arc<Self>,
        (node, pages): (&Arc<Node>, &CellPages),
        link: &mpsc::Sender<Reply>,
        (op, refusal): (&Op, Option<Failure>),
        answer: &mut Answer,
    ) -> Option<bool> {
        self.rest().await;
        // Each attempt either runs the operation, with the turn if it has waited for that, or fails it.
        let (mut attempt, mut slot) = match (&op.kind, refusal) {
            (_, Some(failure)) => (Err(failure), None),
            (None, _) => (Err(unknown::refusal("a kind of operation")), None),
            (Some(kind), None) => match self.admit(node, kind).await {
                Ok(slot) => (Ok((kind, None)), slot),
                Err(failure) => (Err(failure), None),
            },
        };
        self.meter.begin_operation(Instant::now(), !op.continues_statement());
        loop {
            let (kind, pause, lock) = {
                // The CPU slot lasts only for the first attempt, so a writer that waits for the turn holds none.
                let _slot = slot.take();
                let gate = self.cell.gate.clone().read_owned().await;
                if let Err(end) = gate.admit() {
                    answer.reply.end = Some(end);
                    return Some(false);
                }
                let mut locked = self.lock_engine();
                let Some(engine) = locked.as_mut().filter(|_| self.is_on(link)) else {
                    self.explain_absence(Some(op), answer);
                    return Some(false);
                };
                let (kind, turn) = match attempt {
                    Ok(ready) => ready,
                    Err(failure) => return Some(answer.push(engine.refuse(failure), engine)),
                };
                let (since, node, so_far) = (Instant::now(), node.clone(), std::mem::take(answer));
                *self.running.lock() =
                    Some(Running { since, node, answer: so_far, _gate: gate, is_announced: false });
                let result = self.step(engine, kind, turn, since);
                let Some(running) = self.running.lock().take() else {
                    threads::discard(locked.take());
                    return None;
                };
                *answer = running.answer;
                match result {
                    Ok(outcome) => {
                        if self.control.is_committing() {
                            limit_old_pages(&self.cell, pages, &self.meter.share);
                        }
                        return Some(answer.push(outcome, engine));
                    }
                    Err(pause) => (kind, pause, engine.take_awaited_lock()),
                }
            };
            // Waiting is done outside the gate, so that a queue of writers does not hold up a move.
            attempt = match pause {
                Pause::NeedsTurn => {
                    let turn =
                        async { pages.turn().await.map_err(|error| dunlin_engine::storage_failure(&error)) };
                    let wait = self.wait(kind, Obstacle::Turn, turn);
                    Box::pin(wait).await.flatten().map(|turn| (kind, Some(turn)))
                }
                Pause::NeedsLock => {
                    let freed = futures::future::OptionFuture::from(lock.as_ref().map(|lock| lock.freed()));
                    Box::pin(self.wait(kind, Obstacle::Lock(lock.as_ref()), freed))
                        .await
                        .map(|_| (kind, None))
                }
                Pause::Preempted => Ok((kind, None)),
            };
        }
    }

    /// Waits for a slot in which to run the operation. A rollback and the taking of notifications only free things, and
    /// so never wait. A transaction that has begun is never turned away.
    async fn admit(&self, node: &Node, op: &op::Kind) -> Result<Option<Slot<'_>>, Failure> {
        let slot = self.meter.share.try_slot();
        if slot.is_some() || matches!(op, op::Kind::Rollback(_) | op::Kind::TakeNotifications(_)) {
            return Ok(slot);
        }
        // The wait is boxed, or every request's task would be as large as it, and cost more to copy.
        Box::pin(self.wait_for_slot(node.storage.store())).await
    }

    async fn wait_for_slot(&self, store: &Store) -> Result<Option<Slot<'_>>, Failure> {
        let share = &self.meter.share;
        let has_begun = matches!(self.idle.lock().1, Holdings::Transaction | Holdings::Turn);
        let too_long = async {
            for _ in 0..MAX_QUEUE_WAITS {
                let retries = store.retries();
                tokio::time::sleep(QUEUE_TIMEOUT).await;
                if store.retries() == retries {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            slot = share.slot() => Ok(slot),
            () = self.control.canceled() => Err(dunlin_engine::canceled()),
            () = too_long, if !has_begun => Err(share.refusal()),
        }
    }

    fn step(
        self: &Arc<Self>,
        engine: &mut Session,
        op: &op::Kind,
        turn: Option<Turn>,
        started: Instant,
    ) -> Result<Outcome, Pause> {
        let _entered = self.span.enter();
        engine.set_storage_limit(self.meter.share.limits().storage_bytes);
        engine.set_optimistic(self.cell.is_optimistic.load(Ordering::Relaxed));
        self.meter.start(started);
        let result = threads::watched(Some(self.clone()), || engine.run(op, turn));
        let (ended, holdings) = (Instant::now(), engine.holdings());
        self.meter.stop(ended);
        self.ring_for(engine);
        self.meter.share.operations.fetch_add(1, Ordering::Relaxed);
        *self.idle.lock() = (ended, holdings);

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
        // A move that succeeds stops quiescing and then interrupts the session, which cuts this pause short.
        if self.cell.is_quiescing.load(Ordering::Relaxed) {
            let _ = Box::pin(tokio::time::timeout_at(until, self.control.canceled())).await;
        }
    }

    /// Waits for something that another session holds, for as long as the operation may.
    async fn wait<T>(
        &self,
        op: &op::Kind,
        obstacle: Obstacle<'_>,
        freed: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        let limit_millis = if let op::Kind::Execute(execute) = op { execute.lock_timeout_millis } else { 0 };
        tokio::select! {
            biased;
            () = self.control.canceled() => Err(dunlin_engine::canceled()),
            taken = freed => Ok(taken),
            failure = self.meter.overdue() => Err(self.name_holder(failure, obstacle)),
            () = tokio::time::sleep(Duration::from_millis(limit_millis.into())), if limit_millis > 0 => {
                let message = format!("could not obtain lock: {}", obstacle.describe());
                Err(self.name_holder(Failure::new(sqlstate::LOCK_NOT_AVAILABLE, message), obstacle))
            }
        }
    }

    /// Forgets a cancel that was meant for an earlier request. It must be called as the request comes in, so that it is
    /// in order with the cancels on the same link.
    pub fn begin_request(&self, run: &Run) {
        if !run.ops.first().is_some_and(Op::continues_statement) {
            self.control.forget_cancel();
        }
    }

    /// Fails the running request.
    pub fn interrupt(&self) {
        self.control.cancel();
    }

    /// Ends the session, and rolls its transaction back.
    pub fn close(self: &Arc<Self>) {
        self.unlist();
        Self::evict(vec![self.clone()]);
    }

    /// Takes the session off its link and its cell, so that no request and no move finds it.
    fn unlist(self: &Arc<Self>) {
        *self.attachment.lock() = Attachment::Closed;
        let mut sessions = self.cell.sessions.lock();
        if sessions.get(&self.id).is_some_and(|session| Arc::ptr_eq(session, self)) {
            sessions.remove(&self.id);
        }
        drop(sessions);
        self.cell.upkeep.lock().last_used = Instant::now();
    }

    /// Drops the sessions' SQLite connections, each as soon as no statement runs on it.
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
