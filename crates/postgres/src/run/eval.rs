//! Evaluating an expression.

use dunlin_pg_values::array::{self, Array};
use dunlin_pg_values::{Environment, Record, Result, Type, Value, bail, error, text, unsupported};

use super::Run;
use crate::catalog::Oid;
use crate::expr::{Expr, Op};
use crate::functions::{Body, Call, Function, casts};
use crate::table::Rules;

impl Run<'_> {
    pub fn eval_all(&mut self, exprs: &[Expr]) -> Result<Vec<Value>> {
        // Collecting results would grow the list step by step.
        let mut values = Vec::with_capacity(exprs.len());
        for expr in exprs {
            values.push(self.eval(expr)?);
        }
        Ok(values)
    }

    pub fn passes(&mut self, tests: &[Expr]) -> Result<bool> {
        for test in tests {
            if !self.eval(test)?.is_true() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn eval(&mut self, expr: &Expr) -> Result<Value> {
        let args = &expr.args[..];
        Ok(match &expr.op {
            Op::Constant(value) => value.clone(),
            Op::Slot(slot) => self.frame.slots.get(*slot).cloned().unwrap_or_default(),
            Op::Parameter(place) => self.frame.parameters.get(*place).cloned().unwrap_or_default(),
            Op::Subject => self.frame.subject.clone(),
            Op::Call(function) => match args {
                [only] => self.eval(only).and_then(|only| self.apply(function, &[only], expr))?,
                [left, right] => {
                    let values = [self.eval(left)?, self.eval(right)?];
                    self.apply(function, &values, expr)?
                }
                _ => self.eval_all(args).and_then(|values| self.apply(function, &values, expr))?,
            },
            Op::Routine(callee) => self.call(callee, expr)?,
            Op::And | Op::Or => {
                let decisive = expr.op == Op::Or;
                any_is(decisive, args.iter().map(|arg| self.eval(arg)))?
            }
            Op::Not => truth_of(&self.eval(&args[0])?).map(|truth| !truth).into(),
            Op::Is { truth, is_negated } => {
                ((truth_of(&self.eval(&args[0])?) == *truth) != *is_negated).into()
            }
            Op::IsNull { is_negated } => match self.eval(&args[0])? {
                Value::Record(record) => {
                    record.values.iter().all(|value| value.is_null() != *is_negated).into()
                }
                value => (value.is_null() != *is_negated).into(),
            },
            Op::Case => self.case(None, args)?,
            Op::CaseOf => self.eval(&args[0]).and_then(|subject| self.case(Some(subject), &args[1..]))?,
            Op::Coalesce => args
                .iter()
                .map(|arg| self.eval(arg))
                .find(|value| !matches!(value, Ok(Value::Null)))
                .transpose()?
                .unwrap_or_default(),
            Op::Quantified { operator, is_all } => self.quantified(operator, *is_all, expr)?,
            Op::Subquery(subquery) => self.subquery(subquery, expr)?,
            Op::Cast { is_explicit } if let [from] = args => {
                let converted = casts::convert(&self.eval(from)?, from.ty, expr.ty, &self.context())?;
                self.counted(text::fit(converted, expr.ty, expr.modifier, *is_explicit)?)?
            }
            _ => self
                .eval_all(args)
                .and_then(|values| self.combine_values(expr, values))
                .and_then(|value| self.counted(value))?,
        })
    }

    pub fn counted(&mut self, value: Value) -> Result<Value> {
        self.frame.large.note(&value, &self.frame.meter, self.host).map(|()| value)
    }

    pub(super) fn apply(&mut self, function: &Function, values: &[Value], expr: &Expr) -> Result<Value> {
        if function.is_strict && values.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        match &function.body {
            Body::Compare(comparison) => Ok(comparison.holds(values[0].compare(&values[1])).into()),
            Body::Scalar(body) => {
                self.host.tick()?;
                let value = body(&mut Call { values, exprs: &expr.args, ty: expr.ty, run: self })?;
                dunlin_pg_values::check_length(value.bytes().len())?;
                self.counted(value)
            }
            _ => Err(unsupported(format_args!("calling {} here", function.name))),
        }
    }

    fn case(&mut self, subject: Option<Value>, mut arms: &[Expr]) -> Result<Value> {
        while let [condition, result, rest @ ..] = arms {
            if let Some(subject) = &subject {
                self.frame.subject = subject.clone();
            }
            if self.eval(condition)?.is_true() {
                return self.eval(result);
            }
            arms = rest;
        }
        self.eval(&arms[0])
    }

    /// The operations that need all their arguments.
    fn combine_values(&mut self, expr: &Expr, mut values: Vec<Value>) -> Result<Value> {
        let subscripts = |values: &[Value]| values.iter().map(Value::int).collect::<Vec<_>>();
        Ok(match (&expr.op, &values[..]) {
            (Op::Domain(domain), _) => {
                self.check_domain(*domain, &mut values).map(|()| values.swap_remove(0))?
            }
            (Op::IsDistinct, [left, right]) if left.is_null() || right.is_null() => {
                (left.is_null() != right.is_null()).into()
            }
            (Op::IsDistinct, [left, right]) => left.compare(right).is_ne().into(),
            (Op::NullIf, [left, right]) if !right.is_null() && left.compare(right).is_eq() => Value::Null,
            (Op::NullIf, _) => values.swap_remove(0),
            (Op::Extreme { is_greatest }, _) => {
                let is_better = |value: &Value, best: &Value| {
                    if *is_greatest { value.compare(best).is_gt() } else { value.compare(best).is_lt() }
                };
                values
                    .into_iter()
                    .filter(|value| !value.is_null())
                    .reduce(|best, value| if is_better(&value, &best) { value } else { best })
                    .into()
            }
            (Op::Array, _) if expr.args.first().is_some_and(|first| first.ty.element().is_some()) => {
                Array::stacked(&values)?.into()
            }
            (Op::Array, _) => Array::new(values).into(),
            (Op::Row(fields), _) => Record { fields: fields.clone(), values }.into(),
            (Op::Field(place), [Value::Record(record)]) => record.values.get(*place).cloned().into(),
            (Op::Replace, [array, element, rest @ ..]) if !rest.iter().any(Value::is_null) => {
                replaced(array.array(), element, &subscripts(rest))?.into()
            }
            (Op::Replace, _) => {
                bail!(NULL_VALUE_NOT_ALLOWED, "array subscript in assignment must not be null")
            }
            _ if values.iter().any(Value::is_null) => Value::Null,
            (Op::Subscript, [array, rest @ ..]) => {
                array.array().place(&subscripts(rest)).map(|place| array.array().items[place].clone()).into()
            }
            (Op::Slice, [array, rest @ ..]) => array
                .array()
                .slice(&rest.chunks(2).map(|pair| (pair[0].int(), pair[1].int())).collect::<Vec<_>>())?
                .into(),
            _ => Value::Null,
        })
    }

    /// `row` has the one value.
    pub fn check_domain(&mut self, oid: Oid, row: &mut Vec<Value>) -> Result<()> {
        let ty = self.catalog.user_type(oid)?;
        let Some(domain) = ty.domain() else { return Ok(()) };
        domain.base.domain.map_or(Ok(()), |base| self.check_domain(base, row))?;
        let name = |run: &Self| run.context().type_name(Type(oid));
        if domain.is_not_null && row[0].is_null() {
            return Err(error!(NOT_NULL_VIOLATION, "domain {} does not allow null values", name(self))
                .with(b'd', &ty.named.name));
        }
        for (check, test) in &Rules::of_domain(&self.context(), ty)?.checks {
            if self.with_row(row, |run| run.eval(test))? == Value::Bool(false) {
                let violation = error!(
                    CHECK_VIOLATION,
                    "value for domain {} violates check constraint \"{check}\"",
                    name(self)
                );
                return Err(violation.with(b'd', &ty.named.name).with(b'n', check));
            }
        }
        Ok(())
    }
}

fn truth_of(value: &Value) -> Option<bool> {
    (!value.is_null()).then(|| value.is_true())
}

/// SQL's `OR` of the values if `decisive` is true, and their `AND` if it is false.
pub(super) fn any_is(decisive: bool, values: impl Iterator<Item = Result<Value>>) -> Result<Value> {
    let mut result = Some(!decisive);
    for value in values {
        match truth_of(&value?) {
            None => result = None,
            truth if truth == Some(decisive) => return Ok(decisive.into()),
            _ => {}
        }
    }
    Ok(result.into())
}

/// An array of one dimension grows to take the element, with NULLs in any gap.
fn replaced(array: &Array, element: &Value, subscripts: &[i64]) -> Result<Array> {
    let mut array = match (subscripts, &array.dimensions[..]) {
        (&[subscript], []) => Array::starting_at(subscript as i32, vec![Value::Null]),
        (&[subscript], [dimension]) => {
            let gap = |count: i64| {
                array::check_count(count.max(0) as usize + dimension.length)
                    .map(|()| vec![Value::Null; count.max(0) as usize])
            };
            let items = [
                gap(i64::from(dimension.lower) - subscript)?,
                array.items.clone(),
                gap(subscript - dimension.upper())?,
            ]
            .concat();
            Array::starting_at(dimension.lower.min(subscript as i32), items)
        }
        _ => array.clone(),
    };
    let place = array
        .place(subscripts)
        .ok_or_else(|| error!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range"))?;
    array.items[place] = element.clone();
    Ok(array)
}
