//! The comparison operators, and the functions of enums and of addresses.

use dunlin_pg_values::inet::Inet;
use dunlin_pg_values::{Result, Value, error, unsupported};

use super::{Body, Call, Comparison, Registry};

const OPERATORS: [(&str, Comparison); 6] = [
    ("=", Comparison::Equal),
    ("<>", Comparison::NotEqual),
    ("<", Comparison::Less),
    ("<=", Comparison::LessOrEqual),
    (">", Comparison::Greater),
    (">=", Comparison::GreaterOrEqual),
];

/// Each type in a group is compared with each other, because their values are of one variant.
const GROUPS: &str = "int4 int8 int2,float8 float4,text,name,bpchar,citext,char,oid,bool,bytea,uuid,inet,date,time,\
    timestamp,timestamptz,interval,numeric,jsonb,tsvector,tsquery,anyarray,anyenum,record";

pub(super) fn register(registry: &mut Registry) {
    for (name, comparison) in OPERATORS {
        for group in GROUPS.split(',') {
            for left in group.split(' ') {
                for right in group.split(' ') {
                    registry.add(name, &format!("{left}, {right} -> bool"), || Body::Compare(comparison));
                }
            }
        }
    }

    registry.scalar("<<", "inet, inet -> bool", |call| Ok(contains(&call[1], &call[0], false)));
    registry.scalar("<<=", "inet, inet -> bool", |call| Ok(contains(&call[1], &call[0], true)));
    registry.scalar(">>", "inet, inet -> bool", |call| Ok(contains(&call[0], &call[1], false)));
    registry.scalar(">>=", "inet, inet -> bool", |call| Ok(contains(&call[0], &call[1], true)));
    registry.scalar("&&", "inet, inet -> bool", |call| {
        let (one, other) = (Inet::of(&call[0]), Inet::of(&call[1]));
        Ok((one.contains(other) || other.contains(one)).into())
    });
    registry
        .scalar("+", "inet, int8 -> inet; int8, inet -> inet", |_| Err(unsupported("arithmetic on inet")));
    registry
        .scalar("-", "inet, int8 -> inet; inet, inet -> int8", |_| Err(unsupported("arithmetic on inet")));
    registry.scalar("host", "inet -> text", |call| Ok(Inet::of(&call[0]).address.to_string().into()));
    registry.scalar("abbrev", "inet -> text", |call| Ok(Inet::of(&call[0]).to_string().into()));
    registry.scalar("masklen", "inet -> int4", |call| Ok(i32::from(Inet::of(&call[0]).prefix).into()));
    registry.scalar("family", "inet -> int4", |call| {
        Ok(Value::Int(if Inet::of(&call[0]).address.is_ipv4() { 4 } else { 6 }))
    });
    registry.scalar("set_masklen", "inet, int4 -> inet", |call| {
        let (address, length) = (Inet::of(&call[0]).address, call[1].int());
        let inet = Inet::new(address, (length != -1).then(|| u8::try_from(length).unwrap_or(u8::MAX)));
        Ok(inet.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid mask length: {length}"))?.into())
    });

    registry.scalar("enum_first", "anyenum -> anyenum nullable stable", |call| end(ranks(call)?.first()));
    registry.scalar("enum_last", "anyenum -> anyenum nullable stable", |call| end(ranks(call)?.last()));
    registry.scalar("enum_range", "anyenum -> anyarray nullable stable", |call| {
        Ok(ranks(call)?.into_iter().collect())
    });
    registry.scalar("enum_range", "anyenum, anyenum -> anyarray nullable stable", |call| {
        let bound = |place: usize, open: i64| if call[place].is_null() { open } else { call[place].int() };
        let range = bound(0, i64::MIN)..=bound(1, i64::MAX);
        Ok(ranks(call)?.into_iter().filter(|rank| range.contains(rank)).collect())
    });
}

fn contains(outer: &Value, inner: &Value, may_be_equal: bool) -> Value {
    let (outer, inner) = (Inet::of(outer), Inet::of(inner));
    (outer.contains(inner) && (may_be_equal || outer.prefix < inner.prefix)).into()
}

fn ranks(call: &Call<'_, '_>) -> Result<Vec<i64>> {
    let labels = call.run.catalog.user_type(call.type_of(0).0)?.labels();
    Ok(labels.into_iter().flat_map(|labels| labels.keys().copied()).collect())
}

fn end(rank: Option<&i64>) -> Result<Value> {
    rank.map(|rank| Value::Int(*rank))
        .ok_or_else(|| error!(NOT_IN_PREREQUISITE_STATE, "the enum contains no values"))
}
