//! Binding an expression. Operators, calls and subqueries have files of their own.

use dunlin_pg_values::numeric::Numeric;
use dunlin_pg_values::{Category, Field, Result, Type, bail, error, unsupported};

use super::scope::Visible;
use super::{Binder, Coercion, declared_type};
use crate::catalog::Declared;
use crate::expr::{Expr, Op};
use crate::parse::{self, Ast, all, child, each, pb, present, required, strings};
use crate::{functions, system};

const MAX_PARAMETERS: usize = 65_535;
/// All of these order text by its code points.
pub const COLLATIONS: [&str; 5] = ["default", "C", "POSIX", "ucs_basic", "C.utf8"];

/// The name that a result's column gets when it is given none.
pub fn column_name(node: &Ast) -> String {
    own_name(node).map_or("?column?".into(), |(name, _)| name)
}

/// Also says whether the name is a strong one, which a cast around it does not replace.
fn own_name(node: &Ast) -> Option<(String, bool)> {
    let last = |nodes: &[pb::Node]| strings(nodes).last().map(|name| (name.to_string(), true));
    let word = |word: &str| Some((word.to_owned(), true));
    let strong = |node| child(node).and_then(own_name).filter(|(_, is_strong)| *is_strong);
    match node {
        Ast::ColumnRef(column) => last(&column.fields),
        Ast::AIndirection(path) => last(&path.indirection).or_else(|| own_name(child(&path.arg)?)),
        Ast::FuncCall(call) => last(&call.funcname),
        Ast::AExpr(operation) if operation.kind() == pb::AExprKind::AexprNullif => word("nullif"),
        Ast::TypeCast(cast) => {
            strong(&cast.arg).or_else(|| Some((last(&cast.type_name.as_ref()?.names)?.0, false)))
        }
        Ast::CollateClause(clause) => own_name(child(&clause.arg)?),
        Ast::CaseExpr(case) => strong(&case.defresult).or(Some(("case".into(), false))),
        Ast::GroupingFunc(_) => word("grouping"),
        Ast::AArrayExpr(_) => word("array"),
        Ast::RowExpr(_) => word("row"),
        Ast::CoalesceExpr(_) => word("coalesce"),
        Ast::MinMaxExpr(extreme) => {
            word(if extreme.op() == pb::MinMaxOp::IsGreatest { "greatest" } else { "least" })
        }
        Ast::SqlvalueFunction(function) => word(&keyword_function(function)),
        Ast::SubLink(link) => match (link.sub_link_type(), child(&link.subselect)?) {
            (pb::SubLinkType::ExistsSublink, _) => word("exists"),
            (pb::SubLinkType::ArraySublink, _) => word("array"),
            (pb::SubLinkType::ExprSublink, Ast::SelectStmt(select)) => {
                let first = std::iter::successors(Some(select), |select| select.larg.as_ref()).last()?;
                let Some(target) = all!(ResTarget in &first.target_list).next() else {
                    return word("column1");
                };
                word(&if target.name.is_empty() {
                    column_name(child(&target.val)?)
                } else {
                    target.name.clone()
                })
            }
            _ => None,
        },
        _ => None,
    }
}

/// The keyword of a function that is called without parentheses, such as `current_date`.
fn keyword_function(function: &pb::SqlValueFunction) -> String {
    function.op().as_str_name().trim_start_matches("SVFOP_").trim_end_matches("_N").to_ascii_lowercase()
}

fn constant(constant: &pb::AConst) -> Result<Expr> {
    use pb::a_const::Val;
    Ok(match &constant.val {
        None => Expr::null(Type::UNKNOWN),
        Some(Val::Ival(integer)) => Expr::constant(Type::INT4, integer.ival),
        Some(Val::Fval(number)) => match number.fval.parse::<i64>() {
            Ok(integer) => {
                Expr::constant(if i32::try_from(integer).is_ok() { Type::INT4 } else { Type::INT8 }, integer)
            }
            Err(_) => Expr::constant(Type::NUMERIC, Numeric::parse(&number.fval)?),
        },
        Some(Val::Boolval(flag)) => Expr::constant(Type::BOOL, flag.boolval),
        Some(Val::Sval(string)) => Expr::constant(Type::UNKNOWN, &string.sval),
        Some(Val::Bsval(_)) => return Err(unsupported("a bit string")),
    })
}

pub fn check_collation(names: &[pb::Node]) -> Result<()> {
    let other = strings(names).pop().filter(|name| !COLLATIONS.contains(name));
    other.map_or(Ok(()), |name| Err(unsupported(format_args!("the collation \"{name}\""))))
}

fn ends_with_star(nodes: &[pb::Node]) -> bool {
    matches!(each(nodes).next_back(), Some(Ast::AStar(_)))
}

impl Binder<'_> {
    pub(super) fn bind(&mut self, node: &Ast) -> Result<Expr> {
        let before = self.ascii_texts;
        let mut expr = self.nested(|binder| {
            if binder.spelling.is_some() { binder.bind_and_spell(node) } else { binder.bind_node(node) }
        })?;
        if let Op::Call(function) = &mut expr.op
            && self.ascii_texts > before
        {
            *function = functions::ascii::form_of(function)?;
        }
        Ok(expr)
    }

    pub(super) fn bind_all(&mut self, nodes: &[pb::Node]) -> Result<Vec<Expr>> {
        each(nodes).map(|node| self.bind(node)).collect()
    }

    pub(super) fn condition(&mut self, construct: &str, node: &Ast) -> Result<Expr> {
        let expr = self.bind(node)?;
        self.argument_of(construct, expr, Type::BOOL)
    }

    pub(super) fn bind_node(&mut self, node: &Ast) -> Result<Expr> {
        match node {
            Ast::AConst(literal) => constant(literal),
            Ast::ColumnRef(column) if ends_with_star(&column.fields) => {
                self.whole_row(&strings(&column.fields))
            }
            Ast::ColumnRef(column) => self.column_or_variable(&strings(&column.fields)),
            Ast::ParamRef(parameter) => self.parameter(parameter.number),
            Ast::AExpr(operation) => self.operation(operation),
            Ast::BoolExpr(logic) => self.logic(logic),
            Ast::FuncCall(call) => self.function_call(call),
            Ast::SubLink(link) => self.sublink(link),
            Ast::TypeCast(cast) => self.type_cast(cast),
            Ast::CaseExpr(case) => self.case(case),
            Ast::AArrayExpr(array) => self.array(&array.elements, None),
            Ast::RowExpr(row) => self.expand_all(&row.args).and_then(|values| self.record(values)),
            Ast::AIndirection(path) => {
                self.bind(required(&path.arg)?).and_then(|base| self.indirection(base, &path.indirection))
            }
            Ast::GroupingFunc(grouping) => self.grouping_call(&grouping.args),
            Ast::NullTest(test) => {
                let is_negated = test.nulltesttype() == pb::NullTestType::IsNotNull;
                Ok(Expr::test(Op::IsNull { is_negated }, vec![self.bind(required(&test.arg)?)?]))
            }
            Ast::BooleanTest(test) => {
                let name = test.booltesttype().as_str_name().replace('_', " ");
                let truth = (!name.ends_with("UNKNOWN")).then(|| name.ends_with("TRUE"));
                Ok(Expr::test(
                    Op::Is { truth, is_negated: name.contains("NOT") },
                    vec![self.condition(&name, required(&test.arg)?)?],
                ))
            }
            Ast::CoalesceExpr(coalesce) => self.of_one_type("COALESCE", Op::Coalesce, &coalesce.args),
            Ast::MinMaxExpr(extreme) => {
                let is_greatest = extreme.op() == pb::MinMaxOp::IsGreatest;
                let expr = self.of_one_type(
                    if is_greatest { "GREATEST" } else { "LEAST" },
                    Op::Extreme { is_greatest },
                    &extreme.args,
                )?;
                self.check_ordered(expr.ty, "ordering").map(|()| expr)
            }
            Ast::SqlvalueFunction(function) => {
                let call = self.call(&keyword_function(function), Vec::new())?;
                let declared = Declared { modifier: function.typmod.min(6), ..call.ty.into() };
                self.cast(call, declared)
            }
            Ast::CollateClause(clause) => {
                check_collation(&clause.collname)?;
                let collation = strings(&clause.collname).pop().and_then(system::collation_oid);
                self.ascii_texts += usize::from(collation.is_some_and(system::is_ascii_collation));
                let expr = self.bind(required(&clause.arg)?)?;
                if !matches!(
                    expr.ty.element().unwrap_or(expr.ty).category(),
                    Category::String | Category::Unknown
                ) {
                    bail!(
                        DATATYPE_MISMATCH,
                        "collations are not supported by type {}",
                        self.name_of(expr.ty)
                    );
                }
                Ok(expr)
            }
            Ast::NamedArgExpr(named) => {
                Err(unsupported(format_args!("giving the argument {} by name", named.name)))
            }
            Ast::SetToDefault(_) => bail!(SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
            Ast::CurrentOfExpr(_) => Err(unsupported("WHERE CURRENT OF")),
            other => Err(unsupported(parse::variant_words(other))),
        }
    }

    fn parameter(&mut self, number: i32) -> Result<Expr> {
        if let Some(variable) = self.variables.and_then(|_| self.variable(&[&format!("${number}")])) {
            return variable;
        }
        let place = usize::try_from(number - 1)
            .ok()
            .filter(|&place| place < MAX_PARAMETERS && !self.has_fixed_parameters);
        let place = place.ok_or_else(|| error!(UNDEFINED_PARAMETER, "there is no parameter ${number}"))?;
        self.parameters.resize(self.parameters.len().max(place + 1), Type::UNKNOWN);
        Ok(Expr::new(self.parameters[place], Op::Parameter(place), Vec::new()))
    }

    fn logic(&mut self, logic: &pb::BoolExpr) -> Result<Expr> {
        let (op, name) = match logic.boolop() {
            pb::BoolExprType::AndExpr => (Op::And, "AND"),
            pb::BoolExprType::OrExpr => (Op::Or, "OR"),
            _ => (Op::Not, "NOT"),
        };
        Ok(Expr::test(op, each(&logic.args).map(|arg| self.condition(name, arg)).collect::<Result<_>>()?))
    }

    /// Binds arguments of which only some are evaluated, so that none may return a set.
    fn without_sets<T>(&mut self, construct: &str, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.level().sets.len();
        let bound = bind(self)?;
        if self.level().sets.len() > before {
            bail!(FEATURE_NOT_SUPPORTED, "set-returning functions are not allowed in {construct}");
        }
        Ok(bound)
    }

    fn of_one_type(&mut self, construct: &str, op: Op, args: &[pb::Node]) -> Result<Expr> {
        let mut args = self.without_sets(construct, |binder| binder.bind_all(args))?;
        let (ty, modifier) = self.unify(construct, &mut args)?;
        Ok(Expr::new(ty, op, args).with_modifier(modifier))
    }

    fn type_cast(&mut self, cast: &pb::TypeCast) -> Result<Expr> {
        let target = declared_type(&self.context, present(cast.type_name.as_ref())?)?;
        let expr = match required(&cast.arg)? {
            Ast::AArrayExpr(array) if target.ty.element().is_some() => {
                self.array(&array.elements, Some(target))?
            }
            other => self.bind(other)?,
        };
        self.cast(expr, target)
    }

    fn case(&mut self, case: &pb::CaseExpr) -> Result<Expr> {
        self.without_sets("CASE", |binder| {
            let subject =
                child(&case.arg).map(|arg| binder.bind(arg).and_then(|arg| binder.typed(arg))).transpose()?;
            let (mut conditions, mut results) = (Vec::new(), Vec::new());
            for when in all!(CaseWhen in &case.args) {
                let mut condition = binder.bind(required(&when.expr)?)?;
                if let Some(subject) = &subject {
                    condition =
                        binder.call("=", vec![Expr::new(subject.ty, Op::Subject, Vec::new()), condition])?;
                }
                conditions.push(binder.argument_of("CASE/WHEN", condition, Type::BOOL)?);
                results.push(binder.bind(required(&when.result)?)?);
            }
            let mut default = child(&case.defresult)
                .map_or(Ok(Expr::null(Type::UNKNOWN)), |default| binder.bind(default))?;
            let (ty, modifier) = binder.unify("CASE", [&mut default].into_iter().chain(&mut results))?;
            let op = if subject.is_some() { Op::CaseOf } else { Op::Case };
            let arms = conditions.into_iter().zip(results).flat_map(<[Expr; 2]>::from);
            Ok(Expr::new(ty, op, subject.into_iter().chain(arms).chain([default]).collect())
                .with_modifier(modifier))
        })
    }

    /// `target` is the array type that it is being cast to.
    fn array(&mut self, elements: &[pb::Node], target: Option<Declared>) -> Result<Expr> {
        let bind = |element: &Ast| match element {
            Ast::AArrayExpr(inner) => self.nested(|binder| binder.array(&inner.elements, target)),
            other => self.bind(other),
        };
        let mut items: Vec<Expr> = each(elements).map(bind).collect::<Result<_>>()?;
        let is_nested = items.iter().any(|item| item.ty.element().is_some());
        let (item_type, modifier) = match target {
            Some(Declared { ty, modifier, .. }) => {
                let ty = if is_nested { ty } else { ty.element().unwrap_or(ty) };
                items = items
                    .into_iter()
                    .map(|item| self.cast(item, Declared { ty, modifier, domain: None }))
                    .collect::<Result<_>>()?;
                (ty, modifier)
            }
            None if items.is_empty() => bail!(INDETERMINATE_DATATYPE, "cannot determine type of empty array"),
            None => self.unify("ARRAY", &mut items)?,
        };
        Ok(Expr::new(if is_nested { item_type } else { self.array_of(item_type)? }, Op::Array, items)
            .with_modifier(modifier))
    }

    pub(super) fn array_of(&self, element: Type) -> Result<Type> {
        element.array().ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "could not find array type for data type {}", self.name_of(element))
        })
    }

    pub(super) fn record(&mut self, values: Vec<Expr>) -> Result<Expr> {
        let values = values.into_iter().map(|value| self.typed(value)).collect::<Result<Vec<_>>>()?;
        let fields = values
            .iter()
            .zip(1..)
            .map(|(value, number)| Field { name: format!("f{number}"), ty: value.ty })
            .collect();
        Ok(Expr::new(Type::RECORD, Op::Row(fields), values))
    }

    /// Binds a list in which a `*` stands for several values.
    pub(super) fn expand_all(&mut self, nodes: &[pb::Node]) -> Result<Vec<Expr>> {
        let lists = each(nodes).map(|node| self.expand(node, "")).collect::<Result<Vec<_>>>()?;
        Ok(lists.into_iter().flatten().map(|column| column.expr).collect())
    }

    /// Binds one item of such a list. `name` is its alias, or is empty.
    pub(super) fn expand(&mut self, node: &Ast, name: &str) -> Result<Vec<Visible>> {
        match node {
            Ast::ColumnRef(column) if ends_with_star(&column.fields) => {
                self.star(&strings(&column.fields)).inspect(|_| self.spell_star(column))
            }
            Ast::AIndirection(path) if ends_with_star(&path.indirection) => {
                let base = self.bind(required(&path.arg)?)?;
                let record = self.indirection(base, &path.indirection[..path.indirection.len() - 1])?;
                self.all_fields(&record)
            }
            _ => Ok(vec![Visible {
                name: if name.is_empty() { column_name(node) } else { name.into() },
                expr: self.bind(node)?,
            }]),
        }
    }

    pub(super) fn all_fields(&mut self, record: &Expr) -> Result<Vec<Visible>> {
        let fields = self.known_fields(record)?;
        let visible = |(place, field): (usize, &Field)| {
            Ok(Visible {
                name: field.name.clone(),
                expr: Expr::new(field.ty, Op::Field(place), vec![self.copy_of(record)?]),
            })
        };
        fields.iter().enumerate().map(visible).collect()
    }

    fn known_fields(&self, record: &Expr) -> Result<std::sync::Arc<[Field]>> {
        self.fields_of(record).filter(|_| record.ty == Type::RECORD).ok_or_else(|| match record.ty {
            Type::RECORD => unsupported("a field of a record whose type is not known"),
            ty => error!(WRONG_OBJECT_TYPE, "type {} is not composite", self.name_of(ty)),
        })
    }

    pub(super) fn field(&mut self, record: &Expr, name: &str) -> Result<Expr> {
        let fields = self.known_fields(record)?;
        let place = fields.iter().position(|field| field.name == name);
        let place = place.ok_or_else(|| {
            error!(UNDEFINED_COLUMN, "could not identify column \"{name}\" in record data type")
        })?;
        Ok(Expr::new(fields[place].ty, Op::Field(place), vec![self.copy_of(record)?]))
    }

    /// Applies subscripts and names of fields.
    fn indirection(&mut self, mut base: Expr, steps: &[pb::Node]) -> Result<Expr> {
        let is_subscript = |step: &pb::Node| matches!(step.node, Some(Ast::AIndices(_)));
        if steps.len() > parse::MAX_DEPTH {
            return Err(parse::too_deep());
        }
        for steps in steps.chunk_by(|one, other| is_subscript(one) && is_subscript(other)) {
            base = match strings(steps)[..] {
                [name] => self.field(&base, name)?,
                _ if is_subscript(&steps[0]) => self.subscript(base, steps)?,
                _ => return Err(unsupported("row expansion via \"*\" here")),
            };
        }
        Ok(base)
    }

    pub(super) fn array_index(&mut self, index: &Ast) -> Result<Expr> {
        let index = self.bind(index)?;
        self.convert(index, Type::INT4.into(), Coercion::Assignment, |_, _| {
            error!(DATATYPE_MISMATCH, "array subscript must have type integer")
        })
    }

    fn subscript(&mut self, base: Expr, steps: &[pb::Node]) -> Result<Expr> {
        let is_slice = all!(AIndices in steps).any(|step| step.is_slice);
        if base.ty == Type::JSONB && !is_slice {
            let path = self.json_path(steps)?;
            return self.call("#>", vec![base, path]);
        }
        if let (Type::NAME, [step]) =
            (base.ty, &all!(AIndices in steps).filter(|_| !is_slice).collect::<Vec<_>>()[..])
        {
            let index = self.array_index(required(&step.uidx)?)?;
            let (place, one) =
                (self.call("+", vec![index, Expr::constant(Type::INT4, 1)])?, Expr::constant(Type::INT4, 1));
            let letter = self.call("substr", vec![base, place, one])?;
            return self.cast(letter, Type::CHAR.into());
        }
        let unsuited = || {
            error!(
                DATATYPE_MISMATCH,
                "cannot subscript type {} because it does not support subscripting",
                self.name_of(base.ty)
            )
        };
        let (element, modifier) = (base.ty.element().ok_or_else(unsuited)?, base.modifier);
        let (ty, op) = if is_slice { (self.array_of(element)?, Op::Slice) } else { (element, Op::Subscript) };
        let mut args = vec![base];
        for step in all!(AIndices in steps) {
            let lower = is_slice.then_some((&step.lidx, if step.is_slice { i32::MIN } else { 1 }));
            for (bound, otherwise) in lower.into_iter().chain([(&step.uidx, i32::MAX)]) {
                args.push(
                    child(bound)
                        .map_or(Ok(Expr::constant(Type::INT4, otherwise)), |bound| self.array_index(bound))?,
                );
            }
        }
        Ok(Expr::new(ty, op, args).with_modifier(modifier))
    }

    /// The subscripts of a `jsonb`, as an array of text.
    pub(super) fn json_path(&mut self, steps: &[pb::Node]) -> Result<Expr> {
        let step = |step: &pb::AIndices| {
            self.bind(required(&step.uidx)?).and_then(|step| self.cast(step, Type::TEXT.into()))
        };
        Ok(Expr::new(
            Type::TEXT_ARRAY,
            Op::Array,
            all!(AIndices in steps).map(|step| &**step).map(step).collect::<Result<_>>()?,
        ))
    }
}
