//! The tables that describe indexes, their methods and their operator classes.

use std::sync::LazyLock;

use dunlin_pg_values::{BUILTIN_TYPES, Category, Result, Type};

use super::Contents::{Fixed, Shared};
use super::SystemTable;
use super::definitions::Tree;
use super::rows::{Rows, add, vector};
use super::types::Storage;
use crate::catalog::{Context, Index, IndexKey, Oid};

pub(super) const HEAP: Oid = 2;
const METHODS: [(Oid, &str); 7] = [
    (HEAP, "heap"),
    (403, "btree"),
    (405, "hash"),
    (783, "gist"),
    (2742, "gin"),
    (3580, "brin"),
    (4000, "spgist"),
];
const FIRST_CLASS: Oid = 10_000;

pub(super) fn tables() -> Vec<SystemTable> {
    let index = "indexrelid oid, indrelid oid, indnatts int2, indnkeyatts int2, indisunique bool, \
        indnullsnotdistinct bool, indisprimary bool, indisexclusion bool=f, indimmediate bool, \
        indisclustered bool=f, indisvalid bool=t, indcheckxmin bool=f, indisready bool=t, indislive bool=t, \
        indisreplident bool=f, indkey int2vector, indcollation oidvector, indclass oidvector, \
        indoption int2vector, indexprs pg_node_tree, indpred pg_node_tree";
    let class = "oid oid, opcmethod oid, opcname name, opcnamespace oid=11, opcowner oid=10, opcfamily oid=0, \
        opcintype oid, opcdefault bool, opckeytype oid=0";
    vec![
        SystemTable::new(2610, "pg_index", Shared(indexes), index),
        SystemTable::new(
            2601,
            "pg_am",
            Fixed(methods),
            "oid oid, amname name, amhandler regproc=0, amtype char",
        ),
        SystemTable::new(2616, "pg_opclass", Fixed(classes), class),
    ]
}

pub(super) fn method_oid(name: &str) -> Oid {
    METHODS.iter().find(|(_, known)| *known == name).map_or(0, |(oid, _)| *oid)
}

pub(super) struct OperatorClass {
    oid: Oid,
    method: &'static str,
    name: String,
    ty: Type,
    pub is_default: bool,
}

static CLASSES: LazyLock<Vec<OperatorClass>> = LazyLock::new(|| {
    let mut all = Vec::new();
    let mut add = |method, stem: &str, ty, is_default| {
        let oid = FIRST_CLASS + all.len() as Oid;
        all.push(OperatorClass { oid, method, name: format!("{stem}_ops"), ty, is_default });
    };
    let plain = BUILTIN_TYPES.iter().filter(|builtin| {
        let is_abstract = matches!(builtin.category, Category::Pseudo | Category::Unknown | Category::Array);
        builtin.ty.is_ordered() && !builtin.ty.is_reference() && !is_abstract && builtin.ty != Type::VARCHAR
    });
    for method in ["btree", "hash"] {
        plain.clone().for_each(|builtin| add(method, builtin.name, builtin.ty, true));
        add(method, "array", Type::ANYARRAY, true);
        add(method, "enum", Type::ANYENUM, true);
        add(method, "bpchar_pattern", Type::BPCHAR, false);
        add(method, "citext_pattern", Type::CITEXT, false);
        for stem in ["varchar", "text_pattern", "varchar_pattern"] {
            add(method, stem, Type::TEXT, false);
        }
    }
    plain.for_each(|builtin| add("brin", &format!("{}_minmax", builtin.name), builtin.ty, true));
    add("gin", "array", Type::ANYARRAY, true);
    add("gin", "jsonb", Type::JSONB, true);
    add("gin", "jsonb_path", Type::JSONB, false);
    add("gin", "gin_trgm", Type::TEXT, false);
    add("gist", "gist_trgm", Type::TEXT, false);
    add("gist", "inet", Type::INET, false);
    add("spgist", "inet", Type::INET, true);
    add("spgist", "text", Type::TEXT, true);
    add("gin", "tsvector", Type::TSVECTOR, true);
    add("gist", "tsvector", Type::TSVECTOR, true);
    add("gist", "tsquery", Type::TSQUERY, true);
    all
});

pub(super) fn class_of(index: &Index, key: &IndexKey) -> Option<&'static OperatorClass> {
    let ty = match key.ty {
        Type::VARCHAR => Type::TEXT,
        ty if ty.is_enum() => Type::ANYENUM,
        ty if ty.is_reference() => Type::OID,
        ty => ty.element().map_or(ty, |_| Type::ANYARRAY),
    };
    CLASSES.iter().filter(|class| class.method == index.method).find(|class| match &key.class {
        Some(name) => class.name == *name,
        None => class.is_default && class.ty == ty,
    })
}

fn indexes(context: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for table in context.catalog.relations() {
        context.host.tick()?;
        let primary = table.primary_key().map(|index| index.named.oid);
        for index in &table.indexes {
            let (oid, keys) = (index.named.oid, &index.keys);
            let places = keys.iter().map(IndexKey::column).chain(index.included.iter().copied().map(Some));
            let numbers = vector(places.map(|place| place.map_or(0, |place| place + 1)));
            let collations = vector(keys.iter().map(|key| Storage::of(key.ty).collation));
            let classes = vector(keys.iter().map(|key| class_of(index, key).map_or(0, |class| class.oid)));
            let options = vector(
                keys.iter().map(|key| i16::from(key.is_descending) + 2 * i16::from(key.has_nulls_first)),
            );
            let is_immediate = table.constraint_of(oid).is_none_or(|constraint| !constraint.is_deferrable);
            add!(rows; oid, table.oid(), keys.len() + index.included.len(), keys.len(), index.is_unique,
                index.has_equal_nulls, primary == Some(oid), is_immediate, numbers, collations, classes, options,
                index.columns().is_none().then_some(Tree::Keys(oid)),
                index.predicate.as_ref().map(|_| Tree::Predicate(oid)));
        }
    }
    Ok(())
}

fn methods(_: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for (oid, name) in METHODS {
        add!(rows; oid, name, if oid == HEAP { "t" } else { "i" });
    }
    Ok(())
}

fn classes(_: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for class in CLASSES.iter() {
        add!(rows; class.oid, method_oid(class.method), &class.name, class.ty, class.is_default);
    }
    Ok(())
}
