//! The compiled statements of all the cells in this process. Thousands of tenants may have one schema, and then share them.

use std::sync::{Arc, LazyLock};

use dunlin_pg_values::{Environment, Type};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use ring::digest;

use crate::bind::{Compiled, Variable, Variables};
use crate::catalog::Context;
use crate::optimize::Sizes;

const CACHE_BYTES: u64 = 32 << 20;
const MAX_STATEMENT_BYTES: usize = 1 << 20;

/// A hash of all that a compiled statement depends on. No tenant can make two of them collide.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key([u8; 32]);

/// What is to be compiled.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Statement(&'a str),
    /// What this `PREPARE` names.
    Prepare(&'a str),
    /// A statement whose [literals](super::literals) have been taken out. It counts as empty if it cannot do without them.
    Shape(&'a str),
    /// A statement in a routine.
    Inner(&'a str, Variables<'a>),
    /// The same, for [an assignment to an element](crate::bind::Binder::compile_element).
    Element(&'a str, Variables<'a>),
}

impl<'a> Text<'a> {
    pub fn sql(self) -> &'a str {
        let (Self::Statement(sql)
        | Self::Prepare(sql)
        | Self::Shape(sql)
        | Self::Inner(sql, _)
        | Self::Element(sql, _)) = self;
        sql
    }

    pub fn variables(self) -> Option<Variables<'a>> {
        if let Self::Inner(_, variables) | Self::Element(_, variables) = self {
            Some(variables)
        } else {
            None
        }
    }
}

#[derive(Clone)]
pub(super) enum Entry {
    Compiled(Arc<Compiled>),
    /// Statements of this shape have to be compiled as they are written.
    NeedsLiterals,
}

impl Entry {
    fn bytes(&self) -> usize {
        if let Self::Compiled(compiled) = self { compiled.bytes } else { 256 }
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Entry> for BySize {
    fn weight(&self, _: &Key, entry: &Entry) -> u64 {
        entry.bytes() as u64
    }
}

static CACHE: LazyLock<Cache<Key, Entry, BySize>> =
    LazyLock::new(|| Cache::with_weighter(1024, CACHE_BYTES, BySize));

/// Adds bytes with which those of no other list of variables begin. No name has a NUL.
fn describe(Variables { all, conflict }: &Variables<'_>, bytes: &mut Vec<u8>) {
    let mut add = |numbers: &[i32], names: &[&str]| {
        numbers.iter().for_each(|number| bytes.extend_from_slice(&number.to_le_bytes()));
        for name in names {
            bytes.extend_from_slice(name.as_bytes());
            bytes.push(0);
        }
    };
    add(&[*conflict as i32, all.len() as i32], &[]);
    for Variable { label, name, declared, fields } in *all {
        let count = fields.as_ref().map_or(-1, |fields| fields.len() as i32);
        add(&[declared.ty.0 as i32, declared.modifier, count], &[label, name]);
        fields
            .iter()
            .flat_map(|fields| fields.iter())
            .for_each(|field| add(&[field.ty.0 as i32], &[&field.name]));
    }
}

impl Key {
    pub fn new(context: &Context<'_>, text: Text<'_>, parameters: &[Type]) -> Self {
        // The small parts are gathered first, since each piece that is hashed has a cost of its own.
        let mut head = Vec::with_capacity(512);
        head.extend_from_slice(context.catalog.fingerprint().as_flattened());
        // No OID is all ones, and no zone's name has a NUL.
        let oids = context.listed_schemas().chain([u32::MAX, parameters.len() as u32]);
        oids.chain(parameters.iter().map(|ty| ty.0))
            .for_each(|oid| head.extend_from_slice(&oid.to_le_bytes()));
        head.extend_from_slice(context.style().zone.name().as_bytes());
        head.extend_from_slice(match text {
            Text::Statement(_) => b"\0a",
            Text::Prepare(_) => b"\0b",
            Text::Shape(_) => b"\0c",
            Text::Inner(..) => b"\0d",
            Text::Element(..) => b"\0e",
        });
        text.variables().inspect(|variables| describe(variables, &mut head));
        let mut hash = digest::Context::new(&digest::SHA256);
        [&head, text.sql().as_bytes()].into_iter().for_each(|part| hash.update(part));
        Self::of(hash)
    }

    pub fn for_sizes(self, sizes: &Sizes) -> Self {
        let mut hash = digest::Context::new(&digest::SHA256);
        hash.update(&self.0);
        sizes.0.iter().for_each(|(_, class)| hash.update(&class.to_le_bytes()));
        Self::of(hash)
    }

    fn of(hash: digest::Context) -> Self {
        let mut key = [0; 32];
        key.copy_from_slice(hash.finish().as_ref());
        Self(key)
    }

    pub fn get(self) -> Option<Entry> {
        CACHE.get(&self)
    }

    pub fn keep(self, entry: Entry) {
        if entry.bytes() <= MAX_STATEMENT_BYTES {
            CACHE.insert(self, entry);
        }
    }
}
