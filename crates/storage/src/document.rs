//! Small JSON objects with a format version and a checksum, alone or as a numbered series.
//!
//! The first line is `dunlin <format> <CRC-32 of the rest, in hex>`.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::store::{Creation, Store, numbered};

const FORMAT: u16 = 1;
/// How often a series is read again because other writers keep extending it.
pub(crate) const MAX_RACES: usize = 16;

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    let json = serde_json::to_string(value).expect("documents have string keys only");
    format!("dunlin {FORMAT} {:08x}\n{json}", crc32fast::hash(json.as_bytes())).into()
}

pub(crate) fn decode<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T> {
    let parsed = str::from_utf8(bytes).ok().and_then(|text| {
        let (head, json) = text.split_once('\n')?;
        let (format, checksum) = head.strip_prefix("dunlin ")?.split_once(' ')?;
        Some((format.parse::<u16>().ok()?, u32::from_str_radix(checksum, 16).ok()?, json))
    });
    let (format, checksum, json) = parsed.ok_or_else(|| Error::damaged(what, "its header is unreadable"))?;
    if format != FORMAT {
        return Err(Error::newer_format(what, format));
    }
    if checksum != crc32fast::hash(json.as_bytes()) {
        return Err(Error::damaged(what, "its checksum is wrong"));
    }
    serde_json::from_str(json).map_err(|error| Error::damaged(what, error))
}

/// Creates a document unless there is one, and returns the one that stands.
pub(crate) async fn settle<T: Serialize + DeserializeOwned>(store: &Store, path: &str, ours: T) -> Result<T> {
    match store.create(path, encode(&ours)).await? {
        Creation::Won => Ok(ours),
        Creation::Lost { existing } => decode(path, &existing),
    }
}

/// The highest-numbered document in a folder.
pub(crate) async fn latest<T: DeserializeOwned>(store: &Store, folder: &str) -> Result<Option<(u64, T)>> {
    for _ in 0..MAX_RACES {
        let Some(&number) = store.list_numbers(folder).await?.last() else { return Ok(None) };
        let path = numbered(folder, number);
        if let Some(bytes) = store.read(&path).await? {
            return Ok(Some((number, decode(&path, &bytes)?)));
        }
    }
    Err(contended(folder))
}

/// Writes document `number`, and says whether it is now the latest.
///
/// Winning the create is not enough: a writer that stalled may take a number that collection has freed.
pub(crate) async fn append(store: &Store, folder: &str, number: u64, value: &impl Serialize) -> Result<bool> {
    match store.create(&numbered(folder, number), encode(value)).await? {
        Creation::Won => Ok(store.list_numbers(folder).await?.last() == Some(&number)),
        Creation::Lost { .. } => Ok(false),
    }
}

pub(crate) fn contended(folder: &str) -> Error {
    Error::Unavailable(format!("other writers keep changing {folder}"))
}
