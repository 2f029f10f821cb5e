//! What SQLite's functions take and give.

use crate::SqlType::{self, *};

#[derive(Clone, Copy)]
pub(crate) enum Returns {
    Always(SqlType),
    /// One of its arguments, from this one on.
    OneOf(usize),
    /// Its first argument, or something like it.
    First,
    /// A number of the same sort as its first argument, and at least this wide.
    Widened(SqlType),
}

use Returns::*;

/// Names, the result, and the types of the arguments. The last type stands for any further ones.
const FUNCTIONS: &[(&str, Returns, &[SqlType])] = &[
    (
        "count changes total_changes last_insert_rowid random row_number rank dense_rank sign",
        Always(Int8),
        &[],
    ),
    ("length octet_length unicode", Always(Int8), &[]),
    ("ntile", Always(Int8), &[Int8]),
    ("instr", Always(Int8), &[Text]),
    ("json_array_length", Always(Int8), &[Json, Text]),
    ("avg total percent_rank cume_dist julianday pi bm25", Always(Float), &[]),
    ("sqrt pow power exp ln log log2 log10 mod radians degrees", Always(Float), &[Float]),
    ("sin cos tan asin acos atan atan2 sinh cosh tanh", Always(Float), &[Float]),
    ("round", Widened(Numeric), &[Float, Int8]),
    ("sum abs ceil ceiling floor trunc", Widened(Int8), &[]),
    ("coalesce ifnull min max nullif", OneOf(0), &[]),
    ("iif if", OneOf(1), &[Bool, Unknown]),
    ("first_value last_value likely unlikely likelihood", First, &[]),
    ("lag lead nth_value", First, &[Unknown, Int8, Unknown]),
    ("substr substring", First, &[Text, Int8]),
    ("lower upper trim ltrim rtrim replace concat concat_ws soundex unistr", Always(Text), &[Text]),
    ("group_concat string_agg hex quote typeof sqlite_version printf format strftime", Always(Text), &[]),
    ("highlight snippet json_type timediff", Always(Text), &[]),
    ("char", Always(Text), &[Int8]),
    ("like glob json_valid", Always(Bool), &[Text]),
    ("randomblob zeroblob", Always(Blob), &[Int8]),
    ("unhex", Always(Blob), &[Text]),
    ("jsonb jsonb_array jsonb_object", Always(Blob), &[]),
    ("date", Always(Date), &[]),
    ("time", Always(Time), &[]),
    ("datetime", Always(Timestamp), &[]),
    ("json json_patch json_pretty", Always(Json), &[]),
    ("json_array json_object json_group_array json_group_object json_quote", Always(Json), &[]),
    ("json_set json_insert json_replace json_remove", Always(Json), &[]),
];

pub(crate) fn signature(name: &str) -> (Returns, &'static [SqlType]) {
    let found =
        FUNCTIONS.iter().find(|(names, ..)| names.split(' ').any(|known| known.eq_ignore_ascii_case(name)));
    found.map_or((Always(Unknown), &[]), |(_, returns, arguments)| (*returns, arguments))
}
