//! Reading and writing the catalog's rows. Row 0 of each space is its header, and an object is in the row of its OID.

use std::sync::{Arc, LazyLock};

use dunlin_pg_values::{Result, Type, bail, error, row};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use ring::digest;

use super::{Catalog, Named, Object, Oid, PUBLIC, TEMPORARY, space_of};
use crate::table::layout;
use crate::{Host, Space};

/// The first byte of a header. A release refuses a cell with a higher one than it knows.
const FORMAT: u8 = 1;
const MAX_BYTES: usize = 16 << 20;
const CACHE_BYTES: u64 = 64 << 20;
/// A catalog, with all that is derived from it, takes about this many times the memory of its rows.
const EXPANSION: usize = 8;

/// For each space, a hash of every change that has been made to its catalog. No tenant can make two of them collide.
pub type Fingerprint = [[u8; 32]; 2];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Header {
    hash: [u8; 32],
    used_oids: u32,
    /// The size of all the objects' rows.
    bytes: usize,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Fingerprint, Arc<Catalog>> for BySize {
    fn weight(&self, _: &Fingerprint, catalog: &Arc<Catalog>) -> u64 {
        (EXPANSION * catalog.bytes()) as u64 + (64 << 10)
    }
}

static SHARED: LazyLock<Cache<Fingerprint, Arc<Catalog>, BySize>> =
    LazyLock::new(|| Cache::with_weighter(32, CACHE_BYTES, BySize));

impl Header {
    fn read(host: &dyn Host, space: Space) -> Result<Self> {
        let Some(stored) = layout::read_row(host, space, 0)? else { return Ok(Self::default()) };
        let (&[format], rest) = stored.split_first_chunk().ok_or_else(row::malformed)?;
        if format != FORMAT {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "the cell's tables are in format {format}, which needs a later release of Dunlin"
            );
        }
        let (&hash, rest) = rest.split_first_chunk().ok_or_else(row::malformed)?;
        let mut numbers = row::Reader(rest);
        Ok(Self { hash, used_oids: numbers.number()? as u32, bytes: numbers.number()? as usize })
    }

    fn write(&self, host: &dyn Host, space: Space) -> Result<()> {
        let mut stored = [&[FORMAT], &self.hash[..]].concat();
        row::write_number(&mut stored, self.used_oids.into());
        row::write_number(&mut stored, self.bytes as i64);
        host.put_row(space, 0, Some(&stored))
    }
}

impl Catalog {
    pub fn fingerprint(&self) -> Fingerprint {
        self.headers.map(|header| header.hash)
    }

    fn bytes(&self) -> usize {
        self.headers.iter().map(|header| header.bytes).sum()
    }

    /// The catalog of the session's snapshot, which is usually the one that it had last.
    pub fn current(host: &dyn Host, last: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let headers = [Header::read(host, Space::Main)?, Header::read(host, Space::Temporary)?];
        let fingerprint = headers.map(|header| header.hash);
        if let Some(known) =
            last.filter(|last| last.headers == headers).cloned().or_else(|| SHARED.get(&fingerprint))
        {
            return Ok(known);
        }
        let mut catalog = Self { headers, ..Self::default() };
        host.cover(EXPANSION * catalog.bytes())?;
        // A new cell has the schema public, without a row for it. Once that is dropped, its row holds `null`.
        let public = Named {
            oid: PUBLIC,
            schema: 0,
            name: "public".into(),
            comment: Some("standard public schema".into()),
        };
        catalog.set(PUBLIC, Some(Object::Schema(public.into())));
        for (space, mark) in [(Space::Main, 0), (Space::Temporary, TEMPORARY)] {
            let mut damage = None;
            host.rows(space, 1..=layout::MAX_OID.into(), false, &mut |id, stored| {
                serde_json::from_slice(stored)
                    .map(|object| catalog.set(id as Oid | mark, object))
                    .map_err(|cause| damage = Some(cause))
                    .is_ok()
            })?;
            damage.map_or(Ok(()), |cause| {
                Err(error!(DATA_CORRUPTED, "the cell's catalog cannot be read: {cause}"))
            })?;
        }
        let catalog = Arc::new(catalog);
        SHARED.insert(fingerprint, catalog.clone());
        Ok(catalog)
    }

    /// An OID is even, and the odd one after it is left for a type's array.
    pub fn new_oid(&mut self, space: Space) -> Result<Oid> {
        let used = &mut self.headers[space as usize].used_oids;
        let oid = Type::FIRST_USER_OID + *used;
        if oid >= layout::MAX_OID {
            bail!(PROGRAM_LIMIT_EXCEEDED, "the cell has used up its OIDs; copy its data to a new cell");
        }
        *used += 2;
        Ok(if space == Space::Main { oid } else { oid | TEMPORARY })
    }

    /// Adds an object, replaces it, or with `None` removes it, both here and in the store.
    pub fn write(&mut self, host: &dyn Host, oid: Oid, object: Option<Object>) -> Result<()> {
        let (space, id) = (space_of(oid), i64::from(oid & layout::MAX_OID));
        let json = serde_json::to_vec(&object).map_err(|cause| error!(INTERNAL_ERROR, "{cause}"))?;
        let stored = Some(&json[..]).filter(|_| object.is_some() || oid == PUBLIC);
        let before = layout::read_row(host, space, id)?.map_or(0, |row| row.len());
        let header = &mut self.headers[space as usize];
        header.bytes = (header.bytes + stored.map_or(0, <[u8]>::len)).saturating_sub(before);
        if header.bytes > MAX_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "the definitions in a cell's schema may take at most {} MiB",
                MAX_BYTES >> 20
            );
        }
        // A new session has to load all of this, and has to have room left to drop some of it.
        let most = host.memory_limit() / 4 * 3 / EXPANSION;
        if header.bytes > most && stored.is_some_and(|stored| stored.len() > before) {
            return Err(error!(
                OUT_OF_MEMORY,
                "under the cell's memory limit, its schema's definitions may take at most {most} bytes"
            )
            .hint("Drop what is not needed, or raise the limit."));
        }
        let change = [&header.hash[..], &header.used_oids.to_le_bytes(), &oid.to_le_bytes(), &json].concat();
        header.hash.copy_from_slice(digest::digest(&digest::SHA256, &change).as_ref());
        header.write(host, space)?;
        host.put_row(space, id, stored)?;
        self.set(oid, object);
        Ok(())
    }

    /// Gives up the temporary space if nothing is left in it.
    pub fn tidy(&mut self, host: &dyn Host) -> Result<()> {
        if self.headers[Space::Temporary as usize] != Header::default()
            && self.temporary_objects().next().is_none()
        {
            self.headers[Space::Temporary as usize] = Header::default();
            host.drop_temporary()?;
        }
        Ok(())
    }
}
