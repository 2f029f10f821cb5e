//! SQLite's mathematical functions, for a build that lacks them. `cargo install --git` makes one, since it does not read
//! the flags in `.cargo/config.toml`.

use std::sync::OnceLock;

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};

type Unary = fn(f64) -> f64;
type Binary = fn(f64, f64) -> f64;

/// These leave an integer as it is.
const ROUNDING: [(&str, Unary); 4] =
    [("ceil", f64::ceil), ("ceiling", f64::ceil), ("floor", f64::floor), ("trunc", f64::trunc)];
const UNARY: [(&str, Unary); 20] = [
    ("acos", f64::acos),
    ("acosh", f64::acosh),
    ("asin", f64::asin),
    ("asinh", f64::asinh),
    ("atan", f64::atan),
    ("atanh", f64::atanh),
    ("cos", f64::cos),
    ("cosh", f64::cosh),
    ("degrees", f64::to_degrees),
    ("exp", f64::exp),
    ("ln", |x| positive(x).ln()),
    ("log", |x| positive(x).log10()),
    ("log10", |x| positive(x).log10()),
    ("log2", |x| positive(x).log2()),
    ("radians", f64::to_radians),
    ("sin", f64::sin),
    ("sinh", f64::sinh),
    ("sqrt", f64::sqrt),
    ("tan", f64::tan),
    ("tanh", f64::tanh),
];
const BINARY: [(&str, Binary); 5] = [
    ("atan2", f64::atan2),
    ("log", |base, x| if base == 1.0 { f64::NAN } else { positive(x).ln() / positive(base).ln() }),
    ("mod", |x, y| x % y),
    ("pow", f64::powf),
    ("power", f64::powf),
];

/// SQLite makes NULL of NaN.
fn positive(x: f64) -> f64 {
    if x > 0.0 { x } else { f64::NAN }
}

fn number(context: &Context<'_>, place: usize) -> Option<f64> {
    match context.get_raw(place) {
        ValueRef::Integer(integer) => Some(integer as f64),
        ValueRef::Real(real) => Some(real),
        ValueRef::Text(text) => {
            str::from_utf8(text).ok()?.trim().parse().ok().filter(|x: &f64| x.is_finite())
        }
        ValueRef::Null | ValueRef::Blob(_) => None,
    }
}

pub(super) fn register_if_missing(sqlite: &Connection) -> rusqlite::Result<()> {
    static IS_MISSING: OnceLock<bool> = OnceLock::new();
    if *IS_MISSING.get_or_init(|| sqlite.prepare("SELECT pi()").is_err()) { register(sqlite) } else { Ok(()) }
}

fn register(sqlite: &Connection) -> rusqlite::Result<()> {
    let flags =
        FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS | FunctionFlags::SQLITE_DETERMINISTIC;
    for (name, round) in ROUNDING {
        sqlite.create_scalar_function(name, 1, flags, move |context| match context.get_raw(0) {
            ValueRef::Integer(integer) => Ok(Some(Value::Integer(integer))),
            _ => Ok(number(context, 0).map(round).map(Value::Real)),
        })?;
    }
    for (name, function) in UNARY {
        sqlite.create_scalar_function(name, 1, flags, move |context| Ok(number(context, 0).map(function)))?;
    }
    for (name, function) in BINARY {
        sqlite.create_scalar_function(name, 2, flags, move |context| {
            Ok(number(context, 0).zip(number(context, 1)).map(|(x, y)| function(x, y)))
        })?;
    }
    sqlite.create_scalar_function("pi", 0, flags, |_| Ok(std::f64::consts::PI))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_agree_with_sqlites_own() {
        assert!(crate::ffi::heap::install());
        let [theirs, ours] = [(); 2].map(|()| Connection::open_in_memory().unwrap());
        register(&ours).unwrap();
        let values = ["NULL", "0", "1", "-3", "0.5", "-2.5", "100", "'2.25'", "'text'", "x'31'"];
        let mut calls = vec!["pi()".to_owned()];
        for x in values {
            calls.extend(ROUNDING.iter().chain(&UNARY).map(|(name, _)| format!("{name}({x})")));
            for y in &values[1..8] {
                calls.extend(BINARY.iter().map(|(name, _)| format!("{name}({x}, {y})")));
            }
        }
        for call in calls {
            let sql = format!("SELECT typeof({call}) || printf(' %.11g', {call})");
            let [theirs, ours] = [&theirs, &ours]
                .map(|sqlite| sqlite.query_row(&sql, [], |row| row.get::<_, String>(0)).unwrap());
            assert_eq!(ours, theirs, "{call}");
        }
    }
}
