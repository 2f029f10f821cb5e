//! Running planned steps, and writing their answers.

use std::collections::VecDeque;

use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::{Column, Failure, Fetch, Notification, Op, Outcome, op};
use dunlin_proto::{sqlstate, values};
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::{
    CommandComplete, EmptyQueryResponse, NotificationResponse, ReadyForQuery, TransactionStatus,
};
use pgwire::messages::startup::ParameterStatus;
use tokio::time::Instant;

use super::prepared::{Fields, Portal, PortalState};
use super::settings::{Settings, TRANSACTION_READ_ONLY};
use super::socket::{Hangup, Socket};
use super::statement::Kind;
use super::step::{Answer, Describe, Step, Transaction};
use super::{postgres, rows};
use crate::databases::Client;
use crate::session::Session;

pub(super) struct Responder<'a> {
    pub socket: &'a mut Socket,
    pub session: &'a Session,
    pub settings: Settings,
    /// This is `None` unless the gateway can make databases.
    pub client: Option<&'a Client>,
    /// A COPY FROM has begun, during which a Sync means nothing.
    pub has_copied_in: bool,
    /// A query in the open transaction has turned out to be one that may write.
    pub has_found_write: bool,
    /// DISCARD TEMP takes effect when no transaction is open.
    pub must_discard_temp: bool,
    /// When the statement under way reaches the session's `statement_timeout`.
    pub deadline: Option<Instant>,
}

pub(super) enum Halt {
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
            if let Some(mut objection) = outcome.take_if(|outcome| outcome.is_no_read) {
                self.take_asides(&mut objection);
                self.has_found_write |= super::step::take_for_write(&mut steps[place..]);
                outcomes = self.send(&steps[place..]).await?.into();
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
                    for current in outcomes.into_iter().filter_map(|outcome| outcome.settings) {
                        self.settings.take_from_node(current);
                    }
                    self.socket.put_failure("ERROR", &failure);
                    return Ok(Some(steps));
                }
            }
        }
        Ok(None)
    }

    /// Sends the operations from the first step on, up to a step that may fail here and not on the node.
    async fn send(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, Hangup> {
        let is_local = |step: &&Step| matches!(step, Step { op: None, answer: Answer::Rows { .. }, .. });
        // Each statement has the whole timeout to itself.
        let is_timed = |step: &Step| {
            self.settings.statement_timeout.is_some() && matches!(step.answer, Answer::Rows { .. })
        };
        let count = steps.iter().position(is_timed).map_or(steps.len(), |place| place + 1);
        let together = || steps[..count].iter().take_while(|step| !is_local(step));
        let ops: Vec<Op> = together()
            .filter(|step| step.op.is_some())
            .map(|step| Op { kind: step.op.clone().map(|kind| self.settings.applied_to(kind)) })
            .collect();
        let may_commit = together().any(|step| step.may_commit);
        let needs_settings = |op: &Op| matches!(&op.kind, Some(op::Kind::Execute(execute)) if !execute.time_zone.is_empty() || execute.lock_timeout_millis > 0);
        if self.session.dialect().is_sqlite()
            && ops.iter().any(needs_settings)
            && self.session.may_reach_first_release()
        {
            return Box::pin(self.call_older_node(&ops, may_commit)).await;
        }
        self.call(&ops, may_commit).await
    }

    async fn flush_if_full(&mut self) -> Result<(), Hangup> {
        if self.socket.output.len() >= BATCH_BYTES / 4 { self.socket.flush().await } else { Ok(()) }
    }

    async fn answer(&mut self, step: &Step, mut outcome: Option<Outcome>) -> Result<(), Halt> {
        if let Some(outcome) = &mut outcome {
            self.take_asides(outcome);
        }
        if let Some(failure) = outcome.as_mut().and_then(|outcome| outcome.failure.take()) {
            return Err(failure.into());
        }
        if self.settings.has_local() && step.ends_transaction() {
            self.change_settings(Settings::end_local)?;
        }
        if matches!(step.answer, Answer::Ready(_)) {
            for (name, value) in self.settings.take_news() {
                self.socket.put(ParameterStatus::new(name, value));
            }
        }
        if matches!(step.answer, Answer::Ready(Transaction::None)) && self.session.may_have_notifications() {
            Box::pin(self.pass_on_notifications()).await?;
        }
        match &step.answer {
            Answer::Nothing => {}
            Answer::Parsed => self.socket.put(ParseComplete::new()),
            Answer::Bound => self.socket.put(BindComplete::new()),
            Answer::Closed => self.socket.put(CloseComplete::new()),
            Answer::StatementDescription(prepared) => {
                let outcome = outcome.unwrap_or_else(|| heading(&prepared.kind));
                let returns_rows = returns_rows(&outcome);
                let (parameters, fields) = prepared.tell(outcome);
                self.socket.put(ParameterDescription::new(parameters));
                self.describe(returns_rows, &fields, &[]);
            }
            Answer::PortalDescription(portal) => {
                let outcome = outcome.unwrap_or_else(|| heading(&portal.prepared.kind));
                self.describe(
                    returns_rows(&outcome),
                    &portal.prepared.fields(outcome.columns, &[], true)?,
                    &portal.formats,
                );
            }
            Answer::Rows { portal, describe, max_rows } => {
                let kind = &portal.prepared.kind;
                if kind.is_copy() && *describe == Describe::Asked {
                    self.socket.put(NoData::new());
                }
                match (kind, outcome) {
                    (Kind::CopyIn(copy), Some(outcome)) if !self.session.dialect().is_sqlite() => {
                        Box::pin(self.copy_in_raw(copy, portal.prepared.for_node(), outcome.columns)).await?
                    }
                    (Kind::CopyIn(copy), Some(outcome)) => self.copy_in(copy, outcome.columns).await?,
                    (&Kind::Database(verb), _) => {
                        Box::pin(self.change_databases(verb, &portal.prepared.sql)).await?;
                        self.send_rows(portal, *describe, *max_rows, false, Outcome::default()).await?;
                    }
                    (Kind::Export, _) => self.export().await?,
                    (Kind::Import { replace }, _) => self.import(*replace).await?,
                    (_, outcome) => {
                        if *kind == Kind::DiscardAll {
                            self.session.reset(false).await;
                        }
                        let outcome = outcome.map_or_else(|| self.run_here(kind, step.before), Ok)?;
                        self.send_rows(portal, *describe, *max_rows, step.may_commit, outcome).await?;
                    }
                }
            }
            Answer::Ready(Transaction::None) if std::mem::take(&mut self.must_discard_temp) => {
                self.session.reset(true).await;
                self.socket.put(ReadyForQuery::new(TransactionStatus::Idle));
            }
            Answer::Tag(tag) => self.socket.put(CommandComplete::new(tag.clone())),
            Answer::Futile(warning, tag) => {
                self.notify("WARNING", warning);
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

    /// What concerns only the gateway. Anything else that comes here has nothing left to do.
    fn run_here(&mut self, kind: &Kind, transaction: Transaction) -> Result<Outcome, Failure> {
        let mut outcome = heading(kind);
        match kind {
            Kind::Set { name, value, is_local } => {
                let set = if *is_local { Settings::set_local } else { Settings::set };
                self.change_settings(|settings| set(settings, name, value.as_deref()))?
            }
            Kind::ResetAll | Kind::DiscardAll => self.change_settings(Settings::reset_all)?,
            Kind::DiscardTemp => self.must_discard_temp = true,
            Kind::Show(name) => {
                let mut row = Vec::new();
                let value = match (name.eq_ignore_ascii_case(TRANSACTION_READ_ONLY), transaction) {
                    (true, Transaction::Explicit { read_only }) => {
                        if read_only {
                            "on"
                        } else {
                            "off"
                        }
                    }
                    (true, _) => self.settings.get(super::settings::READ_ONLY)?,
                    (false, _) => self.settings.get(name)?,
                };
                values::Value::Text(value.as_bytes()).pack(&mut row);
                (outcome.rows, outcome.row_count) = (row.into(), 1);
            }
            _ => {}
        }
        Ok(outcome)
    }

    /// Passes on the notices that come with an outcome from a Postgres cell, and notes its settings.
    pub fn take_asides(&mut self, outcome: &mut Outcome) {
        for notice in std::mem::take(&mut outcome.notices) {
            self.notify(postgres::field(&notice, b'S').unwrap_or("NOTICE"), &notice);
        }
        if let Some(current) = outcome.settings.take() {
            self.settings.take_from_node(current);
        }
    }

    /// Sends the first of the notifications that wait. The session must be between transactions.
    pub async fn pass_on_notifications(&mut self) -> Result<(), Hangup> {
        for Notification { process, channel, payload } in self.session.take_notifications().await? {
            self.socket.put(NotificationResponse::new(process, channel, payload));
        }
        Ok(())
    }

    /// Sends a NOTICE or a WARNING, unless `client_min_messages` leaves it out.
    pub fn notify(&mut self, severity: &str, notice: &Failure) {
        if self.settings.wants_messages_of(severity) {
            self.socket.put_failure(severity, notice);
        }
    }

    /// Tells the client of the changes that it expects to hear of.
    fn change_settings(
        &mut self,
        change: impl FnOnce(&mut Settings) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let before = self.settings.clone();
        change(&mut self.settings)?;
        for ((name, value), _) in
            self.settings.reported().zip(before.reported()).filter(|(now, before)| now != before)
        {
            self.socket.put(ParameterStatus::new(name.to_owned(), value.to_owned()));
        }
        Ok(())
    }

    fn describe(&mut self, returns_rows: bool, columns: &Fields, formats: &[i16]) {
        if returns_rows {
            self.socket.put(rows::description(columns, formats))
        } else {
            self.socket.put(NoData::new())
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
        let state = std::mem::replace(&mut *portal.state.lock(), PortalState::Done);
        let unsendable = |failure, more: bool| {
            if may_commit && !more { too_late(failure).into() } else { Halt::Failed(failure) }
        };
        let returns_rows = matches!(state, PortalState::Suspended(_)) || returns_rows(&outcome);
        let columns = match state {
            PortalState::Suspended(columns) => columns,
            _ => (portal.prepared.fields(
                std::mem::take(&mut outcome.columns),
                &outcome.rows,
                describe != Describe::No,
            ))
            .map_err(|failure| unsendable(failure, outcome.more))?,
        };
        let copy = if let Kind::CopyOut(copy) = &portal.prepared.kind { Some(copy) } else { None };
        if let Some(copy) = copy {
            copy.begin(self.socket, &columns);
        } else if describe == Describe::Asked || (describe == Describe::IfRows && returns_rows) {
            self.describe(returns_rows, &columns, &portal.formats);
        }
        let mut sent = 0u64;
        loop {
            let (out, form) = (&mut self.socket.output, &self.settings.text_form);
            let written = match copy {
                Some(copy) if columns.is_empty() => {
                    copy.put_empty(out, outcome.row_count, sent == 0);
                    Ok(())
                }
                Some(copy) => copy.put_rows(out, &columns, &outcome.rows, sent == 0, form),
                None if returns_rows && columns.is_empty() => {
                    rows::put_empty(out, outcome.row_count);
                    Ok(())
                }
                None => rows::put_each(out, (b'D', columns.len()), &outcome.rows, |out, row| {
                    rows::put_row(out, &columns, &portal.formats, row, form)
                }),
            };
            written.map_err(|failure| unsendable(failure, outcome.more))?;
            sent += u64::from(outcome.row_count);
            if !outcome.more {
                break;
            }
            if max_rows > 0 && sent >= u64::from(max_rows) {
                *portal.state.lock() = PortalState::Suspended(columns);
                self.socket.put(PortalSuspended::new());
                return Ok(());
            }
            self.socket.flush().await?;
            let max_rows = if max_rows == 0 { 0 } else { max_rows - sent as u32 };
            outcome = self.fetch_more(Fetch { cursor: portal.cursor, max_rows }, may_commit).await?;
        }
        copy.inspect(|copy| copy.end(self.socket, sent == 0));
        match &portal.prepared.kind {
            Kind::Empty => self.socket.put(EmptyQueryResponse::new()),
            _ if copy.is_none() && !outcome.tag.is_empty() => self
                .socket
                .put(CommandComplete::new(postgres::command_tag(&outcome, returns_rows.then_some(sent)))),
            kind => self.socket.put(CommandComplete::new(kind.tag(sent, outcome.changes))),
        }
        Ok(())
    }
}

/// Only in a Postgres cell can rows have no columns.
fn returns_rows(outcome: &Outcome) -> bool {
    outcome.returns_rows || !outcome.columns.is_empty()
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
    let column =
        |name: &String| Column { name: name.clone(), declared_type: "text".into(), ..Column::default() };
    Outcome {
        columns: if let Kind::Show(name) = kind { vec![column(name)] } else { Vec::new() },
        ..Outcome::default()
    }
}
