//! One call of a routine: its blocks, its choices, and the handling of its exceptions.

use dunlin_pg_values::{Error, Result, Type, Value, bail, error};

use super::conditions;
use super::program::{Action, Block, Choice, Program, Sql, Statement};
use super::results::Results;
use super::statements::Plans;
use super::variables::Variable;
use crate::catalog::{Language, Routine};
use crate::run::{Charge, Run};

/// The savepoints of exception handlers are numbered from here, which is beyond all that a client can have.
const FIRST_SAVEPOINT: usize = 1 << 20;
/// An error of one of these classes comes from the node or from the cell's limits. No handler gets it, because the statement
/// has to stop, and because a replay would not meet it.
const UNCAUGHT_CLASSES: [&str; 7] = ["08", "40", "53", "57", "58", "72", "XX"];

pub(super) struct Activation<'a, 'r> {
    /// The statement that has called.
    pub run: &'a mut Run<'r>,
    pub routine: &'a Routine,
    pub program: &'a Program,
    pub variables: Vec<Variable>,
    pub plans: Plans,
    pub results: Results,
    /// How many rows the last statement has read or written.
    pub row_count: u64,
    /// The errors that are being handled, from the outermost.
    pub caught: Vec<Error>,
    line: usize,
}

/// What comes after a statement.
#[derive(Clone, Copy)]
pub(super) enum Flow<'a> {
    Next,
    /// With no label, these two mean the innermost loop.
    Exit(Option<&'a str>),
    Continue(Option<&'a str>),
    Return,
}

impl<'a, 'r> Activation<'a, 'r> {
    pub fn new(run: &'a mut Run<'r>, routine: &'a Routine, program: &'a Program, results: Results) -> Self {
        let mut variables: Vec<_> =
            program.is_used.iter().map(|_| Variable::new(Type::VOID.into())).collect();
        let found = &mut variables[routine.parameters.len()];
        (found.ty, found.value) = (Type::BOOL.into(), false.into());
        let plans = Plans::new(program.pieces);
        Self { run, routine, program, variables, plans, results, row_count: 0, caught: Vec::new(), line: 0 }
    }

    /// Runs the body, with the routine's own settings in force.
    pub fn run_body(&mut self) -> Result<()> {
        let (mut charge, mut before) = (Charge::default(), Vec::new());
        self.run.charge(&mut charge, size_of_val(&self.variables[..]) + 8 * self.program.pieces)?;
        for (name, value) in &self.routine.attributes.settings {
            before.push((name, self.run.state.setting(name).map(|(_, value)| value).ok()));
            self.run.state.set(name, Some(value), true)?;
        }
        let flow = self.block(&self.program.body).map_err(|error| error.within(self.whereabouts()))?;
        before
            .into_iter()
            .rev()
            .try_for_each(|(name, value)| self.run.state.set(name, value.as_deref(), true))?;
        self.finish(matches!(flow, Flow::Return))
    }

    /// A line for an error's context.
    pub fn whereabouts(&self) -> String {
        match self.routine.language {
            Language::Sql => format!("SQL function \"{}\" statement {}", self.routine.name(), self.line),
            Language::Plpgsql => format!("PL/pgSQL function {} line {}", self.routine.name(), self.line),
        }
    }

    fn block(&mut self, block: &'a Block) -> Result<Flow<'a>> {
        block.declarations.iter().try_for_each(|declaration| self.begin_variable(declaration))?;
        let flow =
            if block.handlers.is_empty() { self.statements(&block.body) } else { self.guarded(block) }?;
        Ok(if matches!(flow, Flow::Exit(label @ Some(_)) if label == block.label.as_deref()) {
            Flow::Next
        } else {
            flow
        })
    }

    /// Runs a block that has handlers. Before one of them runs, all that the block has done is undone, except to variables.
    fn guarded(&mut self, block: &'a Block) -> Result<Flow<'a>> {
        let (host, savepoint) = (self.run.host, Some(FIRST_SAVEPOINT + self.run.calls.guards));
        let savepoint = savepoint.filter(|_| self.run.calls.may_write);
        savepoint.map(|depth| host.savepoint(depth)).transpose()?;
        let (settings, scope) = (self.run.state.settings.clone(), self.run.state.transaction.scope.clone());
        let (mark, catalog) = (self.run.pending.mark(), self.run.calls.catalog.clone());
        self.run.calls.guards += 1;
        let result = self.statements(&block.body);
        self.run.calls.guards -= 1;
        let error = match result {
            Ok(flow) => return savepoint.map_or(Ok(()), |depth| host.release(depth)).map(|()| flow),
            Err(error) => error,
        };
        let may_catch =
            self.run.calls.is_raised || !UNCAUGHT_CLASSES.iter().any(|class| error.is_of_class(class));
        let code = error.field(b'C').unwrap_or_default();
        let handler = block
            .handlers
            .iter()
            .find(|handler| handler.codes.iter().any(|own| conditions::covers(own, code)));
        let Some(handler) = handler.filter(|_| may_catch && (savepoint.is_none() || host.has_turn())) else {
            return Err(error);
        };
        savepoint.map(|depth| host.roll_back_to(depth).and_then(|()| host.release(depth))).transpose()?;
        (self.run.state.settings, self.run.state.transaction.scope) = (settings, scope);
        (self.run.calls.catalog, self.run.calls.is_raised) = (catalog, false);
        self.run.pending.roll_back_to(mark);
        self.run.calls.last_ids.clear();
        for (place, field) in (block.error_variables..).zip([b'C', b'M']) {
            self.declare(place, Type::TEXT.into())?;
            self.put(place, error.field(field).into())?;
        }
        self.caught.push(error.within(self.whereabouts()));
        let flow = self.statements(&handler.body);
        self.caught.pop();
        flow
    }

    pub fn statements(&mut self, statements: &'a [Statement]) -> Result<Flow<'a>> {
        for Statement { line, action } in statements {
            self.run.host.tick()?;
            self.line = *line;
            match self.act(action)? {
                Flow::Next => {}
                flow => return Ok(flow),
            }
        }
        Ok(Flow::Next)
    }

    fn act(&mut self, action: &'a Action) -> Result<Flow<'a>> {
        let done = match action {
            Action::Block(block) => return self.block(block),
            Action::Choose(choice) => return self.choose(choice).and_then(|chosen| self.statements(chosen)),
            Action::Loop(looping) => return self.repeat(looping),
            Action::Leave { condition: Some(condition), .. } if !self.holds(condition)? => Ok(()),
            Action::Leave { is_exit: true, label, .. } => return Ok(Flow::Exit(label.as_deref())),
            Action::Leave { label, .. } => return Ok(Flow::Continue(label.as_deref())),
            Action::Return(value) => return self.return_value(value.as_ref()).map(|()| Flow::Return),
            Action::ReturnRows(sql) => return self.return_rows(sql).map(|()| Flow::Return),
            Action::ReturnNext(value) => self.return_next(value.as_ref()),
            Action::ReturnQuery(query) => self.return_query(query),
            Action::Nothing => Ok(()),
            Action::Assign(target, value) => {
                self.evaluate(value).and_then(|(value, ty)| self.assign(target, value, ty))
            }
            Action::AssignElement(target, sql) => self.assign_element(target, sql),
            Action::Raise(raise) => self.raise(raise),
            Action::Assert(condition, message) => self.assert(condition, message.as_ref()),
            Action::Run(query, into) => self.run_statement(query, into.as_ref()),
            Action::Perform(sql) => self.perform(sql),
            Action::Diagnose(items) => self.diagnose(items),
            Action::Open(opening) => self.open(opening),
            Action::Fetch(cursor, targets) => {
                self.fetch(cursor, targets).map(|has_row| self.set_found(has_row))
            }
            Action::Close(cursor) => self.close(cursor),
        };
        done.map(|()| Flow::Next)
    }

    pub fn value_as(&mut self, sql: &Sql, ty: Type) -> Result<Value> {
        self.evaluate(sql).and_then(|(value, from)| self.convert(value, from, ty.into()))
    }

    pub fn holds(&mut self, condition: &Sql) -> Result<bool> {
        self.value_as(condition, Type::BOOL).map(|truth| truth.is_true())
    }

    fn choose(&mut self, Choice { subject, arms, otherwise }: &'a Choice) -> Result<&'a [Statement]> {
        if let Some((target, value)) = subject {
            let (value, ty) = self.evaluate(value)?;
            self.declare(target.place, ty.into())?;
            self.set(target.place, value, ty)?;
        }
        for (condition, body) in arms {
            if self.holds(condition)? {
                return Ok(body);
            }
        }
        otherwise.as_deref().ok_or_else(|| {
            error!(CASE_NOT_FOUND, "case not found").hint("CASE statement is missing ELSE part.")
        })
    }

    fn assert(&mut self, condition: &Sql, message: Option<&Sql>) -> Result<()> {
        if self.holds(condition)? {
            return Ok(());
        }
        let message = message.map(|message| self.text_of(message)).transpose()?.flatten();
        bail!(ASSERT_FAILURE, "{}", message.as_deref().unwrap_or("assertion failed"))
    }
}
