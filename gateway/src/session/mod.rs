//! A session on whichever node owns its cell, for any client protocol.
//!
//! It follows the cell through moves. After a node's failure it starts again on the next owner, and the
//! client hears of that only if it had a transaction open or a statement running.

mod bell;
mod cancel;
mod request;
mod suspension;
mod whereabouts;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use dunlin_catalog::State;
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Attach, Basis, Failure, Op, Outcome, Redirect, Run, op};
use dunlin_proto::{CatalogId, CellId, CellName, Dialect, Incarnation, sqlstate};
use futures::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use self::bell::Bell;
use self::cancel::Cancel;
pub(crate) use self::cancel::Cancels;
use self::request::Request;
pub(crate) use self::suspension::Suspended;
use self::whereabouts::Whereabouts;
use crate::link::{Link, LinkDown};
use crate::router::Router;

/// How long a request is held while its cell has no node that answers.
const ROUTE_TIMEOUT: Duration = Duration::from_secs(30);
/// One request starts its session again at most this many times after finding it lost.
const MAX_LOSSES: u32 = 2;
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_millis(100);
/// The pauses between a request's tries at finding its cell. A change in the catalog cuts a pause short.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(FIRST_RETRY).with_max_delay(LAST_RETRY).without_max_times();

/// One client's session with a cell. It hides from the client which node has the cell.
pub struct Session(Arc<Shared>);

/// The part of a [`Session`] that its link refers to weakly, so that the session follows its cell while its client is
/// idle.
pub(crate) struct Shared {
    id: u64,
    router: Arc<Router>,
    cell_name: CellName,
    cell_id: CellId,
    is_resumable: bool,
    /// A node has said that the cell has the Postgres dialect.
    is_postgres: AtomicBool,
    /// This lock is held through each request, so a session has only one under way.
    state: Mutex<SessionState>,
    cancel: Arc<Cancel>,
    bell: Bell,
}

/// What the gateway knows of a session. It is enough to find the session again, or to create it on another node.
struct SessionState {
    whereabouts: Whereabouts<Arc<Link>>,
    /// The cell had this epoch, or a later one, when the session last attached.
    epoch: u64,
    /// A node has accepted the session once, so the cell's limit on connections no longer applies to it.
    is_admitted: bool,
    /// The catalog that last had the cell. If a different catalog lacks the cell, it is still being rebuilt.
    catalog: Option<CatalogId>,
    /// The client has a transaction open. This outlasts a lost session, until the client has been told of the loss.
    in_transaction: bool,
    /// What a node needs in order to create the session again.
    basis: Basis,
}

impl SessionState {
    /// Whether the client would notice if the session were replaced by a new one with the same basis.
    fn has_state_on_node(&self) -> bool {
        self.in_transaction || self.basis.kept_only_on_node().is_some()
    }
}

/// Why an exchange brought no outcome.
enum Trouble {
    /// The session is gone.
    Lost,
    Unreachable(Failure),
    /// The request fails without having run, and the session is as it was.
    NotRun(Failure),
    /// The connection has to end.
    Fatal(Failure),
}

fn outcome_unknown(cause: &str) -> Failure {
    let message = format!("it is unknown whether the transaction committed, because {cause}");
    Failure::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, message)
}

fn failed(failure: Failure) -> Vec<Outcome> {
    vec![Outcome { failure: Some(failure), ..Outcome::default() }]
}

fn canceled() -> Failure {
    Failure::new(sqlstate::QUERY_CANCELED, "canceling statement due to user request")
}

impl Session {
    /// Opens a session and attaches it at once, so that a limit or a damaged cell shows at login.
    pub async fn open(router: Arc<Router>, cell_name: CellName, cell_id: CellId) -> Result<Self, Failure> {
        let session = Self::new(router, cell_name, cell_id, Suspended::default(), false);
        session.0.router.cancels.insert(session.0.id, session.0.cancel.clone());
        // The node may never answer. Only a session that is then dropped can stop waiting, since it cannot take a
        // late reply for that of a later request.
        let late = |_| session.0.unreachable(&session.0.router.view.read());
        let attached = timeout(ROUTE_TIMEOUT, session.run(&[], false)).await.map_err(late)?;
        match attached?.pop().and_then(|outcome| outcome.failure) {
            Some(failure) => Err(failure),
            None => Ok(session),
        }
    }

    pub(crate) fn cell_name(&self) -> &CellName {
        &self.0.cell_name
    }

    /// The cell's dialect, which is known once the session has attached.
    pub(crate) fn dialect(&self) -> Dialect {
        Dialect::from_wire(self.0.is_postgres.load(Relaxed))
    }

    /// Whether some node is of the first release. The cell can move to it while a request is under way.
    pub(crate) fn may_reach_first_release(&self) -> bool {
        self.0.router.view.read().nodes.values().any(|node| node.levels.spoken == dunlin_proto::Level::FIRST)
    }

    pub(crate) async fn in_transaction(&self) -> bool {
        self.0.state.lock().await.in_transaction
    }

    /// Stops the request that is under way.
    pub(crate) fn cancel(&self) {
        self.0.cancel.ask();
    }

    /// Discards the session's state, or with `only_temp` only its temporary tables. It must be called between
    /// transactions.
    pub(crate) async fn reset(&self, only_temp: bool) {
        let mut at = self.0.state.lock().await;
        let basis =
            if only_temp { Basis { has_temp_objects: false, ..at.basis.clone() } } else { Basis::default() };
        if basis != at.basis {
            at.basis = basis;
            self.0.abandon(&mut at).await;
        }
    }

    /// The session's id, which is also the secret with which its statement can be cancelled.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// Runs some of `ops`, at least the first, and returns their outcomes. `may_commit` says whether they could commit
    /// a change. An error ends the connection.
    pub async fn run(&self, ops: &[Op], may_commit: bool) -> Result<Vec<Outcome>, Failure> {
        if !ops.first().is_some_and(Op::continues_statement) {
            self.0.cancel.forget();
        }
        let (request, question) = match Request::new(ops, may_commit) {
            Ok(requests) => requests,
            Err(failure) => return Ok(failed(failure)),
        };
        // A large request first asks the node whether it has the memory for it.
        if let Some(question) = question
            && let refusal @ [_, ..] = &Box::pin(self.send(question)).await?[..]
        {
            return Ok(refusal.to_vec());
        }
        self.send(request).await
    }

    async fn send(&self, mut request: Request<'_>) -> Result<Vec<Outcome>, Failure> {
        let shared = &self.0;
        // The lock may be held for as long as a failover takes, by a task that follows the cell.
        let mut at = tokio::select! {
            biased;
            at = shared.state.lock() => at,
            () = shared.cancel.asked(), if request.can_be_given_up() => return Ok(failed(canceled())),
        };
        let mut losses = 0;
        let failure = loop {
            if request.may_have_committed() {
                break outcome_unknown("the cell's node failed");
            }
            if !at.whereabouts.exists() && at.in_transaction && !request.starts_with_rollback() {
                let idle = if shared.is_resumable { " or the client was idle for too long" } else { "" };
                let message =
                    format!("the cell's node failed{idle}, and the transaction was rolled back; retry it");
                break Failure::new(sqlstate::SERIALIZATION_FAILURE, message);
            }
            if request.may_have_killed_a_node() {
                let message =
                    "the cell's node failed while it ran this statement, which changed nothing; retry it";
                break Failure::new(sqlstate::SERIALIZATION_FAILURE, message);
            }
            if losses > MAX_LOSSES {
                break Failure::new(
                    sqlstate::SERIALIZATION_FAILURE,
                    "the cell's node keeps failing; retry later",
                );
            }
            match shared.exchange(&mut at, &mut request).await {
                Ok(outcomes) => return Ok(outcomes),
                Err(Trouble::Lost) => losses += 1,
                Err(Trouble::Unreachable(failure)) if request.may_have_committed() => {
                    break outcome_unknown(&failure.message);
                }
                Err(Trouble::Unreachable(failure)) => break failure,
                Err(Trouble::NotRun(failure)) => return Ok(failed(failure)),
                Err(Trouble::Fatal(failure)) => return Err(failure),
            }
        };
        shared.router.metrics.lost_transactions.inc();
        at.in_transaction = false;
        Ok(failed(failure))
    }

    /// Rolls back, and closes every cursor.
    pub async fn discard(&self) -> Result<(), Failure> {
        self.roll_back().await.map(drop)
    }

    /// Does what [`Self::discard`] does, and returns the node's outcome if a node was asked.
    pub(crate) async fn roll_back(&self) -> Result<Option<Outcome>, Failure> {
        let mut at = self.0.state.lock().await;
        if !at.whereabouts.exists() {
            at.in_transaction = false;
            return Ok(None);
        }
        drop(at);
        Ok(self.run(&[Op { kind: Some(op::Kind::Rollback(Default::default())) }], false).await?.pop())
    }

    /// Rolls back wherever the session is by now, so that no other node is left holding its transaction.
    pub async fn close(self) {
        if self.0.state.lock().await.in_transaction {
            let _ = self.discard().await;
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let shared = self.0.clone();
        shared.router.cancels.remove(shared.id);
        tokio::spawn(async move {
            let mut at = shared.state.lock().await;
            shared.abandon(&mut at).await;
        });
    }
}

impl Shared {
    /// Follows a session that has left `from`, by a move or because the link has ended. The next node waits only a
    /// limited time for a gateway to claim the session.
    pub fn follow(self: Arc<Self>, from: &Arc<Link>, redirect: Option<Redirect>) {
        let from = from.clone();
        tokio::spawn(async move {
            let mut at = self.state.lock().await;
            let is_urgent = redirect.is_some() || at.has_state_on_node();
            // The cell may have left that node and come back since the notice was sent.
            let is_news = redirect.as_ref().is_none_or(|redirect| redirect.epoch > at.epoch);
            if is_news && at.whereabouts.link().is_some_and(|link| Arc::ptr_eq(link, &from)) {
                self.detach(&mut at).await;
                at.whereabouts.redirect_to(redirect);
            }
            if is_urgent {
                self.reattach(&mut at).await;
            }
        });
    }

    async fn detach(&self, at: &mut SessionState) {
        if let Some(link) = at.whereabouts.take_link() {
            link.leave(self.id, false).await;
        }
    }

    /// Ends the session on its node. The next request, if there is one, creates it again.
    async fn abandon(&self, at: &mut SessionState) {
        if let Some(link) = at.whereabouts.abandon() {
            link.leave(self.id, false).await;
        }
    }

    /// Sends the request until a node runs at least one of its operations. With none, only attaches.
    async fn exchange(
        self: &Arc<Self>,
        at: &mut SessionState,
        request: &mut Request<'_>,
    ) -> Result<Vec<Outcome>, Trouble> {
        let mut pauses = BACKOFF.build();
        loop {
            let creating = !at.whereabouts.exists();
            if let Some((link, attach)) = self.route(at, request).await? {
                // The link is noted before the call, so that the node is told to close the session even if the caller
                // gives up.
                at.whereabouts.send_over(link.clone());
                let (sent, was_attached) = (Instant::now(), attach.is_none());
                let run = Run { attach, ops: request.ops.to_vec(), room_for_bytes: request.room_for_bytes };
                let reply = tokio::select! {
                    biased;
                    reply = link.call(self.id, self, run) => reply,
                    never = self.cancel.pass_on(&link, self.id), if !request.ops.is_empty() => match never {},
                };
                let may_have_waited_there = match &reply {
                    Ok(reply) => matches!(reply.end, Some(End::Moved(_))),
                    Err(_) => !request.is_in_doubt,
                };
                if was_attached || may_have_waited_there {
                    request.time_on_nodes += sent.elapsed();
                }
                match reply {
                    Err(LinkDown::BeforeSending) => drop(at.whereabouts.take_link()),
                    Err(LinkDown::InDoubt { was_running }) => {
                        at.whereabouts.note_unanswered();
                        request.note_failed_node(was_running);
                    }
                    Ok(reply) => {
                        if reply.is_postgres {
                            self.is_postgres.store(true, Relaxed);
                        }
                        let ran = !reply.outcomes.is_empty() || reply.end.is_none();
                        if ran {
                            if at.whereabouts.ops_done().is_none() || !reply.outcomes.is_empty() {
                                at.in_transaction = reply.in_transaction;
                            }
                            at.whereabouts.note_run(reply.outcomes.len() as u64, reply.ops_done);
                            at.is_admitted = true;
                        }
                        at.basis = reply.basis.unwrap_or(std::mem::take(&mut at.basis));
                        // A node sends no notice for a session that is on no link.
                        if reply.has_notifications || at.basis.is_listening && !was_attached {
                            self.ring();
                        }
                        if reply.end.is_some() {
                            self.detach(at).await;
                        }
                        match reply.end {
                            Some(End::Moved(redirect)) => at.whereabouts.redirect_to(Some(redirect)),
                            Some(End::Lost(_)) => drop(at.whereabouts.abandon()),
                            Some(End::Refused(failure)) => return Err(Trouble::Fatal(failure)),
                            Some(End::NotOwner(_)) | None => {}
                        }
                        if ran {
                            return reply
                                .no_room
                                .map_or(Ok(reply.outcomes), |failure| Err(Trouble::NotRun(failure)));
                        }
                        if !at.whereabouts.exists() && !creating {
                            return Err(Trouble::Lost);
                        }
                    }
                }
            }
            if request.held_for() > ROUTE_TIMEOUT {
                at.whereabouts.abandon();
                return Err(Trouble::Unreachable(self.unreachable(&self.router.view.read())));
            }
            if !at.whereabouts.is_redirected() {
                if self.cancel.is_asked() && request.can_be_given_up() {
                    self.leave_or_follow(at);
                    return Err(Trouble::NotRun(canceled()));
                }
                let pause = pauses.next().unwrap_or(LAST_RETRY);
                let _ = timeout(pause, self.router.view.changes().next()).await;
            }
        }
    }

    /// Deals with a session that is attached nowhere after its request was cancelled. If it holds something, it is
    /// attached again in the background, so that the client's error does not wait for a node. Otherwise it is given up.
    fn leave_or_follow(self: &Arc<Self>, at: &mut SessionState) {
        if !at.has_state_on_node() {
            at.whereabouts.abandon();
        }
        let shared = self.clone();
        tokio::spawn(async move { shared.reattach(&mut *shared.state.lock().await).await });
    }

    /// Attaches a session that exists and is on no link. The future is boxed, because the request that it makes can
    /// call this again.
    fn reattach<'a>(self: &'a Arc<Self>, at: &'a mut SessionState) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if at.whereabouts.exists() && at.whereabouts.link().is_none() {
                // Whatever goes wrong here, the client's next request finds out. A listener may never send one.
                if self.exchange(at, &mut Request::empty()).await.is_err() && at.basis.is_listening {
                    self.ring();
                }
            }
        })
    }

    /// Returns the link to use, and how to attach if the session is not on it yet. Returns `None` if no node can be
    /// reached now.
    async fn route(
        &self,
        at: &mut SessionState,
        request: &Request<'_>,
    ) -> Result<Option<(Arc<Link>, Option<Attach>)>, Trouble> {
        if let Some(link) = at.whereabouts.take_link().filter(|link| link.is_up()) {
            return Ok(Some((link, None)));
        }
        let redirect = at.whereabouts.take_redirect().inspect(|_| self.router.metrics.redirects.inc());
        let told = redirect
            .and_then(|to| Some((Incarnation::from_bytes(&to.incarnation).ok()?, to.address, to.epoch)));
        let Some((node, address, epoch)) =
            told.map_or_else(|| self.look_up(at, request.is_in_doubt), |told| Ok(Some(told)))?
        else {
            return Ok(None);
        };
        at.epoch = epoch;
        // The future is boxed, or every request's future would be as large as it, and cost more to copy.
        let Some(link) = Box::pin(self.router.links.to(node, &address)).await else { return Ok(None) };
        let attach = Attach {
            cell_name: self.cell_name.to_string(),
            cell_id: self.cell_id.to_bytes(),
            epoch,
            create: (!at.whereabouts.exists()).then(|| at.basis.clone()),
            ops_done: at.whereabouts.ops_done().unwrap_or(0),
            is_resumable: self.is_resumable,
            adopt: at.whereabouts.ops_done().is_none(),
            is_returning: at.is_admitted,
            request_age_micros: request.since.elapsed().as_micros() as u64,
        };
        Ok(Some((link, Some(attach))))
    }

    fn look_up(
        &self,
        at: &mut SessionState,
        in_doubt: bool,
    ) -> Result<Option<(Incarnation, String, u64)>, Trouble> {
        let state = self.router.view.read();
        let record = state.cells.get(&self.cell_name);
        let is_rebuilding = state.identity.is_none() || at.catalog != state.identity;
        if record.is_none() && (is_rebuilding || state.has_cell(&self.cell_name)) {
            return Ok(None);
        }
        let record = record.filter(|cell| cell.retiring.is_none());
        if let Some(other) = record.filter(|cell| cell.id != self.cell_id) {
            // The id of a cell that has never been used can change. A new catalog may also take a cell for unused
            // just before a node of the lost one writes it, and learns better only at the next login.
            let is_logging_in = !at.is_admitted && !at.whereabouts.exists();
            if is_logging_in || is_rebuilding && other.blank_since_micros.is_some() && !in_doubt {
                let message = format!("the record of cell {} has changed; connect again", self.cell_name);
                return Err(Trouble::Fatal(Failure::new(sqlstate::CANNOT_CONNECT_NOW, message)));
            }
        } else {
            at.catalog = state.identity;
        }
        let Some(cell) = record.filter(|cell| cell.id == self.cell_id) else {
            let code =
                if in_doubt { sqlstate::TRANSACTION_RESOLUTION_UNKNOWN } else { sqlstate::DATABASE_DROPPED };
            return Err(Trouble::Fatal(Failure::new(
                code,
                format!("cell {} has been deleted", self.cell_name),
            )));
        };
        Ok(state.owner(cell).map(|(id, node)| (id, node.address.clone(), cell.epoch.0)))
    }

    fn unreachable(&self, state: &State) -> Failure {
        let fault = state.cells.get(&self.cell_name).and_then(|cell| cell.fault.as_deref());
        let fault = state
            .unreadable_cell(&self.cell_name)
            .map(|_| "its record in the catalog is unreadable")
            .or(fault);
        let has_owner = state.cells.get(&self.cell_name).is_some_and(|cell| state.owner(cell).is_some());
        let plain = if has_owner {
            "its node has not opened it, or cannot be reached"
        } else {
            "no node is serving it"
        };
        let cause = fault.or(state.store_trouble().map(|(_, trouble)| trouble)).unwrap_or(plain);
        Failure::new(sqlstate::CANNOT_CONNECT_NOW, format!("cell {} is unavailable: {cause}", self.cell_name))
    }
}
