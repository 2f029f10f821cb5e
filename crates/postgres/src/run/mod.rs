//! Running a plan. Each call of [`Run::next`] puts one more row in the slots.
//!
//! How far an operator has come is kept in a [`Cursor`], apart from the plan, which is shared. No cursor holds anything of
//! the store between calls, so a statement can be left half read.

mod aggregate;
mod buffer;
mod change;
mod eval;
mod join;
mod memory;
mod scan;
mod shared;
mod simple;
mod sort;
mod statement;
mod subquery;
mod window;

use std::any::Any;
use std::sync::Arc;

use dunlin_pg_values::pattern::Regex;
use dunlin_pg_values::{Result, Value, Zone, key};
use foldhash::HashMap;

pub use self::buffer::{Buffer, Reader};
use self::memory::LargeValues;
pub use self::memory::{Charge, Meter};
pub use self::scan::OldRows;
pub use self::sort::Sorter;
pub use self::statement::Sink;
use crate::Host;
use crate::bind::{Compiled, Tables};
use crate::catalog::{Catalog, Context};
use crate::expr::{Expr, Slot};
use crate::plan::{Plan, Query};
use crate::routine::{Calls, Changing};
use crate::session::State;
use crate::table::Pending;

pub struct Run<'a> {
    pub host: &'a dyn Host,
    pub catalog: &'a Catalog,
    pub state: &'a mut State,
    /// The checks of constraints that the transaction has put off.
    pub pending: &'a mut Pending,
    pub calls: &'a mut Calls,
    pub frame: &'a mut Frame,
}

/// What one statement holds while it runs.
pub struct Frame {
    pub slots: Vec<Value>,
    pub parameters: Vec<Value>,
    pub meter: Meter,
    /// This is there if the statement reads while it writes.
    pub old_rows: Option<OldRows>,
    /// These two are there if it may run a routine, which must not get in its way.
    pub tables: Option<Arc<Tables>>,
    pub changing: Option<Changing>,
    /// The last regular expressions and time zones that have been used, by their text.
    pub patterns: Vec<(String, Arc<Regex>)>,
    pub zones: Vec<(String, Zone)>,
    /// What `CASE` is comparing.
    subject: Value,
    /// What subqueries, hash tables and `WITH` queries keep from one use to the next, by their ids.
    remembered: HashMap<Slot, Cursor>,
    /// The same for the arrays of `ANY`, by the addresses of their expressions.
    lists: HashMap<usize, Option<Arc<subquery::List>>>,
    large: LargeValues,
}

impl Frame {
    pub fn of(meter: &Meter, compiled: &Compiled, parameters: Vec<Value>) -> Self {
        let old_rows = compiled.effects.reads_while_writing.then(OldRows::default);
        Self { old_rows, tables: compiled.tables.clone(), ..Self::new(meter, compiled.slots, parameters) }
    }

    pub fn new(meter: &Meter, slots: usize, parameters: Vec<Value>) -> Self {
        Self {
            slots: vec![Value::Null; slots],
            parameters,
            meter: meter.clone(),
            old_rows: None,
            tables: None,
            changing: None,
            patterns: Vec::new(),
            zones: Vec::new(),
            subject: Value::Null,
            remembered: HashMap::default(),
            lists: HashMap::default(),
            large: LargeValues::default(),
        }
    }
}

/// The state of one operator. A new cursor starts it from its first row.
#[derive(Default)]
pub struct Cursor(Option<Box<dyn Any + Send>>);

impl Cursor {
    fn state<T: Default + Any + Send>(&mut self) -> &mut T {
        let state = self.0.get_or_insert_with(|| Box::new(T::default()));
        state.downcast_mut().expect("a cursor is used with one operator")
    }
}

impl Run<'_> {
    pub fn context(&self) -> Context<'_> {
        let mut context = Context::new(self.host, self.catalog, self.state);
        context.used_bytes = self.frame.meter.bytes();
        context
    }

    /// Returns whether there was another row. After `false`, it must not be called again with that cursor.
    pub fn next(&mut self, plan: &Plan, cursor: &mut Cursor) -> Result<bool> {
        self.host.tick()?;
        match plan {
            Plan::Scan(scan) => self.scan(scan, cursor.state()),
            Plan::System(scan) => self.system_scan(scan, cursor.state()),
            Plan::Values { rows, slots } => self.values(rows, slots, cursor.state()),
            Plan::Filter { input, tests } => self.filter(input, tests, cursor),
            Plan::Compute { input, values } => self.compute(input, values, cursor),
            Plan::Sets { input, calls, ordinal } => self.sets(input, calls, *ordinal, cursor.state()),
            Plan::Join(inputs) => self.join(inputs, cursor.state()),
            Plan::LeftJoin { left, right, kept } => self.left_join(left, right, kept, cursor.state()),
            Plan::FullJoin(join) => self.full_join(join, cursor.state()),
            Plan::Lookup(lookup) => self.lookup(lookup, cursor.state()),
            Plan::Aggregate(group) => self.aggregate(group, cursor.state()),
            Plan::Window(window) => self.window(window, cursor.state()),
            Plan::Sort(sort) => self.sort(sort, cursor.state()),
            Plan::Distinct { input, keys } => self.distinct(input, keys, cursor.state()),
            Plan::Limit(limit) => self.limit(limit, cursor.state()),
            Plan::Combine { how, branches, slots } => self.combine(*how, branches, slots, cursor.state()),
            Plan::Shared { shared, slots } => self.shared(shared, slots, cursor.state()),
        }
    }

    pub fn next_row(&mut self, query: &Query, cursor: &mut Cursor) -> Result<Option<Vec<Value>>> {
        self.next(&query.plan, cursor)?.then(|| self.eval_all(&query.outputs)).transpose()
    }

    /// The rows that a query has left.
    pub fn read_all(&mut self, query: &Query, cursor: &mut Cursor) -> Result<Buffer> {
        let mut rows = Buffer::default();
        while let Some(row) = self.next_row(query, cursor)? {
            rows.push(&self.frame.meter, self.host, &row)?;
        }
        Ok(rows)
    }

    pub fn charge(&self, charge: &mut Charge, bytes: usize) -> Result<()> {
        charge.add(&self.frame.meter, self.host, bytes)
    }

    fn saved(&self, slots: &[Slot]) -> Vec<Value> {
        slots.iter().map(|&slot| self.frame.slots[slot].clone()).collect()
    }

    fn restore(&mut self, slots: &[Slot], values: impl IntoIterator<Item = Value>) {
        slots.iter().zip(values).for_each(|(&slot, value)| self.frame.slots[slot] = value);
    }

    /// The key of some expressions' values, and whether any of them is NULL.
    pub fn key_of<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<(Vec<u8>, bool)> {
        let (mut bytes, mut has_null) = (Vec::with_capacity(32), false);
        for expr in exprs {
            let value = self.eval(expr)?;
            has_null |= value.is_null();
            key::write(&mut bytes, &value);
            dunlin_pg_values::check_length(bytes.len())?;
        }
        Ok((bytes, has_null))
    }

    /// Lends what is remembered under an id.
    fn remembering<T: Default + Any + Send, R>(
        &mut self,
        id: Slot,
        work: impl FnOnce(&mut Self, &mut T) -> Result<R>,
    ) -> Result<R> {
        let mut kept = self.frame.remembered.remove(&id).unwrap_or_default();
        let result = work(self, kept.state());
        self.frame.remembered.insert(id, kept);
        result
    }

    /// Evaluates a table's or a domain's own expressions, which read the row from slot 0 on.
    pub fn with_row<R>(
        &mut self,
        row: &mut Vec<Value>,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        std::mem::swap(&mut self.frame.slots, row);
        let result = work(self);
        std::mem::swap(&mut self.frame.slots, row);
        result
    }
}

pub fn row_size(values: &[Value]) -> usize {
    48 + values.iter().map(Value::size).sum::<usize>()
}
