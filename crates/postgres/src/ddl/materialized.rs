//! Materialized views. Each is stored as a table that keeps its query, and that only `REFRESH` writes to.

use std::sync::Arc;

use dunlin_pg_values::{Result, bail, error, unsupported};

use super::Editor;
use crate::bind::{Binder, Body};
use crate::catalog::{Index, Relation, Source};
use crate::parse::{self, Ast, pb, present, refuse, strings};
use crate::run::Cursor;
use crate::table::Writer;

impl Editor<'_> {
    pub(super) fn create_materialized(
        &mut self,
        into: &pb::IntoClause,
        query: &Ast,
        may_exist: bool,
    ) -> Result<u64> {
        let pb::IntoClause {
            rel,
            col_names,
            access_method,
            options,
            on_commit: _,
            table_space_name,
            view_query: _,
            skip_data,
        } = into;
        refuse([(present(rel.as_ref())?.relpersistence == "u", "an unlogged materialized view")])?;
        super::check_storage(options, table_space_name)?;
        let (source, outputs) = Binder::define_view(&self.context(), query)?;
        let Some(mut view) = self.begin_table(rel.as_ref(), into.on_commit(), access_method, may_exist)?
        else {
            return Ok(0);
        };
        (view.materialized, view.is_unpopulated) = (Some(source.clone()), *skip_data);
        self.push_outputs(&mut view, &outputs, &strings(col_names))?;
        let view = self.put_relation(view)?;
        self.materialize(&view, &source)
    }

    /// Readers never wait for a writer here, so `CONCURRENTLY` only adds PostgreSQL's demand for a unique index.
    pub(super) fn refresh(&mut self, statement: &pb::RefreshMatViewStmt) -> Result<()> {
        let pb::RefreshMatViewStmt { concurrent, skip_data, relation } = statement;
        let target = self.target_of(relation.as_ref())?;
        let view = &target.relation;
        let Some(source) = view.materialized.as_ref().filter(|_| target.index.is_none()) else {
            bail!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a materialized view", target.name());
        };
        refuse([(
            *concurrent && view.is_unpopulated,
            "CONCURRENTLY for a materialized view that is not populated",
        )])?;
        if *concurrent && *skip_data {
            bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together");
        }
        let identifies_rows = |index: &Index| index.is_unique && index.sources().next().is_none();
        if *concurrent && !view.indexes.iter().any(identifies_rows) {
            let name = self.context().qualified(view.named.schema, view.name());
            return Err(error!(
                NOT_IN_PREREQUISITE_STATE,
                "cannot refresh materialized view \"{name}\" concurrently"
            )
            .hint(
                "Create a unique index with no WHERE clause on one or more columns of the materialized view.",
            ));
        }
        self.empty(view)?;
        let view = match view.is_unpopulated == *skip_data {
            true => view.clone(),
            false => self.edit(view.oid(), |view| view.is_unpopulated = *skip_data)?,
        };
        self.materialize(&view, source).map(drop)
    }

    /// Writes the query's rows to the view, and returns their number.
    fn materialize(&mut self, view: &Arc<Relation>, source: &Arc<Source>) -> Result<u64> {
        if view.is_unpopulated {
            return Ok(0);
        }
        let query = present(parse::statement(&source.sql, self.host)?)?;
        let compiled = Binder::new(self.context().within(source)).compile(&query)?;
        let (Body::Query(query), []) = (&compiled.body, &compiled.changes[..]) else {
            return Err(unsupported("a WITH that changes data in a materialized view"));
        };
        self.pass(compiled.slots, |run| {
            run.frame.old_rows = compiled.effects.reads_while_writing.then(Default::default);
            let (writer, mut cursor, mut count) = (Writer::new(run, view)?, Cursor::default(), 0);
            while let Some(mut row) = run.next_row(query, &mut cursor)? {
                writer.insert(run, &mut row)?;
                count += 1;
            }
            Ok(count)
        })
    }
}
