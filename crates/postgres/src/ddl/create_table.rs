//! `CREATE TABLE`, with `LIKE` and `AS`.

use std::sync::Arc;

use dunlin_pg_values::{Result, bail, unsupported};

use super::columns::Remaining;
use super::constraints::merge_keys;
use super::indexes::Ownership;
use super::{Editor, Kind, check_storage};
use crate::bind::{Binder, Body, Output};
use crate::catalog::{
    Column, Constraint, ConstraintKind, Declared, Filling, Indexed, Oid, OnCommit, PG_TEMP, Relation,
    RelationKind, Source,
};
use crate::parse::{self, Ast, each, pb, present, refuse, required, strings};
use crate::run::Cursor;
use crate::table::Writer;

// These are the bits of PostgreSQL's `TableLikeOption`.
const LIKE_COMMENTS: u32 = 1;
const LIKE_CONSTRAINTS: u32 = 1 << 2;
const LIKE_DEFAULTS: u32 = 1 << 3;
const LIKE_GENERATED: u32 = 1 << 4;
const LIKE_IDENTITY: u32 = 1 << 5;
const LIKE_INDEXES: u32 = 1 << 6;

/// A `LIKE` clause.
struct Likeness {
    model: Arc<Relation>,
    options: u32,
    copy: Oid,
    /// The place in the copy of the model's first column.
    first: usize,
}

impl Likeness {
    fn includes(&self, option: u32) -> bool {
        self.options & option != 0
    }

    fn place(&self, in_model: usize) -> usize {
        self.first + self.model.live_columns().take_while(|(place, _)| *place < in_model).count()
    }

    fn source(&self, source: &Source) -> Arc<Source> {
        let columns = source
            .columns
            .iter()
            .map(|(_, place, name)| (self.copy, self.place(*place), name.clone()))
            .collect();
        Source { columns, ..source.clone() }.into()
    }

    fn comment(&self, comment: &Option<String>) -> Option<String> {
        comment.clone().filter(|_| self.includes(LIKE_COMMENTS))
    }
}

/// In a `UNION` or its like, `INTO` is in the first branch.
pub(super) fn has_into(select: &pb::SelectStmt) -> bool {
    std::iter::successors(Some(select), |select| select.larg.as_deref())
        .any(|select| select.into_clause.is_some())
}

fn take_into(mut select: &mut pb::SelectStmt) -> Option<Box<pb::IntoClause>> {
    while select.into_clause.is_none() {
        select = select.larg.as_deref_mut()?;
    }
    select.into_clause.take()
}

impl Editor<'_> {
    /// Stores a table without columns, so that its name is taken. `None` if there is one already and that is allowed.
    pub(super) fn begin_table(
        &mut self,
        range: Option<&pb::RangeVar>,
        on_commit: pb::OnCommitAction,
        method: &str,
        may_exist: bool,
    ) -> Result<Option<Relation>> {
        let range = present(range)?;
        refuse([(!matches!(method, "" | "heap"), "a table access method")])?;
        let schema = self.schema_of(range)?;
        let on_commit = match on_commit {
            pb::OnCommitAction::Undefined | pb::OnCommitAction::OncommitNoop => OnCommit::Keep,
            _ if schema != PG_TEMP => {
                bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables")
            }
            pb::OnCommitAction::OncommitPreserveRows => OnCommit::Keep,
            pb::OnCommitAction::OncommitDeleteRows => OnCommit::Empty,
            pb::OnCommitAction::OncommitDrop => OnCommit::Drop,
        };
        let Some(named) = self.new_relation(schema, &range.relname, may_exist)? else { return Ok(None) };
        let table = Relation::new(named, RelationKind::Table(on_commit));
        self.put_relation(table.clone()).map(|_| Some(table))
    }

    pub(super) fn create_table(&mut self, statement: &pb::CreateStmt) -> Result<()> {
        let pb::CreateStmt {
            relation,
            table_elts,
            inh_relations,
            partbound,
            partspec,
            of_typename,
            constraints: _,
            nnconstraints: _,
            options,
            oncommit: _,
            tablespacename,
            access_method,
            if_not_exists,
        } = statement;
        refuse([
            (partbound.is_some(), "PARTITION OF"),
            (partspec.is_some(), "PARTITION BY"),
            (!inh_relations.is_empty(), "INHERITS"),
            (of_typename.is_some(), "CREATE TABLE OF a type"),
        ])?;
        check_storage(options, tablespacename)?;
        // The models are found first, since the new table may hide one of the same name.
        let models = parse::all!(TableLikeClause in table_elts)
            .map(|like| self.model(like))
            .collect::<Result<Vec<_>>>();
        let Some(mut table) =
            self.begin_table(relation.as_ref(), statement.oncommit(), access_method, *if_not_exists)?
        else {
            return Ok(());
        };
        let (oid, mut models, mut remaining, mut likenesses) =
            (table.oid(), models?.into_iter(), Remaining::default(), Vec::new());
        for element in each(table_elts) {
            match element {
                Ast::ColumnDef(column) => self.define_column(&mut table, column, &mut remaining)?,
                Ast::Constraint(constraint) if !constraint.indexname.is_empty() => {
                    bail!(FEATURE_NOT_SUPPORTED, "cannot use an existing index in CREATE TABLE")
                }
                Ast::Constraint(constraint) => remaining
                    .constraints
                    .push(pb::Constraint { skip_validation: false, ..pb::Constraint::clone(constraint) }),
                Ast::TableLikeClause(like) => {
                    let likeness = Likeness {
                        model: present(models.next())?,
                        options: like.options,
                        copy: oid,
                        first: table.columns.len(),
                    };
                    self.copy_columns(&mut table, &likeness)?;
                    likenesses.push(likeness);
                }
                other => return Err(unsupported(parse::variant_words(other))),
            }
        }
        self.put_columns(table, &remaining.generated)?;
        let (foreign, own): (Vec<_>, Vec<_>) = merge_keys(remaining.constraints)
            .into_iter()
            .partition(|constraint| constraint.pktable.is_some());
        own.iter().try_for_each(|constraint| self.add_constraint(oid, constraint))?;
        likenesses.iter().try_for_each(|likeness| self.copy_constraints(likeness))?;
        foreign.iter().try_for_each(|constraint| self.add_constraint(oid, constraint))
    }

    fn model(&self, like: &pb::TableLikeClause) -> Result<Arc<Relation>> {
        let target = self.target_of(like.relation.as_ref())?;
        if target.index.is_some() || target.relation.sequence().is_some() {
            bail!(WRONG_OBJECT_TYPE, "relation \"{}\" is invalid in LIKE clause", target.name());
        }
        Ok(target.relation)
    }

    fn copy_columns(&mut self, table: &mut Relation, like: &Likeness) -> Result<()> {
        for (_, model) in like.model.live_columns() {
            let place = table.columns.len();
            self.push_column(
                table,
                Column {
                    is_not_null: model.is_not_null,
                    collation: model.collation,
                    comment: like.comment(&model.comment),
                    ..Column::new(&model.name, model.declared)
                },
            )?;
            table.columns[place].filling = match &model.filling {
                Filling::Default(_) if like.includes(LIKE_DEFAULTS) => model.filling.clone(),
                Filling::Generated(source) if like.includes(LIKE_GENERATED) => {
                    Filling::Generated(like.source(source))
                }
                Filling::Identity { sequence, is_always } if like.includes(LIKE_IDENTITY) => {
                    let options = self.catalog.relation(*sequence)?.sequence().cloned();
                    Filling::Identity {
                        sequence: self.column_sequence(table, place, &[], options)?,
                        is_always: *is_always,
                    }
                }
                _ => Filling::Null,
            };
        }
        Ok(())
    }

    fn copy_constraints(&mut self, like: &Likeness) -> Result<()> {
        for model in like.model.constraints.iter().filter(|_| like.includes(LIKE_CONSTRAINTS)) {
            let Some(source) = model.check() else { continue };
            let mut named =
                self.new_part(like.copy, self.constraint_name(like.copy, &model.named.name, &[], "check")?)?;
            named.comment = like.comment(&model.named.comment);
            let check = Constraint {
                named,
                kind: ConstraintKind::Check(like.source(source)),
                is_valid: true,
                ..model.clone()
            };
            self.edit(like.copy, |table| table.constraints.push(check))?;
        }
        for model in like.model.indexes.iter().filter(|_| like.includes(LIKE_INDEXES)) {
            let mut index = model.clone();
            for key in &mut index.keys {
                key.value = match &key.value {
                    Indexed::Column(place) => Indexed::Column(like.place(*place)),
                    Indexed::Expression(source) => Indexed::Expression(like.source(source)),
                };
            }
            index.included.iter_mut().for_each(|place| *place = like.place(*place));
            index.predicate = model.predicate.as_ref().map(|source| like.source(source));
            (index.named.name, index.named.comment) = (String::new(), like.comment(&model.named.comment));
            let ownership = like.model.constraint_of(model.named.oid).map(|constraint| Ownership {
                is_primary: matches!(constraint.kind, ConstraintKind::Key { is_primary: true, .. }),
                is_deferrable: constraint.is_deferrable,
                is_deferred: constraint.is_deferred,
            });
            self.add_index(like.copy, index, ownership)?;
        }
        Ok(())
    }

    pub(super) fn create_table_as(&mut self, statement: &pb::CreateTableAsStmt) -> Result<u64> {
        let pb::CreateTableAsStmt { query, into, objtype: _, is_select_into: _, if_not_exists } = statement;
        let query = required(query)?;
        refuse([(!matches!(query, Ast::SelectStmt(_)), "CREATE TABLE AS EXECUTE")])?;
        if statement.objtype() == Kind::ObjectMatview {
            return self.create_materialized(present(into.as_deref())?, query, *if_not_exists);
        }
        self.fill_new_table(present(into.as_deref())?, query, *if_not_exists)
    }

    pub(super) fn select_into(&mut self, select: &pb::SelectStmt) -> Result<u64> {
        let mut select = select.clone();
        let into = present(take_into(&mut select))?;
        self.fill_new_table(&into, &Ast::SelectStmt(select.into()), false)
    }

    /// Gives a relation the columns of a query, of which the first have other names.
    pub(super) fn push_outputs(
        &self,
        relation: &mut Relation,
        outputs: &[Output],
        names: &[&str],
    ) -> Result<()> {
        if names.len() > outputs.len() {
            bail!(SYNTAX_ERROR, "too many column names were specified");
        }
        outputs.iter().enumerate().try_for_each(|(place, output)| {
            let declared = Declared { ty: output.ty, modifier: output.modifier, domain: None };
            let (table, number) = output.origin;
            let origin = self
                .catalog
                .relation(table)
                .ok()
                .and_then(|table| table.columns.get((number as usize).checked_sub(1)?));
            let column = Column::new(names.get(place).copied().unwrap_or(&output.name), declared);
            self.push_column(
                relation,
                Column { collation: origin.and_then(|origin| origin.collation), ..column },
            )
        })
    }

    fn fill_new_table(&mut self, into: &pb::IntoClause, query: &Ast, may_exist: bool) -> Result<u64> {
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
        check_storage(options, table_space_name)?;
        let compiled = Binder::new(self.context()).with_variables(self.arguments.variables).compile(query)?;
        let (Body::Query(query), Some(outputs), []) =
            (&compiled.body, &compiled.columns, &compiled.changes[..])
        else {
            return Err(unsupported("a WITH that changes data in CREATE TABLE AS"));
        };
        let Some(mut table) = self.begin_table(rel.as_ref(), into.on_commit(), access_method, may_exist)?
        else {
            return Ok(0);
        };
        self.push_outputs(&mut table, outputs, &strings(col_names))?;
        let table = self.put_relation(table)?;
        self.pass(compiled.slots, |run| {
            run.frame.old_rows = compiled.effects.reads_while_writing.then(Default::default);
            let (writer, mut cursor, mut count) = (Writer::new(run, &table)?, Cursor::default(), 0);
            while !skip_data && let Some(mut row) = run.next_row(query, &mut cursor)? {
                writer.insert(run, &mut row)?;
                count += 1;
            }
            Ok(count)
        })
    }
}
