//! Filling a new index. Its entries are sorted first, so that each page is written once, and duplicates come side by side.

use dunlin_pg_values::{Result, Value, row};

use super::{Writer, for_each_stored_row, layout, violation};
use crate::catalog::space_of;
use crate::run::{Run, Sorter};

/// What is sorted along with an entry whose key no other may have.
const MUST_BE_ALONE: u8 = 1;

impl Writer {
    /// Gives an empty index an entry for each row.
    pub fn build_index(&self, run: &mut Run<'_>, place: usize) -> Result<()> {
        let (table, index, rules) = (&self.table, &self.table.indexes[place], &self.rules.indexes[place]);
        let (mut sorter, mut values) = (Sorter::default(), vec![Value::Null; table.columns.len()]);
        for_each_stored_row(run, table, |run, id, stored| {
            layout::decode_some(table, stored, rules.columns.iter().copied(), &mut values)?;
            if let Some((key, has_null)) = rules.key(run, &mut values)? {
                let must_be_alone = index.is_unique && (index.has_equal_nulls || !has_null);
                let mark = Vec::from_iter(must_be_alone.then_some(MUST_BE_ALONE));
                sorter.add(run, (layout::entry(index.named.oid, &key, id), mark), usize::MAX)?;
            }
            Ok(true)
        })?;
        sorter.finish(run, usize::MAX)?;
        let mut previous = Vec::new();
        while let Some((entry, mark)) = sorter.take()? {
            run.host.tick()?;
            if mark == [MUST_BE_ALONE] && layout::without_id(&entry) == layout::without_id(&previous) {
                let mut row =
                    self.read(run, layout::id_in(table.oid(), &entry)?)?.ok_or_else(row::malformed)?;
                let values = run.with_row(&mut row, |run| run.eval_all(&rules.keys))?;
                return Err(violation::duplicate(&run.context(), table, place, &values, true));
            }
            run.host.put_key(space_of(table.oid()), &entry, true)?;
            previous = entry;
        }
        Ok(())
    }
}
