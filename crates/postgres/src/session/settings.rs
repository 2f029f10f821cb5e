//! The run-time parameters. One is accepted only with the values that Dunlin honours, or that cannot change a result.

use std::collections::BTreeMap;

use dunlin_pg_values::search::Configuration;
use dunlin_pg_values::{Result, Style, Zone, bail, error, sqlstate, text, unsupported};
use serde::{Deserialize, Serialize};

use super::state::Isolation;
use crate::catalog::split_name;

const MAX_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub enum Values {
    /// It cannot be changed.
    Fixed,
    Any,
    Switch,
    /// Milliseconds, or a number with a unit.
    Duration,
    /// The words that it may be set to, in any case.
    Only(&'static [&'static str]),
    /// Any of these words is another spelling of its default.
    Spelled(&'static [&'static str]),
    /// [`checked`] has a rule for it.
    Special,
}

pub struct Parameter {
    pub name: &'static str,
    pub default: &'static str,
    pub values: Values,
}

macro_rules! parameters {
    ($($name:literal = $default:expr, $values:expr;)*) => {
        &[$(Parameter { name: $name, default: $default, values: { use Values::*; $values } }),*]
    };
}

pub static PARAMETERS: &[Parameter] = parameters! {
    "application_name" = "", Any;
    "bytea_output" = "hex", Only(&["hex"]);
    "check_function_bodies" = "on", Switch;
    "client_encoding" = "UTF8", Spelled(&["utf8", "utf-8", "unicode", "sql_ascii"]);
    "client_min_messages" = "notice", Only(&["debug5", "debug4", "debug3", "debug2", "debug1", "debug", "log", "info", "notice", "warning", "error"]);
    "DateStyle" = "ISO, MDY", Spelled(&["iso", "iso, mdy", "iso,mdy", "mdy", "default"]);
    "default_table_access_method" = "heap", Only(&["heap"]);
    "default_tablespace" = "", Only(&["", "pg_default"]);
    "default_text_search_config" = "pg_catalog.english", Special;
    "default_transaction_deferrable" = "off", Switch;
    "default_transaction_isolation" = "read committed", Special;
    "default_transaction_read_only" = "off", Switch;
    "default_with_oids" = "off", Spelled(&["off", "false"]);
    "enable_seqscan" = "on", Switch;
    "escape_string_warning" = "on", Switch;
    "extra_float_digits" = "1", Special;
    "idle_in_transaction_session_timeout" = "0", Duration;
    "in_hot_standby" = "off", Fixed;
    "integer_datetimes" = "on", Fixed;
    "IntervalStyle" = "postgres", Only(&["postgres", "iso_8601"]);
    "is_superuser" = "off", Fixed;
    "jit" = "off", Switch;
    "lc_collate" = "C.UTF-8", Fixed;
    "lc_ctype" = "C.UTF-8", Fixed;
    "lc_messages" = "C", Any;
    "lock_timeout" = "0", Duration;
    "maintenance_work_mem" = "64MB", Any;
    "max_identifier_length" = "63", Fixed;
    "max_index_keys" = "32", Fixed;
    "max_prepared_transactions" = "0", Fixed;
    "role" = "none", Special;
    "row_security" = "on", Switch;
    "search_path" = "\"$user\", public", Special;
    "server_encoding" = "UTF8", Fixed;
    "server_version" = concat!("15.0 (Dunlin ", env!("CARGO_PKG_VERSION"), ")"), Fixed;
    "server_version_num" = "150000", Fixed;
    "session_authorization" = "", Special;
    "session_replication_role" = "origin", Only(&["origin"]);
    "standard_conforming_strings" = "on", Spelled(&["on", "true"]);
    "statement_timeout" = "0", Duration;
    "synchronize_seqscans" = "on", Switch;
    "synchronous_commit" = "on", Only(&["on", "off", "local", "remote_write", "remote_apply", "true", "false"]);
    "TimeZone" = "UTC", Special;
    "transaction_deferrable" = "off", Switch;
    "transaction_isolation" = "read committed", Special;
    "transaction_read_only" = "off", Switch;
    "work_mem" = "4MB", Any;
    "xmloption" = "content", Only(&["content", "document"]);
};

/// The gateway reports these to its client, or acts on them.
pub const FOR_GATEWAY: &str = "application_name client_encoding DateStyle default_transaction_read_only idle_in_transaction_session_timeout \
    in_hot_standby integer_datetimes IntervalStyle is_superuser lock_timeout server_encoding server_version session_authorization \
    standard_conforming_strings statement_timeout TimeZone client_min_messages";

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "BTreeMap<String, String>", into = "BTreeMap<String, String>")]
pub struct Settings {
    /// The parameters that have been set, by their proper names.
    values: BTreeMap<String, String>,
    pub style: Style,
    pub search_path: Vec<String>,
}

fn parameter(name: &str) -> Option<&'static Parameter> {
    PARAMETERS.iter().find(|parameter| parameter.name.eq_ignore_ascii_case(name))
}

fn unrecognized(name: &str) -> dunlin_pg_values::Error {
    error!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"")
}

/// A name with a dot in it is the application's own.
pub fn proper_name(name: &str) -> Result<String> {
    let own = || name.contains('.').then(|| name.to_ascii_lowercase());
    parameter(name).map(|parameter| parameter.name.to_owned()).or_else(own).ok_or_else(|| unrecognized(name))
}

fn duration(value: &str) -> Option<String> {
    const UNITS: [(&str, u32); 5] =
        [("d", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1000), ("ms", 1)];
    let (number, unit) = value.split_at(value.find(char::is_alphabetic).unwrap_or(value.len()));
    let scale = if unit.is_empty() { 1 } else { UNITS.iter().find(|(name, _)| *name == unit.trim())?.1 };
    let millis = Some(number.trim().parse::<f64>().ok()? * f64::from(scale))
        .filter(|millis| (0.0..=i32::MAX.into()).contains(millis))?
        .round() as u32;
    let (unit, scale) = UNITS.iter().find(|(_, scale)| millis.is_multiple_of(*scale))?;
    Some(if millis == 0 { "0".into() } else { format!("{}{unit}", millis / scale) })
}

/// Returns the value as `SHOW` is to give it.
pub fn checked(name: &str, value: &str, user: &str) -> Result<String> {
    let Some(parameter) = parameter(name) else { return Ok(value.into()) };
    let lower = value.to_ascii_lowercase();
    let checked = match parameter.values {
        Values::Fixed => bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed"),
        Values::Any => Some(value.into()),
        Values::Switch => text::read_bool(value).map(|is_on| if is_on { "on" } else { "off" }.into()),
        Values::Duration => duration(value),
        Values::Only(words) | Values::Spelled(words) if !words.contains(&&lower[..]) => {
            return Err(unsupported(format_args!("setting {name} to \"{value}\"")));
        }
        Values::Only(_) => Some(lower),
        Values::Spelled(_) => Some(parameter.default.into()),
        Values::Special => match name {
            "TimeZone" => Zone::parse(value).map(|zone| zone.name().into()),
            "search_path" => split_name(value, ',').map(|_| value.into()),
            "default_text_search_config" => {
                match Configuration::named(&split_name(value, '.').unwrap_or_default()) {
                    Err(refusal) if refusal.is(sqlstate::FEATURE_NOT_SUPPORTED) => return Err(refusal),
                    found => found.ok().map(|known| format!("pg_catalog.{}", known.name())),
                }
            }
            "extra_float_digits" => value
                .parse::<i8>()
                .ok()
                .filter(|digits| (-15..=3).contains(digits))
                .map(|digits| digits.to_string()),
            "role" | "session_authorization" => {
                (value == user || value == parameter.default).then(|| value.into())
            }
            _ => Isolation::named(value).map(|_| lower),
        },
    };
    checked
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": \"{value}\""))
}

impl Settings {
    /// `name` must be a proper name.
    pub fn get(&self, name: &str) -> Result<&str> {
        self.values
            .get(name)
            .map(String::as_str)
            .or_else(|| Some(parameter(name)?.default))
            .ok_or_else(|| unrecognized(name))
    }

    /// Whether a parameter that is off by default has been switched on.
    pub fn is_on(&self, name: &str) -> bool {
        self.values.get(name).is_some_and(|value| value == "on")
    }

    pub fn default_isolation(&self) -> Isolation {
        self.values
            .get("default_transaction_isolation")
            .and_then(|level| Isolation::named(level))
            .unwrap_or_default()
    }

    pub fn bytes(&self) -> usize {
        self.values.iter().map(|(name, value)| 64 + name.len() + value.len()).sum()
    }

    /// The value must have been [`checked`].
    pub fn put(&mut self, name: &str, value: &str) -> Result<()> {
        let others = self.bytes() - self.values.get(name).map_or(0, |old| name.len() + old.len());
        if others + name.len() + value.len() > MAX_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session's settings may take at most {} KiB", MAX_BYTES >> 10);
        }
        self.values.insert(name.into(), value.into());
        self.derive(name, value);
        Ok(())
    }

    fn derive(&mut self, name: &str, value: &str) {
        match name {
            "TimeZone" => self.style.zone = Zone::parse(value).unwrap_or_default(),
            "IntervalStyle" => self.style.has_iso_intervals = value == "iso_8601",
            "extra_float_digits" => {
                self.style.extra_float_digits = value.parse().ok().filter(|digits| *digits <= 0)
            }
            "search_path" => self.search_path = split_name(value, ',').unwrap_or_default(),
            _ => {}
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        BTreeMap::new().into()
    }
}

impl From<BTreeMap<String, String>> for Settings {
    fn from(values: BTreeMap<String, String>) -> Self {
        let mut settings = Self {
            values: BTreeMap::new(),
            style: Style::default(),
            search_path: vec!["$user".into(), "public".into()],
        };
        values.iter().for_each(|(name, value)| settings.derive(name, value));
        Self { values, ..settings }
    }
}

impl From<Settings> for BTreeMap<String, String> {
    fn from(settings: Settings) -> Self {
        settings.values
    }
}
