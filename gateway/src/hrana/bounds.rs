//! Bounds on the memory that requests take once decoded, and that responses take before they are sent.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Buf;
use dunlin_proto::CellId;
use dunlin_proto::transport::MAX_VALUE_BYTES;
use parking_lot::Mutex;

/// Two bytes of a request can become a hundred in memory, so its size alone bounds too little.
pub(super) const MAX_FIELDS: usize = 1_000_000;
/// Over all of one cell's responses.
const MAX_HELD_BYTES: usize = 2 * MAX_VALUE_BYTES;
/// A response of up to this size is not counted, and never refused.
const FREE_BYTES: usize = 512 << 10;

pub(super) fn json_fields(json: &[u8]) -> usize {
    let (mut in_string, mut is_escaped) = (false, false);
    let begins_field = |&&byte: &&u8| {
        in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        matches!(byte, b',' | b'[' | b'{') && !in_string
    };
    json.iter().filter(begins_field).count()
}

/// Protobuf's decoder has no limit of its own on fields. This input turns to nonsense when it has read too many.
pub(super) struct Rationed<'a> {
    bytes: &'a [u8],
    reads_left: usize,
}

impl<'a> Rationed<'a> {
    /// A field takes two reads: its tag, and its value or length.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, reads_left: 2 * MAX_FIELDS }
    }

    pub fn is_spent(&self) -> bool {
        self.reads_left == 0
    }
}

impl Buf for Rationed<'_> {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        // No field has the tag zero.
        if self.is_spent() { &[0; 4096][..self.bytes.len().min(4096)] } else { self.bytes }
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.reads_left = self.reads_left.saturating_sub(1);
    }
}

#[derive(Clone, Default)]
pub(crate) struct Responses(Arc<Mutex<HashMap<CellId, usize>>>);

/// What one response holds.
pub(super) struct Held {
    all: Responses,
    cell: CellId,
    bytes: usize,
}

impl Responses {
    pub(super) fn begin(&self, cell: CellId) -> Held {
        Held { all: self.clone(), cell, bytes: 0 }
    }
}

impl Held {
    pub fn another(&self) -> Self {
        self.all.begin(self.cell)
    }

    fn counted(&self) -> usize {
        self.bytes.saturating_sub(FREE_BYTES)
    }

    pub fn add(&mut self, bytes: usize) {
        let before = self.counted();
        self.bytes += bytes;
        if self.counted() > before {
            *self.all.0.lock().entry(self.cell).or_default() += self.counted() - before;
        }
    }

    pub fn is_over(&self) -> bool {
        self.counted() > 0 && self.all.0.lock().get(&self.cell) > Some(&MAX_HELD_BYTES)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.counted() > 0 {
            let mut all = self.all.0.lock();
            let left = all.remove(&self.cell).unwrap_or(0) - self.counted();
            all.extend((left > 0).then_some((self.cell, left)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hrana::http::count_requests;
    use crate::hrana::messages::Encoding;

    #[test]
    fn a_small_body_of_very_many_fields_is_refused() {
        let json = |count: usize, item: &str| format!(r#"{{"requests": [{}null]}}"#, item.repeat(count));
        for (encoding, few, many) in [
            (Encoding::Protobuf, [0x12, 0].repeat(1000), [0x12, 0].repeat(2 * MAX_FIELDS)),
            (Encoding::Json, json(999, "null,").into(), json(2 * MAX_FIELDS, "null,").into()),
        ] {
            assert_eq!(count_requests(encoding, &few), Ok(1000));
            assert_eq!(count_requests(encoding, &many).unwrap_err().sqlstate, "54000");
        }
        assert_eq!(json_fields(br#"["\",", "\\", 1, [[{}]]]"#), 7);
    }

    #[test]
    fn one_cells_large_responses_count_together() {
        let all = Responses::default();
        let [mut first, mut second, mut other] = [1, 1, 2].map(|cell| all.begin(CellId(cell)));
        [&mut first, &mut second, &mut other].into_iter().for_each(|held| held.add(MAX_HELD_BYTES));
        assert!(second.is_over() && !other.is_over() && !second.another().is_over());
        drop(first);
        assert!(!second.is_over());
    }
}
