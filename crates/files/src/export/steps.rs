//! Reading from a Postgres cell's catalog the statements that would make it again.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, bail};
use dunlin_proto::Dialect;
use dunlin_sql::lexer::split_in;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use crate::explain;

const QUERIES: &str = include_str!("steps.sql");
/// What each object uses. A view's rule stands for the view, a generated column's expression for its table, and an array
/// type for its element. A domain's default is a step of its own, so types are left out.
const NEEDS: &str = "SELECT coalesce(r.ev_class, g.adrelid, d.objid), CASE WHEN t.typelem <> 0 THEN t.typelem ELSE d.refobjid END \
    FROM pg_depend d LEFT JOIN pg_rewrite r ON r.oid = d.objid LEFT JOIN pg_type t ON t.oid = d.refobjid \
    LEFT JOIN (SELECT pg_attrdef.oid, adrelid FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum \
        WHERE attgenerated = 's') g ON g.oid = d.objid \
    WHERE d.deptype = 'n' AND d.classid <> 'pg_type'::regclass";
const CITEXT_SCHEMA: &str =
    "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'citext'";
const VIEW_QUERY: &str = "SELECT pg_catalog.pg_get_viewdef($1::oid)";
pub(super) const NO_PATH: &str = "''";
/// Loading can run routines, and their bodies often name what is in this schema without it.
const USUAL_PATH: &str = "public";

pub(super) type Oid = u32;

/// Of the steps that have all they need, one of the earliest stage comes first. No definition needs a step of a stage
/// after [`Self::Key`], so those steps come after all the definitions and rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Schema,
    Extension,
    Type,
    Sequence,
    Routine,
    Table,
    View,
    /// Its text is what follows `COPY`.
    Rows,
    Key,
    Default,
    Position,
    Check,
    Index,
    ForeignKey,
    Trigger,
    Comment,
    Refresh,
    /// Refreshes a materialized view that has no rows in the cell. It runs only if one that has rows reads it.
    Unpopulated,
    /// A view with only its columns. It runs only if the view and a routine need each other.
    Outline,
}

#[derive(Clone, Debug)]
pub(super) struct Step {
    pub stage: Stage,
    /// What it makes, or 0 if no other step can need that.
    pub oid: Oid,
    pub needs: BTreeSet<Oid>,
    pub search_path: String,
    pub sql: String,
}

fn stage(name: &str) -> anyhow::Result<Stage> {
    Ok(match name {
        "schema" => Stage::Schema,
        "extension" => Stage::Extension,
        "type" => Stage::Type,
        "sequence" => Stage::Sequence,
        "routine" => Stage::Routine,
        "table" => Stage::Table,
        "view" | "materialized view" => Stage::View,
        "rows" => Stage::Rows,
        "key" => Stage::Key,
        "default" => Stage::Default,
        "position" => Stage::Position,
        "check" => Stage::Check,
        "index" => Stage::Index,
        "foreign key" => Stage::ForeignKey,
        "trigger" => Stage::Trigger,
        "comment" => Stage::Comment,
        "refresh" => Stage::Refresh,
        "unpopulated" => Stage::Unpopulated,
        "outline" => Stage::Outline,
        _ => bail!("there is no stage named {name}"),
    })
}

/// It must be called in a transaction whose search path is empty.
pub(super) async fn read(client: &Client) -> anyhow::Result<Vec<Step>> {
    let mut needs: BTreeMap<Oid, BTreeSet<Oid>> = BTreeMap::new();
    for row in client.query(NEEDS, &[]).await.map_err(explain)? {
        needs.entry(row.try_get(0)?).or_default().insert(row.try_get(1)?);
    }
    client.batch_execute("SAVEPOINT no_path").await.map_err(explain)?;
    let mut steps = Vec::new();
    for query in split_in(Dialect::Postgres, QUERIES) {
        for row in client.query(query, &[]).await.map_err(explain)? {
            let (kind, oid, needed): (&str, Oid, Oid) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
            let (stage, mut needs) = (stage(kind)?, needs.get(&oid).cloned().unwrap_or_default());
            needs.insert(needed);
            needs.retain(|other| ![0, oid].contains(other));
            // A view's text has no casts that fix which function it means, and making it runs no routine.
            let search_path = if stage == Stage::View { NO_PATH } else { USUAL_PATH }.into();
            let mut step = Step { stage, oid, needs, search_path, sql: row.try_get(3)? };
            if stage == Stage::View {
                let query =
                    view_query(client, &mut step).await.with_context(|| format!("{kind} {}", step.sql))?;
                let query = query.strip_suffix(';').unwrap_or(&query);
                step.sql = match kind {
                    "view" => format!("CREATE OR REPLACE VIEW {} AS\n{query}", step.sql),
                    _ => format!("CREATE MATERIALIZED VIEW {} AS\n{query}\nWITH NO DATA", step.sql),
                };
            }
            steps.push(step);
        }
    }
    Ok(steps)
}

/// Some comparisons of `citext` values can be written only with its schema on the search path, which the step then keeps.
async fn view_query(client: &Client, step: &mut Step) -> anyhow::Result<String> {
    let error = match client.query_one(VIEW_QUERY, &[&step.oid]).await {
        Ok(row) => return Ok(row.try_get(0)?),
        Err(error) if error.code() == Some(&SqlState::FEATURE_NOT_SUPPORTED) => explain(error),
        Err(error) => return Err(explain(error)),
    };
    client.batch_execute("ROLLBACK TO no_path").await.map_err(explain)?;
    step.search_path =
        client.query_opt(CITEXT_SCHEMA, &[]).await.map_err(explain)?.ok_or(error)?.try_get(0)?;
    client.batch_execute(&format!("SET LOCAL search_path = {}", step.search_path)).await.map_err(explain)?;
    let row = client.query_one(VIEW_QUERY, &[&step.oid]).await.map_err(explain)?;
    client.batch_execute("ROLLBACK TO no_path").await.map_err(explain)?;
    Ok(row.try_get(0)?)
}
