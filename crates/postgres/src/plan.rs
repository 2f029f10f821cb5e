//! The tree of operators that gives a query's rows.
//!
//! An operator does not pass a row on. It puts the row's values in their slots, where the operators above read them. Every
//! join is a nested loop, whose later inputs start again for each row of the earlier ones, and so may read their slots.
//! [`Lookup`] makes a hash join of that. A field named `kept` lists the slots that an operator has to save for each row, and is
//! filled in by the optimizer.

use std::sync::Arc;

use crate::catalog::Relation;
use crate::expr::{Expr, Slot, Slots};
use crate::functions::Function;
use crate::system::SystemTable;

/// A plan, with the expressions that give the columns of its result.
#[derive(Clone, Debug)]
pub struct Query {
    pub plan: Plan,
    pub outputs: Vec<Expr>,
}

#[derive(Clone, Debug)]
pub enum Plan {
    Scan(Box<Scan>),
    System(Box<SystemScan>),
    Values {
        rows: Vec<Vec<Expr>>,
        slots: Vec<Slot>,
    },
    Filter {
        input: Box<Plan>,
        tests: Vec<Expr>,
    },
    Compute {
        input: Box<Plan>,
        values: Vec<(Slot, Expr)>,
    },
    /// Calls functions that return sets, in step, for each row of its input.
    Sets {
        input: Box<Plan>,
        calls: Vec<(Slot, Expr)>,
        ordinal: Option<Slot>,
    },
    Join(Vec<Plan>),
    /// The join's condition is a part of `right`.
    LeftJoin {
        left: Box<Plan>,
        right: Box<Plan>,
        kept: Vec<Slot>,
    },
    FullJoin(Box<FullJoin>),
    Lookup(Box<Lookup>),
    Aggregate(Box<Aggregate>),
    Window(Box<Window>),
    Sort(Box<Sort>),
    /// Passes the first row that has each value of the keys.
    Distinct {
        input: Box<Plan>,
        keys: Vec<Expr>,
    },
    Limit(Box<Limit>),
    Combine {
        how: Combination,
        branches: Vec<Query>,
        slots: Vec<Slot>,
    },
    /// Reads the rows of a `WITH` query.
    Shared {
        shared: Arc<Shared>,
        slots: Vec<Slot>,
    },
}

#[derive(Clone, Debug)]
pub struct Scan {
    pub table: Arc<Relation>,
    /// The slot of the table's first column. Those of the others follow, and then one for the row's id.
    pub first: Slot,
    pub kept: Vec<Slot>,
    pub access: Option<Access>,
}

impl Scan {
    pub fn row_id(&self) -> Slot {
        self.first + self.table.columns.len()
    }
}

/// The part of an index that has all the rows which may be wanted. They are still tested afterwards.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// The index's place among those of its table.
    pub index: usize,
    /// One for each of the index's first keys.
    pub probes: Vec<Probe>,
    /// The next key is from `low` through `high`, and matches the `LIKE` pattern.
    pub low: Option<Expr>,
    pub high: Option<Expr>,
    pub pattern: Option<Expr>,
    pub is_backward: bool,
    /// The part has at most one entry.
    pub is_single: bool,
    /// Other indexes that have all those rows too. The scan uses whichever has the fewest entries in its part.
    pub rivals: Vec<Access>,
}

#[derive(Clone, Debug)]
pub enum Probe {
    Equal(Expr),
    /// Equal to an element of an array.
    AnyOf(Expr),
    Null,
}

#[derive(Clone, Debug)]
pub struct SystemScan {
    pub table: &'static SystemTable,
    pub first: Slot,
    pub kept: Vec<Slot>,
    /// A column, and the value that it has in all the rows that are wanted.
    pub probe: Option<(usize, Expr)>,
}

/// Gives the rows of its input whose `keys` equal the `probes`, from a hash table that it builds when it is used again.
#[derive(Clone, Debug)]
pub struct Lookup {
    pub input: Plan,
    pub keys: Vec<Expr>,
    pub probes: Vec<Expr>,
    /// The outer slots that the input reads. The table is good for as long as they do not change.
    pub outer: Vec<Slot>,
    pub is_volatile: bool,
    pub id: Slot,
    pub kept: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct FullJoin {
    pub sides: [Plan; 2],
    /// Expressions of each side that the condition requires to be equal.
    pub keys: [Vec<Expr>; 2],
    pub tests: Vec<Expr>,
    pub kept: [Vec<Slot>; 2],
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

#[derive(Clone, Debug)]
pub struct Sort {
    pub input: Plan,
    pub keys: Vec<SortKey>,
    /// If there are any, no more rows are wanted than their sum.
    pub limits: Vec<Expr>,
    pub kept: Vec<Slot>,
}

#[derive(Clone, Debug)]
pub struct Limit {
    pub input: Plan,
    pub count: Option<Expr>,
    pub offset: Option<Expr>,
    /// Rows after the last go on for as long as these stay the same.
    pub ties: Vec<Expr>,
}

#[derive(Clone, Debug)]
pub struct Aggregate {
    pub input: Plan,
    pub keys: Vec<(Slot, Expr)>,
    /// For each grouping set, which of the keys it has.
    pub sets: Vec<Vec<bool>>,
    /// This gets the number of the row's grouping set.
    pub set_slot: Slot,
    pub calls: Vec<(Slot, AggregateCall)>,
}

/// A call of an aggregate or of a window function.
#[derive(Clone, Debug, PartialEq)]
pub struct AggregateCall {
    pub function: &'static Function,
    pub ty: dunlin_pg_values::Type,
    pub args: Vec<Expr>,
    pub filter: Option<Expr>,
    pub is_distinct: bool,
    pub order: Vec<SortKey>,
}

impl AggregateCall {
    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.args.iter_mut().chain(&mut self.filter).chain(self.order.iter_mut().map(|key| &mut key.expr))
    }
}

/// Its input is sorted by the partition and then the order.
#[derive(Clone, Debug)]
pub struct Window {
    pub input: Plan,
    pub frame: Frame,
    pub calls: Vec<(Slot, AggregateCall)>,
    pub kept: Vec<Slot>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub partition: Vec<Expr>,
    pub order: Vec<SortKey>,
    pub unit: FrameUnit,
    /// `None` is unbounded.
    pub bounds: [Option<FrameBound>; 2],
    pub excludes_row: bool,
    pub excludes_ties: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnit {
    Rows,
    Groups,
    /// The one key of the order.
    Values,
}

/// The current row is an offset of zero.
#[derive(Clone, Debug, PartialEq)]
pub struct FrameBound {
    pub offset: Expr,
    pub is_preceding: bool,
    /// For a frame of values: the row's key, and that key moved by the offset, both of one type.
    pub values: Option<[Expr; 2]>,
}

impl Frame {
    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let bounds = self
            .bounds
            .iter_mut()
            .flatten()
            .flat_map(|bound| bound.values.iter_mut().flatten().chain([&mut bound.offset]));
        self.partition.iter_mut().chain(self.order.iter_mut().map(|key| &mut key.expr)).chain(bounds)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Combination {
    Append,
    /// These two count duplicates, as with `ALL`.
    Intersect,
    Except,
}

/// A `WITH` query, which runs once however often it is read.
#[derive(Debug)]
pub struct Shared {
    pub id: Slot,
    /// `None` if something else gives the rows: a statement that writes, or the last round of a recursion.
    pub query: Option<Query>,
    pub recursion: Option<Recursion>,
    /// The outer slots that it reads.
    pub outer: Vec<Slot>,
}

#[derive(Debug)]
pub struct Recursion {
    pub step: Query,
    /// The id under which `step` reads the last round. The slot of that number counts the rounds.
    pub work: Slot,
    pub is_distinct: bool,
}

/// An `INSERT`, an `UPDATE` or a `DELETE`.
#[derive(Debug)]
pub struct Change {
    pub table: Arc<Relation>,
    pub action: Action,
    /// Its outputs are the row's id, unless this inserts, and then the values of `columns`, and then those of `carried`.
    pub source: Query,
    pub columns: Vec<usize>,
    pub reading: Reading,
    /// The source may give a row more than once.
    pub has_join: bool,
    /// The slots of other tables that `returning` reads.
    pub carried: Vec<Slot>,
    /// The first of the slots in which `returning` finds the row. After an insert, the next one says whether the row is new.
    pub first: Slot,
    pub returning: Vec<Expr>,
    /// The id under which a `WITH` keeps the returned rows.
    pub id: Slot,
    /// It is in a `WITH`, and something reads those rows.
    pub is_read: bool,
}

/// When the rows of a [`Change`]'s source are worked out. A volatile routine has to see those that were written before its own.
#[derive(Debug)]
pub enum Reading {
    /// All of them before the first is written.
    First,
    /// Each just before it is written, which is safe if the source reads no table.
    AsWritten,
    /// The source gives only these slots first, and the outputs are worked out from them as each row is written.
    OutputsLate { slots: Vec<Slot>, outputs: Vec<Expr> },
}

#[derive(Debug)]
pub enum Action {
    Insert(Option<Box<OnConflict>>),
    Update,
    Delete,
}

#[derive(Debug)]
pub struct OnConflict {
    /// The places of the unique indexes that are consulted.
    pub arbiters: Vec<usize>,
    /// There are none for `DO NOTHING`.
    pub assignments: Vec<(usize, Expr)>,
    pub filter: Option<Expr>,
    /// The first of the slots that hold the row which was to be inserted.
    pub excluded: Slot,
}

impl Default for Plan {
    /// One row with no columns.
    fn default() -> Self {
        Self::Values { rows: vec![Vec::new()], slots: Vec::new() }
    }
}

impl Plan {
    #[must_use]
    pub fn filtered(self, tests: Vec<Expr>) -> Self {
        if tests.is_empty() { self } else { Self::Filter { input: self.into(), tests } }
    }

    #[must_use]
    pub fn computing(self, values: Vec<(Slot, Expr)>) -> Self {
        if values.is_empty() { self } else { Self::Compute { input: self.into(), values } }
    }

    #[must_use]
    pub fn sorted(self, keys: Vec<SortKey>) -> Self {
        if keys.is_empty() {
            self
        } else {
            Self::Sort(Sort { input: self, keys, limits: Vec::new(), kept: Vec::new() }.into())
        }
    }

    /// The operator's inputs, and its own expressions.
    pub fn parts(&mut self) -> (Vec<&mut Self>, Vec<&mut Expr>) {
        fn values(pairs: &mut [(Slot, Expr)]) -> impl Iterator<Item = &mut Expr> {
            pairs.iter_mut().map(|(_, expr)| expr)
        }
        fn arguments(calls: &mut [(Slot, AggregateCall)]) -> impl Iterator<Item = &mut Expr> {
            calls.iter_mut().flat_map(|(_, call)| call.exprs_mut())
        }
        match self {
            Self::Scan(scan) => (Vec::new(), scan.access.iter_mut().flat_map(Access::exprs_mut).collect()),
            Self::System(scan) => (Vec::new(), scan.probe.iter_mut().map(|(_, expr)| expr).collect()),
            Self::Values { rows, .. } => (Vec::new(), rows.iter_mut().flatten().collect()),
            Self::Filter { input, tests: exprs } | Self::Distinct { input, keys: exprs } => {
                (vec![input], exprs.iter_mut().collect())
            }
            Self::Compute { input, values: pairs } | Self::Sets { input, calls: pairs, .. } => {
                (vec![input], values(pairs).collect())
            }
            Self::Join(inputs) => (inputs.iter_mut().collect(), Vec::new()),
            Self::LeftJoin { left, right, .. } => (vec![left, right], Vec::new()),
            Self::FullJoin(join) => (
                join.sides.iter_mut().collect(),
                join.keys.iter_mut().flatten().chain(&mut join.tests).collect(),
            ),
            Self::Lookup(lookup) => {
                (vec![&mut lookup.input], lookup.keys.iter_mut().chain(&mut lookup.probes).collect())
            }
            Self::Aggregate(group) => {
                (vec![&mut group.input], values(&mut group.keys).chain(arguments(&mut group.calls)).collect())
            }
            Self::Window(window) => (
                vec![&mut window.input],
                window.frame.exprs_mut().chain(arguments(&mut window.calls)).collect(),
            ),
            Self::Sort(sort) => (
                vec![&mut sort.input],
                sort.keys.iter_mut().map(|key| &mut key.expr).chain(&mut sort.limits).collect(),
            ),
            Self::Limit(limit) => (
                vec![&mut limit.input],
                limit.count.iter_mut().chain(&mut limit.offset).chain(&mut limit.ties).collect(),
            ),
            Self::Combine { branches, .. } => {
                let (plans, outputs): (_, Vec<_>) =
                    branches.iter_mut().map(|branch| (&mut branch.plan, &mut branch.outputs)).unzip();
                (plans, outputs.into_iter().flatten().collect())
            }
            Self::Shared { .. } => (Vec::new(), Vec::new()),
        }
    }

    /// The slots that this operator itself writes.
    fn own_slots(&self) -> Vec<Slot> {
        fn firsts<T>(pairs: &[(Slot, T)]) -> impl Iterator<Item = Slot> {
            pairs.iter().map(|(slot, _)| *slot)
        }
        match self {
            Self::Scan(scan) => (scan.first..=scan.row_id()).collect(),
            Self::System(scan) => (scan.first..scan.first + scan.table.columns.len()).collect(),
            Self::Values { slots, .. } | Self::Combine { slots, .. } | Self::Shared { slots, .. } => {
                slots.clone()
            }
            Self::Compute { values, .. } => firsts(values).collect(),
            Self::Sets { calls, ordinal, .. } => firsts(calls).chain(*ordinal).collect(),
            Self::Aggregate(group) => {
                firsts(&group.keys).chain(firsts(&group.calls)).chain([group.set_slot]).collect()
            }
            Self::Window(window) => firsts(&window.calls).collect(),
            _ => Vec::new(),
        }
    }

    /// What the whole tree writes and reads. It changes nothing.
    pub fn summary(&mut self) -> Summary {
        let (mut summary, mut left) = (Summary::default(), vec![self]);
        while let Some(plan) = left.pop() {
            summary.written.extend(plan.own_slots());
            if let Self::Shared { shared, .. } = plan {
                summary.outer.extend(&shared.outer);
            }
            let (inputs, exprs) = plan.parts();
            for expr in exprs {
                expr.add_slots_to(&mut summary.outer);
                summary.is_volatile = summary.is_volatile || expr.is_volatile();
            }
            left.extend(inputs);
        }
        summary.outer.retain(|slot| !summary.written.contains(slot));
        summary
    }
}

#[derive(Default)]
pub struct Summary {
    pub written: Slots,
    /// The slots that it reads and does not write.
    pub outer: Slots,
    pub is_volatile: bool,
}

impl Query {
    pub fn summary(&mut self) -> Summary {
        let mut summary = self.plan.summary();
        for output in &self.outputs {
            summary.outer.extend(output.slots().difference(&summary.written));
            summary.is_volatile |= output.is_volatile();
        }
        summary
    }
}

impl Access {
    pub fn exprs_mut(&mut self) -> Box<dyn Iterator<Item = &mut Expr> + '_> {
        let probes = self.probes.iter_mut().filter_map(|probe| match probe {
            Probe::Equal(expr) | Probe::AnyOf(expr) => Some(expr),
            Probe::Null => None,
        });
        let own = probes.chain(&mut self.low).chain(&mut self.high).chain(&mut self.pattern);
        Box::new(own.chain(self.rivals.iter_mut().flat_map(Self::exprs_mut)))
    }
}
