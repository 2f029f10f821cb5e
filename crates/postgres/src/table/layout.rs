//! Where rows and index entries are in the store. This is a stored format.
//!
//! A row's id has its table's OID in the upper 23 bits, and its number in the lower 40. Its bytes are its columns' values in
//! order. An index entry is the index's OID in three bytes, the keys of the row's values, and the row's number in five.
//! No table has OID 0 or 1: those ids hold the catalog, and the positions of sequences.

use std::ops::Range;

use dunlin_pg_values::{Result, Value, row};

use crate::catalog::{Oid, Relation, space_of};
use crate::{Host, Space};

pub const MAX_OID: Oid = (1 << 23) - 1;
/// No more than this is set aside for a row before it is known to be within the limit on its size.
const FIRST_BYTES: usize = 4096;
const NUMBER_BYTES: usize = 5;
const NUMBER_BITS: usize = 8 * NUMBER_BYTES;

/// The ids that a table's rows can have.
pub fn ids(table: Oid) -> Range<i64> {
    let first = i64::from(table & MAX_OID) << NUMBER_BITS;
    first..first + (1 << NUMBER_BITS)
}

pub fn position_id(sequence: Oid) -> i64 {
    ids(1).start + i64::from(sequence & MAX_OID)
}

fn oid_bytes(index: Oid) -> [u8; 3] {
    let [_, low @ ..] = (index & MAX_OID).to_be_bytes();
    low
}

/// What every entry of an index begins with.
pub fn prefix(index: Oid) -> Vec<u8> {
    // Most callers go on to add a key.
    let mut prefix = Vec::with_capacity(48);
    prefix.extend(oid_bytes(index));
    prefix
}

/// The first bytes that come after all that begin with these. No prefix is all ones, since its OID is not.
pub fn after(mut start: Vec<u8>) -> Vec<u8> {
    while start.pop_if(|last| *last == 0xff).is_some() {}
    start.last_mut().into_iter().for_each(|last| *last += 1);
    start
}

pub fn entry(index: Oid, key: &[u8], id: i64) -> Vec<u8> {
    [&oid_bytes(index), key, &id.to_be_bytes()[8 - NUMBER_BYTES..]].concat()
}

pub fn without_id(entry: &[u8]) -> &[u8] {
    &entry[..entry.len().saturating_sub(NUMBER_BYTES)]
}

/// The number, within its table, of the row that an index entry stands for.
pub fn row_number(entry: &[u8]) -> Option<i64> {
    Some(entry.last_chunk::<NUMBER_BYTES>()?.iter().fold(0, |sum, &byte| sum << 8 | i64::from(byte)))
}

/// The id of the row that an entry stands for.
pub fn id_in(table: Oid, entry: &[u8]) -> Result<i64> {
    Ok(ids(table).start + row_number(entry).ok_or_else(row::malformed)?)
}

pub fn read_row(host: &dyn Host, space: Space, id: i64) -> Result<Option<Vec<u8>>> {
    let mut found = None;
    host.rows(space, id..=id, false, &mut |_, row| {
        found = Some(row.to_vec());
        false
    })?;
    Ok(found)
}

/// Deletes all the rows of a table, or all the entries of an index.
pub fn clear(host: &dyn Host, oid: Oid) -> Result<()> {
    host.clear(space_of(oid), ids(oid).start..=ids(oid).end - 1, &prefix(oid), &after(prefix(oid)))
}

pub fn encode(table: &Relation, values: &[Value]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(
        16 + values.iter().map(|value| 8 + value.bytes().len()).sum::<usize>().min(FIRST_BYTES),
    );
    for (column, value) in table.columns.iter().zip(values) {
        row::write(&mut bytes, if column.is_dropped { &Value::Null } else { value });
        dunlin_pg_values::check_length(bytes.len())?;
    }
    Ok(bytes)
}

pub fn decode(table: &Relation, bytes: &[u8]) -> Result<Vec<Value>> {
    let mut values = vec![Value::Null; table.columns.len()];
    decode_some(table, bytes, 0..values.len(), &mut values).map(|()| values)
}

/// Decodes the columns at some places, which must rise, into the same places of `values`.
pub fn decode_some(
    table: &Relation,
    bytes: &[u8],
    places: impl Iterator<Item = usize>,
    values: &mut [Value],
) -> Result<()> {
    let (mut reader, mut next) = (row::Reader(bytes), 0);
    for place in places.take_while(|place| *place < table.columns.len()) {
        while next < place && !reader.is_empty() {
            reader.skip()?;
            next += 1;
        }
        values[place] = match &table.columns[place].missing[..] {
            _ if !reader.is_empty() => reader.value()?,
            [] => Value::Null,
            missing => row::Reader(missing).value()?,
        };
        next += 1;
    }
    Ok(())
}
