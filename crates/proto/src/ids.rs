//! Newtypes for everything that is named or numbered.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error)]
#[error("not a valid {0}")]
pub struct InvalidId(&'static str);

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        #[serde(into = "String", try_from = "String")]
        pub struct $name(pub u128);

        impl $name {
            pub fn random() -> Self {
                Self(rand::random())
            }

            pub fn to_bytes(self) -> Bytes {
                Bytes::copy_from_slice(&self.0.to_be_bytes())
            }

            pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidId> {
                let bytes = bytes.try_into().map_err(|_| InvalidId(stringify!($name)))?;
                Ok(Self(u128::from_be_bytes(bytes)))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                let hex = text.replace('-', "");
                match u128::from_str_radix(&hex, 16) {
                    Ok(id) if hex.len() == 32 => Ok(Self(id)),
                    _ => Err(InvalidId(stringify!($name))),
                }
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> String {
                id.to_string()
            }
        }

        impl TryFrom<String> for $name {
            type Error = InvalidId;

            fn try_from(text: String) -> Result<Self, InvalidId> {
                text.parse()
            }
        }
    };
}

random_id! {
    /// A cell's data. A name that is purged and used again gets a new id.
    CellId
}
random_id! {
    /// One run of one node, with one lease and one log. Pod names get reused; these do not.
    Incarnation
}
random_id! {
    /// One immutable layer object.
    LayerId
}
random_id! {
    /// One attempt to move a cell. Parses from a UUID, so that a CellMigration's UID can serve.
    MoveId
}

random_id! {
    /// One life of one cluster's catalog. One that is lost and rebuilt gets another.
    CatalogId
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter! {
    /// Rises each time that a cell changes owner.
    Epoch
}
counter! {
    /// The number of commits that a cell has had. Never rewound.
    Version
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a valid cell name: use up to 63 lower-case letters, digits and dashes, \
     with a letter or digit at each end"
)]
pub struct InvalidName(String);

/// The database name that clients connect to: a DNS label, followed by `.<namespace>` for a cell
/// outside its Cluster's namespace. Safe as part of a key or a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct CellName(std::sync::Arc<str>);

impl CellName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name within its namespace, and that namespace if it is not the Cluster's.
    pub fn parts(&self) -> (&str, Option<&str>) {
        self.0.split_once('.').map_or((&self.0, None), |(name, namespace)| (name, Some(namespace)))
    }
}

impl TryFrom<String> for CellName {
    type Error = InvalidName;

    fn try_from(text: String) -> Result<Self, InvalidName> {
        let is_label = |part: &str| {
            (1..=63).contains(&part.len())
                && part.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
                && !part.starts_with('-')
                && !part.ends_with('-')
        };
        if text.splitn(2, '.').all(is_label) { Ok(Self(text.into())) } else { Err(InvalidName(text)) }
    }
}

impl FromStr for CellName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        text.to_owned().try_into()
    }
}

impl From<CellName> for String {
    fn from(name: CellName) -> String {
        name.0.to_string()
    }
}

impl fmt::Display for CellName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_escape_a_path() {
        for bad in ["", "..", "a/b", "A", "-a", "a-", "a.b.c", "a.", ".a", "a b", &"a".repeat(64)] {
            assert!(bad.parse::<CellName>().is_err(), "{bad:?}");
        }
        assert_eq!("acme.team-1".parse::<CellName>().unwrap().parts(), ("acme", Some("team-1")));
    }

    #[test]
    fn a_move_id_parses_from_a_uuid() {
        let id: MoveId = "00000000-0000-0000-0000-0000000000ff".parse().unwrap();
        assert_eq!(id, MoveId(255));
        assert!("ff".parse::<MoveId>().is_err());
    }
}
