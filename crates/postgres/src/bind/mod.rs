//! Turning a parse tree into a plan: names are resolved, and every expression gets its type by PostgreSQL's rules.
//!
//! A node that has clauses is destructured in full, so that none can be overlooked. One that is not carried out is refused.

mod call;
mod change;
mod coerce;
mod combine;
mod copy;
mod definition;
mod expression;
mod from;
mod grouping;
mod operator;
mod overload;
mod routine;
mod scope;
mod select;
mod spelling;
mod subquery;
mod types;
mod variables;
mod window;

use std::sync::{Arc, OnceLock};

use dunlin_pg_values::{Field, Result, Type, bail, unsupported};
use foldhash::HashMap;

pub use self::coerce::Coercion;
pub use self::definition::{Definition, Subject};
pub use self::expression::{check_collation, column_name};
pub use self::routine::result_shape;
use self::scope::Level;
pub use self::scope::Origin;
pub use self::select::sort_direction;
pub use self::types::{declared_type, type_from_text, value_type};
pub use self::variables::{Arguments, Conflict, Variable, Variables, no_field, unassigned};
use crate::catalog::{Context, Declared, Oid, RowShape};
use crate::expr::{Expr, Slot};
use crate::functions::Volatility;
use crate::optimize;
use crate::optimize::Sizes;
use crate::parse::{self, Ast, pb};
use crate::plan::{Change, Plan, Query};
use crate::routine::Inline;

const MAX_SLOTS: usize = 200_000;

/// A statement that is ready to run. It refers to nothing of one cell, so cells with the same schema can share it.
#[derive(Debug)]
pub struct Compiled {
    pub body: Body,
    /// The statements of a `WITH` that write. As in PostgreSQL, those that are read run first, and the others last, backwards.
    pub changes: Vec<Change>,
    /// `None` if it returns no rows.
    pub columns: Option<Vec<Output>>,
    pub parameters: Vec<Type>,
    pub slots: usize,
    /// About how much memory it takes.
    pub bytes: usize,
    pub effects: Effects,
    pub sizes: Sizes,
    /// One of its tables has an index with an expression or a predicate, whose use can depend on the statement's literals.
    pub has_expression_index: bool,
    /// This is there if it uses any relation and may come to run a routine.
    pub tables: Option<Arc<Tables>>,
    shape: OnceLock<Arc<RowShape>>,
}

impl Compiled {
    /// Its columns, as a record would have them.
    pub fn shape(&self) -> Option<&Arc<RowShape>> {
        let columns = self.columns.as_ref()?.iter();
        let field = |own: &Output| Declared { ty: own.ty, modifier: own.modifier, domain: None };
        Some(self.shape.get_or_init(|| RowShape::new(columns.map(|own| (&own.name[..], field(own)))).into()))
    }

    /// Its one output, if it has no other clause.
    pub fn only_expression(&self) -> Option<&Expr> {
        match &self.body {
            Body::Query(Query { plan: Plan::Values { rows, slots }, outputs })
                if rows.len() == 1 && slots.is_empty() && self.effects.write.is_none() =>
            {
                outputs.first().filter(|_| outputs.len() == 1)
            }
            _ => None,
        }
    }
}

/// The relations that a statement's plan depends on.
#[derive(Debug, Default)]
pub struct Tables {
    pub read: Vec<Oid>,
    pub written: Vec<Oid>,
}

#[derive(Debug)]
pub enum Body {
    Query(Query),
    Change(Box<Change>),
    /// For each output parameter, `outputs` has the statement's parameter that was given for it, if one was.
    Call {
        call: Expr,
        outputs: Vec<Option<usize>>,
    },
    Inline(Box<Inline>),
}

/// What a statement does beyond reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effects {
    /// What makes it need the turn, as a message would name that.
    pub write: Option<&'static str>,
    /// It calls a routine that may write, so it takes the turn unless its transaction is read-only.
    pub may_write: bool,
    /// It draws from a sequence, takes an advisory lock, sends a notification or changes a setting.
    pub changes_session: bool,
    /// It may have to wait for an advisory lock.
    pub may_wait: bool,
    /// It reads a table while it writes, and so has to be shown the rows as they were.
    pub reads_while_writing: bool,
}

/// A column of a result.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Output {
    pub name: String,
    pub ty: Type,
    pub modifier: i32,
    pub origin: Origin,
}

/// A query whose plan has yet to be optimized.
struct Bound {
    query: Query,
    columns: Vec<Output>,
}

pub struct Binder<'a> {
    pub context: Context<'a>,
    /// One for each query that encloses the expression being bound. There is always one.
    levels: Vec<Level>,
    /// A parameter is of type unknown until its first use gives it another.
    parameters: Vec<Type>,
    has_fixed_parameters: bool,
    /// In a routine, these are the parameters instead.
    variables: Option<Variables<'a>>,
    tables: Tables,
    /// This is there while a view is bound in order to be shown.
    spelling: Option<Box<spelling::Spelling>>,
    /// The most volatile of the routines that it calls.
    routines_called: Option<Volatility>,
    /// One of them [reads as its caller does](crate::routine::Callee::reads_as_caller).
    calls_reader: bool,
    slots: usize,
    /// The columns of tables that slots hold, and the fields of the records that they hold.
    origins: HashMap<Slot, Origin>,
    fields: HashMap<Slot, Arc<[Field]>>,
    changes: Vec<Change>,
    effects: Effects,
    sizes: Sizes,
    has_expression_index: bool,
    /// How many texts have been bound whose collation knows the case of ASCII letters alone.
    ascii_texts: usize,
    depth: usize,
    nodes: usize,
}

impl<'a> Binder<'a> {
    pub fn new(context: Context<'a>) -> Self {
        Self {
            context,
            levels: vec![Level::default()],
            parameters: Vec::new(),
            has_fixed_parameters: true,
            variables: None,
            tables: Tables::default(),
            spelling: None,
            routines_called: None,
            calls_reader: false,
            slots: 0,
            origins: HashMap::default(),
            fields: HashMap::default(),
            changes: Vec::new(),
            effects: Effects::default(),
            sizes: Sizes::default(),
            has_expression_index: false,
            ascii_texts: 0,
            depth: 0,
            nodes: 0,
        }
    }

    /// Lets the statement have parameters, of which the first have these types.
    #[must_use]
    pub fn with_parameters(self, parameters: Vec<Type>) -> Self {
        Self { parameters, has_fixed_parameters: false, ..self }
    }

    pub fn compile(&mut self, statement: &Ast) -> Result<Compiled> {
        let (body, columns) = match statement {
            Ast::SelectStmt(select) => self.top_query(select)?,
            Ast::CopyStmt(copy) => return self.copy(copy),
            Ast::CallStmt(call) => return self.procedure_call(call),
            Ast::DoStmt(code) => return self.inline_code(code),
            _ => {
                let (change, columns) = self.change(statement)?;
                (Body::Change(change.into()), columns)
            }
        };
        Ok(self.finish(body, columns))
    }

    /// Compiles a row of expressions that read no table, each for a place of the given type.
    pub fn compile_row(&mut self, exprs: &[pb::Node], types: &[Type]) -> Result<Compiled> {
        let bind = |(expr, ty): (&Ast, &Type)| {
            let expr = self.bind_in(scope::Clause::Other("EXECUTE parameters"), expr)?;
            self.assign(expr, (*ty).into(), "parameter")
        };
        let outputs = parse::each(exprs).zip(types).map(bind).collect::<Result<_>>()?;
        Ok(self.finish(Body::Query(Query { plan: Default::default(), outputs }), None))
    }

    fn top_query(&mut self, select: &pb::SelectStmt) -> Result<(Body, Option<Vec<Output>>)> {
        let Bound { query, columns } = self.typed_query(select)?;
        Ok((Body::Query(self.optimized(query, false)?), Some(columns)))
    }

    fn finish(&mut self, body: Body, columns: Option<Vec<Output>>) -> Compiled {
        let parameters =
            self.parameters.iter().map(|&ty| if ty == Type::UNKNOWN { Type::TEXT } else { ty }).collect();
        let bytes = 1024 + 2 * size_of::<Expr>() * (self.nodes + self.slots);
        let tables = std::mem::take(&mut self.tables);
        self.effects.reads_while_writing |=
            self.effects.may_write && (self.calls_reader || !tables.read.is_empty());
        let is_guarded =
            !tables.written.is_empty() || !tables.read.is_empty() && self.routines_called.is_some();
        Compiled {
            tables: is_guarded.then(|| tables.into()),
            shape: OnceLock::new(),
            body,
            changes: std::mem::take(&mut self.changes),
            columns,
            parameters,
            slots: self.slots,
            bytes,
            effects: self.effects,
            sizes: std::mem::take(&mut self.sizes),
            has_expression_index: self.has_expression_index,
        }
    }

    fn optimized(&mut self, query: Query, is_repeated: bool) -> Result<Query> {
        optimize::query(&self.context, query, is_repeated, &mut self.slots, &mut self.sizes)
    }

    /// Returns the first of this many new slots.
    fn new_slots(&mut self, count: usize) -> Result<Slot> {
        if self.slots + count > MAX_SLOTS {
            bail!(
                STATEMENT_TOO_COMPLEX,
                "the statement is too complex: with its views, it has over {MAX_SLOTS} columns"
            );
        }
        self.slots += count;
        Ok(self.slots - count)
    }

    /// Runs one step of a recursion, if that is not too deep and the statement has not been told to stop.
    fn nested<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth > 2 * parse::MAX_DEPTH {
            return Err(parse::too_deep());
        }
        self.context.host.tick()?;
        self.count_nodes(1)?;
        self.depth += 1;
        let result = step(self);
        self.depth -= 1;
        result
    }

    /// Counts the memory of new parts of the plan.
    fn count_nodes(&mut self, count: usize) -> Result<()> {
        const STEP: usize = 1 << 12;
        let before = self.nodes;
        self.nodes += count;
        if before / STEP != self.nodes / STEP {
            self.context.host.cover(2 * size_of::<Expr>() * self.nodes)
        } else {
            Ok(())
        }
    }

    /// A copy of an expression. Copies are counted, because nested ones could otherwise double at each level.
    fn copy_of(&mut self, expr: &Expr) -> Result<Expr> {
        self.count_nodes(expr.parts().count()).map(|()| expr.clone())
    }

    fn note_effects(&mut self, name: &'static str, volatility: Volatility) {
        self.effects.changes_session |= volatility >= Volatility::ChangesSession;
        self.effects.may_wait |= name.starts_with("pg_advisory_");
        if volatility == Volatility::Writes {
            self.effects.write.get_or_insert(name);
        }
    }
}

fn as_select(node: &Ast) -> Result<&pb::SelectStmt> {
    if let Ast::SelectStmt(select) = node {
        Ok(select)
    } else {
        Err(unsupported(format_args!("{} here", parse::variant_words(node))))
    }
}
