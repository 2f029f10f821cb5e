//! Reading a table, in the order of its rows or of an index, a batch at a time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use dunlin_pg_values::{Result, Value, error, key, pattern};
use foldhash::HashMap;

use super::{Charge, Run};
use crate::catalog::{Oid, space_of};
use crate::plan::{Access, Probe, Scan, SystemScan};
use crate::system::SystemRows;
use crate::table::{Rules, layout};

/// Batches begin small, because many scans are ended early, and double up to this.
const MAX_BATCH_ROWS: usize = 256;
const FIRST_BATCH_ROWS: usize = 4;
const BATCH_BYTES: usize = 64 << 10;
/// The counting is not interrupted, so the last of these is what takes about a millisecond.
const COUNTING_LIMITS: [usize; 3] = [16, 256, 4096];

type Ranges = Vec<Range<Vec<u8>>>;

/// What a statement has written, so that its own reads can be shown the tables as they were when it began.
#[derive(Default)]
pub struct OldRows {
    /// By table and id, the rows that it has changed or deleted. `None` is a row that it has inserted.
    pub rows: HashMap<Oid, BTreeMap<i64, Option<Vec<u8>>>>,
    pub charge: Charge,
}

#[derive(Default)]
pub(super) struct Scanning {
    has_begun: bool,
    /// The place of the rival whose index is read, if one has won.
    rival: Option<usize>,
    /// The ids that have yet to be read, in a scan of the table itself.
    ids: Range<i64>,
    /// The ranges of an index's keys that have yet to be read. The next is the last.
    ranges: Ranges,
    /// The rows that have been read and not yet returned, each with its id and its place in `bytes`. The next is the last.
    batch: Vec<(i64, Range<usize>)>,
    bytes: Vec<u8>,
    batch_rows: usize,
    charge: Charge,
}

impl Scanning {
    fn access<'a>(&self, scan: &'a Scan) -> Option<&'a Access> {
        scan.access.as_ref().map(|access| self.rival.map_or(access, |place| &access.rivals[place]))
    }

    fn add(&mut self, id: i64, row: &[u8]) {
        self.batch.push((id, self.bytes.len()..self.bytes.len() + row.len()));
        self.bytes.extend_from_slice(row);
    }

    fn has_more(&self) -> bool {
        !self.ids.is_empty() || !self.ranges.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Listing {
    rows: Option<Arc<SystemRows>>,
    /// The places of the rows that are left, from the last.
    places: Vec<usize>,
}

impl Run<'_> {
    pub(super) fn scan(&mut self, scan: &Scan, state: &mut Scanning) -> Result<bool> {
        if !std::mem::replace(&mut state.has_begun, true) {
            if scan.table.is_unpopulated {
                return Err(error!(
                    NOT_IN_PREREQUISITE_STATE,
                    "materialized view \"{}\" has not been populated",
                    scan.table.name()
                )
                .hint("Use the REFRESH MATERIALIZED VIEW command."));
            }
            match &scan.access {
                Some(access) if access.rivals.is_empty() => state.ranges = self.ranges(scan, access)?,
                Some(access) => (state.rival, state.ranges) = self.narrowest(scan, access)?,
                None => state.ids = layout::ids(scan.table.oid()),
            }
            self.charge(&mut state.charge, 128 * state.ranges.len().saturating_sub(1))?;
            if self.old_rows().is_some() {
                self.read_as_it_was(scan, state)?;
            }
        }
        while state.batch.is_empty() && state.has_more() {
            state.bytes.clear();
            self.read_batch(scan, state)?;
            state.batch.reverse();
        }
        let Some((id, place)) = state.batch.pop() else { return Ok(false) };
        let slots = &mut self.frame.slots[scan.first..=scan.row_id()];
        slots[scan.table.columns.len()] = id.into();
        layout::decode_some(
            &scan.table,
            &state.bytes[place],
            scan.kept.iter().map(|slot| slot - scan.first),
            slots,
        )
        .map(|()| true)
    }

    fn read_batch(&mut self, scan: &Scan, state: &mut Scanning) -> Result<()> {
        self.host.tick()?;
        let uncounted = state.bytes.capacity().saturating_sub(state.charge.bytes());
        self.charge(&mut state.charge, uncounted)?;
        let (space, first, start) = (space_of(scan.table.oid()), state.batch.len(), state.bytes.len());
        state.batch_rows = (2 * state.batch_rows).clamp(FIRST_BATCH_ROWS, MAX_BATCH_ROWS);
        let has_room = |state: &Scanning| {
            state.batch.len() - first < state.batch_rows && state.bytes.len() - start < BATCH_BYTES
        };
        let Some((access, mut range)) = state.access(scan).zip(state.ranges.pop()) else {
            let ids = std::mem::take(&mut state.ids);
            self.host.rows(space, ids.start..=ids.end - 1, false, &mut |id, row| {
                state.add(id, row);
                state.ids = if has_room(state) { 0..0 } else { id + 1..ids.end };
                state.ids.is_empty()
            })?;
            return Ok(());
        };
        let (first_id, mut last_read) = (layout::ids(scan.table.oid()).start, None);
        self.host.keyed_rows(space, &range, first_id, access.is_backward, &mut |entry, id, row| {
            state.add(id, row);
            last_read = (!access.is_single && !has_room(state)).then(|| entry.to_vec());
            !access.is_single && last_read.is_none()
        })?;
        if let Some(mut entry) = last_read {
            if access.is_backward {
                range.end = entry
            } else {
                entry.push(0);
                range.start = entry
            }
            state.ranges.push(range);
        }
        Ok(())
    }

    /// Reads all at once, and undoes what the statement has written. The tests above the scan drop the rows that are not wanted.
    fn read_as_it_was(&mut self, scan: &Scan, state: &mut Scanning) -> Result<()> {
        while state.has_more() {
            self.read_batch(scan, state)?;
        }
        if let Some(old) = self.old_rows().and_then(|old| old.rows.get(&scan.table.oid())) {
            state.batch.retain(|(id, _)| !old.contains_key(id));
            old.iter()
                .filter_map(|(id, row)| Some((*id, row.as_ref()?)))
                .for_each(|(id, row)| state.add(id, row));
            state.batch.sort_by_key(|(id, _)| *id);
            if let Some(access) = state.access(scan) {
                let (rules, mut keyed) = (Rules::of(&self.context(), &scan.table)?, Vec::new());
                for (id, place) in std::mem::take(&mut state.batch) {
                    let mut row = layout::decode(&scan.table, &state.bytes[place.clone()])?;
                    keyed.extend(
                        rules.indexes[access.index].key(self, &mut row)?.map(|(key, _)| (key, (id, place))),
                    );
                }
                keyed.sort_by(
                    |one, other| if access.is_backward { other.0.cmp(&one.0) } else { one.0.cmp(&other.0) },
                );
                state.batch = keyed.into_iter().map(|(_, row)| row).collect();
            }
        }
        state.batch.reverse();
        Ok(())
    }

    /// Finds which of an index and its rivals has the fewest entries to read, by counting each up to a limit that rises.
    fn narrowest(&mut self, scan: &Scan, access: &Access) -> Result<(Option<usize>, Ranges)> {
        let mut all = Vec::new();
        for limit in COUNTING_LIMITS {
            for (place, access) in [access].into_iter().chain(&access.rivals).enumerate() {
                if place == all.len() {
                    all.push(self.ranges(scan, access)?);
                }
                let mut count = 0;
                for Range { start, end } in &all[place] {
                    self.host.tick()?;
                    self.host.keys(space_of(scan.table.oid()), start, end, false, &mut |_| {
                        count += 1;
                        count < limit
                    })?;
                    if count >= limit {
                        break;
                    }
                }
                if count < limit {
                    return Ok((place.checked_sub(1), all.swap_remove(place)));
                }
            }
        }
        Ok((None, all.swap_remove(0)))
    }

    fn ranges(&mut self, scan: &Scan, access: &Access) -> Result<Ranges> {
        let mut prefixes = vec![layout::prefix(scan.table.indexes[access.index].named.oid)];
        for probe in &access.probes {
            let value = match probe {
                Probe::Equal(value) => self.eval(value)?,
                Probe::Null => Value::Null,
                Probe::AnyOf(list) => {
                    let values = self.probe_values(list)?;
                    let keys: Vec<_> = values
                        .iter()
                        .filter(|value| !value.is_null())
                        .map(|value| key::of([value]))
                        .collect();
                    prefixes = prefixes
                        .iter()
                        .flat_map(|prefix| keys.iter().map(move |key| [&prefix[..], key].concat()))
                        .collect();
                    continue;
                }
            };
            if value.is_null() && !matches!(probe, Probe::Null) {
                prefixes.clear();
            }
            prefixes.iter_mut().for_each(|prefix| key::write(prefix, &value));
        }
        prefixes.sort();
        prefixes.dedup();
        if !access.is_backward {
            prefixes.reverse();
        }
        if access.low.is_none() && access.high.is_none() && access.pattern.is_none() {
            let whole = |start: Vec<u8>| Range { end: layout::after(start.clone()), start };
            return Ok(prefixes.into_iter().map(whole).collect());
        }
        let [low, high, like] = [&access.low, &access.high, &access.pattern]
            .map(|bound| bound.as_ref().map(|bound| self.eval(bound)).transpose());
        let (low, high, like) = (low?, high?, like?);
        if [&low, &high, &like].into_iter().flatten().any(Value::is_null) {
            return Ok(Vec::new());
        }
        // Every key in the range begins with something from the first of these through the second.
        let common = match &like {
            Some(like) => [&[key::PRESENT], pattern::like_prefix(like.text()).as_bytes()].concat(),
            None => vec![key::PRESENT],
        };
        let [low, high] =
            [low, high].map(|bound| bound.map_or_else(|| common.clone(), |bound| key::of([&bound])));
        Ok(prefixes
            .iter()
            .map(|prefix| [&prefix[..], &low].concat()..layout::after([&prefix[..], &high].concat()))
            .collect())
    }

    pub(super) fn system_scan(&mut self, scan: &SystemScan, state: &mut Listing) -> Result<bool> {
        if state.rows.is_none() {
            let rows = scan.table.rows(&self.context())?;
            state.places = match &scan.probe {
                Some((column, value)) => {
                    rows.places_with(*column, &self.eval(value)?).iter().rev().copied().collect()
                }
                None => (0..rows.all.len()).rev().collect(),
            };
            state.rows = Some(rows);
        }
        let Some((rows, place)) = state.rows.as_ref().zip(state.places.pop()) else { return Ok(false) };
        self.restore(&scan.kept, scan.kept.iter().map(|slot| rows.all[place][slot - scan.first].clone()));
        Ok(true)
    }
}
