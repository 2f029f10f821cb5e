//! Carrying out an `INSERT`, an `UPDATE` or a `DELETE`.

use dunlin_pg_values::{Result, Value, bail};
use foldhash::HashSet;

use super::{Buffer, Charge, Cursor, Reader, Run, Sink};
use crate::catalog::Event;
use crate::plan::{Action, Change, OnConflict, Reading};
use crate::routine::Changing;
use crate::table::{Pending, Writer, changed_by_routine};

/// The rows that a statement has written, where it could come to one of them again.
#[derive(Default)]
struct Written {
    ids: HashSet<i64>,
    charge: Charge,
}

/// What a statement is, to the triggers that fire once for it.
fn events(change: &Change) -> impl DoubleEndedIterator<Item = Event> {
    let (own, also) = match &change.action {
        Action::Insert(conflict) => (
            Event::Insert,
            conflict.as_ref().filter(|conflict| !conflict.assignments.is_empty()).map(|_| Event::Update),
        ),
        Action::Update => (Event::Update, None),
        Action::Delete => (Event::Delete, None),
    };
    [own].into_iter().chain(also)
}

impl Run<'_> {
    /// Runs the statement of a `WITH`, and keeps its rows for those that read it.
    pub fn change_for_with(&mut self, change: &Change) -> Result<()> {
        let mut returned = Buffer::default();
        self.change(change, &mut |run, row| returned.push(&run.frame.meter, run.host, &row).map(|()| true))?;
        self.provide(change.id, Vec::new(), returned)
    }

    /// Returns how many rows were written, and gives `sink` what `RETURNING` makes of them.
    pub fn change(&mut self, change: &Change, sink: Sink<'_>) -> Result<u64> {
        let is_at_risk = !change.table.triggers.is_empty() || !matches!(change.reading, Reading::First);
        let is_watched = is_at_risk && !matches!(change.action, Action::Insert(_));
        self.frame.changing = is_watched.then(|| Changing::new(change.table.oid()));
        let writer = self.writer_for(change)?;
        let count = self.write_rows(change, &writer, sink)?;
        self.frame.changing = None;
        events(change).rev().try_for_each(|event| writer.end(self, event)).map(|()| count)
    }

    /// Inserts the row of a `COPY` that is in the parameters. Without one, it ends that statement. Returns how many
    /// rows it has written.
    pub fn copy_row(&mut self, change: &Change, writer: &Writer, has_row: bool) -> Result<u64> {
        if has_row {
            return self.write_rows(change, writer, &mut |_, _| Ok(true));
        }
        writer.begin(self, Event::Insert)?;
        writer.end(self, Event::Insert)?;
        Pending::end_statement(self).map(|()| 0)
    }

    pub fn writer_for(&self, change: &Change) -> Result<Writer> {
        let mut writer = Writer::new(self, &change.table)?;
        match &change.action {
            Action::Insert(Some(conflict)) => {
                writer.assigning(conflict.assignments.iter().map(|(place, _)| *place))
            }
            _ => writer.assigning(change.columns.iter().copied()),
        }
        Ok(writer)
    }

    fn write_rows(&mut self, change: &Change, writer: &Writer, sink: Sink<'_>) -> Result<u64> {
        let (mut cursor, mut reader) = (Cursor::default(), Reader::default());
        let is_read_first = !matches!(change.reading, Reading::AsWritten);
        // The first row is kept apart, because most statements have no other, and then nothing has to be encoded.
        let mut first = if is_read_first { self.next_row(&change.source, &mut cursor)? } else { None };
        let rest =
            if first.is_some() { self.read_all(&change.source, &mut cursor)? } else { Buffer::default() };
        events(change).try_for_each(|event| writer.begin(self, event))?;
        let (mut count, mut written) = (0, Written::default());
        while let Some(mut values) = match first.take() {
            None if is_read_first => rest.next(&mut reader)?,
            None => self.next_row(&change.source, &mut cursor)?,
            first => first,
        } {
            if let Reading::OutputsLate { slots, outputs } = &change.reading {
                self.restore(slots, values);
                values = self.eval_all(outputs)?;
            }
            self.host.tick()?;
            let carried = values.split_off(values.len() - change.carried.len());
            let row = match &change.action {
                Action::Insert(conflict) => {
                    self.insert(change, conflict.as_deref(), values, writer, &mut written)?
                }
                Action::Update | Action::Delete => {
                    self.update_or_delete(change, values, writer, &mut written)?
                }
            };
            count += u64::from(row.is_some());
            if let Some(row) = row.filter(|_| !change.returning.is_empty()) {
                self.show(change.first, row);
                self.restore(&change.carried, carried);
                let values = self.eval_all(&change.returning)?;
                sink(self, values)?;
            }
        }
        Ok(count)
    }

    /// Puts a row in the slots from `first` on.
    fn show(&mut self, first: usize, row: Vec<Value>) {
        self.frame.slots[first..].iter_mut().zip(row).for_each(|(slot, value)| *slot = value);
    }

    /// Returns whether the row has not been written before.
    fn note_written(&self, written: &mut Written, id: i64) -> Result<bool> {
        self.charge(&mut written.charge, 16).map(|()| written.ids.insert(id))
    }

    fn insert(
        &mut self,
        change: &Change,
        conflict: Option<&OnConflict>,
        values: Vec<Value>,
        writer: &Writer,
        written: &mut Written,
    ) -> Result<Option<Vec<Value>>> {
        let mut row = vec![Value::Null; change.table.columns.len()];
        change.columns.iter().zip(values).for_each(|(&place, value)| row[place] = value);
        if !writer.before(self, None, Some(&mut row))? {
            return Ok(None);
        }
        writer.complete(self, &mut row)?;
        let is_new = change.first + row.len();
        self.frame.slots[is_new] = true.into();
        let Some(conflict) = conflict else { return writer.insert(self, &mut row).map(|_| Some(row)) };
        let Some(id) = writer.find_conflict(self, &conflict.arbiters, &mut row)? else {
            let id = writer.insert(self, &mut row)?;
            return self.note_written(written, id).map(|_| Some(row));
        };
        let Some(mut old) = writer.read(self, id)?.filter(|_| !conflict.assignments.is_empty()) else {
            return Ok(None);
        };
        if written.ids.contains(&id) {
            bail!(CARDINALITY_VIOLATION, "ON CONFLICT DO UPDATE command cannot affect row a second time");
        }
        self.frame.slots[is_new] = false.into();
        self.show(conflict.excluded, row);
        self.show(change.first, old.clone());
        if !self.passes(conflict.filter.as_slice())? {
            return Ok(None);
        }
        let mut new = old.clone();
        for (place, value) in &conflict.assignments {
            new[*place] = self.eval(value)?;
        }
        self.note_written(written, id)?;
        writer.update(self, id, &mut old, &mut new).map(|is_written| is_written.then_some(new))
    }

    /// A row that a join gives twice is written only for the first.
    fn update_or_delete(
        &mut self,
        change: &Change,
        values: Vec<Value>,
        writer: &Writer,
        written: &mut Written,
    ) -> Result<Option<Vec<Value>>> {
        let id = values.first().map_or(0, Value::int);
        let is_known = |old: &super::OldRows| {
            old.rows.get(&change.table.oid()).is_some_and(|rows| rows.contains_key(&id))
        };
        if change.has_join && !self.note_written(written, id)? {
            return Ok(None);
        } else if self.frame.changing.as_ref().is_some_and(|changing| changing.taken.contains(&id)) {
            return Err(changed_by_routine());
        } else if self.frame.old_rows.as_ref().is_some_and(is_known) {
            return Ok(None);
        }
        let Some(mut old) = writer.read(self, id)? else { return Ok(None) };
        if let Action::Delete = change.action {
            return writer.delete(self, id, &mut old).map(|is_written| is_written.then_some(old));
        }
        let mut new = old.clone();
        change.columns.iter().zip(values.into_iter().skip(1)).for_each(|(&place, value)| new[place] = value);
        writer.update(self, id, &mut old, &mut new).map(|is_written| is_written.then_some(new))
    }
}
