//! A value of any type.

use std::cmp::Ordering;
use std::sync::Arc;

use dunlin_proto::transport::MAX_VALUE_BYTES;

use crate::array::Array;
use crate::numeric::Numeric;
use crate::temporal::Interval;
use crate::{Result, Type, bail, key};

/// Types share a variant if their values are ordered alike. `==` asks whether two values are identical, and
/// [`Value::compare`] whether SQL takes them for equal.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    /// An integer, an OID, an enum label's rank, or a date or a time as [`crate::temporal`] counts it.
    Int(i64),
    Float(f64),
    Numeric(Arc<Numeric>),
    Text(Arc<str>),
    /// A `char(n)`, whose trailing spaces do not count.
    Padded(Arc<str>),
    /// A `citext`.
    Caseless(Arc<str>),
    /// The text of a `jsonb`, as PostgreSQL writes it.
    Jsonb(Arc<str>),
    /// A `bytea`, a `uuid`, an `inet`, a `tsvector` or a `tsquery`.
    Bytes(Arc<[u8]>),
    Interval(Interval),
    Array(Arc<Array>),
    Record(Arc<Record>),
}

/// A row as one value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    pub fields: Arc<[Field]>,
    pub values: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub name: String,
    pub ty: Type,
}

/// Refuses a value of this many bytes, if that is too many.
pub fn check_length(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a value may have at most {} MiB", MAX_VALUE_BYTES >> 20);
    }
    Ok(())
}

/// The accessors are for values whose type has been checked. Any other gives an empty result, and never a panic.
impl Value {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    pub fn int(&self) -> i64 {
        if let Self::Int(integer) = self { *integer } else { 0 }
    }

    pub fn float(&self) -> f64 {
        if let Self::Float(float) = self { *float } else { 0.0 }
    }

    pub fn numeric(&self) -> &Numeric {
        static ZERO: Numeric = Numeric::ZERO;
        if let Self::Numeric(numeric) = self { numeric } else { &ZERO }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) | Self::Padded(text) | Self::Caseless(text) | Self::Jsonb(text) => text,
            _ => "",
        }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { self.text().as_bytes() }
    }

    pub fn interval(&self) -> Interval {
        if let Self::Interval(interval) = self { *interval } else { Interval::default() }
    }

    pub fn array(&self) -> &Array {
        static EMPTY: Array = Array::EMPTY;
        if let Self::Array(array) = self { array } else { &EMPTY }
    }

    /// Orders two values of one type as their [keys](key) do, which puts NULL last.
    pub fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(one), Self::Int(other)) => one.cmp(other),
            (Self::Text(one), Self::Text(other)) => one.cmp(other),
            (Self::Bool(one), Self::Bool(other)) => one.cmp(other),
            (Self::Bytes(one), Self::Bytes(other)) => one.cmp(other),
            (Self::Numeric(one), Self::Numeric(other)) => one.compare(other),
            (Self::Float(one), Self::Float(other)) if let Some(order) = one.partial_cmp(other) => order,
            _ => key::of([self]).cmp(&key::of([other])),
        }
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Null | Self::Bool(_) | Self::Int(_) | Self::Float(_) | Self::Interval(_) => 0,
                Self::Numeric(numeric) => numeric.size(),
                Self::Array(array) => 96 + array.items.iter().map(Self::size).sum::<usize>(),
                Self::Record(record) => 64 + record.values.iter().map(Self::size).sum::<usize>(),
                _ => 16 + self.bytes().len(),
            }
    }
}

macro_rules! from {
    ($($source:ty => $variant:ident,)*) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

from! {
    bool => Bool, i16 => Int, i32 => Int, i64 => Int, u32 => Int, f64 => Float, Numeric => Numeric, &str => Text,
    String => Text, Vec<u8> => Bytes, &[u8] => Bytes, Interval => Interval, Array => Array, Record => Record,
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Int(count as i64)
    }
}

impl From<Type> for Value {
    fn from(ty: Type) -> Self {
        ty.0.into()
    }
}

impl From<&String> for Value {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// Collects an array of one dimension.
impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Array::new(items.into_iter().map(Into::into).collect()).into()
    }
}
