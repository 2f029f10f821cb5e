//! The run-time parameters that drivers set and read. None reaches the node.

use std::collections::BTreeMap;
use std::time::Duration;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use dunlin_sql::convert;

struct Parameter {
    name: &'static str,
    default: &'static str,
    /// Sent to the client at login and when it changes.
    is_reported: bool,
    /// The only values, or beginnings of values, that Dunlin honours. Empty for any.
    accepted: &'static [&'static str],
}

const fn reported(name: &'static str, default: &'static str, accepted: &'static [&'static str]) -> Parameter {
    Parameter { name, default, is_reported: true, accepted }
}

const fn quiet(name: &'static str, default: &'static str, accepted: &'static [&'static str]) -> Parameter {
    Parameter { name, default, is_reported: false, accepted }
}

pub(super) const READ_ONLY: &str = "default_transaction_read_only";
const TIMEOUT: &str = "statement_timeout";
pub(super) const SERVER_VERSION: &str = concat!("15.0 (Dunlin ", env!("CARGO_PKG_VERSION"), ")");

/// Being serializable satisfies them all.
const LEVELS: &[&str] = &["serializable", "repeatable", "read"];

const PARAMETERS: &[Parameter] = &[
    reported("application_name", "", &[]),
    reported("client_encoding", "UTF8", &["utf8", "utf-8", "unicode", "sql_ascii"]),
    reported("DateStyle", "ISO, MDY", &["iso"]),
    reported("integer_datetimes", "on", &["on"]),
    reported("IntervalStyle", "postgres", &[]),
    reported("server_encoding", "UTF8", &["utf8"]),
    reported("server_version", SERVER_VERSION, &["15.0"]),
    reported("standard_conforming_strings", "on", &["on"]),
    reported("TimeZone", "UTC", &[]),
    quiet("client_min_messages", "notice", &[]),
    quiet("bytea_output", "hex", &["hex"]),
    quiet("default_transaction_deferrable", "off", &[]),
    quiet("default_transaction_isolation", "serializable", LEVELS),
    quiet(READ_ONLY, "off", &[]),
    quiet(TIMEOUT, "0", &[]),
    quiet("idle_in_transaction_session_timeout", "0", &["0"]),
    quiet("lock_timeout", "0", &["0"]),
    quiet("max_identifier_length", "63", &["63"]),
    quiet("synchronous_commit", "on", &[]),
    quiet("extra_float_digits", "1", &[]),
    quiet("search_path", "public", &[]),
    quiet("server_version_num", "150000", &["150000"]),
    quiet("transaction_isolation", "serializable", LEVELS),
];

/// The values are in the order of [`PARAMETERS`].
#[derive(Clone)]
pub(super) struct Settings {
    values: Vec<String>,
    /// What RESET goes back to.
    at_login: Vec<String>,
    /// What SET LOCAL has replaced, by name.
    shadowed: BTreeMap<&'static str, String>,
    pub is_read_only: bool,
    pub statement_timeout: Option<Duration>,
}

fn place(name: &str) -> Result<usize, Failure> {
    let unknown = || {
        Failure::new(sqlstate::UNDEFINED_OBJECT, format!("unrecognized configuration parameter \"{name}\""))
    };
    PARAMETERS.iter().position(|parameter| parameter.name.eq_ignore_ascii_case(name)).ok_or_else(unknown)
}

/// A bare number is in milliseconds.
fn duration(text: &str) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let units = [("", 1), ("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)];
    let (_, millis) = units.iter().find(|(name, _)| *name == unit.trim())?;
    Some(Duration::from_millis(u64::from(number.parse::<u32>().ok()?) * millis))
}

impl Settings {
    pub fn at_startup(given: &BTreeMap<String, String>) -> Result<Self, Failure> {
        let values: Vec<String> = PARAMETERS.iter().map(|parameter| parameter.default.to_owned()).collect();
        let mut settings = Self {
            at_login: values.clone(),
            values,
            shadowed: BTreeMap::new(),
            is_read_only: false,
            statement_timeout: None,
        };
        let options = given.get("options").into_iter().flat_map(|options| options.split(' '));
        let options = options
            .filter_map(|option| option.trim_start_matches("-c").trim_start_matches("--").split_once('='));
        for (name, value) in given.iter().map(|(name, value)| (&**name, &**value)).chain(options) {
            if place(name).is_ok() {
                settings.set(name, Some(value.trim_matches('\'')))?;
            }
        }
        Ok(Self { at_login: settings.values.clone(), ..settings })
    }

    pub fn reported(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let pairs = PARAMETERS.iter().zip(&self.values).filter(|(parameter, _)| parameter.is_reported);
        pairs.map(|(parameter, value)| (parameter.name, value.as_str()))
    }

    pub fn get(&self, name: &str) -> Result<&str, Failure> {
        Ok(&self.values[place(name)?])
    }

    pub fn reset_all(&mut self) -> Result<(), Failure> {
        PARAMETERS.iter().try_for_each(|parameter| self.set(parameter.name, None))
    }

    pub fn set_local(&mut self, name: &str, value: Option<&str>) -> Result<(), Failure> {
        let place = place(name)?;
        let name = PARAMETERS[place].name;
        let lasting = self.shadowed.get(name).unwrap_or(&self.values[place]).clone();
        self.set(name, value)?;
        self.shadowed.insert(name, lasting);
        Ok(())
    }

    pub fn has_local(&self) -> bool {
        !self.shadowed.is_empty()
    }

    pub fn end_local(&mut self) -> Result<(), Failure> {
        std::mem::take(&mut self.shadowed).iter().try_for_each(|(name, value)| self.set(name, Some(value)))
    }

    /// `None` is the value that it had at login.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<(), Failure> {
        const MAX_VALUE_CHARS: usize = 256;
        let place = place(name)?;
        let Parameter { name, default, accepted, .. } = PARAMETERS[place];
        let mut value: String =
            value.unwrap_or(&self.at_login[place]).chars().take(MAX_VALUE_CHARS).collect();
        let invalid = |why: &str| {
            Failure::new(
                sqlstate::INVALID_PARAMETER_VALUE,
                format!("{name} cannot be set to \"{value}\"{why}"),
            )
        };
        match name {
            READ_ONLY => {
                self.is_read_only = convert::boolean(&value).ok_or_else(|| invalid(""))?;
                value = if self.is_read_only { "on" } else { "off" }.into();
            }
            TIMEOUT => {
                self.statement_timeout =
                    Some(duration(&value).ok_or_else(|| invalid(""))?).filter(|limit| !limit.is_zero())
            }
            _ if accepted.is_empty() => {}
            _ if accepted.iter().any(|start| value.to_ascii_lowercase().starts_with(start)) => {
                value = default.into()
            }
            _ => return Err(invalid(&format!("; Dunlin supports only {default}"))),
        }
        self.values[place] = value;
        self.shadowed.remove(name);
        Ok(())
    }
}
