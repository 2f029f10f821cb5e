//! The text of defaults, constraints and indexes, as the `pg_get_` functions give it.

use std::sync::Arc;

use dunlin_pg_values::{Result, Value};

use super::indexes::class_of;
use super::printer::{Printer, looks_like_call};
use crate::bind::{Definition, Subject};
use crate::catalog::{
    Constraint, ConstraintKind, Context, ForeignKey, Found, Index, IndexKey, Indexed, Object, Oid, Reaction,
    Relation, Source, quote,
};

/// A `pg_node_tree`. It only names an expression, which is looked up when it is printed.
#[derive(Clone, Copy)]
pub(super) enum Tree {
    /// A table, and the place of a column.
    Default(Oid, usize),
    DomainDefault(Oid),
    Check(Oid),
    /// The keys of an index that are expressions.
    Keys(Oid),
    Predicate(Oid),
    /// The `WHEN` of a trigger.
    Condition(Oid),
}

impl From<Tree> for Value {
    fn from(tree: Tree) -> Self {
        Self::from(match tree {
            Tree::Default(table, place) => format!("{{DEFAULT {table} {place}}}"),
            Tree::DomainDefault(domain) => format!("{{DOMAIN {domain}}}"),
            Tree::Check(constraint) => format!("{{CHECK {constraint}}}"),
            Tree::Keys(index) => format!("{{KEYS {index}}}"),
            Tree::Predicate(index) => format!("{{PREDICATE {index}}}"),
            Tree::Condition(trigger) => format!("{{WHEN {trigger}}}"),
        })
    }
}

impl Tree {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.strip_prefix('{')?.strip_suffix('}')?.split(' ');
        let (kind, oid) = (words.next()?, words.next()?.parse().ok()?);
        Some(match kind {
            "DEFAULT" => Self::Default(oid, words.next()?.parse().ok()?),
            "DOMAIN" => Self::DomainDefault(oid),
            "CHECK" => Self::Check(oid),
            "KEYS" => Self::Keys(oid),
            "PREDICATE" => Self::Predicate(oid),
            "WHEN" => Self::Condition(oid),
            _ => return None,
        })
    }

    fn expressions<'a>(self, context: &Context<'a>) -> Option<(Definition<'a>, Vec<&'a Arc<Source>>)> {
        Some(match self {
            Self::Default(table, place) => {
                let table = context.catalog.relation(table).ok()?;
                let column = table.columns.get(place)?;
                (Definition::of_row(table, Some(column.declared)), vec![column.filling.source()?])
            }
            Self::DomainDefault(oid) => {
                let domain = context.catalog.user_type(oid).ok()?.domain()?;
                (Definition::default(domain.base), vec![domain.default.as_ref()?])
            }
            Self::Check(oid) => {
                let (subject, constraint) = find_constraint(context, oid)?;
                (Definition::check(subject), vec![constraint.check()?])
            }
            Self::Keys(oid) => {
                let (table, index) = find_index(context, oid)?;
                let count = index.keys.iter().filter(|key| key.column().is_none()).count();
                (Definition::of_row(table, None), index.sources().take(count).collect())
            }
            Self::Condition(oid) => {
                let (table, trigger) = context.catalog.trigger(oid)?;
                (Definition::of_trigger(table), vec![trigger.condition.as_ref()?])
            }
            Self::Predicate(oid) => {
                let (table, index) = find_index(context, oid)?;
                (Definition::check(Subject::Table(table)), vec![index.predicate.as_ref()?])
            }
        })
    }

    /// `None` if what it names is gone.
    pub(super) fn text(self, context: &Context<'_>, is_pretty: bool) -> Result<Option<String>> {
        let Some((definition, sources)) = self.expressions(context) else { return Ok(None) };
        let print = |source: &Arc<Source>| {
            Printer::new(context, definition.subject, source, is_pretty)
                .print(&definition.compile(context, source)?)
        };
        Ok(Some(sources.into_iter().map(print).collect::<Result<Vec<_>>>()?.join(", ")))
    }
}

pub fn tree_text(context: &Context<'_>, tree: &str, is_pretty: bool) -> Result<Option<String>> {
    Tree::parse(tree).map_or(Ok(None), |tree| tree.text(context, is_pretty))
}

fn find_index<'a>(context: &Context<'a>, oid: Oid) -> Option<(&'a Arc<Relation>, &'a Index)> {
    if let Found::Index(table, index) = context.relation_by_oid(oid)? { Some((table, index)) } else { None }
}

fn find_constraint<'a>(context: &Context<'a>, oid: Oid) -> Option<(Subject<'a>, &'a Constraint)> {
    let (subject, constraints) = match context.catalog.owner_of(oid)? {
        Object::Relation(table) => (Subject::Table(table), &table.constraints),
        Object::Type(own) => own.domain().map(|domain| (Subject::Value(domain.base), &domain.checks))?,
        _ => return None,
    };
    Some((subject, constraints.iter().find(|constraint| constraint.named.oid == oid)?))
}

pub(super) fn column_names(table: &Relation, places: &[usize]) -> String {
    let names = places.iter().filter_map(|place| table.columns.get(*place)).map(|column| quote(&column.name));
    names.collect::<Vec<_>>().join(", ")
}

/// The quoted name of a key's column, or its expression.
pub fn key_text(
    context: &Context<'_>,
    table: &Arc<Relation>,
    key: &IndexKey,
    is_pretty: bool,
) -> Result<String> {
    match &key.value {
        Indexed::Column(place) => Ok(column_names(table, &[*place])),
        Indexed::Expression(source) => {
            let expr = Definition::of_row(table, None).compile(context, source)?;
            let text = Printer::new(context, Subject::Table(table), source, is_pretty).print(&expr)?;
            Ok(if looks_like_call(&expr) { text } else { format!("({text})") })
        }
    }
}

fn included_text(table: &Relation, index: &Index) -> String {
    if index.included.is_empty() {
        String::new()
    } else {
        format!(" INCLUDE ({})", column_names(table, &index.included))
    }
}

fn nulls_text(index: &Index) -> &'static str {
    if index.has_equal_nulls { " NULLS NOT DISTINCT" } else { "" }
}

/// The statement that makes an index, or with a `number` other than 0 only that column of it.
pub fn index_text(context: &Context<'_>, oid: Oid, number: i64, is_pretty: bool) -> Result<Option<String>> {
    let Some((table, index)) = find_index(context, oid) else { return Ok(None) };
    if number != 0 {
        let place = usize::try_from(number - 1).unwrap_or(usize::MAX);
        return Ok(Some(match index.keys.get(place) {
            Some(key) => key_text(context, table, key, is_pretty)?,
            None => column_names(table, index.included.get(place - index.keys.len()).copied().as_slice()),
        }));
    }
    let key = |key: &IndexKey| {
        let class = key.class.as_ref().filter(|_| class_of(index, key).is_none_or(|class| !class.is_default));
        let order = match (key.is_descending, key.has_nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, false) => " DESC NULLS LAST",
            (true, true) => " DESC",
        };
        let is_of_citext = class.is_some_and(|class| class.starts_with("citext_"));
        let schema = context.hidden_schema("citext").filter(|_| is_of_citext).map(|schema| schema + ".");
        let class =
            class.map(|class| format!(" {}{}", schema.unwrap_or_default(), quote(class))).unwrap_or_default();
        Ok(key_text(context, table, key, is_pretty)? + &class + order)
    };
    let short_name = context.relation_name(table.oid()).filter(|_| is_pretty);
    Ok(Some(format!(
        "CREATE {}INDEX {} ON {} USING {} ({}){}{}{}",
        if index.is_unique { "UNIQUE " } else { "" },
        quote(&index.named.name),
        short_name.unwrap_or_else(|| context.qualified(table.named.schema, table.name())),
        index.method,
        index.keys.iter().map(key).collect::<Result<Vec<_>>>()?.join(", "),
        included_text(table, index),
        nulls_text(index),
        Tree::Predicate(oid)
            .text(context, is_pretty)?
            .map(|test| format!(" WHERE {test}"))
            .unwrap_or_default(),
    )))
}

fn foreign_key_text(context: &Context<'_>, table: &Relation, key: &ForeignKey) -> Result<String> {
    let mut text = format!(
        "FOREIGN KEY ({}) REFERENCES {}({}){}",
        column_names(table, &key.columns),
        context.relation_name(key.parent).unwrap_or_default(),
        column_names(context.catalog.relation(key.parent)?, &key.parent_columns),
        if key.is_match_full { " MATCH FULL" } else { "" },
    );
    for (event, reaction) in [(" ON UPDATE ", key.on_update), (" ON DELETE ", key.on_delete)] {
        let words = match reaction {
            Reaction::NoAction => continue,
            Reaction::Restrict => "RESTRICT",
            Reaction::Cascade => "CASCADE",
            Reaction::SetNull => "SET NULL",
            Reaction::SetDefault => "SET DEFAULT",
        };
        text.extend([event, words]);
    }
    Ok(text)
}

pub fn constraint_text(context: &Context<'_>, oid: Oid, is_pretty: bool) -> Result<Option<String>> {
    let Some((subject, constraint)) = find_constraint(context, oid) else { return Ok(None) };
    let mut text = match (&constraint.kind, subject) {
        (ConstraintKind::Foreign(key), Subject::Table(table)) => foreign_key_text(context, table, key)?,
        (ConstraintKind::Key { index, is_primary }, Subject::Table(table))
            if let Some((_, index)) = table.index(*index) =>
        {
            let kind = if *is_primary { "PRIMARY KEY" } else { "UNIQUE" };
            let columns = column_names(table, &index.columns().unwrap_or_default());
            format!("{kind}{} ({columns}){}", nulls_text(index), included_text(table, index))
        }
        _ => format!("CHECK ({})", Tree::Check(oid).text(context, is_pretty)?.unwrap_or_default()),
    };
    text.extend(constraint.is_deferrable.then_some(" DEFERRABLE"));
    text.extend(constraint.is_deferred.then_some(" INITIALLY DEFERRED"));
    text.extend((!constraint.is_valid).then_some(" NOT VALID"));
    Ok(Some(text))
}
