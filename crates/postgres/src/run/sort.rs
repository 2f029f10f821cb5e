//! Sorting. Rows that do not fit in memory are sorted in runs, which are then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use dunlin_pg_values::{Result, Value, key, row};

use super::buffer::values_of;
use super::{Buffer, Charge, Cursor, Reader, Run};
use crate::plan::{Sort, SortKey};

const RUN_BYTES: usize = 4 << 20;

/// A row's key, and its saved values.
type Entry = (Vec<u8>, Vec<u8>);

#[derive(Default)]
pub struct Sorter {
    has_read: bool,
    /// No row with this key or a later one can be among those that are wanted.
    cut_off: Option<Vec<u8>>,
    /// The rows that are in no run. Once all have been read, the first is at the end.
    entries: Vec<Entry>,
    charge: Charge,
    /// Each run's entries are a key and a row in turn.
    spilled: Buffer,
    /// Where each run has been read to, and where it ends.
    runs: Vec<(Reader, u64)>,
    /// The next key of each run, with the run's number.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

impl Sorter {
    fn sort(&mut self, wanted: usize) {
        self.entries.sort_by(|one, other| one.0.cmp(&other.0));
        self.entries.truncate(wanted);
    }

    fn spill(&mut self, run: &Run<'_>) -> Result<()> {
        let start = Reader::at(self.spilled.end());
        for (key, row) in std::mem::take(&mut self.entries) {
            [key, row]
                .iter()
                .try_for_each(|part| self.spilled.push_entry(&run.frame.meter, run.host, part))?;
        }
        self.charge = Charge::default();
        self.runs.push((start, self.spilled.end()));
        self.advance(self.runs.len() - 1)
    }

    fn advance(&mut self, number: usize) -> Result<()> {
        let (reader, end) = &mut self.runs[number];
        if reader.position < *end {
            self.heads.extend(self.spilled.next_entry(reader)?.map(|key| Reverse((key.to_vec(), number))));
        }
        Ok(())
    }

    /// Only the first `wanted` entries are sure to be kept.
    pub fn add(&mut self, run: &Run<'_>, entry: Entry, wanted: usize) -> Result<()> {
        let size = |(key, row): &Entry| 96 + key.capacity() + row.capacity();
        run.charge(&mut self.charge, size(&entry))?;
        self.entries.push(entry);
        if self.charge.bytes() > RUN_BYTES {
            self.sort(wanted);
            self.spill(run)?;
        } else if self.entries.len() / 2 > wanted.max(32) {
            self.sort(wanted);
            (self.cut_off, self.charge) =
                (self.entries.last().map(|(key, _)| key.clone()), Charge::default());
            run.charge(&mut self.charge, self.entries.iter().map(size).sum())?;
        }
        Ok(())
    }

    /// Ends the adding, after which the entries can be taken.
    pub fn finish(&mut self, run: &Run<'_>, wanted: usize) -> Result<()> {
        self.sort(wanted);
        if !self.runs.is_empty() {
            return self.spill(run);
        }
        self.entries.reverse();
        Ok(())
    }

    pub fn take(&mut self) -> Result<Option<Entry>> {
        let Some(Reverse((key, number))) = self.heads.pop() else { return Ok(self.entries.pop()) };
        let row = self.spilled.next_entry(&mut self.runs[number].0)?.map(<[u8]>::to_vec);
        self.advance(number).map(|()| row.map(|row| (key, row)))
    }
}

impl Run<'_> {
    pub(super) fn sort_key(&mut self, keys: &[SortKey]) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for key in keys {
            key::write_sorted(&mut bytes, &self.eval(&key.expr)?, key.is_descending, key.has_nulls_first);
            dunlin_pg_values::check_length(bytes.len())?;
        }
        Ok(bytes)
    }

    pub(super) fn sort(&mut self, sort: &Sort, sorter: &mut Sorter) -> Result<bool> {
        if !std::mem::replace(&mut sorter.has_read, true) {
            self.read_unsorted(sort, sorter)?;
        }
        let values = sorter.take()?.map(|(_, row)| values_of(&row)).transpose()?;
        Ok(values.map(|values| self.restore(&sort.kept, values)).is_some())
    }

    fn read_unsorted(&mut self, sort: &Sort, sorter: &mut Sorter) -> Result<()> {
        let limits = self.eval_all(&sort.limits)?;
        let sum = |sum: usize, limit: &Value| sum.saturating_add(limit.int() as usize);
        let wanted =
            if limits.first().is_none_or(Value::is_null) { usize::MAX } else { limits.iter().fold(0, sum) };
        let mut cursor = Cursor::default();
        while self.next(&sort.input, &mut cursor)? {
            let mut entry = (self.sort_key(&sort.keys)?, Vec::new());
            if sorter.cut_off.as_ref().is_some_and(|cut_off| entry.0 >= *cut_off) {
                continue;
            }
            for &slot in &sort.kept {
                row::write(&mut entry.1, &self.frame.slots[slot]);
                dunlin_pg_values::check_length(entry.1.len() / 2)?;
            }
            sorter.add(self, entry, wanted)?;
        }
        sorter.finish(self, wanted)
    }
}
