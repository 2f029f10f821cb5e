//! Writing a table's rows, with their index entries, under its constraints.

mod building;
mod foreign_keys;
pub mod layout;
mod pending;
mod rules;
mod triggers;
mod violation;

use std::cell::Cell;
use std::sync::Arc;

use dunlin_pg_values::{Result, Value, bail};

pub use self::foreign_keys::validate as validate_foreign_key;
use self::pending::Task;
pub use self::pending::{Due, Pending};
pub use self::rules::{IndexRules, Rules};
pub use self::violation::{about, changed_by_routine};
use crate::catalog::{Index, Relation, space_of};
use crate::run::Run;

/// Writes to one table. Meanwhile, only routines may use other writers for that table.
pub struct Writer {
    table: Arc<Relation>,
    rules: Arc<Rules>,
    /// The count of the routines' writes when the row that is to be changed was read.
    read_at: Cell<u64>,
    /// The columns that its updates assign to, if the table has triggers.
    assigned: Vec<usize>,
}

/// Calls `visit` with the id and the values of each row, until it returns `false`. It may write to the table.
pub fn for_each_row(
    run: &mut Run<'_>,
    table: &Relation,
    mut visit: impl FnMut(&mut Run<'_>, i64, Vec<Value>) -> Result<bool>,
) -> Result<()> {
    for_each_stored_row(run, table, |run, id, stored| visit(run, id, layout::decode(table, stored)?))
}

fn for_each_stored_row(
    run: &mut Run<'_>,
    table: &Relation,
    mut visit: impl FnMut(&mut Run<'_>, i64, &[u8]) -> Result<bool>,
) -> Result<()> {
    const BATCH_BYTES: usize = 32 << 10;
    let mut ids = layout::ids(table.oid());
    let (mut batch, mut rows) = (Vec::new(), Vec::new());
    loop {
        let mut bytes = 0;
        rows.clear();
        run.host.rows(space_of(table.oid()), ids.start..=ids.end - 1, false, &mut |id, row| {
            batch.push((id, rows.len()..rows.len() + row.len()));
            rows.extend_from_slice(row);
            bytes += 64 + row.len();
            bytes < BATCH_BYTES
        })?;
        for (id, place) in batch.drain(..) {
            run.host.tick()?;
            if !visit(run, id, &rows[place])? {
                return Ok(());
            }
            ids.start = id + 1;
        }
        if bytes < BATCH_BYTES {
            return Ok(());
        }
    }
}

/// The ids of the first `limit` rows whose entries in an index begin with `key`.
fn ids_with(run: &Run<'_>, table: &Relation, index: &Index, key: &[u8], limit: usize) -> Result<Vec<i64>> {
    let (mut start, mut ids) = (layout::prefix(index.named.oid), Vec::new());
    start.extend_from_slice(key);
    run.host.keys(space_of(table.oid()), &start, &layout::after(start.clone()), false, &mut |entry| {
        ids.push(layout::id_in(table.oid(), entry));
        ids.len() < limit
    })?;
    ids.into_iter().collect()
}

impl Writer {
    pub fn new(run: &Run<'_>, table: &Arc<Relation>) -> Result<Self> {
        let (table, rules) = (table.clone(), Rules::of(&run.context(), table)?);
        Ok(Self { table, rules, read_at: Cell::new(0), assigned: Vec::new() })
    }

    pub fn read(&self, run: &Run<'_>, id: i64) -> Result<Option<Vec<Value>>> {
        self.read_at.set(run.calls.writes);
        layout::read_row(run.host, space_of(self.table.oid()), id)?
            .map(|row| layout::decode(&self.table, &row))
            .transpose()
    }

    /// Works out a new row's generated columns, and checks it.
    pub fn complete(&self, run: &mut Run<'_>, row: &mut Vec<Value>) -> Result<()> {
        for (place, value) in &self.rules.generated {
            row[*place] = run.with_row(row, |run| run.eval(value))?;
        }
        if let Some((place, _)) =
            self.table.live_columns().find(|(place, column)| column.is_not_null && row[*place].is_null())
        {
            return Err(violation::not_null(&run.context(), &self.table, place, row));
        }
        for (name, test) in &self.rules.checks {
            if run.with_row(row, |run| run.eval(test))? == Value::Bool(false) {
                return Err(violation::check(&run.context(), &self.table, name, row));
            }
        }
        Ok(())
    }

    /// The row that has the same key as this one in any of some unique indexes.
    pub fn find_conflict(
        &self,
        run: &mut Run<'_>,
        indexes: &[usize],
        row: &mut Vec<Value>,
    ) -> Result<Option<i64>> {
        for &place in indexes {
            let index = &self.table.indexes[place];
            if let Some((key, _)) = self.rules.indexes[place]
                .key(run, row)?
                .filter(|(_, has_null)| index.has_equal_nulls || !has_null)
                && let [id] = ids_with(run, &self.table, index, &key, 1)?[..]
            {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// The row must have been [completed](Self::complete). Returns its id.
    pub fn insert(&self, run: &mut Run<'_>, row: &mut Vec<Value>) -> Result<i64> {
        let ids = layout::ids(self.table.oid());
        let mut last = run.calls.last_ids.get(&self.table.oid()).copied();
        if last.is_none() {
            run.host.rows(space_of(self.table.oid()), ids.start..=ids.end - 1, true, &mut |id, _| {
                last = Some(id);
                false
            })?;
        }
        let id = last.unwrap_or(ids.start) + 1;
        run.calls.last_ids.insert(self.table.oid(), id);
        if !ids.contains(&(id + 1)) {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "table \"{}\" has used up its row numbers; copy it to a new table",
                self.table.name()
            );
        }
        self.write(run, id, None, Some(row)).map(|()| id)
    }

    /// The old row must be the last that was [read](Self::read). Returns `false` if a trigger has said to leave it.
    pub fn update(
        &self,
        run: &mut Run<'_>,
        id: i64,
        old: &mut Vec<Value>,
        new: &mut Vec<Value>,
    ) -> Result<bool> {
        if !self.before(run, Some(old), Some(new))? {
            return Ok(false);
        }
        self.complete(run, new)?;
        self.check_unchanged(run, id, old)?;
        self.write(run, id, Some(old), Some(new)).map(|()| true)
    }

    /// The same holds as for an update.
    pub fn delete(&self, run: &mut Run<'_>, id: i64, old: &mut Vec<Value>) -> Result<bool> {
        if !self.before(run, Some(old), None)? {
            return Ok(false);
        }
        self.check_unchanged(run, id, old)?;
        self.write(run, id, Some(old), None).map(|()| true)
    }

    fn check_unchanged(&self, run: &Run<'_>, id: i64, old: &[Value]) -> Result<()> {
        if self.read_at.get() == run.calls.writes {
            return Ok(());
        }
        let now = self.read(run, id)?.map(|now| layout::encode(&self.table, &now)).transpose()?;
        if now == Some(layout::encode(&self.table, old)?) { Ok(()) } else { Err(changed_by_routine()) }
    }

    fn write<'r>(
        &self,
        run: &mut Run<'_>,
        id: i64,
        mut old: Option<&'r mut Vec<Value>>,
        mut new: Option<&'r mut Vec<Value>>,
    ) -> Result<()> {
        let (table, host) = (&self.table, run.host);
        run.note_write(table.oid(), id, || old.as_ref().map(|old| layout::encode(table, old)).transpose())?;
        for place in (0..table.indexes.len()).filter(|&place| table.indexes[place].has_entries()) {
            if old
                .as_ref()
                .zip(new.as_ref())
                .is_some_and(|(old, new)| self.rules.indexes[place].is_unaffected(old, new))
            {
                continue;
            }
            let [before, after] = [&mut old, &mut new]
                .map(|row| row.as_mut().map_or(Ok(None), |row| self.rules.indexes[place].key(run, row)));
            let (before, after) = (before?, after?);
            if before == after {
                continue;
            }
            if let Some((key, _)) = before {
                host.put_key(
                    space_of(table.oid()),
                    &layout::entry(table.indexes[place].named.oid, &key, id),
                    false,
                )?;
            }
            if let Some((key, row)) = after.zip(new.as_mut()) {
                self.add_entry(run, place, key, id, row)?;
            }
        }
        match new.as_ref().map(|new| layout::encode(table, new)).transpose()? {
            Some(stored) if old.is_none() => host.add_row(space_of(table.oid()), id, &stored)?,
            stored => host.put_row(space_of(table.oid()), id, stored.as_deref())?,
        }
        let [old, new] = [old, new].map(|row| row.map(|row| &row[..]));
        foreign_keys::after_write(run, table, old, new)?;
        self.after(run, old, new)
    }

    fn add_entry(
        &self,
        run: &mut Run<'_>,
        place: usize,
        (key, has_null): (Vec<u8>, bool),
        id: i64,
        row: &mut Vec<Value>,
    ) -> Result<()> {
        let (table, index) = (&self.table, &self.table.indexes[place]);
        if index.is_unique
            && (index.has_equal_nulls || !has_null)
            && !ids_with(run, table, index, &key, 1)?.is_empty()
        {
            let values = run.with_row(row, |run| run.eval_all(&self.rules.indexes[place].keys))?;
            match table.constraint_of(index.named.oid).filter(|constraint| constraint.is_deferrable) {
                Some(constraint) => Pending::add(run, constraint, Task::CheckUnique, values)?,
                None => return Err(violation::duplicate(&run.context(), table, place, &values, false)),
            }
        }
        run.host.put_key(space_of(table.oid()), &layout::entry(index.named.oid, &key, id), true)
    }
}
