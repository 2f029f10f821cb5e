//! Picking the index for a scan. Its guesses are for a table of a thousand rows, and joins scale them.
//!
//! No guess can tell a rare value from a common one. So if several indexes could serve, the scan tries them when it runs.

use dunlin_pg_values::{Result, Type};

use super::{Optimizer, equijoin, push_through, push_to_groups};
use crate::expr::{Expr, Op, Slots, SubqueryKind};
use crate::functions::{Body, Comparison};
use crate::plan::{Access, Plan, Probe, Scan, SortKey, SystemScan};
use crate::table::{IndexRules, Rules};

pub(super) const TABLE_ROWS: f64 = 1000.0;
const MAX_RIVALS: usize = 3;

/// A way to find rows through an index.
#[derive(Default)]
pub(super) struct Path {
    pub access: Access,
    /// A guess at how many it finds.
    pub rows: f64,
    /// The share of the table that it finds, which for a long key is less than one row of a thousand.
    pub share: f64,
    pub is_ordered: bool,
    /// What it looks for comes from another table.
    pub is_dependent: bool,
}

/// The tests on one key of an index. The other side of each reads nothing of `own`.
struct Bounds<'a> {
    key: &'a Expr,
    tests: &'a [Expr],
    own: &'a Slots,
}

fn is_same(one: &Expr, other: &Expr) -> bool {
    one.as_slot().map_or_else(|| one == other, |slot| other.as_slot() == Some(slot))
}

impl<'a> Bounds<'a> {
    /// How a test compares the key, as its left side, with something else.
    fn comparison(&self, test: &'a Expr) -> Option<(Comparison, &'a Expr)> {
        let (comparison, left, right) = test.as_comparison()?;
        let sides = [(comparison, left, right), (comparison.mirrored(), right, left)];
        sides
            .into_iter()
            .find(|(_, key, other)| is_same(key, self.key) && !other.reads_any(self.own))
            .map(|(comparison, _, other)| (comparison, other))
    }

    fn find(&self, wanted: &[Comparison]) -> Option<Expr> {
        self.tests
            .iter()
            .filter_map(|test| self.comparison(test))
            .find(|(comparison, _)| wanted.contains(comparison))
            .map(|(_, other)| other.clone())
    }

    /// The arguments after the first, if that is the key and they are known before the scan.
    fn others(&self, test: &'a Expr) -> Option<&'a [Expr]> {
        let (first, others) = test.args.split_first()?;
        (is_same(first, self.key) && !others.iter().any(|other| other.reads_any(self.own))).then_some(others)
    }

    fn probe(&self) -> Option<Probe> {
        let equal = |test| {
            self.comparison(test)
                .filter(|(comparison, _)| *comparison == Comparison::Equal)
                .map(|(_, other)| other.clone())
        };
        let probe = |test: &'a Expr| match &test.op {
            Op::IsNull { is_negated: false } => self.others(test).map(|_| Probe::Null),
            Op::Quantified { operator, is_all: false }
                if matches!(operator.body, Body::Compare(Comparison::Equal)) =>
            {
                Some(Probe::AnyOf(self.others(test)?.first()?.clone()))
            }
            Op::Subquery(subquery)
                if let SubqueryKind::Quantified { test: inner, operands: 1, is_all: false } =
                    &subquery.kind =>
            {
                self.others(test)
                    .filter(|_| matches!(inner.as_comparison(), Some((Comparison::Equal, ..))))
                    .map(|_| Probe::AnyOf(test.clone()))
            }
            Op::Or => Some(Probe::AnyOf(Expr::new(
                self.key.ty.array()?,
                Op::Array,
                test.args.iter().map(equal).collect::<Option<_>>()?,
            ))),
            _ => None,
        };
        self.find(&[Comparison::Equal]).map(Probe::Equal).or_else(|| self.tests.iter().find_map(probe))
    }

    fn pattern(&self) -> Option<Expr> {
        let is_like = |test: &&Expr| matches!(test.op, Op::Call(function) if function.name == "~~" && function.parameters[0] == Type::TEXT);
        let has_prefix = |pattern: &&Expr| !matches!(&pattern.op, Op::Constant(text) if dunlin_pg_values::pattern::like_prefix(text.text()).is_empty());
        self.tests
            .iter()
            .filter(is_like)
            .find_map(|test| self.others(test)?.first().filter(has_prefix))
            .cloned()
    }
}

fn path(
    scan: &Scan,
    place: usize,
    index: &IndexRules,
    tests: &[Expr],
    own: &Slots,
    order: &[SortKey],
) -> Path {
    let mut path =
        Path { access: Access { index: place, ..Access::default() }, rows: TABLE_ROWS, ..Path::default() };
    let access = &mut path.access;
    let mut fixed = 0;
    for key in &index.keys {
        let bounds = Bounds { key, tests, own };
        // Only one key may have a list of values, or the lists would multiply.
        let has_list = access.probes.iter().any(|probe| matches!(probe, Probe::AnyOf(_)));
        let Some(probe) = bounds.probe().filter(|probe| !(has_list && matches!(probe, Probe::AnyOf(_))))
        else {
            access.low = bounds.find(&[Comparison::Greater, Comparison::GreaterOrEqual]);
            access.high = bounds.find(&[Comparison::Less, Comparison::LessOrEqual]);
            access.pattern = bounds.pattern().filter(|_| access.low.is_none() && access.high.is_none());
            path.rows /= 3f64.powi(
                access.low.iter().chain(&access.high).count() as i32 + 2 * access.pattern.iter().len() as i32,
            );
            break;
        };
        path.rows /= match probe {
            _ if key.ty == Type::BOOL || key.ty.is_enum() => 2.5,
            Probe::Null => 2.5,
            Probe::AnyOf(_) => 20.0,
            Probe::Equal(_) => 100.0,
        };
        fixed += usize::from(fixed == access.probes.len() && !matches!(probe, Probe::AnyOf(_)));
        access.probes.push(probe);
    }
    let is_single = scan.table.indexes[place].is_unique
        && access.probes.len() == index.keys.len()
        && access.probes.iter().all(|probe| matches!(probe, Probe::Equal(_)));
    let may_repeat =
        scan.table.constraint_of(scan.table.indexes[place].named.oid).is_some_and(|own| own.is_deferrable);
    access.is_single = is_single && !may_repeat;
    let is_nullable = |key: &Expr| {
        key.as_slot()
            .and_then(|slot| scan.table.columns.get(slot.checked_sub(scan.first)?))
            .is_none_or(|column| !column.is_not_null)
    };
    let wanted: Vec<&SortKey> = order
        .iter()
        .filter(|wanted| !index.keys[..fixed].iter().any(|key| is_same(key, &wanted.expr)))
        .collect();
    access.is_backward = wanted.first().is_some_and(|first| first.is_descending);
    let follows = |(wanted, key): (&&SortKey, &Expr)| {
        is_same(key, &wanted.expr)
            && wanted.is_descending == access.is_backward
            && (wanted.has_nulls_first == wanted.is_descending || !is_nullable(key))
    };
    // One row is in any order of its own columns, but says nothing about the order of what it is joined to.
    let is_alone = is_single && order.iter().all(|key| key.expr.reads_only(own));
    path.is_ordered = !order.is_empty()
        && (is_alone
            || wanted.len() <= index.keys.len() - fixed
                && wanted.iter().zip(&index.keys[fixed..]).all(follows));
    path.is_dependent = is_single || access.exprs_mut().any(|expr| !expr.slots().is_subset(own));
    path.share = path.rows / TABLE_ROWS / if index.predicate.is_empty() { 1.0 } else { 2.0 };
    path.rows = if is_single { 1.0 } else { (path.share * TABLE_ROWS).max(2.0) };
    path
}

/// A column of a system table that a test gives the value of. One that holds an OID or a name is the most telling.
pub(super) fn system_probe(scan: &SystemScan, tests: &[Expr], own: &Slots) -> Option<(usize, Expr)> {
    let probes = tests
        .iter()
        .filter_map(|test| equijoin(test, own))
        .filter_map(|(key, probe)| Some((key.as_slot()?.checked_sub(scan.first)?, probe)));
    let rank = |place: usize| {
        scan.table.columns.get(place).map(|column| {
            (column.name.ends_with("namespace"), !matches!(column.ty, Type::OID | Type::NAME), place)
        })
    };
    probes
        .filter(|(place, _)| rank(*place).is_some() && scan.table.is_shared())
        .min_by_key(|(place, _)| rank(*place))
        .map(|(place, probe)| (place, probe.clone()))
}

impl Optimizer<'_> {
    pub(super) fn best_path(
        &self,
        scan: &Scan,
        tests: &[Expr],
        own: &Slots,
        order: &[SortKey],
    ) -> Result<Option<Path>> {
        if scan.table.indexes.is_empty() || tests.is_empty() && order.is_empty() {
            return Ok(None);
        }
        let rules = Rules::of(self.context, &scan.table)?;
        let indexes =
            rules.indexes.iter().enumerate().filter(|(place, _)| scan.table.indexes[*place].has_entries());
        let usable = indexes
            .map(|(place, index)| (place, index.moved_to(scan.first)))
            .filter(|(_, index)| index.is_implied_by(tests));
        let cost = |path: &Path| path.rows * if path.is_ordered { 0.5 } else { 1.0 };
        let mut paths: Vec<Path> = usable
            .map(|(place, index)| path(scan, place, &index, tests, own, order))
            .filter(|path| cost(path) < TABLE_ROWS)
            .collect();
        paths.sort_by(|one, other| cost(one).total_cmp(&cost(other)));
        let mut paths = paths.into_iter();
        Ok(paths.next().map(|mut best| {
            // A rival must not change an order that has been promised, and a unique key needs none.
            let is_rival = |path: &Path| path.rows < TABLE_ROWS && best.rows > 1.0 && !best.is_ordered;
            best.access.rivals = paths.filter(is_rival).take(MAX_RIVALS).map(|path| path.access).collect();
            best
        }))
    }

    /// The best index through which the rows of a whole plan can be reached. `own` has the slots that it writes.
    pub(super) fn estimate(&self, plan: &Plan, tests: &[Expr], own: &Slots) -> Result<Option<Path>> {
        self.context.host.tick()?;
        match plan {
            Plan::Scan(scan) => self.best_path(scan, tests, own, &[]),
            Plan::System(scan) => Ok(system_probe(scan, tests, own).map(|(place, probe)| {
                let column = &scan.table.columns[place];
                let rows = if column.name == "oid" {
                    1.0
                } else if column.name.ends_with("namespace") {
                    TABLE_ROWS / 2.0
                } else {
                    5.0
                };
                Path {
                    rows,
                    share: rows / TABLE_ROWS,
                    is_dependent: !probe.slots().is_empty(),
                    ..Path::default()
                }
            })),
            Plan::Filter { input, tests: more } => self.estimate(input, &[tests, more].concat(), own),
            Plan::Compute { input, values } => {
                self.estimate(input, &push_through(&mut tests.to_vec(), values, |_| true), own)
            }
            Plan::Aggregate(group) => {
                self.estimate(&group.input, &push_to_groups(group, &mut tests.to_vec()), own)
            }
            Plan::LeftJoin { left: input, .. } | Plan::Sets { input, .. } => self.estimate(input, tests, own),
            Plan::Sort(sort) => self.estimate(&sort.input, tests, own),
            Plan::Join(inputs) => {
                let paths = inputs
                    .iter()
                    .map(|input| self.estimate(input, tests, own))
                    .collect::<Result<Vec<_>>>()?;
                Ok(paths.into_iter().flatten().min_by(|one, other| one.rows.total_cmp(&other.rows)))
            }
            _ => Ok(None),
        }
    }
}
