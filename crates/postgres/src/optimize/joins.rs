//! Ordering the inputs of a join, and giving each the tests that it can make.

use dunlin_pg_values::{Result, bail};

use super::{Need, Optimizer, Placed, equijoin};
use crate::expr::{Expr, Op, Slots};
use crate::plan::{FullJoin, Plan, Summary};

/// With more inputs than this, only the most promising is tried as the first.
const MAX_TRIED_STARTS: usize = 8;
const MAX_INPUTS: usize = 128;

/// A set of a join's inputs, with a bit for each.
type Inputs = u128;

struct Input {
    plan: Plan,
    written: Slots,
    /// About how many rows its largest table has.
    size: f64,
    /// The inputs that it reads, and so has to follow.
    needs: Inputs,
}

struct Join {
    inputs: Vec<Input>,
    /// Each test, with the inputs that it reads.
    tests: Vec<(Inputs, Expr)>,
}

impl Join {
    /// Whether a test can first be made when input `next` is added to `placed`.
    fn is_due(reads: Inputs, placed: Inputs, next: usize) -> bool {
        reads & !(placed | 1 << next) == 0 && (reads & 1 << next != 0 || placed == 0)
    }

    fn due(&self, placed: Inputs, next: usize) -> Vec<Expr> {
        self.tests
            .iter()
            .filter(|(reads, _)| Self::is_due(*reads, placed, next))
            .map(|(_, test)| test.clone())
            .collect()
    }
}

/// Merges the inner joins that are inputs of one, and their tests.
fn flatten(plan: Plan, plans: &mut Vec<Plan>, tests: &mut Vec<Expr>) {
    match plan {
        Plan::Join(inputs) => inputs.into_iter().for_each(|input| flatten(input, plans, tests)),
        Plan::Filter { input, tests: own } if !own.iter().any(Expr::is_volatile) => {
            tests.extend(own);
            flatten(*input, plans, tests)
        }
        other => plans.push(other),
    }
}

impl Optimizer<'_> {
    pub(super) fn join(&mut self, inputs: Vec<Plan>, mut tests: Vec<Expr>, need: Need<'_>) -> Result<Placed> {
        let mut plans = Vec::new();
        flatten(Plan::Join(inputs), &mut plans, &mut tests);
        if plans.len() > MAX_INPUTS {
            bail!(STATEMENT_TOO_COMPLEX, "a query may join at most {MAX_INPUTS} tables");
        }
        let summaries: Vec<_> = plans.iter_mut().map(Plan::summary).collect();
        let read = |slots: &Slots| {
            summaries.iter().rev().fold(0, |inputs: Inputs, input| {
                inputs << 1 | Inputs::from(!input.written.is_disjoint(slots))
            })
        };
        let tests = tests.into_iter().map(|test| (read(&test.slots()), test)).collect();
        let input = |(mut plan, summary): (Plan, &Summary)| {
            let (written, needs) = (summary.written.clone(), read(&summary.outer));
            Ok(Input { size: self.size(&mut plan)?, plan, written, needs })
        };
        let mut join =
            Join { inputs: plans.into_iter().zip(&summaries).map(input).collect::<Result<_>>()?, tests };
        let starts = (0..join.inputs.len())
            .filter(|&first| join.inputs[first].needs == 0 && join.inputs.len() <= MAX_TRIED_STARTS)
            .map(Some);
        let orders =
            starts.chain([None]).map(|first| self.greedy_order(&join, first)).collect::<Result<Vec<_>>>()?;
        let (_, order) =
            orders.into_iter().min_by(|one, other| one.0.total_cmp(&other.0)).unwrap_or_default();
        let (mut placed, mut plans, mut is_ordered) = (0, Vec::new(), false);
        for next in order {
            let own_need = if placed == 0 { need } else { Need { is_repeated: true, order: &[] } };
            let (plan, has_order) =
                self.place(std::mem::take(&mut join.inputs[next].plan), join.due(placed, next), own_need)?;
            plans.push(plan);
            (placed, is_ordered) = (placed | 1 << next, is_ordered || has_order);
        }
        Ok((Plan::Join(plans), is_ordered))
    }

    /// Adds, each time, the input that leaves the fewest rows. Returns the cost of that order, and the order.
    fn greedy_order(&self, join: &Join, mut first: Option<usize>) -> Result<(f64, Vec<usize>)> {
        let (mut placed, mut order, mut rows, mut cost): (Inputs, _, f64, _) = (0, Vec::new(), 1.0, 0.0);
        loop {
            let only = first.take();
            let is_ready = |next: &usize| {
                placed & 1 << next == 0
                    && join.inputs[*next].needs & !placed == 0
                    && only.is_none_or(|only| only == *next)
            };
            let steps = (0..join.inputs.len())
                .filter(is_ready)
                .map(|next| Ok((next, self.step(join, placed, next)?)))
                .collect::<Result<Vec<_>>>()?;
            let Some((next, (matches, set_up))) =
                steps.into_iter().min_by(|(_, one), (_, other)| one.0.total_cmp(&other.0))
            else {
                return Ok((cost, order));
            };
            rows = (rows * matches).max(1.0);
            (placed, cost) = (placed | 1 << next, cost + set_up + rows);
            order.push(next);
        }
    }

    /// Guesses how many rows an input has for each row so far, and how many it has to read once before it can tell.
    fn step(&self, join: &Join, placed: Inputs, next: usize) -> Result<(f64, f64)> {
        let (input, tests) = (&join.inputs[next], join.due(placed, next));
        let path = self.estimate(&input.plan, &tests, &input.written)?;
        let size = match &input.plan {
            // What another table's row looks up is about as much in a table of any size.
            _ if let Some(path) = &path
                && path.is_dependent =>
            {
                path.rows
            }
            _ if let Some(path) = &path => (path.share * input.size).max(2.0),
            Plan::Values { rows, .. } => rows.len() as f64,
            Plan::Sets { .. } | Plan::Shared { .. } | Plan::Limit(_) => 10.0,
            _ => input.size,
        };
        let equalities = tests.iter().filter(|test| equijoin(test, &input.written).is_some()).count();
        Ok(match path {
            Some(path) if path.is_dependent || placed == 0 => {
                (size / if tests.len() > 1 { 1.5 } else { 1.0 }, 0.0)
            }
            _ if equalities > 0 && placed != 0 => ((size / 50.0).clamp(1.0, 20.0), size),
            _ => ((size / if equalities > 0 { 50.0 } else { 1.0 + tests.len() as f64 }).max(1.0), size),
        })
    }

    pub(super) fn left_join(
        &mut self,
        mut left: Plan,
        mut right: Plan,
        mut tests: Vec<Expr>,
        need: Need<'_>,
    ) -> Result<Placed> {
        let nullable = right.summary().written;
        let needs_value = |test: &Expr| {
            let is_strict = test.as_comparison().is_some()
                || test.op == Op::IsNull { is_negated: true }
                    && test.args[0].ty != dunlin_pg_values::Type::RECORD;
            is_strict
                && test.args.iter().any(|arg| arg.as_slot().is_some_and(|slot| nullable.contains(&slot)))
        };
        if tests.iter().any(needs_value) {
            return self.join(vec![left, right], tests, need);
        }
        let is_ordered =
            self.input(&mut left, tests.extract_if(.., |test| !test.reads_any(&nullable)).collect(), need)?;
        self.input(&mut right, Vec::new(), Need { is_repeated: true, order: &[] })?;
        Ok((
            Plan::LeftJoin { left: left.into(), right: right.into(), kept: Vec::new() }.filtered(tests),
            is_ordered,
        ))
    }

    pub(super) fn full_join(&mut self, join: &mut FullJoin, need: Need<'_>) -> Result<()> {
        let right = join.sides[1].summary().written;
        join.keys = join
            .tests
            .iter()
            .filter_map(|test| equijoin(test, &right))
            .map(|(right, left)| (left.clone(), right.clone()))
            .unzip()
            .into();
        join.sides.iter_mut().try_for_each(|side| self.input(side, Vec::new(), need.unordered()).map(drop))
    }
}
