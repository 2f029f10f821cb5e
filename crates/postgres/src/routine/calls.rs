//! What the statements of one operation share when routines nest them, and what keeps an inner one from harming an outer.

use std::collections::BTreeSet;
use std::sync::Arc;

use dunlin_pg_values::{Error, Result, bail, error};
use foldhash::{HashMap, HashSet};

use crate::bind::Tables;
use crate::catalog::{Catalog, Context, Oid};
use crate::run::{Charge, Frame, OldRows, Run};
use crate::table::Due;

const MAX_NOTICES: usize = 1000;
/// The engine stops SQLite at 4 MiB of stack, which would cost the whole transaction. This leaves the rest to the innermost
/// statement.
const MAX_STACK_BYTES: usize = 3 << 20;

/// It is made anew for each operation.
#[derive(Default)]
pub struct Calls {
    notices: Vec<Error>,
    /// The catalog, if a routine has changed it since the client's statement began.
    pub catalog: Option<Arc<Catalog>>,
    /// The client's statement has taken the turn.
    pub may_write: bool,
    /// The client's statement can be taken back, so it may pause for an advisory lock.
    pub may_pause: bool,
    /// A statement is changing its own copy of the catalog.
    pub is_editing: bool,
    /// How many statements of routines have written. Whatever was read before this changed may be out of date.
    pub writes: u64,
    pub trigger_depth: usize,
    /// For each table that has been added to, an id after which it has no row. A rollback may bring later rows back.
    pub last_ids: HashMap<Oid, i64>,
    /// How many blocks with exception handlers are open.
    pub(super) guards: usize,
    /// The error that is on its way out comes from a `RAISE`.
    pub(super) is_raised: bool,
    /// The statements that wait for a routine to return, from the outermost.
    callers: Vec<Caller>,
    /// The address of the stack at the outermost call.
    stack_top: usize,
}

/// What a statement has set aside while a routine runs.
struct Caller {
    /// The routine is not volatile, so it sees the tables as the statement does.
    shares_view: bool,
    tables: Option<Arc<Tables>>,
    old_rows: Option<OldRows>,
    changing: Option<Changing>,
    due: Due,
}

/// The table of an `UPDATE` or a `DELETE`, with the rows of it that routines have changed since the statement began.
pub struct Changing {
    table: Oid,
    pub taken: HashSet<i64>,
    charge: Charge,
}

impl Changing {
    pub fn new(table: Oid) -> Self {
        Self { table, taken: HashSet::default(), charge: Charge::default() }
    }
}

impl Calls {
    pub fn notify(&mut self, notice: Error) {
        match self.notices.len() {
            ..MAX_NOTICES => self.notices.push(notice),
            MAX_NOTICES => self.notices.push(
                error!(WARNING, "a statement gives at most {MAX_NOTICES} notices, so the rest are left out")
                    .with(b'S', "WARNING"),
            ),
            _ => {}
        }
    }

    pub fn into_notices(self) -> Vec<Error> {
        self.notices
    }

    pub fn is_in_routine(&self) -> bool {
        !self.callers.is_empty()
    }

    /// Fails if a statement that is under way has a plan for this relation. One that writes also reaches all the tables that
    /// foreign keys join to its own.
    pub fn check_unused(&self, catalog: &Catalog, oid: Oid) -> Result<()> {
        let all = self.callers.iter().filter_map(|caller| caller.tables.as_deref());
        let mut used: BTreeSet<Oid> = all.clone().flat_map(|tables| &tables.read).copied().collect();
        let (mut waiting, mut seen): (Vec<Oid>, BTreeSet<Oid>) =
            (all.flat_map(|tables| &tables.written).copied().collect(), BTreeSet::new());
        while let Some(table) = waiting.pop() {
            if let Some(table) = catalog.relation(table).ok().filter(|_| seen.insert(table)) {
                waiting.extend(table.foreign_keys().map(|(_, key)| key.parent));
                waiting.extend(catalog.references_to(table.oid()).map(|(child, ..)| child.oid()));
            }
        }
        used.append(&mut seen);
        match catalog.relation(oid) {
            Ok(relation) if used.contains(&oid) => bail!(
                OBJECT_IN_USE,
                "cannot change \"{}\" because it is being used by active queries in this session",
                relation.name()
            ),
            _ => Ok(()),
        }
    }
}

impl Run<'_> {
    /// The context with the changes that routines have made to the catalog.
    pub fn latest_context(&self) -> Context<'_> {
        let mut context = self.context();
        context.catalog = self.calls.catalog.as_deref().unwrap_or(self.catalog);
        context
    }

    /// Runs another statement, under that catalog.
    pub(super) fn with_frame<T>(&mut self, frame: &mut Frame, work: impl FnOnce(&mut Run<'_>) -> T) -> T {
        let changed = self.calls.catalog.clone();
        let catalog = changed.as_deref().unwrap_or(self.catalog);
        work(&mut Run {
            host: self.host,
            catalog,
            state: self.state,
            pending: self.pending,
            calls: self.calls,
            frame,
        })
    }

    /// What has to be undone for this statement to read the tables as it should see them.
    pub fn old_rows(&self) -> Option<&OldRows> {
        let sharers = self.calls.callers.iter().rev().take_while(|caller| caller.shares_view);
        sharers.filter_map(|caller| caller.old_rows.as_ref()).last().or(self.frame.old_rows.as_ref())
    }

    /// Sets the statement aside. If this succeeds, [`Self::leave`] must follow.
    pub(super) fn enter(&mut self, shares_view: bool) -> Result<()> {
        self.host.tick()?;
        let marker = 0u8;
        let (position, calls) = ((&raw const marker).addr(), &mut *self.calls);
        if calls.callers.is_empty() {
            calls.stack_top = position;
        } else if calls.stack_top.saturating_sub(position) > MAX_STACK_BYTES {
            return Err(error!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded").detail(format_args!(
                "Routines or triggers have called each other {} deep.",
                calls.callers.len()
            )));
        }
        calls.callers.push(Caller {
            shares_view,
            tables: self.frame.tables.take(),
            old_rows: self.frame.old_rows.take(),
            changing: self.frame.changing.take(),
            due: std::mem::take(&mut self.pending.due),
        });
        Ok(())
    }

    pub(super) fn leave(&mut self) {
        if let Some(Caller { tables, old_rows, changing, due, .. }) = self.calls.callers.pop() {
            (self.frame.tables, self.frame.old_rows, self.frame.changing) = (tables, old_rows, changing);
            self.pending.due = due;
        }
    }

    /// Tells this statement, and those that wait for it, that a row is about to be written. `stored` gives the row as it is
    /// now, if there is one.
    pub fn note_write(
        &mut self,
        table: Oid,
        id: i64,
        stored: impl Fn() -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let (meter, callers) = (&self.frame.meter, &mut self.calls.callers);
        for changing in callers.iter_mut().filter_map(|caller| caller.changing.as_mut()) {
            if changing.table == table && changing.taken.insert(id) {
                changing.charge.add(meter, self.host, 16)?;
            }
        }
        let readers = callers.iter_mut().map(|caller| &mut caller.old_rows).chain([&mut self.frame.old_rows]);
        for known in readers.flatten() {
            if let std::collections::btree_map::Entry::Vacant(entry) =
                known.rows.entry(table).or_default().entry(id)
            {
                let bytes = entry.insert(stored()?).as_ref().map_or(0, Vec::capacity);
                known.charge.add(meter, self.host, 64 + bytes)?;
            }
        }
        Ok(())
    }
}
