//! The text of routines and triggers, as the `pg_get_` functions give it.

use std::fmt::Write;

use dunlin_pg_values::{Result, Value};
use dunlin_sql::quote_text;

use super::definitions::{Tree, column_names};
use super::printer::Printer;
use crate::bind::{Definition, Subject};
use crate::catalog::{Context, Event, Mode, Oid, Parameter, Routine, Stability, Trigger, quote, split_name};

pub(super) fn default(context: &Context<'_>, parameter: &Parameter) -> Result<Option<String>> {
    let print = |source| {
        let expr = Definition::default(parameter.ty.declared).compile(context, source)?;
        let text = Printer::new(context, Subject::Nothing, source, false).print(&expr)?;
        // In an expression a table's row has the type `record`, which PostgreSQL would not take here.
        Ok(match parameter.ty.row_of {
            Some(_) if text == "NULL::record" => format!("NULL::{}", context.value_type_name(parameter.ty)),
            _ => text,
        })
    };
    parameter.default.as_ref().map(print).transpose()
}

fn name_and_type(context: &Context<'_>, parameter: &Parameter) -> String {
    let name = (!parameter.name.is_empty()).then(|| quote(&parameter.name) + " ");
    name.unwrap_or_default() + &context.value_type_name(parameter.ty)
}

pub fn arguments(context: &Context<'_>, routine: &Routine, has_defaults: bool) -> Result<String> {
    let text = |parameter: &Parameter| {
        let mode = match parameter.mode {
            Mode::In if routine.is_procedure => "IN ",
            Mode::In | Mode::Table => "",
            Mode::Out => "OUT ",
            Mode::InOut => "INOUT ",
            Mode::Variadic => "VARIADIC ",
        };
        let default =
            default(context, parameter)?.filter(|_| has_defaults).map(|value| format!(" DEFAULT {value}"));
        Ok(format!("{mode}{}{}", name_and_type(context, parameter), default.unwrap_or_default()))
    };
    let listed = routine.parameters.iter().filter(|own| own.mode != Mode::Table);
    Ok(listed.map(text).collect::<Result<Vec<_>>>()?.join(", "))
}

/// `None` for a procedure.
pub fn result(context: &Context<'_>, routine: &Routine) -> Option<String> {
    let columns = routine.parameters.iter().filter(|own| own.mode == Mode::Table);
    let columns: Vec<String> = columns.map(|column| name_and_type(context, column)).collect();
    Some(match () {
        () if routine.is_procedure => return None,
        () if !columns.is_empty() => format!("TABLE({})", columns.join(", ")),
        () if routine.returns_set => format!("SETOF {}", context.value_type_name(routine.result)),
        () => context.value_type_name(routine.result),
    })
}

pub fn definition(context: &Context<'_>, routine: &Routine) -> Result<String> {
    let (attributes, kind) = (&routine.attributes, routine.kind_name());
    let name = context.qualified(routine.named.schema, routine.name());
    let mut lines = vec![format!(
        "CREATE OR REPLACE {} {name}({})",
        kind.to_uppercase(),
        arguments(context, routine, true)?
    )];
    lines.extend(result(context, routine).map(|result| format!(" RETURNS {result}")));
    lines.push(format!(" LANGUAGE {}", routine.language.name()));
    let words = [
        (attributes.stability == Stability::Immutable).then(|| " IMMUTABLE".into()),
        (attributes.stability == Stability::Stable).then(|| " STABLE".into()),
        attributes.parallel.as_ref().map(|level| format!(" PARALLEL {}", level.to_uppercase())),
        attributes.is_strict.then(|| " STRICT".into()),
        attributes.is_security_definer.then(|| " SECURITY DEFINER".into()),
        attributes.cost.filter(|cost| *cost != 100.0).map(|cost| format!(" COST {cost}")),
        attributes.rows.filter(|rows| *rows != 1000.0).map(|rows| format!(" ROWS {rows}")),
    ];
    lines.extend(Some(words.into_iter().flatten().collect::<String>()).filter(|line| !line.is_empty()));
    for (name, value) in &attributes.settings {
        let items = split_name(value, ',').filter(|items| name == "search_path" && !items.is_empty());
        let items: Vec<String> =
            items.unwrap_or(vec![value.clone()]).iter().map(|item| quote_text(item)).collect();
        lines.push(format!(" SET {} TO {}", quote(name), items.join(", ")));
    }
    let mut tag = format!("${kind}");
    while routine.body.contains(&tag) {
        context.host.tick()?;
        tag.push('x');
    }
    Ok(format!("{}\nAS {tag}${}{tag}$\n", lines.join("\n"), routine.body))
}

pub(super) fn action(context: &Context<'_>, trigger: &Trigger) -> Result<String> {
    let name = context.routine_name(context.catalog.routine(trigger.routine)?);
    let arguments: Vec<String> = trigger.arguments.iter().map(|argument| quote_text(argument)).collect();
    Ok(format!("EXECUTE FUNCTION {name}({})", arguments.join(", ")))
}

pub fn trigger(context: &Context<'_>, oid: Oid, is_pretty: bool) -> Result<Value> {
    let Some((table, trigger)) = context.catalog.trigger(oid) else { return Ok(Value::Null) };
    let event = |event: &Event| match event {
        Event::Update if !trigger.columns.is_empty() => {
            format!("UPDATE OF {}", column_names(table, &trigger.columns))
        }
        _ => event.name().into(),
    };
    let short_name = context.relation_name(table.oid()).filter(|_| is_pretty);
    let mut text = format!(
        "CREATE TRIGGER {} {} {} ON {} FOR EACH {} ",
        quote(&trigger.named.name),
        trigger.timing(),
        trigger.events.iter().map(event).collect::<Vec<_>>().join(" OR "),
        short_name.unwrap_or_else(|| context.qualified(table.named.schema, table.name())),
        trigger.level(),
    );
    if let Some(condition) = Tree::Condition(oid).text(context, is_pretty)? {
        // Writing to a string cannot fail.
        let _ = write!(text, "WHEN ({condition}) ");
    }
    Ok((text + &action(context, trigger)?).into())
}
