//! The one table of built-in functions, operators and aggregates. Each file adds those of one subject.

mod aggregates;
mod arrays;
pub mod ascii;
pub mod casts;
mod comparisons;
mod digests;
mod formatting;
mod hashes;
mod introspection;
mod json;
mod keywords;
mod missing;
mod numbers;
mod patterns;
mod search;
pub mod sequences;
mod session;
pub mod signatures;
mod statistics;
mod strings;
mod temporal;

use std::cmp::Ordering;
use std::fmt;
use std::sync::LazyLock;

use dunlin_pg_values::{Environment, Field, Result, Type, Value, Zone, array, check_length};
use foldhash::HashMap;

pub use self::missing::is_missing;
use crate::catalog::{Context, Oid};
use crate::expr::Expr;
use crate::run::Run;

pub const MAX_ARGUMENTS: usize = 100;
/// A function's OID is this plus its place in the list of names.
const FIRST_OID: Oid = 6000;

pub struct Function {
    pub name: &'static str,
    pub parameters: Vec<Type>,
    /// The last parameter may be repeated.
    pub is_variadic: bool,
    pub result: Type,
    /// The fields of the records that it returns, if it does.
    pub fields: Vec<Field>,
    /// In `FROM`, the name of its one column, if that is not its own.
    pub column: Option<&'static str>,
    /// It gives NULL if any argument is NULL. An aggregate then skips the rows whose first argument is.
    pub is_strict: bool,
    pub volatility: Volatility,
    pub body: Body,
}

/// Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    Immutable,
    /// It reads settings, the catalog or the statement's time.
    Stable,
    Volatile,
    ChangesSession,
    /// It needs the turn.
    Writes,
}

pub type Scalar = fn(&mut Call<'_, '_>) -> Result<Value>;
pub type Set = Box<dyn Iterator<Item = Result<Value>> + Send>;

pub enum Body {
    Scalar(Scalar),
    Compare(Comparison),
    Set(fn(&mut Call<'_, '_>) -> Result<Set>),
    Aggregate(Aggregator),
    Window(WindowFunction),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }

    /// The same test with its sides exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            same => same,
        }
    }
}

pub struct Aggregator {
    /// The tally's `count` already includes this row.
    pub step: fn(&mut Tally, &mut Call<'_, '_>) -> Result<()>,
    /// The call has types and no values. Over no rows, only `count` is asked, and any other aggregate gives NULL.
    pub finish: fn(&Tally, &mut Call<'_, '_>) -> Result<Value>,
}

/// What an aggregate keeps. Each uses the fields that it needs.
#[derive(Default)]
pub struct Tally {
    pub count: i64,
    pub sum: i128,
    pub values: [Value; 2],
    /// These are counted against the cell's memory, and may only be added to.
    pub items: Vec<Value>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile,
    Lag,
    Lead,
    First,
    Last,
    Nth,
}

/// One call of a function. Indexing it gives the arguments.
pub struct Call<'a, 'r> {
    pub values: &'a [Value],
    /// The arguments' expressions, which have their types.
    pub exprs: &'a [Expr],
    /// The type of the result.
    pub ty: Type,
    pub run: &'a mut Run<'r>,
}

impl std::ops::Index<usize> for Call<'_, '_> {
    type Output = Value;

    /// An argument that this form of the function lacks is NULL.
    fn index(&self, place: usize) -> &Value {
        static NULL: Value = Value::Null;
        self.values.get(place).unwrap_or(&NULL)
    }
}

impl Call<'_, '_> {
    pub fn context(&self) -> Context<'_> {
        self.run.context()
    }

    pub fn type_of(&self, place: usize) -> Type {
        self.exprs.get(place).map_or(Type::UNKNOWN, |expr| expr.ty)
    }

    fn zone(&self) -> &Zone {
        &self.run.state.settings.style.zone
    }

    /// Fails unless a result of this many bytes may be made.
    fn reserve(&self, bytes: usize) -> Result<()> {
        check_length(bytes)?;
        // It is copied once, when it becomes a value.
        self.context().check_room(2 * bytes)
    }

    fn joined(&self, parts: &[&str]) -> Result<Value> {
        self.reserve(parts.iter().map(|part| part.len()).sum()).map(|()| parts.concat().into())
    }

    fn append(&self, out: &mut String, part: &str) -> Result<()> {
        if out.len() + part.len() > out.capacity() {
            self.reserve(out.len() + part.len())?;
        }
        out.push_str(part);
        Ok(())
    }

    /// Collects the items of an array or a set, as long as there is room for them.
    fn gather(&self, values: impl Iterator<Item = Result<Value>>) -> Result<Vec<Value>> {
        let (mut items, mut bytes, mut checked) = (Vec::new(), 0, 0);
        for value in values {
            self.run.host.tick()?;
            let value = value?;
            array::check_count(items.len() + 1)?;
            bytes += value.size();
            if bytes > checked {
                checked = bytes + bytes / 4;
                self.context().check_room(checked)?;
            }
            items.push(value);
        }
        Ok(items)
    }
}

fn set_of(items: Vec<Value>) -> Set {
    Box::new(items.into_iter().map(Ok))
}

/// Finds something among the last few that a statement has made, or makes it.
fn remembered<T: Clone>(
    known: &mut Vec<(String, T)>,
    key: &str,
    make: impl FnOnce() -> Result<T>,
) -> Result<T> {
    const MOST: usize = 16;
    if let Some((_, found)) = known.iter().find(|(name, _)| name == key) {
        return Ok(found.clone());
    }
    let made = make()?;
    known.truncate(MOST - 1);
    known.insert(0, (key.into(), made.clone()));
    Ok(made)
}

impl Function {
    pub fn takes(&self, count: usize) -> bool {
        count == self.parameters.len() || self.is_variadic && count > self.parameters.len()
    }

    pub fn parameter(&self, place: usize) -> Type {
        self.parameters.get(place).or(self.parameters.last()).copied().unwrap_or(Type::ANY)
    }

    pub fn is_comparison(&self) -> bool {
        matches!(self.body, Body::Compare(_))
    }

    /// Whether it is called with `WITHIN GROUP`, whose expression is its last argument.
    pub fn is_ordered_set(&self) -> bool {
        matches!(self.name, "mode" | "percentile_cont" | "percentile_disc")
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:?}", self.name, self.parameters)
    }
}

#[derive(Default)]
pub struct Registry {
    by_name: HashMap<&'static str, Vec<Function>>,
    /// The names in the order in which they were added.
    names: Vec<&'static str>,
}

impl Registry {
    /// Adds a function for each of some names, such as `"ceil ceiling"`, and each of some signatures, which are separated by `;`.
    ///
    /// A signature is written `int4, _text -> bool`, with the names that the types have in `pg_type`. A last parameter such as
    /// `any...` may be repeated. The result may be `key text, value json` for a record, or `value json` for a named column.
    /// These words may follow it: `nullable` if it is called for NULLs too, and one of `stable`, `volatile`, `session` and `writes`.
    pub fn add(&mut self, names: &'static str, signatures: &str, body: impl Fn() -> Body) {
        for name in names.split(' ') {
            self.names.extend((!self.by_name.contains_key(name)).then_some(name));
            self.by_name
                .entry(name)
                .or_default()
                .extend(signatures.split(';').map(|signature| parse(name, signature, body())));
        }
    }

    pub fn scalar(&mut self, names: &'static str, signatures: &str, body: Scalar) {
        self.add(names, signatures, || Body::Scalar(body));
    }

    pub fn set(&mut self, names: &'static str, signatures: &str, body: fn(&mut Call<'_, '_>) -> Result<Set>) {
        self.add(names, signatures, || Body::Set(body));
    }
}

fn parse(name: &'static str, signature: &str, body: Body) -> Function {
    const MARKS: [(&str, Volatility); 4] = [
        ("stable", Volatility::Stable),
        ("volatile", Volatility::Volatile),
        ("session", Volatility::ChangesSession),
        ("writes", Volatility::Writes),
    ];
    let ty = |word: &str| {
        Type::named(word.trim().trim_end_matches("..."))
            .unwrap_or_else(|| panic!("{name} has the unknown type {word}"))
    };
    let (parameters, result) = signature.split_once("->").unwrap_or_else(|| panic!("{name} has no result"));
    let mut words: Vec<&str> = result.split([' ', ',']).filter(|word| !word.is_empty()).collect();
    let mut has =
        |mark: &str| words.iter().position(|word| *word == mark).map(|place| words.remove(place)).is_some();
    let (is_strict, volatility) = (
        !has("nullable"),
        MARKS.iter().find(|(mark, _)| has(mark)).map_or(Volatility::Immutable, |(_, volatility)| *volatility),
    );
    let (result, column, fields) = match words[..] {
        [only] => (ty(only), None, Vec::new()),
        ["value", only] => (ty(only), Some("value"), Vec::new()),
        _ => (
            Type::RECORD,
            None,
            words.chunks(2).map(|pair| Field { name: pair[0].into(), ty: ty(pair[1]) }).collect(),
        ),
    };
    let (is_variadic, parameters) = (
        parameters.contains("..."),
        parameters.split(',').filter(|word| !word.trim().is_empty()).map(ty).collect(),
    );
    Function { name, parameters, is_variadic, result, fields, column, is_strict, volatility, body }
}

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let mut registry = Registry::default();
    let subjects = [
        comparisons::register,
        numbers::register,
        strings::register,
        patterns::register,
        formatting::register,
        temporal::register,
        json::register,
        arrays::register,
        aggregates::register,
        sequences::register,
        session::register,
        introspection::register,
        keywords::register,
        hashes::register,
        statistics::register,
        digests::register,
        search::register,
    ];
    subjects.iter().for_each(|register| register(&mut registry));
    registry
});

pub fn named(name: &str) -> &'static [Function] {
    REGISTRY.by_name.get(name).map_or(&[], Vec::as_slice)
}

/// The names of all functions and operators, each with its OID.
pub fn all() -> impl Iterator<Item = (Oid, &'static str)> {
    (FIRST_OID..).zip(REGISTRY.names.iter().copied())
}

pub fn by_oid(oid: Oid) -> Option<&'static str> {
    REGISTRY.names.get(oid.checked_sub(FIRST_OID)? as usize).copied()
}

pub fn oid_of(name: &str) -> Option<Oid> {
    all().find(|(_, known)| *known == name).map(|(oid, _)| oid)
}

pub fn is_operator(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_punctuation() && c != '_')
}

/// The extension that has to be created before a function can be called.
pub fn extension_of(name: &str) -> Option<&'static str> {
    name.starts_with("uuid_generate_")
        .then_some("uuid-ossp")
        .or(digests::NAMES.contains(&name).then_some("pgcrypto"))
}
