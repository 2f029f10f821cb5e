//! Turning a client's messages into steps, with PostgreSQL's rules for transactions.
//!
//! Steps are planned as if each will succeed, so that a whole pipeline can go to the node in one
//! message. Each carries what is needed to put things right if it fails or is never reached.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use dunlin_proto::sqlstate;
use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::{self, Empty, Failure, op};
use dunlin_sql::TAKE_TURN;
use pgwire::messages::extendedquery::{Bind, Parse};

use super::prepared::{Portal, Prepared, Progress};
use super::statement::{BEGIN_IMMEDIATE, Kind};
use super::step::{Answer, Command, Describe, Step, Transaction, Undo, sql};

const MAX_STATEMENTS: usize = 10_000;
const MAX_PORTALS: usize = 1000;
const MAX_KEPT_BYTES: usize = 256 << 20;
/// Steps planned at a time, so that a long script is not copied whole into each request.
const MAX_STEPS: usize = 256;

#[derive(Default)]
pub(super) struct Planner {
    database: String,
    /// The session's default for its transactions.
    pub is_read_only: bool,
    pub transaction: Transaction,
    /// The open transaction has run more than queries.
    may_have_written: bool,
    /// A BEGIN that takes no turn is answered here, and goes to the node with the first statement behind it.
    unsent_begin: Option<&'static str>,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Arc<Portal>>,
    statement_bytes: usize,
    last_cursor: u32,
    steps: Vec<Step>,
    /// The size of their operations. A request too large for the link would end it for all its sessions.
    planned_bytes: usize,
}

const ROLLBACK: Option<op::Kind> = Some(op::Kind::Rollback(Empty {}));

impl Planner {
    pub fn new(database: String) -> Self {
        Self { database, ..Self::default() }
    }

    /// Plans commands from the front, up to one whose outcome the next may depend on.
    pub fn plan(&mut self, commands: &mut VecDeque<Command>) -> Vec<Step> {
        self.planned_bytes = 0;
        while self.steps.len() < MAX_STEPS
            && self.planned_bytes < BATCH_BYTES
            && let Some(command) = commands.pop_front()
        {
            if let Err(failure) = self.plan_command(command, commands) {
                self.push(None, Answer::Fail(failure));
            }
            if self.steps.last().is_some_and(Step::may_change_what_follows) {
                break;
            }
        }
        std::mem::take(&mut self.steps)
    }

    /// Takes back `steps`, the first of which failed. Returns whether the node has to roll back.
    pub fn fail(&mut self, steps: Vec<Step>) -> bool {
        let before = steps.first().map_or(self.transaction, |step| step.before);
        for (name, earlier) in steps.into_iter().flat_map(|step| step.undo).rev() {
            self.replace_statement(name, earlier);
        }
        self.transaction = match before {
            Transaction::Explicit { read_only } | Transaction::Failed { read_only } => {
                Transaction::Failed { read_only }
            }
            Transaction::None | Transaction::Implicit => Transaction::None,
        };
        self.unsent_begin = None;
        // A COMMIT that was planned and not reached has reset this.
        self.may_have_written = self.transaction != Transaction::None;
        if self.transaction == Transaction::None {
            self.portals.clear();
        }
        self.transaction == Transaction::None
    }

    fn push(&mut self, op: Option<op::Kind>, answer: Answer) -> &mut Step {
        if let Some(begin) = self.unsent_begin.take_if(|_| op.is_some()) {
            self.push(sql(begin), Answer::Nothing);
        }
        self.planned_bytes += op.as_ref().map_or(0, op::Kind::encoded_len);
        self.steps.push_mut(Step {
            op,
            answer,
            may_commit: false,
            before: self.transaction,
            undo: Vec::new(),
        })
    }

    fn plan_command(&mut self, command: Command, rest: &mut VecDeque<Command>) -> Result<(), Failure> {
        match command {
            Command::Simple(text) => {
                let portal = Portal::new(
                    Prepared::new(&text, Vec::new(), &self.database)?,
                    Default::default(),
                    Vec::new(),
                    0,
                );
                self.execute(portal, Describe::IfRows, 0, rest)?;
            }
            Command::Parse(parse) => self.parse(parse, rest)?,
            Command::Bind(bind) => self.bind(bind)?,
            Command::DescribeStatement(name) => {
                let prepared = self.statement(&name)?;
                self.push(describe_op(&prepared), Answer::StatementDescription(prepared));
            }
            Command::DescribePortal(name) => match (self.portal(&name)?, rest.front()) {
                // Described by its first rows, so that expressions get their real types.
                (portal, Some(&Command::Execute { portal: ref next, max_rows })) if *next == name => {
                    rest.pop_front();
                    self.execute(portal, Describe::Asked, max_rows, rest)?;
                }
                (portal, _) => {
                    self.push(describe_op(&portal.prepared), Answer::PortalDescription(portal));
                }
            },
            Command::Execute { portal, max_rows } => {
                self.execute(self.portal(&portal)?, Describe::No, max_rows, rest)?
            }
            Command::CloseStatement(name) => {
                let undo = self.replace_statement(name, None);
                self.push(None, Answer::Closed).undo.push(undo);
            }
            Command::ClosePortal(name) => {
                self.close_portal(&name);
                self.push(None, Answer::Closed);
            }
            Command::Invalid(failure) => return Err(failure),
            Command::Sync => {
                match self.transaction {
                    Transaction::Implicit => self.end_transaction(true, Answer::Nothing),
                    Transaction::None if self.portals.values().any(|portal| portal.is_suspended()) => {
                        self.end_transaction(false, Answer::Nothing);
                    }
                    Transaction::None => self.portals.clear(),
                    Transaction::Explicit { .. } | Transaction::Failed { .. } => {}
                }
                self.push(None, Answer::Ready(self.transaction));
            }
        }
        Ok(())
    }

    fn parse(&mut self, parse: Parse, rest: &VecDeque<Command>) -> Result<(), Failure> {
        let name = parse.name.unwrap_or_default();
        let prepared = Prepared::parse(&parse.query, parse.type_oids, &self.database)?;
        self.check_usable(&prepared.kind)?;
        if !name.is_empty() && self.statements.contains_key(&name) {
            return Err(Failure::new(
                sqlstate::DUPLICATE_PREPARED_STATEMENT,
                format!("prepared statement \"{name}\" already exists"),
            ));
        }
        if self.statements.len() >= MAX_STATEMENTS || self.statement_bytes > MAX_KEPT_BYTES {
            return Err(Failure::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "this session has too many prepared statements",
            ));
        }
        // The node checks the statement now, unless it is about to be described or run anyway.
        let is_used_next =
            name.is_empty() && matches!(rest.front(), Some(Command::Bind(_) | Command::DescribeStatement(_)));
        let op = describe_op(&prepared).filter(|_| !is_used_next);
        let undo = self.replace_statement(name, Some(prepared));
        self.push(op, Answer::Parsed).undo.push(undo);
        Ok(())
    }

    fn bind(&mut self, bind: Bind) -> Result<(), Failure> {
        let prepared = self.statement(bind.statement_name.as_deref().unwrap_or_default())?;
        let args = prepared.pack(&bind.parameter_format_codes, &bind.parameters)?;
        let name = bind.portal_name.unwrap_or_default();
        self.close_portal(&name);
        let kept: usize =
            self.portals.values().map(|portal| portal.args.len() + portal.prepared.sql.len()).sum();
        if self.portals.len() >= MAX_PORTALS || kept > MAX_KEPT_BYTES {
            return Err(Failure::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "this transaction has too many portals",
            ));
        }
        self.last_cursor = self.last_cursor.checked_add(1).unwrap_or(1);
        self.portals
            .insert(name, Portal::new(prepared, args, bind.result_column_format_codes, self.last_cursor));
        self.push(None, Answer::Bound);
        Ok(())
    }

    fn execute(
        &mut self,
        portal: Arc<Portal>,
        describe: Describe,
        max_rows: u32,
        rest: &VecDeque<Command>,
    ) -> Result<(), Failure> {
        let prepared = portal.prepared.clone();
        let kind = &prepared.kind;
        self.check_usable(kind)?;
        let progress = std::mem::replace(&mut *portal.progress.lock(), Progress::Done);
        let max_rows = if kind.is_copy() { 0 } else { max_rows };
        let op = match progress {
            Progress::Fresh if matches!(kind, Kind::CopyIn(_)) => {
                self.admit(kind, true)?;
                Some(op::Kind::Describe(prepared.for_node()))
            }
            Progress::Fresh if kind.runs_on_node() => {
                self.admit(kind, max_rows > 0 || !is_last_before_sync(rest))?;
                if prepared.takes_turn && self.transaction != Transaction::None {
                    self.check_writable()?;
                    self.push(sql(TAKE_TURN), Answer::Nothing);
                }
                let (args, cursor) = (portal.args.clone(), portal.cursor);
                Some(op::Kind::Execute(v1::Execute { args, cursor, max_rows, ..prepared.for_node() }))
            }
            Progress::Fresh if kind.needs_no_transaction() => {
                self.admit(kind, false)?;
                let undo = if *kind == Kind::DiscardAll { self.deallocate(None)? } else { Vec::new() };
                self.push(None, Answer::Rows { portal, describe, max_rows }).undo = undo;
                return Ok(());
            }
            Progress::Fresh
                if matches!(
                    kind,
                    Kind::Begin { .. }
                        | Kind::SetTransaction { .. }
                        | Kind::Commit
                        | Kind::Rollback
                        | Kind::Deallocate(_)
                ) =>
            {
                if describe == Describe::Asked {
                    self.push(None, Answer::PortalDescription(portal));
                }
                return self.control(kind);
            }
            Progress::Suspended(_) => {
                *portal.progress.lock() = progress;
                Some(op::Kind::Fetch(v1::Fetch { cursor: portal.cursor, max_rows }))
            }
            Progress::Done if kind.is_copy() || kind.needs_no_transaction() => {
                return Err(Failure::new(
                    sqlstate::NOT_IN_PREREQUISITE_STATE,
                    "the portal has been run already",
                ));
            }
            Progress::Fresh | Progress::Done => None,
        };
        let may_write = op.is_some() && !kind.only_reads();
        let may_commit = may_write && self.transaction == Transaction::None;
        self.may_have_written |= may_write && !may_commit;
        self.push(op, Answer::Rows { portal, describe, max_rows }).may_commit = may_commit;
        if let (Kind::RollbackTo, Transaction::Failed { read_only }) = (kind, self.transaction) {
            self.transaction = Transaction::Explicit { read_only };
        }
        Ok(())
    }

    /// Checks a statement against the transaction, and opens an implicit one if `has_company`.
    fn admit(&mut self, kind: &Kind, has_company: bool) -> Result<(), Failure> {
        if matches!(kind, Kind::Change(_) | Kind::Other(_) | Kind::CopyIn(_) | Kind::Import { .. }) {
            self.check_writable()?;
        }
        match (self.transaction, kind) {
            (Transaction::None | Transaction::Implicit, Kind::Savepoint(_) | Kind::RollbackTo) => {
                Err(Failure::new(
                    sqlstate::NO_ACTIVE_SQL_TRANSACTION,
                    "savepoints can only be used in transaction blocks",
                ))
            }
            (Transaction::Implicit | Transaction::Explicit { .. }, _) if kind.needs_no_transaction() => {
                Err(Failure::new(
                    sqlstate::ACTIVE_SQL_TRANSACTION,
                    "this statement cannot run inside a transaction block",
                ))
            }
            (Transaction::None, _) if has_company && !matches!(kind, Kind::Standalone(_)) => {
                // Never optimistic: the client has asked for no transaction that it might have to retry.
                self.push(sql("BEGIN DEFERRED"), Answer::Nothing);
                self.transaction = Transaction::Implicit;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn check_writable(&self) -> Result<(), Failure> {
        match if let Transaction::Explicit { read_only } = self.transaction {
            read_only
        } else {
            self.is_read_only
        } {
            true => Err(Failure::new(
                sqlstate::READ_ONLY_SQL_TRANSACTION,
                "cannot write in a read-only transaction",
            )),
            false => Ok(()),
        }
    }

    /// With no name, all. Returns what undoes it.
    fn deallocate(&mut self, name: Option<&String>) -> Result<Vec<Undo>, Failure> {
        let names = match name {
            Some(name) => self.statement(name).map(|_| vec![name.clone()])?,
            None => self.statements.keys().filter(|name| !name.is_empty()).cloned().collect(),
        };
        Ok(names.into_iter().map(|name| self.replace_statement(name, None)).collect())
    }

    fn control(&mut self, kind: &Kind) -> Result<(), Failure> {
        let tag = Answer::Tag(kind.tag(0, 0));
        let futile = |code, message, tag| Answer::Futile(Failure::new(code, message), tag);
        match (kind, self.transaction) {
            (Kind::Begin { .. }, Transaction::Explicit { .. }) => {
                self.push(
                    None,
                    futile(
                        sqlstate::ACTIVE_SQL_TRANSACTION,
                        "there is already a transaction in progress",
                        "BEGIN",
                    ),
                );
            }
            (&Kind::Begin { sql: begin, read_only }, before) => {
                let begin = Some(begin).filter(|_| before == Transaction::None);
                let now = begin.filter(|begin| *begin == BEGIN_IMMEDIATE);
                self.push(now.and_then(sql), tag);
                self.unsent_begin = begin.filter(|_| now.is_none());
                self.transaction =
                    Transaction::Explicit { read_only: read_only.unwrap_or(self.is_read_only) };
            }
            (&Kind::SetTransaction { read_only: wanted }, before) => {
                self.push(None, tag);
                if let Transaction::Explicit { read_only } = before {
                    self.transaction = Transaction::Explicit { read_only: wanted.unwrap_or(read_only) };
                }
            }
            (Kind::Deallocate(name), _) => {
                let undo = self.deallocate(name.as_ref())?;
                self.push(None, tag).undo = undo;
            }
            (_, Transaction::None) => {
                let tag = if *kind == Kind::Commit { "COMMIT" } else { "ROLLBACK" };
                self.push(
                    None,
                    futile(sqlstate::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress", tag),
                );
            }
            (Kind::Commit, Transaction::Implicit | Transaction::Explicit { .. }) => {
                self.end_transaction(true, tag)
            }
            _ => self.end_transaction(false, Answer::Tag("ROLLBACK".into())),
        }
        Ok(())
    }

    fn end_transaction(&mut self, commit: bool, answer: Answer) {
        // A COMMIT that fails ends its transaction too.
        self.transaction = Transaction::None;
        self.portals.clear();
        let may_commit = std::mem::take(&mut self.may_have_written) && commit;
        let has_begun = self.unsent_begin.take().is_none();
        let op = if commit { sql("COMMIT") } else { ROLLBACK };
        self.push(op.filter(|_| has_begun), answer).may_commit = may_commit;
    }

    fn check_usable(&self, kind: &Kind) -> Result<(), Failure> {
        if matches!(self.transaction, Transaction::Failed { .. }) && !kind.is_allowed_after_failure() {
            let message = "current transaction is aborted, commands ignored until end of transaction block";
            return Err(Failure::new(sqlstate::IN_FAILED_SQL_TRANSACTION, message));
        }
        Ok(())
    }

    fn statement(&self, name: &str) -> Result<Arc<Prepared>, Failure> {
        let unknown = || {
            Failure::new(
                sqlstate::INVALID_SQL_STATEMENT_NAME,
                format!("prepared statement \"{name}\" does not exist"),
            )
        };
        let prepared = self.statements.get(name).cloned().ok_or_else(unknown)?;
        self.check_usable(&prepared.kind).map(|()| prepared)
    }

    fn portal(&self, name: &str) -> Result<Arc<Portal>, Failure> {
        let unknown =
            || Failure::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{name}\" does not exist"));
        self.portals.get(name).cloned().ok_or_else(unknown)
    }

    fn close_portal(&mut self, name: &str) {
        if let Some(portal) = self.portals.remove(name).filter(|portal| portal.is_suspended()) {
            self.push(Some(op::Kind::CloseCursor(portal.cursor)), Answer::Nothing);
        }
    }

    /// Returns what undoes it.
    fn replace_statement(&mut self, name: String, prepared: Option<Arc<Prepared>>) -> Undo {
        let size = |prepared: &Option<Arc<Prepared>>| {
            prepared.as_ref().map_or(0, |prepared| name.len() + prepared.sql.len())
        };
        self.statement_bytes += size(&prepared);
        let earlier = match prepared {
            Some(prepared) => self.statements.insert(name.clone(), prepared),
            None => self.statements.remove(&name),
        };
        self.statement_bytes -= size(&earlier);
        (name, earlier)
    }
}

fn describe_op(prepared: &Prepared) -> Option<op::Kind> {
    (prepared.kind.runs_on_node() && !prepared.kind.is_copy())
        .then(|| op::Kind::Describe(prepared.for_node()))
}

/// Whether the Sync comes with nothing before it that could fail, so that a statement may commit alone.
fn is_last_before_sync(rest: &VecDeque<Command>) -> bool {
    let next =
        rest.iter().find(|command| !matches!(command, Command::CloseStatement(_) | Command::ClosePortal(_)));
    matches!(next, Some(Command::Sync))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_messages_about_a_huge_statement_do_not_make_a_huge_request() {
        let parse = Parse::new(Some("s".into()), format!("SELECT '{}'", "x".repeat(BATCH_BYTES)), Vec::new());
        let describes = std::iter::repeat_with(|| Command::DescribeStatement("s".into())).take(200);
        let mut commands: VecDeque<_> = [Command::Parse(parse)].into_iter().chain(describes).collect();
        let mut planner = Planner::default();
        assert!((0..201).all(|_| planner.plan(&mut commands).len() == 1));
    }
}
