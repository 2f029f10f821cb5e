//! The functions and operators that PostgreSQL has and Dunlin does not. They are refused by name, and not called unknown.

const NAMES: &str = "&< &> -|- @? acosd acosh area asind asinh atan2d atand atanh bit_count box broadcast center circle \
    convert cosd cotd crypt current_query current_time gen_salt \
    has_parameter_privilege hostmask is_normalized isempty line \
    lower_inc lower_inf lseg netmask network normalize oidvectortypes parse_ident path point polygon querytree \
    row_security_active set_bit setseed sha224 similarity sind tand timeofday to_ascii unaccent \
    unistr upper_inc upper_inf uuid_nil";
const PREFIXES: &str =
    "pg_ lo_ ts_ txid_ regr_ inet_ jsonb_path_ uuid_ns_ uuid_generate_ xml xpath range_ brin_ gin_";
const SUFFIXES: &str =
    "range _update_trigger _updates_trigger _to_xml _tsquery _tsvector _populate_record _populate_recordset";

pub fn is_missing(name: &str) -> bool {
    let is_known = NAMES.split(' ').any(|missing| name == missing)
        || PREFIXES.split(' ').any(|prefix| name.starts_with(prefix))
        || SUFFIXES.split(' ').any(|suffix| name.ends_with(suffix));
    is_known && super::named(name).is_empty()
}
