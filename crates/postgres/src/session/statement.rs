//! From a statement's text to its rows.

use std::sync::Arc;

use dunlin_pg_values::{Result, Type, Value, bail, binary, error, sqlstate, text, unsupported};
use dunlin_proto::Dialect;
use dunlin_proto::v1::{Execute, Failure, Outcome};
use dunlin_proto::values::{self, Value as Packed};
use dunlin_sql::lexer::tokens_in;

use super::cache::Text;
use super::commands::Needs;
use super::portal::{Portal, heading};
use super::{Session, compile, tagged};
use crate::bind::{Body, Compiled};
use crate::parse::{self, Ast};
use crate::plan::Action;
use crate::run::{Buffer, Frame};
use crate::{Host, ddl};

/// A statement that begins with one of these is about the session, and takes no snapshot.
const SESSION_VERBS: &[&str] = &[
    "begin",
    "start",
    "commit",
    "end",
    "rollback",
    "savepoint",
    "release",
    "set",
    "reset",
    "show",
    "fetch",
    "move",
    "close",
    "listen",
    "unlisten",
    "notify",
];

pub enum Statement {
    Empty,
    Planned(Arc<Compiled>),
    /// A statement's shape, with the literals that were taken out of it.
    Filled(Arc<Compiled>, Vec<Value>),
    /// Anything that is carried out from its tree.
    Command(Box<Ast>),
}

pub(super) fn is_planned(statement: &Ast) -> bool {
    matches!(
        statement,
        Ast::SelectStmt(_)
            | Ast::InsertStmt(_)
            | Ast::UpdateStmt(_)
            | Ast::DeleteStmt(_)
            | Ast::CopyStmt(_)
            | Ast::CallStmt(_)
            | Ast::DoStmt(_)
    ) && ddl::tag(statement).is_none()
}

fn verb(sql: &str) -> &str {
    tokens_in(Dialect::Postgres, sql).next().map_or("", |first| first.text)
}

impl Session {
    fn statement(&mut self, host: &dyn Host, request: &Execute, is_to_run: bool) -> Result<Statement> {
        if request.is_native {
            return Err(unsupported("SQLite's SQL in a cell of the Postgres dialect"));
        }
        let verb = verb(&request.sql);
        if SESSION_VERBS.iter().any(|word| word.eq_ignore_ascii_case(verb)) {
            return Ok(parse::statement(&request.sql, host)?
                .map_or(Statement::Empty, |command| Statement::Command(command.into())));
        }
        self.look(host)?;
        if is_to_run
            && request.args.is_empty()
            && let Some((shape, literals)) = self.compile_shape(host, &request.sql)?
        {
            return Ok(Statement::Filled(shape, literals));
        }
        let given =
            request.parameter_oids.iter().map(|&oid| self.parameter_type(oid)).collect::<Result<Vec<_>>>()?;
        compile(&self.context(host), Text::Statement(&request.sql), &given)
    }

    pub(super) fn parameter_type(&self, oid: u32) -> Result<Type> {
        match (Type(oid), self.catalog.user_type(oid).ok().and_then(|ty| ty.domain())) {
            (Type(0), _) => Ok(Type::UNKNOWN),
            (_, Some(domain)) => Ok(domain.base.ty),
            (ty, _) if ty.builtin().is_some() || ty.element().is_some() || ty.is_enum() => Ok(ty),
            _ => Err(unsupported(format_args!("a parameter of the type with OID {oid}"))),
        }
    }

    pub(super) fn describe(&mut self, host: &dyn Host, request: &Execute) -> Result<Outcome> {
        let (columns, parameters) = match self.statement(host, request, false)? {
            Statement::Planned(compiled) | Statement::Filled(compiled, _) => {
                (compiled.columns.clone(), compiled.parameters.clone())
            }
            Statement::Command(command) => self.describe_command(host, &command, request)?,
            Statement::Empty => (None, Vec::new()),
        };
        Ok(Outcome {
            parameter_oids: parameters.iter().map(|ty| ty.0).collect(),
            ..heading(columns.as_deref())
        })
    }

    pub(super) fn execute(&mut self, host: &dyn Host, request: &Execute) -> Result<Outcome> {
        self.portals.remove(&request.cursor);
        self.start_statement(host)?;
        // These two are most of many workloads' statements.
        if request.sql.eq_ignore_ascii_case("begin") {
            self.state.transaction.is_block = true;
            return Ok(tagged("BEGIN"));
        } else if request.sql.eq_ignore_ascii_case("commit") {
            return self.commit(host).map(|()| tagged("COMMIT"));
        }
        let had_queried = self.state.transaction.has_queried;
        let mut statement = self.statement(host, request, true)?;
        let Needs { write, may_write } = self.needs_of(host, &statement, request)?;
        write.as_ref().map(|verb| self.state.transaction.check_writable(verb)).transpose()?;
        let may_write = may_write && !self.state.transaction.scope.is_read_only;
        if may_write && request.is_read_only {
            // The gateway would run this again after a failover, so it has to hear first that the statement may write.
            self.state.transaction.has_queried = had_queried;
            let failure =
                Failure::new(sqlstate::READ_ONLY_SQL_TRANSACTION, "the query calls a routine that may write");
            return Ok(Outcome { failure: Some(failure), is_no_read: true, ..Outcome::default() });
        }
        if write.is_some() || may_write {
            let seen = self.catalog.clone();
            self.take_turn(host, had_queried)?;
            if !Arc::ptr_eq(&seen, &self.catalog) {
                statement = self.statement(host, request, true)?;
            }
        }
        match statement {
            Statement::Empty => Ok(Outcome::default()),
            Statement::Command(command) => self.command(host, &command, request),
            Statement::Filled(compiled, arguments) => self.run_planned(host, compiled, arguments, request),
            Statement::Planned(compiled)
                if compiled.effects.write.is_some() && verb(&request.sql).eq_ignore_ascii_case("copy") =>
            {
                self.copy_in(host, &compiled, request)
            }
            Statement::Planned(compiled) => {
                let arguments = self.arguments(host, &compiled.parameters, request)?;
                self.run_planned(host, compiled, arguments, request)
            }
        }
    }

    pub(super) fn arguments(&self, host: &dyn Host, types: &[Type], request: &Execute) -> Result<Vec<Value>> {
        let packed = unpacked(request)?;
        if packed.len() != types.len() {
            match packed.is_empty() && request.cursor == 0 {
                true => bail!(UNDEFINED_PARAMETER, "there is no parameter ${}", types.len()),
                false => bail!(
                    PROTOCOL_VIOLATION,
                    "bind message supplies {} parameters, but the statement requires {}",
                    packed.len(),
                    types.len()
                ),
            }
        }
        self.read_values(host, &packed, types)
    }

    fn read_values(&self, host: &dyn Host, packed: &[Packed<'_>], types: &[Type]) -> Result<Vec<Value>> {
        let mut context = self.context(host);
        let mut read = |(packed, &ty): (&Packed<'_>, &Type)| {
            let value = match packed {
                Packed::Text(bytes) => text::read(text::utf8(bytes)?, ty, &context)?,
                Packed::Blob(bytes) => binary::read(bytes, ty, &context)?,
                _ => Value::Null,
            };
            context.used_bytes += value.size();
            Ok(value)
        };
        let mut values = Vec::with_capacity(types.len());
        packed
            .iter()
            .zip(types)
            .try_for_each(|pair| read(pair).map(|value| values.push(value)))
            .map(|()| values)
    }

    pub(super) fn run_planned(
        &mut self,
        host: &dyn Host,
        compiled: Arc<Compiled>,
        arguments: Vec<Value>,
        request: &Execute,
    ) -> Result<Outcome> {
        let types = compiled.columns.iter().flatten().map(|column| column.ty.0);
        if !request.result_oids.is_empty() && !types.eq(request.result_oids.iter().copied()) {
            return Err(Failure::result_changed().into());
        }
        let described = heading(compiled.columns.as_deref());
        if compiled.effects.write.is_none() && !compiled.effects.changes_session {
            host.allow_restart();
        }
        let portal = self.open(host, compiled, arguments)?.in_formats(&request.binary_results);
        Ok(Outcome {
            columns: described.columns,
            ..self.read_portal(host, request.cursor, portal, request.max_rows)?
        })
    }

    /// Starts a statement. One that has any effect is run to its end at once, so that it can be taken back if it has to wait.
    pub(super) fn open(
        &mut self,
        host: &dyn Host,
        compiled: Arc<Compiled>,
        arguments: Vec<Value>,
    ) -> Result<Portal> {
        let mut frame = Frame::of(&self.meter, &compiled, arguments);
        if compiled.effects.write.is_none() && !compiled.effects.changes_session {
            return Ok(Portal::live(compiled, self.catalog.clone(), frame));
        }
        let (depth, mark) = (self.state.transaction.savepoints.len(), self.pending.mark());
        let may_be_undone = compiled.effects.may_wait && self.calls.may_write;
        self.calls.may_pause = may_be_undone || !self.calls.may_write;
        may_be_undone.then(|| host.savepoint(depth)).transpose()?;
        let result = self.run_to_end(host, &compiled, &mut frame);
        if may_be_undone && (result.is_ok() || host.is_pausing()) {
            host.is_pausing()
                .then(|| host.roll_back_to(depth).map(|()| self.pending.roll_back_to(mark)))
                .transpose()?;
            host.release(depth)?;
        }
        result
    }

    fn run_to_end(&mut self, host: &dyn Host, compiled: &Compiled, frame: &mut Frame) -> Result<Portal> {
        let mut rows = Buffer::default();
        let count = self
            .runner(host, frame)
            .complete(compiled, &mut |run, row| rows.push(&run.frame.meter, run.host, &row).map(|()| true))?;
        self.adopt_catalog();
        let (tag, changes) = match &compiled.body {
            Body::Query(_) => ("SELECT", 0),
            Body::Change(change) => match change.action {
                Action::Insert(_) => ("INSERT 0", count),
                Action::Update => ("UPDATE", count),
                Action::Delete => ("DELETE", count),
            },
            Body::Call { .. } => ("CALL", 0),
            Body::Inline(_) => ("DO", 0),
        };
        Ok(Portal::kept(compiled.columns.as_deref(), rows, tag, changes))
    }

    /// The arguments are whole rows. Foreign keys are checked at the request that has none, which ends the `COPY`.
    fn copy_in(&mut self, host: &dyn Host, compiled: &Compiled, request: &Execute) -> Result<Outcome> {
        let (packed, mut frame) = (unpacked(request)?, Frame::of(&self.meter, compiled, Vec::new()));
        let Body::Change(change) = &compiled.body else { return parse::present(None) };
        let (writer, mut changes) = (self.runner(host, &mut frame).writer_for(change)?, 0);
        for (number, row) in packed.chunks(compiled.parameters.len().max(1)).enumerate() {
            let mut insert = || {
                frame.parameters = self.read_values(host, row, &compiled.parameters)?;
                self.runner(host, &mut frame).copy_row(change, &writer, true)
            };
            changes += insert().map_err(|error: crate::Error| error.without(b'W').with(b'W', number))?;
        }
        if packed.is_empty() {
            self.runner(host, &mut frame).copy_row(change, &writer, false)?;
        }
        self.adopt_catalog();
        Ok(Outcome { changes, ..tagged("COPY") })
    }
}

fn unpacked(request: &Execute) -> Result<Vec<Packed<'_>>> {
    values::unpack(&request.args)
        .map(|value| value.map_err(|cause| error!(PROTOCOL_VIOLATION, "{cause}")))
        .collect()
}
