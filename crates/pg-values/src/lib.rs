//! PostgreSQL's types: their values, their order, their text and binary formats, and their arithmetic.
//!
//! A [`Value`] holds all that is needed to compare and to store it, and its [`Type`] says how it is read and written.
//! [`key`] and [`row`] are stored formats. This crate knows no SQL, no catalog and no engine: what it needs of a session
//! comes through [`Environment`].

pub mod array;
pub mod binary;
mod error;
pub mod float;
pub mod inet;
pub mod json;
pub mod key;
pub mod numeric;
pub mod pattern;
pub mod row;
pub mod search;
pub mod temporal;
#[cfg(test)]
mod tests;
pub mod text;
mod types;
mod value;

pub use dunlin_proto::sqlstate;
pub use dunlin_sql::zone::Zone;
pub use error::{Error, Result, unsupported};
pub use types::{BUILTIN_TYPES, Builtin, Category, NO_MODIFIER, Type};
pub use value::{Field, Record, Value, check_length};

/// The settings that decide how values are written as text, and how times are read.
#[derive(Clone, Debug, Default)]
pub struct Style {
    pub zone: Zone,
    /// The significant digits to add to a float's usual number. `None` gives the shortest text that reads back the same.
    pub extra_float_digits: Option<i32>,
    pub has_iso_intervals: bool,
}

/// What reading and writing values needs to know of a session and its catalog.
pub trait Environment {
    fn style(&self) -> &Style;
    /// When the transaction began, as a `timestamptz`.
    fn now(&self) -> Result<i64>;
    /// Fails unless the cell has this much memory to spare.
    fn check_room(&self, bytes: usize) -> Result<()>;
    /// The name of a type that a user has made.
    fn type_name(&self, ty: Type) -> String;
    /// The text of a value that stands for something in the catalog: an enum's label, or the name in a `regclass`.
    fn name_of(&self, ty: Type, number: i64) -> Result<String>;
    /// The inverse of [`Self::name_of`].
    fn number_of(&self, ty: Type, name: &str) -> Result<i64>;
}
