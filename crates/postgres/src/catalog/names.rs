//! From names to objects by the search path, and back.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use dunlin_pg_values::{Result, Type, bail, error, text, unsupported};

use super::{Context, INFORMATION_SCHEMA, Index, Namespace, Object, Oid, PG_CATALOG, PG_TEMP, Relation};
use crate::functions::{self, Function};
use crate::parse::pb;
use crate::system::{self, SystemTable};

const BUILTIN_SCHEMAS: [(Oid, &str); 4] = [
    (PG_CATALOG, "pg_catalog"),
    (INFORMATION_SCHEMA, "information_schema"),
    (PG_TEMP, "pg_temp_1"),
    (PG_TEMP, "pg_temp"),
];
/// PostgreSQL has these types, and Dunlin does not.
const MISSING_TYPES: &str = "bit box cid cidr circle datemultirange daterange int4multirange int4range int8multirange int8range jsonpath \
    line lseg macaddr macaddr8 money nummultirange numrange path pg_lsn point polygon refcursor event_trigger regdictionary regoper regoperator regrole \
    tid timetz tsmultirange tsrange tstzmultirange tstzrange txid_snapshot varbit xid xid8 xml";
/// PostgreSQL's system relations that Dunlin lacks have names that begin with one of these.
const MISSING_RELATIONS: &str = "pg_authid pg_available_extension pg_config pg_file_settings pg_hba_file_rules \
    pg_largeobject pg_locks pg_replication_ pg_shadow pg_stat_ pg_statio_ pg_statistic pg_stats pg_subscription pg_timezone_ \
    pg_ts_ pg_user_mapping";

/// An object's name, with that of its schema if it was given.
#[derive(Clone)]
pub struct Name<'a> {
    pub schema: Option<Cow<'a, str>>,
    pub name: Cow<'a, str>,
}

impl<'a> Name<'a> {
    pub fn new(context: &Context<'_>, parts: &[&'a str]) -> Result<Self> {
        match *parts {
            [name] => Ok(Self { schema: None, name: name.into() }),
            [schema, name] => Ok(Self { schema: Some(schema.into()), name: name.into() }),
            // A fork has another name, and must still be able to read the definitions that it has inherited.
            [database, schema, name]
                if database == context.state.login.database || context.frozen().is_some() =>
            {
                Self::new(context, &[schema, name])
            }
            [_, _, _] => {
                Err(unsupported(format_args!("the reference to another database in {}", parts.join("."))))
            }
            _ => bail!(SYNTAX_ERROR, "improper qualified name (too many dotted names): {}", parts.join(".")),
        }
    }

    pub fn of(context: &Context<'_>, range: &'a pb::RangeVar) -> Result<Self> {
        let parts = [&range.catalogname, &range.schemaname, &range.relname].map(String::as_str);
        Self::new(context, &parts[parts.iter().position(|part| !part.is_empty()).unwrap_or(2)..])
    }

    pub fn into_owned(self) -> Name<'static> {
        Name {
            schema: self.schema.map(|schema| schema.into_owned().into()),
            name: self.name.into_owned().into(),
        }
    }

    /// A text that no other name has.
    pub(super) fn key(&self) -> String {
        format!(
            "{}{}",
            self.schema.as_ref().map(|schema| format!("{schema:?}.")).unwrap_or_default(),
            self.name.escape_debug()
        )
    }
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(&self.name)
    }
}

/// Anything that has a row in `pg_class`.
#[derive(Clone, Copy)]
pub enum Found<'a> {
    Relation(&'a Arc<Relation>),
    Index(&'a Arc<Relation>, &'a Index),
    System(&'static SystemTable),
}

impl<'a> Found<'a> {
    pub fn oid(self) -> Oid {
        self.identity().0
    }

    /// Its OID, its schema and its name.
    pub fn identity(self) -> (Oid, Oid, &'a str) {
        match self {
            Self::Relation(relation) => (relation.oid(), relation.named.schema, relation.name()),
            Self::Index(table, index) => (index.named.oid, table.named.schema, &index.named.name),
            Self::System(table) => (table.oid, table.schema, table.name),
        }
    }
}

/// Puts a name in double quotes, if it needs them.
pub fn quote(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && pg_query::scan(name).is_ok_and(|scan| {
            scan.tokens.iter().all(|token| token.keyword_kind() <= pb::KeywordKind::UnreservedKeyword)
        });
    // These have become keywords since PostgreSQL 15.
    if is_plain || matches!(name, "json" | "system_user") {
        name.into()
    } else {
        dunlin_sql::quote_name(name)
    }
}

/// Splits a text into names, as SQL would read them. `None` if a quote is left open or a name is missing.
pub fn split_name(list: &str, separator: char) -> Option<Vec<String>> {
    let (mut names, mut rest) = (Vec::new(), text::trim(list));
    while !rest.is_empty() {
        let (name, after) = match rest.strip_prefix('"') {
            Some(quoted) => {
                let mut is_open = true;
                let mut ends = |c: char| {
                    is_open ^= c == '"';
                    c != '"' && !is_open
                };
                let (inner, after) = quoted.split_at(quoted.find(&mut ends).unwrap_or(quoted.len()));
                (inner.strip_suffix('"')?.replace("\"\"", "\""), after)
            }
            None => {
                let (word, after) =
                    rest.split_at(rest.find(|c| c == separator || text::is_space(c)).unwrap_or(rest.len()));
                (Some(word.to_ascii_lowercase()).filter(|word| !word.is_empty())?, after)
            }
        };
        names.push(text::name(&name).to_owned());
        rest = match text::trim(after) {
            "" => "",
            after => Some(text::trim(after.strip_prefix(separator)?)).filter(|rest| !rest.is_empty())?,
        };
    }
    Some(names)
}

impl<'a> Context<'a> {
    pub fn find_schema(&self, name: &str) -> Option<Oid> {
        let builtin = BUILTIN_SCHEMAS.iter().find(|(_, known)| *known == name).map(|(oid, _)| *oid);
        builtin.or_else(|| self.catalog.look_up(Namespace::Schema, 0, name))
    }

    pub fn schema(&self, name: &str) -> Result<Oid> {
        self.find_schema(name).ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
    }

    pub fn schema_name(&self, oid: Oid) -> Option<&'a str> {
        match self.catalog.object(oid) {
            Some(Object::Schema(schema)) => Some(&schema.name),
            _ => BUILTIN_SCHEMAS.iter().find(|(known, _)| *known == oid).map(|(_, name)| *name),
        }
    }

    /// The schemas that `search_path` names and that exist.
    pub fn listed_schemas(&self) -> impl Iterator<Item = Oid> + Clone {
        let (path, user) = (&self.state.settings.search_path, &self.state.login.user);
        path.iter().filter_map(move |name| self.find_schema(if name == "$user" { user } else { name }))
    }

    /// The schemas in which a name is looked for, in order.
    fn path(&self, name: &Name<'_>) -> Vec<Oid> {
        let Some(schema) = &name.schema else {
            let listed: Vec<Oid> = self.listed_schemas().collect();
            return [PG_TEMP, PG_CATALOG]
                .into_iter()
                .filter(|oid| !listed.contains(oid))
                .chain(listed.clone())
                .collect();
        };
        Vec::from_iter(self.find_schema(schema))
    }

    pub fn relation_by_oid(&self, oid: Oid) -> Option<Found<'a>> {
        match (self.catalog.object(oid), self.catalog.owner_of(oid)) {
            (Some(Object::Relation(relation)), _) => Some(Found::Relation(relation)),
            (_, Some(Object::Relation(table))) => {
                table.index(oid).map(|(_, index)| Found::Index(table, index))
            }
            _ => system::tables().iter().find(|table| table.oid == oid).map(Found::System),
        }
    }

    pub fn find_relation(&self, name: &Name<'_>) -> Option<Found<'a>> {
        let in_schema = |schema| match schema {
            PG_CATALOG | INFORMATION_SCHEMA => system::named(schema, &name.name).map(|table| table.oid),
            _ => self.catalog.look_up(Namespace::Relation, schema, &name.name),
        };
        let frozen = self.frozen().and_then(|source| source.relations.get(&name.key()).copied());
        let oid = frozen.or_else(|| self.path(name).into_iter().find_map(in_schema))?;
        self.note(|notes| _ = notes.relations.insert(name.key(), oid));
        self.relation_by_oid(oid)
    }

    pub fn relation(&self, name: &Name<'_>) -> Result<Found<'a>> {
        self.find_relation(name).ok_or_else(|| match name.schema.as_deref() {
            Some("pg_catalog" | "information_schema") => {
                unsupported(format_args!("the system relation {name}"))
            }
            None if MISSING_RELATIONS.split(' ').any(|start| name.name.starts_with(start)) => {
                unsupported(format_args!("the system relation {name}"))
            }
            _ => error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist"),
        })
    }

    fn type_in(&self, schema: Oid, name: &str) -> Option<Type> {
        let builtin = Type::named(name).filter(|ty| {
            let extension = self
                .catalog
                .look_up(Namespace::Extension, 0, "citext")
                .and_then(|oid| self.catalog.object(oid));
            let is_citext = ty.element().unwrap_or(*ty) == Type::CITEXT;
            Some(schema)
                == if is_citext {
                    extension.map(|extension| extension.named().schema)
                } else {
                    Some(PG_CATALOG)
                }
        });
        let own = |name| self.catalog.look_up(Namespace::Type, schema, name).map(Type);
        builtin.or_else(|| own(name)).or_else(|| own(name.strip_prefix('_')?)?.array())
    }

    /// The result may be a domain.
    pub fn find_type(&self, name: &Name<'_>) -> Option<Type> {
        let frozen = self.frozen().and_then(|source| source.types.get(&name.key()).copied().map(Type));
        let ty = frozen
            .or_else(|| self.path(name).into_iter().find_map(|schema| self.type_in(schema, &name.name)))?;
        if ty.0 >= Type::CITEXT.0 {
            self.note(|notes| _ = notes.types.insert(name.key(), ty.0));
        }
        Some(ty)
    }

    pub fn type_named(&self, name: &Name<'_>) -> Result<Type> {
        self.find_type(name).ok_or_else(|| match self.find_relation(name) {
            Some(Found::Relation(_)) => unsupported(format_args!("the row of {name} as a type")),
            _ if MISSING_TYPES.split(' ').any(|missing| missing == name.name) => {
                unsupported(format_args!("the type {}", name.name))
            }
            _ => error!(UNDEFINED_OBJECT, "type \"{name}\" does not exist"),
        })
    }

    /// The quoted name of an extension's schema, unless the search path has that.
    pub fn hidden_schema(&self, extension: &str) -> Option<String> {
        let schema =
            self.catalog.object(self.catalog.look_up(Namespace::Extension, 0, extension)?)?.named().schema;
        let is_hidden = schema != PG_CATALOG && self.listed_schemas().all(|listed| listed != schema);
        self.schema_name(schema).filter(|_| is_hidden).map(quote)
    }

    /// The same for a function or an operator, if it belongs to an extension.
    pub fn hidden_schema_of(&self, function: &Function) -> Option<String> {
        let of_citext = function.parameters.contains(&Type::CITEXT).then_some("citext");
        self.hidden_schema(of_citext.or(functions::extension_of(function.name))?)
    }

    pub fn qualified(&self, schema: Oid, name: &str) -> String {
        format!(
            "{}.{}",
            quote(if schema == PG_TEMP { "pg_temp" } else { self.schema_name(schema).unwrap_or_default() }),
            quote(name)
        )
    }

    pub fn is_relation_visible(&self, found: Found<'_>) -> bool {
        let (oid, _, name) = found.identity();
        self.fresh()
            .find_relation(&Name { schema: None, name: name.into() })
            .is_some_and(|first| first.oid() == oid)
    }

    /// A relation's name, with its schema's if the search path would not find it.
    pub fn relation_name(&self, oid: Oid) -> Option<String> {
        let found = self.relation_by_oid(oid)?;
        let (_, schema, name) = found.identity();
        Some(if self.is_relation_visible(found) { quote(name) } else { self.qualified(schema, name) })
    }

    pub fn is_type_visible(&self, oid: Oid) -> bool {
        let ty = Type(oid).element().unwrap_or(Type(oid));
        let is_first =
            |name: &str| self.fresh().find_type(&Name { schema: None, name: name.into() }) == Some(ty);
        self.catalog.user_type(ty.0).map_or(true, |own| is_first(&own.named.name))
    }

    pub(super) fn user_type_name(&self, oid: Oid) -> Option<String> {
        let named = &self.catalog.user_type(oid).ok()?.named;
        Some(if self.is_type_visible(oid) {
            quote(&named.name)
        } else {
            self.qualified(named.schema, &named.name)
        })
    }
}
