//! `INSERT`, `UPDATE` and `DELETE`.

use std::sync::Arc;

use dunlin_pg_values::{Error, Result, Type, bail, error, unsupported};

use super::scope::{Clause, Level, Range};
use super::{Binder, Output, as_select};
use crate::catalog::{Filling, Found, Name, Relation, RelationKind};
use crate::expr::{Expr, Op, Slot, Slots};
use crate::functions::Volatility;
use crate::parse::{self, Ast, all, child, each, members, pb, present, refuse, required};
use crate::plan::{Action, Change, OnConflict, Plan, Query, Reading, Scan};
use crate::routine::Reach;
use crate::table::Rules;

type WithColumns = (Change, Option<Vec<Output>>);

fn place_of(table: &Relation, name: &str) -> Result<usize> {
    table.column(name).ok_or_else(|| {
        error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name())
    })
}

pub(super) fn places_of<'a>(table: &Relation, names: impl Iterator<Item = &'a str>) -> Result<Vec<usize>> {
    let mut seen = Slots::new();
    let place = |name| {
        Some(place_of(table, name)?)
            .filter(|place| seen.insert(*place))
            .ok_or_else(|| error!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once"))
    };
    names.map(place).collect()
}

fn generated_always(table: &Relation, place: usize) -> Error {
    error!(
        GENERATED_ALWAYS,
        "column \"{}\" is generated always, and can only be given DEFAULT", table.columns[place].name
    )
}

fn is_always_filled(table: &Relation, place: usize) -> bool {
    matches!(table.columns[place].filling, Filling::Generated(_) | Filling::Identity { is_always: true, .. })
}

impl Binder<'_> {
    pub(super) fn change(&mut self, statement: &Ast) -> Result<WithColumns> {
        let bind = |binder: &mut Self| match statement {
            Ast::InsertStmt(insert) => binder.insert(insert),
            Ast::UpdateStmt(update) => {
                let pb::UpdateStmt {
                    relation,
                    target_list,
                    where_clause,
                    from_clause,
                    returning_clause,
                    with_clause,
                } = &**update;
                binder.with(with_clause.as_ref())?;
                binder.update_or_delete(
                    relation,
                    Some(target_list),
                    from_clause,
                    where_clause,
                    returning_clause,
                )
            }
            Ast::DeleteStmt(delete) => {
                let pb::DeleteStmt { relation, using_clause, where_clause, returning_clause, with_clause } =
                    &**delete;
                binder.with(with_clause.as_ref())?;
                binder.update_or_delete(relation, None, using_clause, where_clause, returning_clause)
            }
            other => Err(unsupported(parse::variant_words(other))),
        };
        self.in_level(Level::default(), bind).map(|(bound, _)| bound)
    }

    /// Finds the table that is to be written, and gives it slots. It is not yet in scope.
    pub(super) fn target(
        &mut self,
        range: &Option<pb::RangeVar>,
        verb: &'static str,
    ) -> Result<(Arc<Relation>, Slot, Range)> {
        let range = present(range.as_ref())?;
        let table = match self.context.relation(&Name::of(&self.context, range)?)? {
            Found::Relation(table) if table.is_table() => table,
            Found::Relation(view) if matches!(view.kind, RelationKind::View(_)) => {
                return Err(unsupported("writing to a view"));
            }
            Found::System(_) => {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", range.relname)
            }
            _ => bail!(WRONG_OBJECT_TYPE, "cannot change \"{}\", which is not a table", range.relname),
        };
        self.effects.write = Some(verb);
        self.tables.written.push(table.oid());
        let rules = Rules::of(&self.context, table)?;
        self.note_reads(rules.checks.iter().map(|(_, test)| test).chain(rules.conditions.iter().flatten()));
        for trigger in &table.triggers {
            self.effects.may_wait |=
                Reach::of_stored(&self.context, self.context.catalog.routine(trigger.routine)?)?.may_wait;
        }
        let first = self.new_slots(table.columns.len() + 1)?;
        let name = Some(range.alias.as_ref().map_or(&range.relname, |alias| &alias.aliasname).clone());
        Ok((table.clone(), first, Range { name, ..self.table_range(table, first) }))
    }

    fn default_of(&mut self, table: &Arc<Relation>, place: usize) -> Result<Expr> {
        let default = self.copy_of(&Rules::of(&self.context, table)?.defaults[place])?;
        self.note_calls_in(&default);
        Ok(default)
    }

    pub(super) fn assign_to(&mut self, table: &Relation, place: usize, value: Expr) -> Result<Expr> {
        let column = &table.columns[place];
        self.assign(value, column.declared, format_args!("column \"{}\"", column.name))
    }

    fn insert(&mut self, insert: &pb::InsertStmt) -> Result<WithColumns> {
        let pb::InsertStmt {
            relation,
            cols,
            select_stmt,
            on_conflict_clause,
            returning_clause,
            with_clause,
            r#override: _,
        } = insert;
        self.with(with_clause.as_ref())?;
        let (table, first, range) = self.target(relation, "INSERT")?;
        refuse([(
            all!(ResTarget in cols).any(|column| !column.indirection.is_empty()),
            "inserting into a part of a column",
        )])?;
        let mut places = places_of(&table, all!(ResTarget in cols).map(|column| column.name.as_str()))?;
        places.extend(table.live_columns().map(|(place, _)| place).filter(|_| cols.is_empty()));
        let mut fill =
            Fill { table: &table, places, is_listed: !cols.is_empty(), overriding: insert.r#override() };
        let given = match child(select_stmt).map(as_select).transpose()? {
            None => Query { plan: Plan::default(), outputs: Vec::new() },
            Some(select)
                if !select.values_lists.is_empty()
                    && select.sort_clause.is_empty()
                    && select.limit_count.is_none()
                    && select.limit_offset.is_none()
                    && select.with_clause.is_none() =>
            {
                self.inserted_rows(&mut fill, &select.values_lists)?
            }
            Some(select) => {
                let Query { plan, outputs } = self.query(select)?.query;
                Query {
                    plan,
                    outputs: self.inserted_row(&mut fill, outputs.into_iter().map(Some).collect())?,
                }
            }
        };
        let (source, columns) = self.with_defaults(&table, &fill.places, given)?;
        self.add_range(range)?;
        let conflict = on_conflict_clause
            .as_ref()
            .map(|clause| self.on_conflict(&table, first, clause).map(Box::new))
            .transpose()?;
        self.finish_change(table, Action::Insert(conflict), (source, columns), first, returning_clause)
    }

    fn inserted_rows(&mut self, fill: &mut Fill<'_>, lists: &[pb::Node]) -> Result<Query> {
        let mut rows: Vec<Vec<Expr>> = Vec::new();
        let clause = if lists.len() == 1 { Clause::Sets("VALUES") } else { Clause::Other("VALUES") };
        for list in each(lists).map(members) {
            if rows.first().is_some_and(|first| first.len() != list.len()) {
                bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
            }
            let values = list
                .into_iter()
                .map(|item| {
                    (!matches!(item, Ast::SetToDefault(_))).then(|| self.bind_in(clause, item)).transpose()
                })
                .collect::<Result<_>>()?;
            rows.push(self.inserted_row(fill, values)?);
        }
        if let [only] = &mut rows[..] {
            return Ok(Query {
                plan: super::select::with_sets(Plan::default(), std::mem::take(&mut self.level().sets)),
                outputs: std::mem::take(only),
            });
        }
        let first = self.new_slots(fill.places.len())?;
        let outputs: Vec<Expr> =
            present(rows.first())?.iter().zip(first..).map(|(value, slot)| value.read_from(slot)).collect();
        Ok(Query { plan: Plan::Values { rows, slots: (first..first + outputs.len()).collect() }, outputs })
    }

    /// Converts the values of one row for their columns. `None` is `DEFAULT`.
    fn inserted_row(&mut self, fill: &mut Fill<'_>, values: Vec<Option<Expr>>) -> Result<Vec<Expr>> {
        if values.len() > fill.places.len() || fill.is_listed && values.len() < fill.places.len() {
            let (more, fewer) = if values.len() > fill.places.len() {
                ("expressions", "target columns")
            } else {
                ("target columns", "expressions")
            };
            bail!(SYNTAX_ERROR, "INSERT has more {more} than {fewer}");
        }
        fill.places.truncate(values.len());
        let convert = |(value, &place): (Option<Expr>, &usize)| {
            let overriding = Some(fill.overriding)
                .filter(|_| matches!(fill.table.columns[place].filling, Filling::Identity { .. }));
            match value.filter(|_| overriding != Some(pb::OverridingKind::OverridingUserValue)) {
                None => self.default_of(fill.table, place),
                Some(_)
                    if is_always_filled(fill.table, place)
                        && overriding != Some(pb::OverridingKind::OverridingSystemValue) =>
                {
                    Err(generated_always(fill.table, place))
                }
                Some(value) => self.assign_to(fill.table, place, value),
            }
        };
        values.into_iter().zip(&fill.places).map(convert).collect()
    }

    /// Adds the defaults of the columns that are given no value, and returns the places of all.
    pub(super) fn with_defaults(
        &mut self,
        table: &Arc<Relation>,
        places: &[usize],
        mut given: Query,
    ) -> Result<(Query, Vec<usize>)> {
        let mut columns = places[..given.outputs.len()].to_vec();
        let listed: Slots = columns.iter().copied().collect();
        for (place, _) in table.live_columns().filter(|(place, _)| !listed.contains(place)) {
            given.outputs.push(self.default_of(table, place)?);
            columns.push(place);
        }
        Ok((given, columns))
    }

    fn on_conflict(
        &mut self,
        table: &Arc<Relation>,
        first: Slot,
        clause: &pb::OnConflictClause,
    ) -> Result<OnConflict> {
        let pb::OnConflictClause { action: _, infer, target_list, where_clause, location: _ } = clause;
        let unique =
            table.indexes.iter().enumerate().filter(|(_, index)| index.is_unique).map(|(place, _)| place);
        let arbiters: Vec<usize> = match infer {
            Some(infer) => self.arbiters(table, first, infer, unique)?,
            None if !target_list.is_empty() => bail!(
                SYNTAX_ERROR,
                "ON CONFLICT DO UPDATE requires inference specification or constraint name"
            ),
            None => unique.collect(),
        };
        if arbiters.iter().any(|&place| {
            table.constraint_of(table.indexes[place].named.oid).is_some_and(|key| key.is_deferrable)
        }) {
            bail!(
                NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints as arbiters"
            );
        }
        let excluded = self.new_slots(table.columns.len() + 1)?;
        let range = Range { name: Some("excluded".into()), table: None, ..self.table_range(table, excluded) };
        self.add_range(range)?;
        let (assignments, filter) = (
            self.assignments(table, first, target_list)?,
            self.filter(Clause::Other("WHERE"), where_clause)?,
        );
        self.level().ranges.pop();
        let filter = (!filter.is_empty()).then(|| Expr::joined(Op::And, filter));
        self.note_reads(assignments.iter().map(|(_, value)| value).chain(&filter));
        Ok(OnConflict { arbiters, assignments, filter, excluded })
    }

    fn arbiters(
        &mut self,
        table: &Arc<Relation>,
        first: Slot,
        infer: &pb::InferClause,
        unique: impl Iterator<Item = usize>,
    ) -> Result<Vec<usize>> {
        let pb::InferClause { index_elems, where_clause, conname, location: _ } = infer;
        if !conname.is_empty() {
            let index = table
                .constraints
                .iter()
                .find(|constraint| constraint.named.name == *conname)
                .and_then(|key| table.index(key.own_index()?));
            let absent = || {
                error!(
                    UNDEFINED_OBJECT,
                    "constraint \"{conname}\" for table \"{}\" does not exist",
                    table.name()
                )
            };
            return Ok(vec![index.ok_or_else(absent)?.0]);
        }
        let mut keys = Vec::new();
        for element in all!(IndexElem in index_elems) {
            keys.push(match child(&element.expr) {
                Some(expr) => self.bind_in(Clause::Definition("index expressions"), expr)?,
                None => self.column_or_variable(&[&element.name])?,
            });
        }
        let mut tests = self.filter(Clause::Other("WHERE"), where_clause)?;
        keys.iter_mut().chain(&mut tests).for_each(Expr::simplify);
        let rules = Rules::of(&self.context, table)?;
        let matches = |place: &usize| {
            let index = rules.indexes[*place].moved_to(first);
            keys.iter().all(|key| index.keys.contains(key))
                && index.keys.iter().all(|key| keys.contains(key))
                && index.is_implied_by(&tests)
        };
        let found: Vec<usize> = unique.filter(matches).collect();
        if found.is_empty() {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "there is no unique or exclusion constraint matching the ON CONFLICT specification"
            );
        }
        Ok(found)
    }

    fn update_or_delete(
        &mut self,
        relation: &Option<pb::RangeVar>,
        targets: Option<&Vec<pb::Node>>,
        from: &[pb::Node],
        filter: &Option<Box<pb::Node>>,
        returning: &Option<pb::ReturningClause>,
    ) -> Result<WithColumns> {
        let (table, first, range) =
            self.target(relation, if targets.is_some() { "UPDATE" } else { "DELETE" })?;
        self.add_range(range)?;
        self.tables.read.push(table.oid());
        let scan = Scan { table: table.clone(), first, kept: Vec::new(), access: None };
        let row_id = Expr::slot(scan.row_id(), Type::INT8);
        let plan = if from.is_empty() {
            Plan::Scan(scan.into())
        } else {
            Plan::Join(vec![Plan::Scan(scan.into()), self.from(from)?])
        };
        let plan = plan.filtered(self.filter(Clause::Other("WHERE"), filter)?);
        let (columns, values): (Vec<_>, Vec<_>) =
            self.assignments(&table, first, targets.map_or(&[], |targets| targets))?.into_iter().unzip();
        let source = Query { plan, outputs: [row_id].into_iter().chain(values).collect() };
        self.finish_change(
            table,
            if targets.is_some() { Action::Update } else { Action::Delete },
            (source, columns),
            first,
            returning,
        )
    }

    /// The items of `SET`, each with the place of its column.
    fn assignments(
        &mut self,
        table: &Arc<Relation>,
        first: Slot,
        targets: &[pb::Node],
    ) -> Result<Vec<(usize, Expr)>> {
        let (mut assignments, mut row): (Vec<(usize, Expr)>, Vec<Expr>) = Default::default();
        for target in all!(ResTarget in targets) {
            let (place, clause) = (place_of(table, &target.name)?, Clause::Other("UPDATE"));
            let mut node = Some(required(&target.val)?);
            if let Some(Ast::MultiAssignRef(part)) = node {
                let (column, width) = (part.colno as usize - 1, part.ncolumns as usize);
                node = match required(&part.source)? {
                    Ast::RowExpr(values) if values.args.len() == width => each(&values.args).nth(column),
                    Ast::SubLink(link) if column == 0 => {
                        row = self.row_of(required(&link.subselect)?, width)?;
                        None
                    }
                    Ast::SubLink(_) => None,
                    _ => bail!(SYNTAX_ERROR, "number of columns does not match number of values"),
                };
            }
            let value = match node {
                Some(Ast::SetToDefault(_)) if target.indirection.is_empty() => None,
                Some(node) => Some(self.bind_in(clause, node)?),
                None => Some(present((!row.is_empty()).then(|| row.remove(0)))?),
            };
            let earlier =
                assignments.iter().position(|(known, _)| *known == place).map(|at| assignments.remove(at).1);
            let value = match value {
                _ if earlier.is_some() && target.indirection.is_empty() => {
                    bail!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", target.name)
                }
                None => self.default_of(table, place)?,
                Some(_) if is_always_filled(table, place) => return Err(generated_always(table, place)),
                Some(value) if target.indirection.is_empty() => self.assign_to(table, place, value)?,
                Some(part) => {
                    let whole =
                        earlier.unwrap_or(Expr::slot(first + place, table.columns[place].declared.ty));
                    self.replaced(whole, &target.indirection, part)
                        .and_then(|whole| self.assign_to(table, place, whole))?
                }
            };
            assignments.push((place, value));
        }
        Ok(assignments)
    }

    /// An array or a `jsonb` with one element replaced.
    pub(super) fn replaced(&mut self, array: Expr, subscripts: &[pb::Node], value: Expr) -> Result<Expr> {
        let is_plain =
            all!(AIndices in subscripts).filter(|subscript| !subscript.is_slice).count() == subscripts.len();
        if array.ty == Type::JSONB && is_plain {
            let (path, value) =
                (self.json_path(subscripts)?, self.assign(value, Type::JSONB.into(), "the element")?);
            let is_index = path
                .args
                .first()
                .and_then(|step| step.args.first().filter(|_| matches!(step.op, Op::Cast { .. })));
            let is_index = Expr::constant(Type::BOOL, is_index.is_some_and(|step| step.ty.is_integer()));
            return self.call("jsonb_with_element", vec![array, path, value, is_index]);
        }
        let element =
            array.ty.element().filter(|_| is_plain).ok_or_else(|| {
                unsupported("assigning to a part of a column other than an array's element")
            })?;
        let (ty, mut args) =
            (array.ty, vec![array, self.assign(value, element.into(), "the array's element")?]);
        for subscript in all!(AIndices in subscripts) {
            args.push(self.array_index(required(&subscript.uidx)?)?);
        }
        Ok(Expr::new(ty, Op::Replace, args))
    }

    fn note_reads<'e>(&mut self, mut evaluated_while_writing: impl Iterator<Item = &'e Expr>) {
        let mut reads = |part: &Expr| match &part.op {
            Op::Routine(callee) => callee.reads_as_caller(),
            op => matches!(op, Op::Subquery(_)),
        };
        self.effects.reads_while_writing |= evaluated_while_writing.any(|expr| expr.has(&mut reads));
    }

    /// A source that reads no table is read as it is written. Triggers expect that too, of the defaults that it draws.
    fn reading(&mut self, source: &mut Query) -> Reading {
        let is_volatile = self.routines_called > Some(Volatility::Stable);
        self.effects.reads_while_writing |= is_volatile && self.calls_reader;
        if self.tables.read.is_empty() && (is_volatile || self.routines_called.is_none()) {
            return Reading::AsWritten;
        } else if !is_volatile {
            return Reading::First;
        }
        self.note_reads(source.outputs.iter());
        let slots = Vec::from_iter(source.outputs.iter().flat_map(Expr::slots).collect::<Slots>());
        let read = slots.iter().map(|&slot| Expr::slot(slot, Type::VOID)).collect();
        Reading::OutputsLate { slots, outputs: std::mem::replace(&mut source.outputs, read) }
    }

    pub(super) fn finish_change(
        &mut self,
        table: Arc<Relation>,
        action: Action,
        (mut source, columns): (Query, Vec<usize>),
        first: Slot,
        clause: &Option<pb::ReturningClause>,
    ) -> Result<WithColumns> {
        refuse([(clause.as_ref().is_some_and(|clause| !clause.options.is_empty()), "RETURNING WITH")])?;
        self.level().is_new = matches!(action, Action::Insert(_)).then_some(first + table.columns.len());
        let targets = self.in_clause(Clause::Other("RETURNING"), |binder| {
            binder.targets(clause.as_ref().map_or(&[], |clause| &clause.exprs))
        })?;
        let (mut returning, mut outputs) = (Vec::new(), Vec::new());
        for target in targets {
            let expr = self.typed(target.expr)?;
            outputs.push(Output {
                name: target.name,
                ty: expr.ty,
                modifier: expr.modifier,
                origin: self.origin_of(&expr),
            });
            returning.push(expr);
        }
        self.note_reads(returning.iter());
        let read: Slots = returning.iter().flat_map(Expr::slots).collect();
        let carried: Vec<Slot> =
            read.into_iter().filter(|slot| !(first..=first + table.columns.len()).contains(slot)).collect();
        source.outputs.extend(carried.iter().map(|&slot| Expr::slot(slot, Type::VOID)));
        let has_join = self.level().ranges.len() > 1;
        let reading = self.reading(&mut source);
        let (source, id) = (self.optimized(source, false)?, self.new_slots(1)?);
        Ok((
            Change {
                table,
                action,
                source,
                columns,
                reading,
                has_join,
                carried,
                first,
                returning,
                id,
                is_read: false,
            },
            clause.as_ref().map(|_| outputs),
        ))
    }
}

/// The columns that an `INSERT` gives values to.
struct Fill<'a> {
    table: &'a Arc<Relation>,
    places: Vec<usize>,
    /// The statement names them. Otherwise they are the table's first, as many as there are values.
    is_listed: bool,
    overriding: pb::OverridingKind,
}
