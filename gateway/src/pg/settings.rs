//! The run-time parameters that drivers set and read. None reaches the node.

use std::collections::BTreeMap;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;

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

const SERVER_VERSION: &str = concat!("15.0 (Dunlin ", env!("CARGO_PKG_VERSION"), ")");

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
    quiet("default_transaction_isolation", "serializable", &["serializable"]),
    quiet("extra_float_digits", "1", &[]),
    quiet("search_path", "public", &[]),
    quiet("server_version_num", "150000", &["150000"]),
    quiet("transaction_isolation", "serializable", &["serializable"]),
];

/// The values, in the order of [`PARAMETERS`].
pub(super) struct Settings(Vec<String>);

fn place(name: &str) -> Result<usize, Failure> {
    let unknown = || {
        Failure::new(sqlstate::UNDEFINED_OBJECT, format!("unrecognized configuration parameter \"{name}\""))
    };
    PARAMETERS.iter().position(|parameter| parameter.name.eq_ignore_ascii_case(name)).ok_or_else(unknown)
}

impl Settings {
    pub fn at_startup(given: &BTreeMap<String, String>) -> Result<Self, Failure> {
        let mut settings = Self(PARAMETERS.iter().map(|parameter| parameter.default.to_owned()).collect());
        for (name, value) in given.iter().filter(|(name, _)| place(name).is_ok()) {
            settings.set(name, Some(value.trim_matches('\'')))?;
        }
        Ok(settings)
    }

    pub fn reported(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = PARAMETERS.iter().zip(&self.0).filter(|(parameter, _)| parameter.is_reported);
        pairs.map(|(parameter, value)| (parameter.name, value.as_str()))
    }

    pub fn get(&self, name: &str) -> Result<&str, Failure> {
        Ok(&self.0[place(name)?])
    }

    /// `None` is the default. Returns the name and value if the client is to be told.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<Option<(&str, &str)>, Failure> {
        const MAX_VALUE_CHARS: usize = 256;
        let place = place(name)?;
        let Parameter { name, default, is_reported, accepted } = PARAMETERS[place];
        let value = value.unwrap_or(default);
        if accepted.is_empty() {
            self.0[place] = value.chars().take(MAX_VALUE_CHARS).collect();
        } else if !accepted.iter().any(|start| value.to_ascii_lowercase().starts_with(start)) {
            let message = format!("{name} cannot be set to \"{value}\"; Dunlin supports only {default}");
            return Err(Failure::new(sqlstate::INVALID_PARAMETER_VALUE, message));
        }
        Ok(is_reported.then_some((name, &self.0[place])))
    }
}
