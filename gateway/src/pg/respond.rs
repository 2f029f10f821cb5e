//! Running planned steps, and writing their answers.

use std::collections::VecDeque;
use std::sync::Arc;

use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::{Column, Failure, Fetch, Op, Outcome, op};
use dunlin_proto::{sqlstate, values};
use pgwire::api::Type;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;

use super::plan::{Answer, Describe, Step, Transaction};
use super::prepared::{Portal, Prepared, Progress, Told};
use super::rows::{self, ColumnType};
use super::settings::Settings;
use super::socket::{Hangup, Socket};
use super::statement::Kind;
use crate::session::Session;

type Columns = Arc<[(String, ColumnType)]>;

pub(super) struct Responder<'a> {
    pub socket: &'a mut Socket,
    pub session: &'a Session,
    pub settings: Settings,
}

enum Halt {
    /// The step failed, and the connection goes on.
    Failed(Failure),
    Hangup(Hangup),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Hangup> for Halt {
    fn from(hangup: Hangup) -> Self {
        Self::Hangup(hangup)
    }
}

impl Responder<'_> {
    /// If a step fails, returns it and those after it.
    pub async fn run(&mut self, mut steps: Vec<Step>) -> Result<Option<Vec<Step>>, Hangup> {
        let mut outcomes = VecDeque::new();
        for place in 0..steps.len() {
            let mut outcome = None;
            if steps[place].op.is_some() {
                if outcomes.is_empty() {
                    outcomes = self.send(&steps[place..]).await?.into();
                }
                outcome = outcomes.pop_front();
            }
            match self.answer(&steps[place], outcome).await {
                Ok(()) => self.flush_if_full().await?,
                Err(Halt::Hangup(hangup)) => return Err(hangup),
                Err(Halt::Failed(failure)) => {
                    let steps = steps.split_off(place);
                    let mut already_run =
                        steps.iter().skip(1).filter(|step| step.op.is_some()).zip(&outcomes);
                    if already_run
                        .any(|(step, outcome)| step.may_commit && outcome.failure.is_none() && !outcome.more)
                    {
                        return Err(too_late(failure));
                    }
                    self.socket.put_failure("ERROR", &failure);
                    return Ok(Some(steps));
                }
            }
        }
        Ok(None)
    }

    /// Sends the operations from the first step on, up to a step that may fail here and not on the node.
    async fn send(&self, steps: &[Step]) -> Result<Vec<Outcome>, Hangup> {
        let is_local = |step: &&Step| matches!(step, Step { op: None, answer: Answer::Rows { .. }, .. });
        let together = || steps.iter().take_while(|step| !is_local(step));
        let ops: Vec<Op> =
            together().filter(|step| step.op.is_some()).map(|step| Op { kind: step.op.clone() }).collect();
        Ok(self.session.run(&ops, together().any(|step| step.may_commit)).await?)
    }

    async fn flush_if_full(&mut self) -> Result<(), Hangup> {
        if self.socket.output.len() >= BATCH_BYTES / 4 { self.socket.flush().await } else { Ok(()) }
    }

    async fn answer(&mut self, step: &Step, mut outcome: Option<Outcome>) -> Result<(), Halt> {
        if let Some(failure) = outcome.as_mut().and_then(|outcome| outcome.failure.take()) {
            return Err(failure.into());
        }
        match &step.answer {
            Answer::Nothing => {}
            Answer::Parsed => self.socket.put(ParseComplete::new()),
            Answer::Bound => self.socket.put(BindComplete::new()),
            Answer::Closed => self.socket.put(CloseComplete::new()),
            Answer::StatementDescription(prepared) => {
                let described = |&oid: &u32| if oid == 0 { Type::TEXT.oid() } else { oid };
                self.socket
                    .put(ParameterDescription::new(prepared.parameter_types.iter().map(described).collect()));
                let outcome = outcome.unwrap_or_else(|| heading(&prepared.kind));
                let types: Arc<[_]> = rows::choose_types(&outcome.columns, &[]).into();
                *prepared.told.lock() = Told::ForGood(types);
                self.describe(&type_columns(prepared, outcome.columns, &[], true)?, &[]);
            }
            Answer::PortalDescription(portal) => {
                let outcome = outcome.unwrap_or_else(|| heading(&portal.prepared.kind));
                self.describe(&type_columns(&portal.prepared, outcome.columns, &[], true)?, &portal.formats);
            }
            Answer::Rows { portal, describe, max_rows } => {
                let outcome = outcome.map_or_else(|| self.run_here(&portal.prepared.kind), Ok)?;
                self.send_rows(portal, *describe, *max_rows, step.may_commit, outcome).await?;
            }
            Answer::Tag(tag) => self.socket.put(CommandComplete::new(tag.clone())),
            Answer::Futile(warning, tag) => {
                self.socket.put_failure("WARNING", warning);
                self.socket.put(CommandComplete::new((*tag).to_owned()));
            }
            Answer::Fail(failure) => return Err(failure.clone().into()),
            Answer::Ready(transaction) => self.socket.put(ReadyForQuery::new(match transaction {
                Transaction::None | Transaction::Implicit => TransactionStatus::Idle,
                Transaction::Explicit { .. } => TransactionStatus::Transaction,
                Transaction::Failed { .. } => TransactionStatus::Error,
            })),
        }
        Ok(())
    }

    /// SET and SHOW. Anything else that comes here has nothing left to do.
    fn run_here(&mut self, kind: &Kind) -> Result<Outcome, Failure> {
        let mut outcome = heading(kind);
        match kind {
            Kind::Set { name, value } => {
                if let Some((name, value)) = self.settings.set(name, value.as_deref())? {
                    self.socket.put(ParameterStatus::new(name.to_owned(), value.to_owned()));
                }
            }
            Kind::Show(name) => {
                let mut row = Vec::new();
                values::Value::Text(self.settings.get(name)?.as_bytes()).pack(&mut row);
                (outcome.rows, outcome.row_count) = (row.into(), 1);
            }
            _ => {}
        }
        Ok(outcome)
    }

    fn describe(&mut self, columns: &Columns, formats: &[i16]) {
        if columns.is_empty() {
            self.socket.put(NoData::new())
        } else {
            self.socket.put(rows::description(columns, formats))
        }
    }

    /// Streams a result, fetching more from the node as the client takes it.
    async fn send_rows(
        &mut self,
        portal: &Portal,
        describe: Describe,
        max_rows: u32,
        may_commit: bool,
        mut outcome: Outcome,
    ) -> Result<(), Halt> {
        let progress = std::mem::replace(&mut *portal.progress.lock(), Progress::Done);
        let unsendable = |failure, more: bool| {
            if may_commit && !more { too_late(failure).into() } else { Halt::Failed(failure) }
        };
        let columns = match progress {
            Progress::Suspended(columns) => columns,
            _ => type_columns(
                &portal.prepared,
                std::mem::take(&mut outcome.columns),
                &outcome.rows,
                describe != Describe::No,
            )
            .map_err(|failure| unsendable(failure, outcome.more))?,
        };
        if describe == Describe::Asked || (describe == Describe::IfRows && !columns.is_empty()) {
            self.describe(&columns, &portal.formats);
        }
        let mut sent = 0u64;
        loop {
            rows::put_rows(&mut self.socket.output, &columns, &portal.formats, &outcome.rows)
                .map_err(|failure| unsendable(failure, outcome.more))?;
            sent += u64::from(outcome.row_count);
            if !outcome.more {
                break;
            }
            if max_rows > 0 && sent >= u64::from(max_rows) {
                *portal.progress.lock() = Progress::Suspended(columns);
                self.socket.put(PortalSuspended::new());
                return Ok(());
            }
            self.socket.flush().await?;
            let max_rows = if max_rows == 0 { 0 } else { max_rows - sent as u32 };
            let fetch = [Op { kind: Some(op::Kind::Fetch(Fetch { cursor: portal.cursor, max_rows })) }];
            outcome =
                self.session.run(&fetch, may_commit).await.map_err(Hangup::from)?.pop().unwrap_or_default();
            outcome.failure.take().map_or(Ok(()), Err)?;
        }
        match &portal.prepared.kind {
            Kind::Empty => self.socket.put(EmptyQueryResponse::new()),
            kind => self.socket.put(CommandComplete::new(kind.tag(sent, outcome.changes))),
        }
        Ok(())
    }
}

/// For rows that cannot be sent, of a transaction that has committed. An ordinary error would tell the
/// client that it had been rolled back.
fn too_late(failure: Failure) -> Hangup {
    let message =
        format!("the transaction has committed, but its result cannot be sent: {}", failure.message);
    Failure::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, message).into()
}

/// The columns of a statement that does not go to the node.
fn heading(kind: &Kind) -> Outcome {
    let column = |name: &String| Column { name: name.clone(), declared_type: "text".into() };
    Outcome {
        columns: if let Kind::Show(name) = kind { vec![column(name)] } else { Vec::new() },
        ..Outcome::default()
    }
}

/// Keeps to the types that the client has been told, unless it is being told again now.
fn type_columns(
    prepared: &Prepared,
    columns: Vec<Column>,
    first_rows: &[u8],
    is_telling: bool,
) -> Result<Columns, Failure> {
    let mut told = prepared.told.lock();
    let types = match &*told {
        _ if columns.is_empty() => return Ok(Columns::default()),
        Told::ForGood(types) => types.clone(),
        Told::Once(types) if !is_telling => types.clone(),
        _ => {
            let types: Arc<[_]> = rows::choose_types(&columns, first_rows).into();
            *told = Told::Once(types.clone());
            types
        }
    };
    if types.len() != columns.len() {
        return Err(Failure::new(sqlstate::FEATURE_NOT_SUPPORTED, "cached plan must not change result type"));
    }
    Ok(columns.into_iter().map(|column| column.name).zip(types.iter().copied()).collect())
}
