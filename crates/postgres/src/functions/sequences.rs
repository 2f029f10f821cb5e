//! Sequences.
//!
//! A sequence draws from a counter that only rises, and that no rollback undoes. Its position is a row that says which
//! value one count stood for, and the value of any later count follows from that.

use std::sync::Arc;

use dunlin_pg_values::{Field, Record, Result, Type, Value, bail, error, row};

use super::{Call, Registry};
use crate::catalog::{Context, Oid, Relation, Sequence, space_of};
use crate::run::Run;
use crate::table::layout;
use crate::{Space, Step};

/// With this setting on, `setval` only writes the position, and so takes effect at the commit.
const DEFER_SETVAL: &str = "dunlin.defer_setval";
/// The same for `nextval`, once the transaction has the turn. Other sessions can then draw the same values, so this is only
/// for a transaction that will be rolled back.
const DEFER_NEXTVAL: &str = "dunlin.defer_nextval";

pub(super) fn register(registry: &mut Registry) {
    registry.scalar("nextval", "regclass -> int8 session", next_value);
    registry.scalar(
        "setval",
        "regclass, int8 -> int8 writes; regclass, int8, bool -> int8 writes",
        set_value,
    );
    registry.scalar("currval", "regclass -> int8 volatile", |call| {
        let relation = named(call)?;
        let undefined = || {
            error!(
                NOT_IN_PREREQUISITE_STATE,
                "currval of sequence \"{}\" is not yet defined in this session",
                relation.name()
            )
        };
        call.run
            .state
            .lasting
            .drawn
            .get(&relation.oid())
            .map(|value| Value::Int(*value))
            .ok_or_else(undefined)
    });
    registry.scalar("lastval", "-> int8 volatile", |call| {
        let lasting = &call.run.state.lasting;
        let last = lasting
            .last_sequence
            .filter(|oid| call.run.catalog.object(*oid).is_some())
            .and_then(|oid| lasting.drawn.get(&oid));
        last.map(|value| Value::Int(*value))
            .ok_or_else(|| error!(NOT_IN_PREREQUISITE_STATE, "lastval is not yet defined in this session"))
    });
    registry.scalar(
        "pg_sequence_state",
        "regclass -> last_value int8, log_cnt int8, is_called bool volatile",
        |call| {
            let (value, is_called) = last_value(&call.context(), named(call)?)?;
            let fields = [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)];
            let fields = fields.map(|(name, ty)| Field { name: name.into(), ty }).into();
            Ok(Record { fields, values: vec![value.into(), Value::Int(0), is_called.into()] }.into())
        },
    );
}

/// The sequence that the first argument names.
fn named<'r>(call: &Call<'_, 'r>) -> Result<&'r Relation> {
    let oid = call[0].int() as Oid;
    let relation =
        call.run.catalog.relation(oid).map_err(|missing| match call.context().relation_name(oid) {
            Some(name) => error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a sequence"),
            None => missing,
        })?;
    definition(relation).map(|_| &**relation)
}

fn definition(relation: &Relation) -> Result<&Sequence> {
    relation.sequence().ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name()))
}

fn check_writable(run: &Run<'_>, relation: &Relation, function: &str) -> Result<()> {
    if run.state.transaction.scope.is_read_only && space_of(relation.oid()) == Space::Main {
        bail!(READ_ONLY_SQL_TRANSACTION, "cannot execute {function}() in a read-only transaction");
    }
    Ok(())
}

fn last_count(context: &Context<'_>, relation: &Relation) -> Result<i64> {
    match space_of(relation.oid()) {
        Space::Main => context.host.count(definition(relation)?.counter, Step::Stay),
        Space::Temporary => {
            Ok(context.state.lasting.temporary_counts.get(&relation.oid()).copied().unwrap_or(0))
        }
    }
}

struct Position {
    count: i64,
    value: i64,
    is_called: bool,
}

impl Position {
    fn read(context: &Context<'_>, relation: &Relation) -> Result<Self> {
        let bytes =
            layout::read_row(context.host, space_of(relation.oid()), layout::position_id(relation.oid()))?;
        let mut reader = row::Reader(bytes.as_deref().ok_or_else(row::malformed)?);
        Ok(Self { count: reader.number()?, value: reader.number()?, is_called: reader.number()? != 0 })
    }

    fn write(&self, run: &Run<'_>, sequence: &Relation) -> Result<()> {
        let mut bytes = Vec::new();
        for number in [self.count, self.value, self.is_called.into()] {
            row::write_number(&mut bytes, number);
        }
        run.host.put_row(space_of(sequence.oid()), layout::position_id(sequence.oid()), Some(&bytes))
    }

    /// The value of a later count, and whether the sequence had run out by then, so that the value is its last.
    fn value_at(&self, count: i64, sequence: &Sequence) -> (i64, bool) {
        let steps = (i128::from(count) - i128::from(self.count) - i128::from(!self.is_called)).max(0);
        let (value, increment) = (i128::from(self.value), i128::from(sequence.increment));
        let (first, last) =
            if increment > 0 { (sequence.min, sequence.max) } else { (sequence.max, sequence.min) };
        let steps_from = |start: i128| (i128::from(last) - start).checked_div(increment).unwrap_or(0).max(0);
        let left = steps_from(value);
        if steps <= left || !sequence.is_cyclic {
            return ((value + steps.min(left) * increment) as i64, steps > left);
        }
        ((i128::from(first) + (steps - left - 1) % (steps_from(first.into()) + 1) * increment) as i64, false)
    }
}

/// Makes a sequence go on from a value, or with `is_called` from the one after it.
pub fn restart(run: &mut Run<'_>, sequence: &Relation, value: i64, is_called: bool) -> Result<()> {
    Position { count: last_count(&run.context(), sequence)?, value, is_called }.write(run, sequence)
}

/// Does the same for `setval`. A sequence is set forward by skipping counts, so that this holds for other sessions at once, and
/// after a rollback. Only a sequence that is set back, or off its own steps, has to wait for the commit.
fn set_position(run: &mut Run<'_>, relation: &Relation, value: i64, is_called: bool) -> Result<()> {
    // This leaves room for any number of draws.
    const MAX_COUNT: i128 = 1 << 62;
    let (sequence, old) = (definition(relation)?, Position::read(&run.context(), relation)?);
    let (distance, increment) = (i128::from(value) - i128::from(old.value), i128::from(sequence.increment));
    let steps = distance.checked_div(increment).filter(|steps| steps * increment == distance);
    let count = steps
        .map(|steps| i128::from(old.count) + steps + i128::from(!old.is_called) - i128::from(!is_called));
    let last = last_count(&run.context(), relation)?;
    let may_skip = space_of(relation.oid()) == Space::Main && !run.state.settings.is_on(DEFER_SETVAL);
    let count = match count.filter(|count| may_skip && (last.into()..MAX_COUNT).contains(count)) {
        Some(count) => run.host.count(sequence.counter, Step::SkipTo(count as i64))?,
        None => last,
    };
    Position { count, value, is_called }.write(run, relation)
}

/// The sequence's `last_value` and `is_called`.
pub fn last_value(context: &Context<'_>, sequence: &Relation) -> Result<(i64, bool)> {
    let (position, count) = (Position::read(context, sequence)?, last_count(context, sequence)?);
    Ok((position.value_at(count, definition(sequence)?).0, position.is_called || count > position.count))
}

fn next_value(call: &mut Call<'_, '_>) -> Result<Value> {
    let relation = named(call)?;
    check_writable(call.run, relation, "nextval")?;
    let (oid, sequence, position) =
        (relation.oid(), definition(relation)?, Position::read(&call.context(), relation)?);
    let is_deferred = call.run.state.settings.is_on(DEFER_NEXTVAL)
        && space_of(oid) == Space::Main
        && call.run.host.has_turn();
    let count = match space_of(oid) {
        Space::Main if is_deferred => last_count(&call.context(), relation)?.saturating_add(1),
        Space::Main => call.run.host.count(sequence.counter, Step::Next)?,
        Space::Temporary => {
            let count = Arc::make_mut(&mut call.run.state.lasting).temporary_counts.entry(oid).or_default();
            *count = count.saturating_add(1);
            *count
        }
    };
    let (value, has_run_out) = position.value_at(count, sequence);
    if has_run_out {
        let (which, bound) =
            if sequence.increment > 0 { ("maximum", sequence.max) } else { ("minimum", sequence.min) };
        bail!(
            SEQUENCE_LIMIT_EXCEEDED,
            "nextval: reached {which} value of sequence \"{}\" ({bound})",
            relation.name()
        );
    }
    if is_deferred {
        Position { count: count - 1, value, is_called: true }.write(call.run, relation)?;
    }
    let lasting = Arc::make_mut(&mut call.run.state.lasting);
    lasting.drawn.insert(oid, value);
    lasting.last_sequence = Some(oid);
    Ok(value.into())
}

fn set_value(call: &mut Call<'_, '_>) -> Result<Value> {
    let (relation, value, is_called) = (named(call)?, call[1].int(), call[2] != Value::Bool(false));
    check_writable(call.run, relation, "setval")?;
    let Sequence { min, max, .. } = *definition(relation)?;
    if !(min..=max).contains(&value) {
        bail!(
            NUMERIC_VALUE_OUT_OF_RANGE,
            "setval: value {value} is out of bounds for sequence \"{}\" ({min}..{max})",
            relation.name()
        );
    }
    set_position(call.run, relation, value, is_called)?;
    if is_called {
        Arc::make_mut(&mut call.run.state.lasting).drawn.insert(relation.oid(), value);
    }
    Ok(value.into())
}
