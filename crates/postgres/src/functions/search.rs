//! The functions and operators of text search.

use std::collections::BTreeSet;
use std::sync::Arc;

use dunlin_pg_values::search::{
    self, Configuration, Lexeme, Operator, Position, Query, Tick, Vector, VectorBuilder, Weight,
};
use dunlin_pg_values::{Environment, Error, Field, Record, Result, Type, Value, bail, error, unsupported};

use super::{Call, Registry, Set, set_of};
use crate::catalog::split_name;

/// About how much more memory than its text a document takes while its lexemes are gathered.
const EXPANSION: usize = 16;
const ZERO_LENGTH_STRING: &str = "2200F";

pub(super) fn register(registry: &mut Registry) {
    const TO_QUERY: &str = "regconfig, text -> tsquery; text -> tsquery stable";
    registry.scalar("to_tsvector", "regconfig, text -> tsvector; text -> tsvector stable", |call| {
        analyze(call, Vector::of_document)
    });
    registry.scalar(
        "to_tsvector",
        "regconfig, jsonb -> tsvector; regconfig, json -> tsvector; jsonb -> tsvector; json -> tsvector",
        |_| Err(unsupported("to_tsvector of JSON")),
    );
    registry.scalar("to_tsquery", TO_QUERY, |call| {
        analyze(call, |text, configuration, tick| Query::parse(text, Some(configuration), tick))
    });
    registry.scalar("plainto_tsquery", TO_QUERY, |call| {
        analyze(call, |text, configuration, tick| Query::of_words(text, Operator::And, configuration, tick))
    });
    registry.scalar("phraseto_tsquery", TO_QUERY, |call| {
        analyze(call, |text, configuration, tick| {
            Query::of_words(text, Operator::Phrase(1), configuration, tick)
        })
    });
    registry.scalar("websearch_to_tsquery", TO_QUERY, |call| analyze(call, Query::of_web_search));
    registry.scalar("get_current_ts_config", "-> regconfig stable", |call| {
        Ok(Value::Int(default_configuration(call)? as i64))
    });

    registry
        .scalar("@@ @@@", "tsvector, tsquery -> bool", |call| matches(call, &call[0], &Query::of(&call[1])));
    registry
        .scalar("@@ @@@", "tsquery, tsvector -> bool", |call| matches(call, &call[1], &Query::of(&call[0])));
    registry.scalar("@@", "text, tsquery -> bool stable; text, text -> bool stable", text_matches);
    registry.scalar("@@", "jsonb, text -> bool", |_| Err(unsupported("the type jsonpath")));
    registry.scalar(
        "ts_rank",
        "tsvector, tsquery -> float4; tsvector, tsquery, int4 -> float4; \
        _float4, tsvector, tsquery -> float4; _float4, tsvector, tsquery, int4 -> float4",
        rank,
    );
    register_vectors(registry);
    register_queries(registry);
}

fn register_vectors(registry: &mut Registry) {
    registry.scalar("||", "tsvector, tsvector -> tsvector", |call| {
        Vector::of(&call[0]).followed_by(&Vector::of(&call[1]))
    });
    registry.scalar("length", "tsvector -> int4", |call| Ok(Vector::of(&call[0]).lexemes().len().into()));
    registry
        .scalar("strip", "tsvector -> tsvector", |call| Vector::of(&call[0]).rewritten(|_| Some(Vec::new())));
    registry.scalar("setweight", "tsvector, char -> tsvector; tsvector, char, _text -> tsvector", |call| {
        let (weight, chosen) = (weight(&call[1])?, words(&call[2]));
        Vector::of(&call[0]).rewritten(|lexeme| {
            let is_chosen = call[2].is_null() || chosen.contains(lexeme.word);
            Some(
                lexeme.positions().map(|at| if is_chosen { Position { weight, ..at } } else { at }).collect(),
            )
        })
    });
    registry.scalar("ts_delete", "tsvector, text -> tsvector; tsvector, _text -> tsvector", |call| {
        let unwanted = words(&call[1]);
        Vector::of(&call[0])
            .rewritten(|lexeme| (!unwanted.contains(lexeme.word)).then(|| lexeme.positions().collect()))
    });
    registry.scalar("ts_filter", "tsvector, _char -> tsvector", |call| {
        let wanted = present(&call[1].array().items)?.iter().map(weight).collect::<Result<BTreeSet<_>>>()?;
        Vector::of(&call[0]).rewritten(|lexeme| {
            let kept: Vec<_> =
                lexeme.positions().filter(|position| wanted.contains(&position.weight)).collect();
            Some(kept).filter(|kept| !kept.is_empty())
        })
    });
    registry.scalar("tsvector_to_array", "tsvector -> _text", |call| {
        Ok(Vector::of(&call[0]).lexemes().iter().map(|lexeme| lexeme.word).collect())
    });
    registry.scalar("array_to_tsvector", "_text -> tsvector", |call| {
        let mut builder = VectorBuilder::default();
        for word in present(&call[0].array().items)? {
            if word.text().is_empty() {
                return Err(Error::new(ZERO_LENGTH_STRING, format_args!("a lexeme may not be empty")));
            }
            call.run.host.tick()?;
            builder.add(word.text(), [])?;
        }
        builder.finish()
    });
    registry.set("unnest", "tsvector -> lexeme text, positions _int2, weights _text", unnest);
}

fn register_queries(registry: &mut Registry) {
    const BINARY: &str = "tsquery, tsquery -> tsquery";
    registry.scalar("&&", BINARY, |call| combine(Operator::And, call.values));
    registry.scalar("||", BINARY, |call| combine(Operator::Or, call.values));
    registry.scalar("<-> tsquery_phrase", BINARY, |call| combine(Operator::Phrase(1), call.values));
    registry.scalar("tsquery_phrase", "tsquery, tsquery, int4 -> tsquery", |call| {
        combine(Operator::phrase(call[2].int())?, &call.values[..2])
    });
    registry.scalar("!!", "tsquery -> tsquery", |call| combine(Operator::Not, call.values));
    registry.scalar("@>", "tsquery, tsquery -> bool", |call| {
        Ok(Query::of(&call[0]).contains(&Query::of(&call[1])).into())
    });
    registry.scalar("<@", "tsquery, tsquery -> bool", |call| {
        Ok(Query::of(&call[1]).contains(&Query::of(&call[0])).into())
    });
    registry.scalar("numnode", "tsquery -> int4", |call| Ok(Query::of(&call[0]).node_count().into()));
}

fn default_configuration(call: &Call<'_, '_>) -> Result<Configuration> {
    let name = call.run.state.settings.get("default_text_search_config")?;
    Configuration::named(&split_name(name, '.').unwrap_or_default())
}

/// Makes something of a call's text, under the configuration that comes before it or else the session's.
fn analyze<T: Into<Value>>(
    call: &Call<'_, '_>,
    make: impl Fn(&str, Configuration, Tick<'_>) -> Result<T>,
) -> Result<Value> {
    let (configuration, text) = match call.values {
        [oid, text] => (Configuration::with_oid(oid.int())?, text.text()),
        _ => (default_configuration(call)?, call[0].text()),
    };
    call.context().check_room(EXPANSION * text.len())?;
    make(text, configuration, &|| call.run.host.tick()).map(Into::into)
}

fn matches(call: &Call<'_, '_>, vector: &Value, query: &Query) -> Result<Value> {
    search::matches(&Vector::of(vector), query, &|| call.run.host.tick()).map(Into::into)
}

fn text_matches(call: &mut Call<'_, '_>) -> Result<Value> {
    let (configuration, tick) = (default_configuration(call)?, || call.run.host.tick());
    let query = match call.type_of(1) {
        Type::TSQUERY => Query::of(&call[1]),
        _ => Query::of_words(call[1].text(), Operator::And, configuration, &tick)?,
    };
    call.context().check_room(EXPANSION * call[0].text().len())?;
    matches(call, &Vector::of_document(call[0].text(), configuration, &tick)?, &query)
}

fn rank(call: &mut Call<'_, '_>) -> Result<Value> {
    let (weights, first) = match call.type_of(0) {
        Type::TSVECTOR => (search::DEFAULT_WEIGHTS, 0),
        _ => (rank_weights(&call[0])?, 1),
    };
    let (vector, query) = (Vector::of(&call[first]), Query::of(&call[first + 1]));
    let rank = search::rank(&vector, &query, weights, call[first + 2].int(), &|| call.run.host.tick())?;
    Ok(f64::from(rank).into())
}

/// A negative weight stands for the default.
fn rank_weights(given: &Value) -> Result<[f32; 4]> {
    let (array, mut weights) = (given.array(), search::DEFAULT_WEIGHTS);
    if array.dimensions.len() != 1 || array.items.len() < weights.len() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "array of weight must have one dimension and four items");
    }
    for (weight, item) in weights.iter_mut().zip(present(&array.items)?) {
        if item.float() > 1.0 {
            bail!(INVALID_PARAMETER_VALUE, "weight out of range");
        }
        if item.float() >= 0.0 {
            *weight = item.float() as f32;
        }
    }
    Ok(weights)
}

fn present(items: &[Value]) -> Result<&[Value]> {
    if items.iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "the array may not contain nulls");
    }
    Ok(items)
}

fn weight(letter: &Value) -> Result<Weight> {
    let weight = letter.text().chars().next().and_then(Weight::of_letter);
    weight.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "unrecognized weight: \"{}\"", letter.text()))
}

/// The texts of an array, or one text.
fn words(given: &Value) -> BTreeSet<&str> {
    match given {
        Value::Array(array) => array.items.iter().map(Value::text).collect(),
        _ => [given.text()].into(),
    }
}

fn combine(operator: Operator, operands: &[Value]) -> Result<Value> {
    Query::applying(operator, &operands.iter().map(Query::of).collect::<Vec<_>>()).map(Into::into)
}

fn unnest(call: &mut Call<'_, '_>) -> Result<Set> {
    let columns = [("lexeme", Type::TEXT), ("positions", Type::INT2_ARRAY), ("weights", Type::TEXT_ARRAY)];
    let fields: Arc<[Field]> = columns.map(|(name, ty)| Field { name: name.into(), ty }).into();
    let row = |lexeme: &Lexeme<'_>| {
        let list = |item: fn(Position) -> Value| {
            (!lexeme.is_stripped()).then(|| lexeme.positions().map(item).collect::<Value>()).into()
        };
        let (places, weights) =
            (list(|at| u32::from(at.place).into()), list(|at| at.weight.letter().to_string().into()));
        Ok(Record { fields: fields.clone(), values: vec![lexeme.word.into(), places, weights] }.into())
    };
    call.gather(Vector::of(&call[0]).lexemes().iter().map(row)).map(set_of)
}
