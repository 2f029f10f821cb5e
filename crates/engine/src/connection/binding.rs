//! Matching a statement's parameters with their arguments.

use std::collections::HashMap;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::{Execute, Failure, SqlType};
use dunlin_proto::values::{self, Value};
use dunlin_sql::convert;

use super::compiled::Compiled;

/// Whether text that is given as this type is read as what its place calls for.
pub(super) fn is_open(given: SqlType) -> bool {
    matches!(given, SqlType::Unknown | SqlType::Numeric)
}

fn undefined(message: String) -> Failure {
    Failure::new(sqlstate::UNDEFINED_PARAMETER, message)
}

impl Compiled {
    pub fn bind(&mut self, execute: &Execute) -> Result<(), Failure> {
        let values: Vec<Value> = values::unpack(&execute.args)
            .collect::<Result<_, _>>()
            .map_err(|error| Failure::new(sqlstate::PROTOCOL_VIOLATION, error.to_string()))?;
        if execute.is_native {
            self.bind_natively(&values, &execute.arg_names)
        } else {
            self.bind_by_number(&values, execute)
        }
    }

    /// The nth argument goes to `$n`, wherever that first appears.
    fn bind_by_number(&mut self, values: &[Value<'_>], execute: &Execute) -> Result<(), Failure> {
        for (place, name) in self.parameter_names.iter().enumerate() {
            let index = match name.get(1..).map(str::parse::<usize>) {
                None => place,
                Some(Ok(number @ 1..)) if name.starts_with(['$', '?']) => number - 1,
                _ => return Err(undefined(format!("{name}: parameters are written $1, $2, ..."))),
            };
            let value = *values
                .get(index)
                .ok_or_else(|| undefined(format!("there is no parameter ${}", index + 1)))?;
            let given = execute.parameter_types.get(index).and_then(|&given| SqlType::try_from(given).ok());
            match (value, given) {
                (Value::Text(text), Some(given)) if is_open(given) => {
                    let wanted =
                        self.typing.as_ref().and_then(|typing| typing.types.parameters.get(index).copied());
                    let text = String::from_utf8_lossy(text);
                    let stored = convert::from_text(
                        &text,
                        wanted.filter(|ty| *ty != SqlType::Unknown).unwrap_or(given),
                    );
                    let named = |failure: Failure| failure.within(format_args!("parameter {name}"));
                    self.statement.bind(place, stored.map_err(named)?.value())?;
                }
                _ => self.statement.bind(place, value)?,
            }
        }
        Ok(())
    }

    /// A name may lack its sign, and then stands for a parameter with any.
    fn bind_natively(&mut self, values: &[Value<'_>], names: &[String]) -> Result<(), Failure> {
        let (by_place, by_name) = values.split_at(values.len().saturating_sub(names.len()));
        let by_name: HashMap<&str, &Value> = names.iter().map(String::as_str).zip(by_name).collect();
        if by_place.len() > self.parameter_names.len() {
            let (given, taken) = (by_place.len(), self.parameter_names.len());
            return Err(undefined(format!("{given} arguments were given, but the statement takes {taken}")));
        }
        for (place, name) in self.parameter_names.iter().enumerate() {
            let named = by_name.get(name.as_str()).or_else(|| by_name.get(name.get(1..)?)).copied();
            let missing = || undefined(format!("parameter {} {name} has no argument", place + 1));
            self.statement.bind(place, *named.or(by_place.get(place)).ok_or_else(missing)?)?;
        }
        Ok(())
    }
}
