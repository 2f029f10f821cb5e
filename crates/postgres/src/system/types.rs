//! The tables that describe types, collations and text search configurations.

use std::sync::LazyLock;

use dunlin_pg_values::search::Configuration;
use dunlin_pg_values::{BUILTIN_TYPES, Category, NO_MODIFIER, Result, Type, Value, text};

use super::Contents::{Fixed, Shared};
use super::SystemTable;
use super::definitions::Tree;
use super::rows::{Rows, add, letter};
use crate::catalog::{Catalog, Context, Domain, Named, Namespace, Object, Oid, PG_CATALOG};
use crate::functions;

pub(super) const PG_TYPE: Oid = 1247;
const DEFAULT_COLLATION: Oid = 100;
const C_COLLATION: Oid = 950;
/// Each has its OID, its name, its encoding and its locale.
const COLLATIONS: [(Oid, &str, i32, Option<&str>); 5] = [
    (DEFAULT_COLLATION, "default", -1, None),
    (C_COLLATION, "C", -1, Some("C")),
    (951, "POSIX", -1, Some("POSIX")),
    (12_340, "ucs_basic", 6, Some("C")),
    (12_341, "C.utf8", 6, Some("C.utf8")),
];
/// No object has an OID between this and those of temporary objects.
const FIRST_LABEL: Oid = 1 << 25;
const CONVERSIONS: [&str; 4] = ["in", "out", "recv", "send"];

pub(super) fn tables() -> Vec<SystemTable> {
    let ty = "oid oid, typname name, typnamespace oid, typowner oid=10, typlen int2, typbyval bool, typtype char, \
        typcategory char, typispreferred bool, typisdefined bool=t, typdelim char, typrelid oid=0, \
        typsubscript regproc, typelem oid, typarray oid, typinput regproc, typoutput regproc, typreceive regproc, \
        typsend regproc, typmodin regproc=0, typmodout regproc=0, typanalyze regproc=0, typalign char, \
        typstorage char, typnotnull bool, typbasetype oid, typtypmod int4, typndims int4, typcollation oid, \
        typdefaultbin pg_node_tree, typdefault text, typacl _aclitem?";
    let collation = "oid oid, collname name, collnamespace oid=11, collowner oid=10, collprovider char, \
        collisdeterministic bool=t, collencoding int4, collcollate text, collctype text, colliculocale text?, \
        collversion text?";
    vec![
        SystemTable::new(PG_TYPE, "pg_type", Shared(types), ty),
        SystemTable::new(
            3501,
            "pg_enum",
            Shared(labels),
            "oid oid, enumtypid oid, enumsortorder float4, enumlabel name",
        ),
        SystemTable::new(3456, "pg_collation", Fixed(collations), collation),
        SystemTable::new(
            3602,
            "pg_ts_config",
            Fixed(configurations),
            "oid oid, cfgname name, cfgnamespace oid=11, cfgowner oid=10, cfgparser oid=3722",
        ),
    ]
}

fn configurations(_: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for configuration in Configuration::ALL {
        add!(rows; configuration as Oid, configuration.name());
    }
    Ok(())
}

/// How PostgreSQL would store a type's values.
pub(super) struct Storage {
    pub is_by_value: bool,
    pub alignment: &'static str,
    pub strategy: &'static str,
    pub collation: Oid,
}

impl Storage {
    pub fn of(ty: Type) -> Self {
        let item = ty.element().unwrap_or(ty);
        let alignment = match ty.size() {
            _ if item.size() == 8 || matches!(item, Type::INTERVAL | Type::RECORD) => "d",
            1 | 16 | 64 | -2 => "c",
            2 => "s",
            _ => "i",
        };
        let strategy = match ty {
            Type::NUMERIC | Type::INET => "m",
            Type::INT2VECTOR | Type::OIDVECTOR | Type::TSQUERY => "p",
            _ if ty.size() == -1 => "x",
            _ => "p",
        };
        let collation = match item {
            Type::NAME => C_COLLATION,
            _ if item.category() == Category::String => DEFAULT_COLLATION,
            _ => 0,
        };
        Self { is_by_value: matches!(ty.size(), 1 | 2 | 4 | 8), alignment, strategy, collation }
    }
}

/// What the names of a type's input and output functions begin with.
fn conversion_prefix(ty: Type) -> String {
    match ty.builtin() {
        None if ty.is_enum() => "enum_".into(),
        None => "array_".into(),
        Some(builtin) => {
            let has_gap =
                matches!(builtin.category, Category::DateTime | Category::Timespan | Category::Pseudo)
                    || matches!(
                        ty,
                        Type::NUMERIC | Type::UUID | Type::JSON | Type::JSONB | Type::INET | Type::NODE_TREE
                    );
            format!("{}{}", builtin.name, if has_gap { "_" } else { "" })
        }
    }
}

/// The names of the functions that `pg_type` refers to, separated by spaces.
pub fn conversion_names() -> &'static str {
    static NAMES: LazyLock<String> = LazyLock::new(|| {
        let builtin = BUILTIN_TYPES.iter().map(|builtin| conversion_prefix(builtin.ty));
        let prefixes =
            builtin.chain(["array_", "enum_", "domain_", "range_", "multirange_"].map(String::from));
        let names = prefixes.flat_map(|prefix| CONVERSIONS.map(|suffix| format!("{prefix}{suffix}")));
        names.chain(["array_subscript_handler".into()]).collect::<Vec<_>>().join(" ")
    });
    &NAMES
}

pub(super) fn citext_extension(catalog: &Catalog) -> Option<&Named> {
    catalog.object(catalog.look_up(Namespace::Extension, 0, "citext")?).map(Object::named)
}

fn add_type(
    context: &Context<'_>,
    rows: &mut Rows,
    ty: Type,
    name: &str,
    schema: Oid,
    domain: Option<&Domain>,
) -> Result<()> {
    let base = domain.map_or(ty, |domain| domain.base.ty);
    let kind = match base.category() {
        _ if domain.is_some() => "d",
        Category::Enum => "e",
        Category::Pseudo | Category::Unknown => "p",
        _ => "b",
    };
    let prefix = conversion_prefix(base);
    let [input, output, receive, send] = CONVERSIONS.map(|suffix| {
        let prefix = if domain.is_some() && matches!(suffix, "in" | "recv") { "domain_" } else { &prefix };
        functions::oid_of(&format!("{prefix}{suffix}")).unwrap_or(0)
    });
    let subscript = ty.element().and_then(|_| functions::oid_of("array_subscript_handler")).unwrap_or(0);
    let (parent, modifier) = domain.map_or((Type(0), NO_MODIFIER), |domain| domain.base.shown());
    let default = domain.and_then(|domain| domain.default.as_ref()).map(|_| Tree::DomainDefault(ty.0));
    let default_text = default.map(|tree| tree.text(context, false)).transpose()?.flatten();
    let storage = Storage::of(base);
    add!(rows; ty, name, schema, base.size(), storage.is_by_value, kind, letter(base.category() as u8),
        ty.is_preferred(), ",", subscript, ty.element().unwrap_or(Type(0)), ty.array().unwrap_or(Type(0)), input,
        output, receive, send, storage.alignment, storage.strategy, domain.is_some_and(|domain| domain.is_not_null),
        parent, modifier, i32::from(parent.element().is_some()), storage.collation, default, default_text);
    match ty.array() {
        Some(array) => add_type(context, rows, array, text::name(&format!("_{name}")), schema, None),
        None => Ok(()),
    }
}

fn types(context: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for builtin in BUILTIN_TYPES {
        let schema = match builtin.ty {
            Type::CITEXT => citext_extension(context.catalog).map(|extension| extension.schema),
            _ => Some(PG_CATALOG),
        };
        if let Some(schema) = schema {
            add_type(context, rows, builtin.ty, builtin.name, schema, None)?;
        }
    }
    for own in context.catalog.types() {
        context.host.tick()?;
        add_type(context, rows, Type(own.named.oid), &own.named.name, own.named.schema, own.domain())?;
    }
    Ok(())
}

fn labels(context: &Context<'_>, rows: &mut Rows) -> Result<()> {
    let mut oids = FIRST_LABEL..;
    for own in context.catalog.types() {
        for (label, order) in own.labels().into_iter().flat_map(|labels| labels.values()).zip(1..) {
            add!(rows; oids.next(), own.named.oid, Value::Float(order.into()), label);
        }
    }
    Ok(())
}

pub fn collation_oid(name: &str) -> Option<Oid> {
    COLLATIONS.iter().find(|(_, known, ..)| *known == name).map(|(oid, ..)| *oid)
}

fn collations(_: &Context<'_>, rows: &mut Rows) -> Result<()> {
    for (oid, name, encoding, locale) in COLLATIONS {
        add!(rows; oid, name, if locale.is_some() { "c" } else { "d" }, encoding, locale, locale);
    }
    Ok(())
}

/// Whether only ASCII letters have a case in it.
pub fn is_ascii_collation(oid: Oid) -> bool {
    ["C", "POSIX", "ucs_basic"].into_iter().any(|name| collation_oid(name) == Some(oid))
}
