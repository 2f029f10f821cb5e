//! Compiling and running the SQL in a routine.

use std::sync::Arc;

use dunlin_pg_values::{Result, Type, Value, bail, error, unsupported};
use dunlin_proto::Dialect;
use dunlin_sql::lexer::split_in;

use super::interpreter::Activation;
use super::parser;
use super::program::{Action, Into, Query, Reference, Sql, Target};
use super::results::Results;
use super::variables::Variable;
use crate::bind::{self, Arguments, Body, Compiled, Conflict, Variables};
use crate::catalog::{Context, Fingerprint, Language, Routine, RowShape, Stability};
use crate::ddl;
use crate::parse::Ast;
use crate::run::{Buffer, Frame, Reader};
use crate::session::{Settings, Statement, Text, compile};

/// With this setting on, a new routine is refused if it seems to call a function that Dunlin lacks.
const CHECK_CALLS: &str = "dunlin.check_calls";

/// What one call has compiled, by the numbers of its pieces. It saves a loop from hashing its statements in each round.
pub(super) struct Plans {
    all: Vec<Option<Arc<Compiled>>>,
    /// The catalog and the settings for which they are right.
    basis: Option<(Fingerprint, Arc<Settings>)>,
}

impl Plans {
    pub fn new(pieces: usize) -> Self {
        Self { all: vec![None; pieces], basis: None }
    }

    pub fn forget(&mut self) {
        self.basis = None;
    }

    fn entry(&mut self, context: &Context<'_>, number: usize) -> &mut Option<Arc<Compiled>> {
        let (fingerprint, settings) = (context.catalog.fingerprint(), &context.state.settings);
        if !self.basis.as_ref().is_some_and(|basis| basis.0 == fingerprint && Arc::ptr_eq(&basis.1, settings))
        {
            self.all.fill(None);
            self.basis = Some((fingerprint, settings.clone()));
        }
        &mut self.all[number]
    }
}

/// Which of a statement's rows are kept.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    None,
    /// A query is stopped after this many.
    First(u64),
    All,
}

/// What a statement has given.
#[derive(Default)]
pub(super) struct Rows {
    /// `None` for a command.
    compiled: Option<Arc<Compiled>>,
    /// How many rows it has given or written.
    pub count: u64,
    /// The first row is apart, because most statements have no other, and then nothing has to be encoded.
    first: Option<Vec<Value>>,
    rest: Buffer,
    reader: Reader,
}

impl Rows {
    pub fn next(&mut self) -> Result<Option<Vec<Value>>> {
        self.first.take().map_or_else(|| self.rest.next(&mut self.reader), |first| Ok(Some(first)))
    }

    pub fn shape(&self) -> Result<Arc<RowShape>> {
        let shape = self.compiled.as_ref().and_then(|compiled| compiled.shape());
        shape.cloned().ok_or_else(|| error!(INVALID_CURSOR_DEFINITION, "the statement does not return rows"))
    }

    fn has_columns(&self) -> bool {
        self.compiled.as_ref().is_some_and(|compiled| compiled.columns.is_some())
    }
}

fn visible<'v>(reads: &'v [Reference], variables: &[Variable]) -> Vec<bind::Variable<'v>> {
    let visible = |Reference { label, name, place }: &'v Reference| {
        let Variable { ty, shape, .. } = &variables[*place];
        bind::Variable {
            label,
            name,
            declared: ty.declared,
            fields: shape.as_ref().map(|shape| shape.fields.clone()),
        }
    };
    reads.iter().map(visible).collect()
}

/// Checks a new routine's syntax. The statements of a function in SQL are compiled too, unless their types are still open.
pub fn check_body(context: &Context<'_>, routine: &Routine) -> Result<()> {
    let program = parser::parse(context, routine, true)?;
    if context.state.settings.is_on(CHECK_CALLS) {
        super::reach::refuse_missing_calls(context, routine)?;
    }
    if routine.language != Language::Sql
        || routine.parameters.iter().any(|own| own.ty.declared.ty.is_pseudo() && own.ty.row_of.is_none())
    {
        return Ok(());
    }
    let mut variables = Vec::new();
    for parameter in &routine.parameters {
        variables.push_mut(Variable::new(parameter.ty)).shape =
            parameter.ty.row_of.map(|relation| context.catalog.shape(relation)).transpose()?;
    }
    let results = Results::new(routine.result.declared, bind::result_shape(context, routine, Ok)?);
    for statement in &program.body.body {
        let (Action::Perform(sql) | Action::ReturnRows(sql)) = &statement.action else { continue };
        let variables = Variables { all: &visible(&sql.reads, &variables), conflict: program.conflict };
        let shape = match compile(context, Text::Inner(&sql.text, variables), &[])? {
            Statement::Planned(compiled) => compiled.shape().cloned(),
            _ => None,
        };
        if let Action::ReturnRows(_) = statement.action {
            results.check_columns(context, routine, shape.as_ref().map(|shape| &shape.fields[..]))?;
        }
    }
    Ok(())
}

impl Activation<'_, '_> {
    fn values(&self, sql: &Sql) -> Vec<Value> {
        sql.reads.iter().map(|read| self.variables[read.place].value.clone()).collect()
    }

    fn compiled(&mut self, sql: &Sql, is_element: bool) -> Result<Statement> {
        let context = self.run.latest_context();
        let known = self.plans.entry(&context, sql.number);
        if let Some(compiled) = known {
            return Ok(Statement::Planned(compiled.clone()));
        }
        let variables =
            Variables { all: &visible(&sql.reads, &self.variables), conflict: self.program.conflict };
        let text =
            if is_element { Text::Element(&sql.text, variables) } else { Text::Inner(&sql.text, variables) };
        let statement = compile(&context, text, &[])?;
        if let Statement::Planned(compiled) = &statement {
            *known = Some(compiled.clone());
        }
        Ok(statement)
    }

    fn check_may_write(&mut self, verb: &str) -> Result<()> {
        if self.routine.attributes.stability != Stability::Volatile && verb != "setval" {
            bail!(FEATURE_NOT_SUPPORTED, "{verb} is not allowed in a non-volatile function");
        }
        self.run.state.transaction.check_writable(verb)?;
        if !self.run.calls.may_write {
            return Err(unsupported(format_args!(
                "{verb} in a routine that is reached only through a view, a domain or a default"
            ))
            .hint("Call the routine by its name, in the statement or in the body of a volatile routine."));
        }
        self.run.calls.writes += 1;
        Ok(())
    }

    fn run_compiled(&mut self, compiled: Arc<Compiled>, values: Vec<Value>, wanted: Wanted) -> Result<Rows> {
        compiled.effects.write.map(|verb| self.check_may_write(verb)).transpose()?;
        let (mut frame, mut rows, mut kept) =
            (Frame::of(&self.run.frame.meter, &compiled, values), Rows::default(), 0);
        let count = self.run.with_frame(&mut frame, |run| {
            run.complete(&compiled, &mut |run, row| {
                kept += 1;
                match wanted {
                    Wanted::None => {}
                    _ if kept == 1 => rows.first = Some(row),
                    Wanted::First(_) => {}
                    Wanted::All => rows.rest.push(&run.frame.meter, run.host, &row)?,
                }
                Ok(!matches!(wanted, Wanted::First(most) if kept >= most))
            })
        })?;
        Ok(Rows { compiled: Some(compiled), count, ..rows })
    }

    fn run_command(&mut self, command: &Ast, arguments: Arguments<'_>) -> Result<Rows> {
        let mut frame = Frame::new(&self.run.frame.meter, 0, Vec::new());
        let count = match ddl::tag(command) {
            Some(tag) => {
                self.check_may_write(&tag)?;
                self.run
                    .with_frame(&mut frame, |run| ddl::edit(run, arguments, |editor| editor.run(command)))?
            }
            None => self.run.with_frame(&mut frame, |run| run.command(command)).map(|_| 0)?,
        };
        Ok(Rows { count, ..Rows::default() })
    }

    pub(super) fn run_fixed(&mut self, sql: &Sql, wanted: Wanted) -> Result<Rows> {
        match self.compiled(sql, false)? {
            Statement::Planned(compiled) => self.run_compiled(compiled, self.values(sql), wanted),
            Statement::Command(command) => {
                let variables =
                    Variables { all: &visible(&sql.reads, &self.variables), conflict: self.program.conflict };
                self.run_command(
                    &command,
                    Arguments { variables: Some(variables), values: &self.values(sql) },
                )
            }
            _ => Ok(Rows::default()),
        }
    }

    /// The text may have several statements, of which the last gives the rows.
    fn run_dynamic(&mut self, text: &Sql, arguments: &[Sql], wanted: Wanted) -> Result<Rows> {
        let script = self.value_as(text, Type::TEXT)?;
        if script.is_null() {
            bail!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null");
        }
        let names: Vec<String> = (1..=arguments.len()).map(|number| format!("${number}")).collect();
        let (mut all, mut values, mut rows) = (Vec::new(), Vec::new(), Rows::default());
        for (argument, name) in arguments.iter().zip(&names) {
            let (value, ty) = self.evaluate(argument)?;
            let fields = if let Value::Record(record) = &value { Some(record.fields.clone()) } else { None };
            all.push(bind::Variable { label: "", name, declared: ty.into(), fields });
            values.push(value);
        }
        let variables = Variables { all: &all, conflict: Conflict::UseColumn };
        for sql in split_in(Dialect::Postgres, script.text()) {
            rows = match compile(&self.run.latest_context(), Text::Inner(sql, variables), &[])? {
                Statement::Planned(compiled) => self.run_compiled(compiled, values.clone(), wanted)?,
                Statement::Command(command) => {
                    self.run_command(&command, Arguments { variables: Some(variables), values: &values })?
                }
                _ => rows,
            };
        }
        Ok(rows)
    }

    pub(super) fn rows_of(&mut self, query: &Query, wanted: Wanted) -> Result<Rows> {
        match query {
            Query::Fixed(sql) => self.run_fixed(sql, wanted),
            Query::Dynamic(text, arguments) => self.run_dynamic(text, arguments, wanted),
        }
    }

    pub(super) fn evaluate(&mut self, sql: &Sql) -> Result<(Value, Type)> {
        self.evaluate_piece(sql, false)
    }

    pub(super) fn assign_element(&mut self, target: &Target, sql: &Sql) -> Result<()> {
        self.evaluate_piece(sql, true).and_then(|(whole, ty)| self.assign(target, whole, ty))
    }

    fn evaluate_piece(&mut self, sql: &Sql, is_element: bool) -> Result<(Value, Type)> {
        let Statement::Planned(compiled) = self.compiled(sql, is_element)? else {
            bail!(SYNTAX_ERROR, "\"{}\" is not an expression", sql.text);
        };
        if let Some(expr) = compiled.only_expression() {
            let mut frame = Frame::of(&self.run.frame.meter, &compiled, self.values(sql));
            return self.run.with_frame(&mut frame, |run| run.eval(expr)).map(|value| (value, expr.ty));
        }
        let ty = match compiled.columns.as_deref().unwrap_or_default() {
            [only] => only.ty,
            columns => bail!(SYNTAX_ERROR, "query returned {} columns", columns.len()),
        };
        let rows = self.run_compiled(compiled, self.values(sql), Wanted::First(2))?;
        if rows.count > 1 {
            bail!(CARDINALITY_VIOLATION, "query returned more than one row");
        }
        Ok((rows.first.and_then(|mut row| row.pop()).into(), ty))
    }

    pub(super) fn perform(&mut self, sql: &Sql) -> Result<()> {
        self.row_count = self.run_fixed(sql, Wanted::None)?.count;
        self.set_found(self.row_count > 0);
        Ok(())
    }

    pub(super) fn run_statement(&mut self, query: &Query, into: Option<&Into>) -> Result<()> {
        let wanted = match (into, query) {
            (Some(into), _) => Wanted::First(1 + u64::from(into.is_strict)),
            (None, Query::Fixed(_)) => Wanted::First(1),
            (None, Query::Dynamic(..)) => Wanted::None,
        };
        let mut rows = self.rows_of(query, wanted)?;
        let (compiled, is_fixed) = (rows.compiled.clone(), matches!(query, Query::Fixed(_)));
        let body = compiled.as_ref().map(|compiled| &compiled.body);
        self.row_count = rows.count;
        if is_fixed && matches!(body, Some(Body::Query(_) | Body::Change(_))) {
            self.set_found(rows.count > 0);
        }
        match (into, body, query) {
            (Some(_), ..) if !rows.has_columns() => {
                bail!(SYNTAX_ERROR, "INTO used with a command that cannot return data")
            }
            (Some(Into { is_strict: true, .. }), ..) if rows.count == 0 => {
                bail!(NO_DATA_FOUND, "query returned no rows")
            }
            (Some(into), ..) if rows.count > 1 && (into.is_strict || is_fixed) => {
                bail!(TOO_MANY_ROWS, "query returned more than one row")
            }
            (Some(into), ..) => self.assign_row(&into.targets, rows.next()?, &rows.shape()?),
            (None, Some(Body::Call { outputs, .. }), Query::Fixed(sql)) if rows.has_columns() => {
                self.take_outputs(sql, outputs, rows)
            }
            (None, ..) if is_fixed && rows.has_columns() => {
                Err(error!(SYNTAX_ERROR, "query has no destination for result data")
                    .hint("If you want to discard the results of a SELECT, use PERFORM instead."))
            }
            (None, ..) => Ok(()),
        }
    }

    /// Gives a procedure's output parameters to the variables that were its arguments.
    fn take_outputs(&mut self, sql: &Sql, outputs: &[Option<usize>], mut rows: Rows) -> Result<()> {
        let (row, shape) = (rows.next()?.unwrap_or_default(), rows.shape()?);
        outputs.iter().zip(row).zip(shape.fields.iter()).try_for_each(|((read, value), field)| {
            let Some(Reference { name, place, .. }) = read.and_then(|read| sql.reads.get(read)) else {
                bail!(
                    SYNTAX_ERROR,
                    "procedure parameter \"{}\" is an output parameter but corresponding argument is not writable",
                    field.name
                );
            };
            self.assign(&Target { place: *place, name: name.clone(), field: None }, value, field.ty)
        })
    }
}
