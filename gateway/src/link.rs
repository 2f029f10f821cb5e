//! One connection to each node, shared by all the sessions that are there.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context;
use dunlin_catalog::View;
use dunlin_proto::transport::Network;
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Empty, Hello, Reply, Request, Run, request};
use dunlin_proto::{Incarnation, Level, unknown};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, mpsc, oneshot};

use crate::session::Shared;

const QUEUED_REQUESTS: usize = 1024;
const OPEN_TIMEOUT: Duration = Duration::from_secs(1);

/// One try at connecting to a node. All who waited for it share its result.
type Attempt = Arc<OnceCell<Option<Arc<Link>>>>;

/// The gateway's connections to nodes, each opened when it is first needed.
pub(crate) struct Links {
    view: View,
    network: Network,
    by_node: Mutex<HashMap<Incarnation, Attempt>>,
}

/// The connection to one node, which carries the requests of many sessions.
pub(crate) struct Link {
    requests: mpsc::Sender<Request>,
    /// The sessions that use this link, by id. It is `None` once the connection has ended.
    sessions: Mutex<Option<HashMap<u64, Member>>>,
}

/// A session on a link, with the request that is waiting for a reply, if there is one.
struct Member {
    session: Weak<Shared>,
    waiting: Option<oneshot::Sender<Result<Reply, LinkDown>>>,
    /// The node has said that it is running the request which is waiting.
    is_running: bool,
}

/// How far a request had come when its link ended.
pub(crate) enum LinkDown {
    BeforeSending,
    /// The node may have run the request. `was_running` is set if the node had said that it was running it.
    InDoubt {
        was_running: bool,
    },
}

impl Links {
    pub fn new(view: View, network: Network) -> Self {
        Self { view, network, by_node: Mutex::default() }
    }

    pub async fn to(&self, node: Incarnation, address: &str) -> Option<Arc<Link>> {
        let attempt = {
            let mut by_node = self.by_node.lock();
            by_node.retain(|_, attempt| {
                attempt.get().is_none_or(|link| link.as_ref().is_some_and(|link| link.is_up()))
            });
            by_node.entry(node).or_default().clone()
        };
        let open = async || {
            let opened = tokio::time::timeout(
                OPEN_TIMEOUT,
                Link::open(self.view.clone(), &self.network, node, address),
            )
            .await;
            opened
                .context("no answer")
                .flatten()
                .inspect_err(|error| tracing::debug!(address, %error, "no link"))
                .ok()
        };
        attempt.get_or_init(open).await.clone()
    }

    /// Cancels a session's statement. The session may have come through another gateway, so every node is told.
    pub async fn cancel(&self, session: u64) {
        let nodes: Vec<_> =
            self.view.read().nodes.iter().map(|(id, node)| (*id, node.address.clone())).collect();
        let tell = nodes.iter().map(async |(node, address)| {
            if let Some(link) = self.to(*node, address).await {
                link.cancel(session);
            }
        });
        futures::future::join_all(tell).await;
    }
}

impl Link {
    async fn open(
        view: View,
        network: &Network,
        node: Incarnation,
        address: &str,
    ) -> anyhow::Result<Arc<Self>> {
        let stream = network.link(address).await?;
        let (requests, queue) = mpsc::channel(QUEUED_REQUESTS);
        let hello = request::Kind::Hello(Hello { level: Level::SPOKEN.to_wire() });
        requests.try_send(Request { session: 0, kind: Some(hello) })?;
        let link = Arc::new(Self { requests, sessions: Mutex::new(Some(HashMap::new())) });
        let reader = link.clone();
        tokio::spawn(async move {
            let conversation = dunlin_proto::link::converse(stream, queue, |reply| reader.deliver(reply));
            // A frozen node closes nothing, but its lease runs out.
            tokio::select! {
                biased;
                ending = conversation => tracing::debug!(%node, ?ending, "a link has ended"),
                () = view.node_gone(node) => {}
            }
            let members = reader.sessions.lock().take().unwrap_or_default();
            for Member { session, waiting, is_running } in members.into_values() {
                if let Some(waiting) = waiting {
                    let _ = waiting.send(Err(LinkDown::InDoubt { was_running: is_running }));
                }
                session.upgrade().into_iter().for_each(|session| session.follow(&reader, None));
            }
        });
        Ok(link)
    }

    fn deliver(self: &Arc<Self>, reply: Reply) {
        let mut sessions = self.sessions.lock();
        let Some(member) = sessions.as_mut().and_then(|sessions| sessions.get_mut(&reply.session)) else {
            return;
        };
        if !reply.notice {
            if let Some(waiting) = member.waiting.take() {
                // Nobody listens if the client has been cut off meanwhile.
                let _ = waiting.send(Ok(reply));
            }
        } else if reply.is_running {
            member.is_running = true;
        } else if reply.has_notifications {
            member.session.upgrade().inspect(|session| session.ring());
        } else if let (Some(session), Some(End::Moved(redirect))) = (member.session.upgrade(), reply.end) {
            session.follow(self, Some(redirect));
        }
    }

    pub fn is_up(&self) -> bool {
        self.sessions.lock().is_some()
    }

    pub async fn call(&self, id: u64, session: &Arc<Shared>, run: Run) -> Result<Reply, LinkDown> {
        let ((waiting, reply), had_ops) = (oneshot::channel(), !run.ops.is_empty());
        let member = Member { session: Arc::downgrade(session), waiting: Some(waiting), is_running: false };
        self.sessions.lock().as_mut().ok_or(LinkDown::BeforeSending)?.insert(id, member);
        // The end of the link closes its queue, which ends this wait if a frozen node has let that fill up.
        let request = Request { session: id, kind: Some(request::Kind::Run(run)) };
        self.requests.send(request).await.map_err(|_| LinkDown::BeforeSending)?;
        let reply = reply.await.unwrap_or(Err(LinkDown::InDoubt { was_running: false }))?;
        Ok(match unknown::check_reply(&reply, had_ops) {
            Ok(()) => reply,
            Err(refusal) => Reply { end: Some(End::Refused(refusal)), ..Reply::default() },
        })
    }

    /// Sends a cancel to the node. The cancel is dropped if the link is busy or has ended.
    pub fn cancel(&self, session: u64) {
        let _ = self.requests.try_send(Request { session, kind: Some(request::Kind::Cancel(Empty {})) });
    }

    /// Has the node forget the session, or keep it for the next gateway. Anything sent for it later arrives
    /// after this.
    pub async fn leave(&self, id: u64, is_kept: bool) {
        let was_member = self.sessions.lock().as_mut().and_then(|sessions| sessions.remove(&id)).is_some();
        if was_member {
            let kind = if is_kept { request::Kind::Leave(Empty {}) } else { request::Kind::Close(Empty {}) };
            let _ = tokio::time::timeout(
                Duration::from_secs(10),
                self.requests.send(Request { session: id, kind: Some(kind) }),
            )
            .await;
        }
    }
}
