//! A move as the destination takes it: build a copy, replay the sessions, commit the hand-over.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use dunlin_catalog::{CellRecord, Stored};
use dunlin_engine::{Session, TempFile};
use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::moves_server::Moves;
use dunlin_proto::v1::parcel::Kind;
use dunlin_proto::v1::{CleanPages, Offer, PageRequest, Parcel, Receipt, Round, SessionImage};
use dunlin_proto::{CellName, MoveId, crash_point};
use dunlin_storage::Arrival;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tracing::{Instrument, Span, field};

use super::peer::{self, SourcePeer};
use crate::cell::{Cell, Phase};
use crate::node::{Node, Service};
use crate::ownership;
use crate::session::{Attachment, Hosted};

/// How long an offer waits for this node's view to show the move.
const VIEW_TIMEOUT: Duration = Duration::from_secs(10);

type Receipts = mpsc::Sender<Result<Receipt, Status>>;

#[tonic::async_trait]
impl Moves for Service {
    type TransferStream = ReceiverStream<Result<Receipt, Status>>;
    type FetchStream = BoxStream<'static, Result<CleanPages, Status>>;

    async fn transfer(
        &self,
        request: Request<Streaming<Parcel>>,
    ) -> Result<Response<Self::TransferStream>, Status> {
        let (receipts, queue) = mpsc::channel(1);
        let node = self.0.clone();
        // The cell is not known until the offer has come.
        let span = tracing::error_span!(parent: None, "move_in", cell = field::Empty);
        // The move is a task of its own, so that a source that hangs up cannot cut the hand-over short.
        self.0.spawn(async move {
            if let Err(error) = receive(&node, request.into_inner(), &receipts).instrument(span).await {
                let _ = receipts.send(Err(Status::aborted(format!("{error:#}")))).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(queue)))
    }

    async fn fetch(
        &self,
        request: Request<Streaming<PageRequest>>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let node = self.0.clone();
        let answers = request.into_inner().map(move |request| peer::answer(&node, &request?));
        Ok(Response::new(answers.take_until(self.0.ended()).boxed()))
    }
}

async fn receive(
    node: &Arc<Node>,
    mut parcels: Streaming<Parcel>,
    receipts: &Receipts,
) -> anyhow::Result<()> {
    let mut next = async || {
        let kind = |parcel: Parcel| {
            parcel.kind.context("the source has sent a kind of parcel that this release does not know")
        };
        parcels.message().await?.map(kind).transpose()
    };
    let Some(Kind::Offer(offer)) = next().await? else { bail!("a move begins with an offer") };
    let mut incoming = Incoming::accept(node, offer).await?;
    Span::current().record("cell", field::display(&incoming.name));
    let log_position = node.storage.log_frontier();
    receipts.send(Ok(Receipt { log_position, takes_temp_parts: true, ..Receipt::default() })).await?;

    let last_round = loop {
        match next().await?.context("the source hung up")? {
            Kind::CleanPages(pages) => node.storage.accept_pages(&pages)?,
            Kind::Base(base) => incoming.arrival.accept_base(&base).await?,
            Kind::Generation(start) => incoming.arrival.accept_generation(&start).await?,
            Kind::DirtyPages(pages) => incoming.arrival.accept_pages(&pages)?,
            Kind::Records(records) => incoming.arrival.accept_records(records),
            Kind::TempPart(part) => incoming.accept_temp(part.session, &part.bytes)?,
            Kind::Session(image) => incoming.accept_session(image)?,
            Kind::Round(round) => {
                let mismatched = incoming.end_round(&round).await?;
                if round.last && mismatched.is_empty() {
                    break round;
                }
                receipts.send(Ok(Receipt { mismatched, ..Receipt::default() })).await?;
            }
            Kind::Offer(_) => bail!("a move has one offer"),
        }
    };
    let pages = incoming.arrival.pages().clone();
    incoming.take(node, last_round).await?;
    crash_point::reach("move-taken").await;

    // The cell is ours now, whatever becomes of the source.
    let _ = receipts.send(Ok(Receipt { taken: true, ..Receipt::default() })).await;
    while let Ok(Some(Kind::CleanPages(parcel))) = next().await
        && node.storage.accept_pages(&parcel).is_ok()
    {
        dunlin_proto::threads::yield_now().await;
    }
    pages.set_peer(None);
    Ok(())
}

/// The copy of a cell and its sessions that the destination builds until the hand-over.
struct Incoming {
    name: CellName,
    id: MoveId,
    /// The cell's record as it was before the move.
    record: Stored<CellRecord>,
    arrival: Arrival,
    share: Arc<crate::share::Share>,
    /// The sessions that have been received in the current round.
    images: Vec<SessionImage>,
    /// The large temporary databases of the sessions in `images`, by session id.
    temp_files: HashMap<u64, TempFile>,
    sessions: HashMap<u64, Session>,
}

impl Incoming {
    async fn accept(node: &Node, offer: Offer) -> anyhow::Result<Self> {
        let (name, id): (CellName, _) = (offer.cell_name.parse()?, MoveId::from_bytes(&offer.move_id)?);
        let is_for_us = |record: &&Stored<CellRecord>| {
            record.intent(id).is_some_and(|intent| intent.to == node.incarnation)
        };
        let announced = node.view.until(|state| state.cells.get(&name).filter(is_for_us).cloned());
        let record = timeout(VIEW_TIMEOUT, announced).await.context("the catalog shows no such move")?;
        let arrival = Arrival::new(node.storage.clone(), record.id, record.epoch.next());
        if !offer.fetch_address.is_empty() {
            arrival
                .pages()
                .set_peer(Some(Arc::new(SourcePeer::connect(&node.network, &offer.fetch_address).await?)));
        }
        Ok(Self {
            name,
            id,
            share: node.commons.share(record.limits),
            record,
            arrival,
            images: Vec::new(),
            temp_files: HashMap::new(),
            sessions: HashMap::new(),
        })
    }

    fn accept_temp(&mut self, session: u64, part: &[u8]) -> anyhow::Result<()> {
        let file = match self.temp_files.entry(session) {
            Entry::Occupied(entry) => Ok(entry.into_mut()),
            Entry::Vacant(entry) => TempFile::new().map(|file| entry.insert(file)),
        };
        file.and_then(|file| file.append(part)).context("cannot keep temporary tables on scratch disk")
    }

    fn accept_session(&mut self, mut image: SessionImage) -> anyhow::Result<()> {
        // The first release sends even a large temporary database whole.
        if let Some(whole) = image.temp_database.take_if(|whole| whole.len() > BATCH_BYTES) {
            self.accept_temp(image.session, &whole)?;
        }
        self.images.push(image);
        Ok(())
    }

    /// Brings pages and sessions up to date. Returns the sessions that did not replay.
    async fn end_round(&mut self, round: &Round) -> anyhow::Result<Vec<u64>> {
        self.arrival.end_round(round)?;
        let mut earlier = std::mem::take(&mut self.sessions);
        self.sessions
            .extend(round.sessions.iter().filter_map(|listed| earlier.remove_entry(&listed.session)));
        let mut mismatched = Vec::new();
        for image in std::mem::take(&mut self.images) {
            let id = image.session;
            let steps = image.transaction.iter().flat_map(|transaction| &transaction.steps);
            dunlin_proto::unknown::check_parameter_types(steps.filter_map(|step| step.op.as_ref()))?;
            let snapshot = image.transaction.as_ref().and_then(|transaction| transaction.snapshot.as_ref());
            let snapshot = snapshot.map(|snapshot| self.arrival.snapshot(snapshot)).transpose()?;
            let mut session = match self.sessions.remove(&id).filter(|_| !image.is_first) {
                Some(session) => session,
                None => Session::rehearse(self.arrival.pages().clone(), &self.share.memory)?.with_id(id),
            };
            if let Some(file) = self.temp_files.remove(&id) {
                session.stage_temp(Arc::new(file));
            }
            if session.import(image, snapshot) {
                self.sessions.insert(id, session);
            } else {
                mismatched.push(id);
            }
            if !round.last {
                dunlin_proto::threads::yield_now().await;
            }
        }
        Ok(mismatched)
    }

    async fn take(mut self, node: &Arc<Node>, round: Round) -> anyhow::Result<()> {
        let Self { name, id, .. } = &self;
        // The cell is listed before the catalog can send anyone to it, with its gate shut.
        let cell = Cell::new(name.clone(), &self.record, self.record.epoch.next());
        let mut phase = cell.gate.clone().write_owned().await;
        *phase = Phase::InDoubt;
        {
            let mut cells = node.live.cells.lock();
            let is_later = |known: &Arc<Cell>| (known.created, known.epoch) >= (cell.created, cell.epoch);
            ensure!(!cells.get(name).is_some_and(is_later), "another move has overtaken this one");
            cells.insert(name.clone(), cell.clone());
        }
        crash_point::reach("move-replayed").await;

        let last_version = Some(self.arrival.pages().version());
        let mut is_ours = node.catalog.hand_over(&node.view, name, *id, last_version).await.unwrap_or(false);
        crash_point::reach("move-committed").await;
        if !is_ours {
            let record = node.catalog.settle(name, *id, "the hand-over did not reach the catalog").await;
            is_ours = record.is_some_and(|record| record.arrived_by == Some(*id));
        }
        if !is_ours {
            node.live.cells.lock().retain(|_, listed| !Arc::ptr_eq(listed, &cell));
            ownership::reconcile(node, name);
            bail!("the catalog refused the hand-over");
        }

        self.arrival.pages().notifications().import(round.notifications.unwrap_or_default());
        cell.set_awake(node, self.arrival.take_over(), self.share.clone());
        *phase = Phase::Serving;
        let mut sessions = cell.sessions.lock();
        for listed in &round.sessions {
            let Some(mut session) = self.sessions.remove(&listed.session) else { continue };
            session.take_over();
            let waited = Duration::from_millis(listed.unattached_millis.into());
            let since = Instant::now().checked_sub(waited).unwrap_or_else(Instant::now);
            sessions.insert(
                listed.session,
                Hosted::new(
                    listed.session,
                    cell.clone(),
                    self.share.clone(),
                    session,
                    Attachment::Awaited(since),
                    listed.is_resumable,
                ),
            );
        }
        Ok(())
    }
}
