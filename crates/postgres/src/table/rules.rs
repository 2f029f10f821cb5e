//! A table's stored expressions, compiled once for each version of the catalog.

use std::sync::Arc;

use dunlin_pg_values::{Result, Type, Value};

use crate::bind::{Binder, Definition, Subject};
use crate::catalog::{Column, Constraint, Context, Declared, Filling, Index, Indexed, Relation, UserType};
use crate::expr::{Expr, Op, Slot, Slots};
use crate::functions::{self, Body, Comparison, Function};
use crate::run::Run;

/// The expressions read a row from slot 0 on.
#[derive(Default)]
pub struct Rules {
    /// One for each column.
    pub defaults: Vec<Expr>,
    pub generated: Vec<(usize, Expr)>,
    /// Each with its name, in the order of those.
    pub checks: Vec<(String, Expr)>,
    /// One for each index.
    pub indexes: Vec<IndexRules>,
    /// One for each trigger. These read [two rows](Subject::Change).
    pub conditions: Vec<Option<Expr>>,
}

#[derive(Clone, Default)]
pub struct IndexRules {
    pub keys: Vec<Expr>,
    /// A row has an entry only if it passes all of these.
    pub predicate: Vec<Expr>,
    /// The places of the columns that those two read, in order.
    pub columns: Vec<usize>,
}

impl Rules {
    pub fn of(context: &Context<'_>, table: &Arc<Relation>) -> Result<Arc<Self>> {
        context.catalog.rules(table.oid(), || {
            let generated = table.live_columns().filter_map(|(place, column)| match &column.filling {
                Filling::Generated(source) => Some(
                    Definition::of_row(table, Some(column.declared))
                        .compile(context, source)
                        .map(|expr| (place, expr)),
                ),
                _ => None,
            });
            Ok(Self {
                defaults: table
                    .columns
                    .iter()
                    .map(|column| default_of(context, column))
                    .collect::<Result<_>>()?,
                conditions: (table.triggers.iter().map(|trigger| trigger.condition.as_ref()))
                    .map(|source| {
                        source
                            .map(|source| Definition::of_trigger(table).compile(context, source))
                            .transpose()
                    })
                    .collect::<Result<_>>()?,
                generated: generated.collect::<Result<_>>()?,
                checks: checks(context, Subject::Table(table), &table.constraints)?,
                indexes: table
                    .indexes
                    .iter()
                    .map(|index| IndexRules::new(context, table, index))
                    .collect::<Result<_>>()?,
            })
        })
    }

    pub fn of_domain(context: &Context<'_>, ty: &UserType) -> Result<Arc<Self>> {
        let compile =
            |domain: &crate::catalog::Domain| checks(context, Subject::Value(domain.base), &domain.checks);
        context.catalog.rules(ty.named.oid, || {
            Ok(Self { checks: ty.domain().map_or(Ok(Vec::new()), compile)?, ..Self::default() })
        })
    }
}

fn checks(
    context: &Context<'_>,
    subject: Subject<'_>,
    constraints: &[Constraint],
) -> Result<Vec<(String, Expr)>> {
    let compile = |constraint: &Constraint| {
        Some(
            Definition::check(subject)
                .compile(context, constraint.check()?)
                .map(|test| (constraint.named.name.clone(), test)),
        )
    };
    let mut checks = constraints.iter().filter_map(compile).collect::<Result<Vec<_>>>()?;
    checks.sort_by(|one, other| one.0.cmp(&other.0));
    Ok(checks)
}

fn default_of(context: &Context<'_>, column: &Column) -> Result<Expr> {
    let declared = column.declared;
    let of_domain = || {
        let domain = |declared: Declared| context.catalog.user_type(declared.domain?).ok()?.domain();
        std::iter::successors(domain(declared), |inner| domain(inner.base))
            .find_map(|domain| domain.default.as_ref())
    };
    let value = match &column.filling {
        _ if column.is_dropped => return Ok(Expr::null(declared.ty)),
        Filling::Generated(_) => return Ok(Expr::null(declared.ty)),
        Filling::Default(source) => return Definition::default(declared).compile(context, source),
        Filling::Null if let Some(source) = of_domain() => {
            return Definition::default(declared).compile(context, source);
        }
        Filling::Null => Expr::null(declared.ty).with_modifier(declared.modifier),
        Filling::Identity { sequence, .. } => Expr::new(
            Type::INT8,
            Op::Call(&functions::named("nextval")[0]),
            vec![Expr::constant(Type::REGCLASS, *sequence)],
        ),
    };
    Binder::converted(context, value, declared, &column.name)
}

/// The column that a test reads and the values that pass, if it is a short list of them.
fn allowed_values(test: &Expr) -> Option<(&Expr, Vec<Value>)> {
    const MOST: usize = 100;
    let is_equality = |function: &Function| matches!(function.body, Body::Compare(Comparison::Equal));
    let (column, values) = match (&test.op, &test.args[..]) {
        (Op::Slot(_), _) => (test, vec![true.into()]),
        (Op::Not, [column]) => (column, vec![false.into()]),
        (
            Op::Call(function),
            [column, Expr { op: Op::Constant(value), .. }] | [Expr { op: Op::Constant(value), .. }, column],
        ) if is_equality(function) => (column, vec![value.clone()]),
        (Op::Quantified { operator, is_all: false }, [column, Expr { op: Op::Constant(list), .. }])
            if is_equality(operator) && list.array().items.len() <= MOST =>
        {
            (column, list.array().items.clone())
        }
        _ => return None,
    };
    column.as_slot().map(|_| (column, values))
}

impl IndexRules {
    fn new(context: &Context<'_>, table: &Arc<Relation>, index: &Index) -> Result<Self> {
        let key = |value: &Indexed| match value {
            Indexed::Column(place) => Ok(Expr::slot(*place, table.columns[*place].declared.ty)
                .with_modifier(table.columns[*place].declared.modifier)),
            Indexed::Expression(source) => Definition::of_row(table, None).compile(context, source),
        };
        let mut keys = index.keys.iter().map(|own| key(&own.value)).collect::<Result<Vec<_>>>()?;
        let predicate = index
            .predicate
            .as_ref()
            .map(|source| Definition::check(Subject::Table(table)).compile(context, source))
            .transpose()?;
        let mut predicate = predicate.map(Expr::conjuncts).unwrap_or_default();
        keys.iter_mut().chain(&mut predicate).for_each(Expr::simplify);
        let columns =
            keys.iter().chain(&predicate).flat_map(Expr::slots).collect::<Slots>().into_iter().collect();
        Ok(Self { keys, predicate, columns })
    }

    /// The same, for a row that is in the slots from `first` on.
    pub fn moved_to(&self, first: Slot) -> Self {
        let mut moved = self.clone();
        moved
            .keys
            .iter_mut()
            .chain(&mut moved.predicate)
            .for_each(|expr| expr.replace(&mut |part| Some(part.read_from(first + part.as_slot()?))));
        moved
    }

    /// Whether every row that passes the tests is known to have an entry.
    pub fn is_implied_by(&self, tests: &[Expr]) -> bool {
        let implies = |test: &Expr, wanted: &Expr| {
            test == wanted
                || allowed_values(test).zip(allowed_values(wanted)).is_some_and(
                    |((one, few), (other, many))| {
                        one.op == other.op && few.iter().all(|value| many.contains(value))
                    },
                )
                || wanted.op == Op::IsNull { is_negated: true }
                    && test.as_comparison().is_some()
                    && test.args.iter().any(|arg| arg.op == wanted.args[0].op && arg.as_slot().is_some())
        };
        self.predicate.iter().all(|wanted| tests.iter().any(|test| implies(test, wanted)))
    }

    /// Whether an update is sure to leave the row's entry as it is. Equal floats can still differ in sign.
    pub fn is_unaffected(&self, old: &[Value], new: &[Value]) -> bool {
        let is_plain = |value: &Value| {
            matches!(value, Value::Null | Value::Bool(_) | Value::Int(_) | Value::Text(_) | Value::Bytes(_))
        };
        self.columns
            .iter()
            .all(|&place| old.get(place).is_some_and(|old| is_plain(old) && Some(old) == new.get(place)))
    }

    /// A row's key and whether that has a NULL, if the row has an entry.
    pub fn key(&self, run: &mut Run<'_>, row: &mut Vec<Value>) -> Result<Option<(Vec<u8>, bool)>> {
        run.with_row(row, |run| run.passes(&self.predicate)?.then(|| run.key_of(&self.keys)).transpose())
    }
}
