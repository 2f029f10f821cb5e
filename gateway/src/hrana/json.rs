//! The JSON forms of those messages that are shaped differently in Protobuf.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use super::messages::{
    self, BatchCond, BatchResult, CondList, CursorEntry, Datum, Entry, Nothing, Row, StepBegin, StepEnd,
    StepError,
};

/// A 64-bit integer is a string, since JavaScript would round a number.
pub(super) fn as_text<S: Serializer>(integer: &Option<i64>, out: S) -> Result<S::Ok, S::Error> {
    integer.map(|integer| integer.to_string()).serialize(out)
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Value {
    Null,
    Integer { value: String },
    Float { value: f64 },
    Text { value: String },
    Blob { base64: String },
}

impl TryFrom<Value> for messages::Value {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let datum = match value {
            Value::Null => Datum::Null(Nothing {}),
            Value::Integer { value } => {
                Datum::Integer(value.parse().map_err(|_| "an integer does not fit 64 bits")?)
            }
            Value::Float { value } => Datum::Float(value),
            Value::Text { value } => Datum::Text(value),
            Value::Blob { base64 } => Datum::Blob(
                STANDARD_NO_PAD
                    .decode(base64.trim_end_matches('='))
                    .map_err(|_| "a blob is not in Base64")?
                    .into(),
            ),
        };
        Ok(Self { datum: Some(datum) })
    }
}

impl Serialize for messages::Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        fn tagged<S: Serializer>(
            out: S,
            kind: &str,
            field: Option<(&str, &impl Serialize)>,
        ) -> Result<S::Ok, S::Error> {
            let mut map = out.serialize_map(None)?;
            map.serialize_entry("type", kind)?;
            field.into_iter().try_for_each(|(name, value)| map.serialize_entry(name, value))?;
            map.end()
        }
        match &self.datum {
            None | Some(Datum::Null(_)) => tagged(out, "null", None::<(_, &())>),
            Some(Datum::Integer(integer)) => tagged(out, "integer", Some(("value", &integer.to_string()))),
            // JSON has no infinity, but a number that overflows to it.
            Some(Datum::Float(real)) if real.is_infinite() => {
                let number = RawValue::from_string(format!("{}e999", real.signum()))
                    .map_err(serde::ser::Error::custom)?;
                tagged(out, "float", Some(("value", &number)))
            }
            Some(Datum::Float(real)) => tagged(out, "float", Some(("value", real))),
            Some(Datum::Text(text)) => tagged(out, "text", Some(("value", text))),
            Some(Datum::Blob(bytes)) => tagged(out, "blob", Some(("base64", &STANDARD_NO_PAD.encode(bytes)))),
        }
    }
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Cond {
    Ok { step: u32 },
    Error { step: u32 },
    Not { cond: Box<BatchCond> },
    And(CondList),
    Or(CondList),
    IsAutocommit,
}

impl From<Cond> for BatchCond {
    fn from(cond: Cond) -> Self {
        let cond = match cond {
            Cond::Ok { step } => messages::Cond::StepOk(step),
            Cond::Error { step } => messages::Cond::StepError(step),
            Cond::Not { cond } => messages::Cond::Not(cond),
            Cond::And(list) => messages::Cond::And(list),
            Cond::Or(list) => messages::Cond::Or(list),
            Cond::IsAutocommit => messages::Cond::IsAutocommit(Nothing {}),
        };
        Self { cond: Some(cond) }
    }
}

impl Serialize for BatchResult {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry(
            "step_results",
            &(0..self.steps).map(|step| self.step_results.get(&step)).collect::<Vec<_>>(),
        )?;
        map.serialize_entry(
            "step_errors",
            &(0..self.steps).map(|step| self.step_errors.get(&step)).collect::<Vec<_>>(),
        )?;
        map.end()
    }
}

impl Serialize for CursorEntry {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(tag = "type", rename_all = "snake_case")]
        enum Tagged<'a> {
            StepBegin(&'a StepBegin),
            StepEnd(&'a StepEnd),
            StepError(&'a StepError),
            Row { row: &'a Row },
        }
        let tagged = self.entry.as_ref().map(|entry| match entry {
            Entry::StepBegin(begin) => Tagged::StepBegin(begin),
            Entry::StepEnd(end) => Tagged::StepEnd(end),
            Entry::StepError(error) => Tagged::StepError(error),
            Entry::Row(row) => Tagged::Row { row },
        });
        tagged.serialize(out)
    }
}
