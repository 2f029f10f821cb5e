//! The built-in types, by PostgreSQL's numbers.

use serde::{Deserialize, Serialize};

/// A type's OID. A type that a user makes has an even one, and its array type has the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Type(pub u32);

/// The modifier of a type that has no length or precision.
pub const NO_MODIFIER: i32 = -1;

/// The groups within which PostgreSQL looks for a common type. Each has its letter in `pg_type.typcategory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    DateTime = b'D',
    Enum = b'E',
    Network = b'I',
    Number = b'N',
    Pseudo = b'P',
    String = b'S',
    Timespan = b'T',
    Other = b'U',
    Unknown = b'X',
    Internal = b'Z',
}

pub struct Builtin {
    pub ty: Type,
    /// Zero if it has no array type.
    pub array: u32,
    /// Its name in `pg_type`.
    pub name: &'static str,
    /// Its name in messages and in `format_type`.
    pub sql_name: &'static str,
    pub size: i16,
    pub category: Category,
}

macro_rules! builtin_types {
    ($($constant:ident $oid:literal $array:literal $name:literal $sql_name:literal ($size:literal) $category:ident;)*) => {
        impl Type {
            $(pub const $constant: Self = Self($oid);)*

            pub fn builtin(self) -> Option<&'static Builtin> {
                match self {
                    $(Self::$constant => Some(&builtin_types!(@ $oid $array $name $sql_name $size $category)),)*
                    _ => None,
                }
            }
        }

        pub static BUILTIN_TYPES: &[Builtin] = &[$(builtin_types!(@ $oid $array $name $sql_name $size $category)),*];
    };
    (@ $oid:literal $array:literal $name:literal $sql_name:literal $size:literal $category:ident) => {
        Builtin { ty: Type($oid), array: $array, name: $name, sql_name: $sql_name, size: $size, category: Category::$category }
    };
}

builtin_types! {
    BOOL 16 1000 "bool" "boolean" (1) Boolean;
    BYTEA 17 1001 "bytea" "bytea" (-1) Other;
    CHAR 18 1002 "char" "\"char\"" (1) Internal;
    NAME 19 1003 "name" "name" (64) String;
    INT8 20 1016 "int8" "bigint" (8) Number;
    INT2 21 1005 "int2" "smallint" (2) Number;
    INT2VECTOR 22 1006 "int2vector" "int2vector" (-1) Array;
    INT4 23 1007 "int4" "integer" (4) Number;
    REGPROC 24 1008 "regproc" "regproc" (4) Number;
    TEXT 25 1009 "text" "text" (-1) String;
    OID 26 1028 "oid" "oid" (4) Number;
    OIDVECTOR 30 1013 "oidvector" "oidvector" (-1) Array;
    JSON 114 199 "json" "json" (-1) Other;
    NODE_TREE 194 0 "pg_node_tree" "pg_node_tree" (-1) Internal;
    FLOAT4 700 1021 "float4" "real" (4) Number;
    FLOAT8 701 1022 "float8" "double precision" (8) Number;
    UNKNOWN 705 0 "unknown" "unknown" (-2) Unknown;
    INET 869 1041 "inet" "inet" (-1) Network;
    ACLITEM 1033 1034 "aclitem" "aclitem" (12) Other;
    BPCHAR 1042 1014 "bpchar" "character" (-1) String;
    VARCHAR 1043 1015 "varchar" "character varying" (-1) String;
    DATE 1082 1182 "date" "date" (4) DateTime;
    TIME 1083 1183 "time" "time without time zone" (8) DateTime;
    TIMESTAMP 1114 1115 "timestamp" "timestamp without time zone" (8) DateTime;
    TIMESTAMPTZ 1184 1185 "timestamptz" "timestamp with time zone" (8) DateTime;
    INTERVAL 1186 1187 "interval" "interval" (16) Timespan;
    NUMERIC 1700 1231 "numeric" "numeric" (-1) Number;
    REGPROCEDURE 2202 2207 "regprocedure" "regprocedure" (4) Number;
    REGCLASS 2205 2210 "regclass" "regclass" (4) Number;
    REGTYPE 2206 2211 "regtype" "regtype" (4) Number;
    RECORD 2249 2287 "record" "record" (-1) Pseudo;
    ANY 2276 0 "any" "\"any\"" (4) Pseudo;
    ANYARRAY 2277 0 "anyarray" "anyarray" (-1) Pseudo;
    VOID 2278 0 "void" "void" (4) Pseudo;
    TRIGGER 2279 0 "trigger" "trigger" (4) Pseudo;
    ANYELEMENT 2283 0 "anyelement" "anyelement" (4) Pseudo;
    ANYNONARRAY 2776 0 "anynonarray" "anynonarray" (4) Pseudo;
    UUID 2950 2951 "uuid" "uuid" (16) Other;
    ANYENUM 3500 0 "anyenum" "anyenum" (4) Pseudo;
    TSVECTOR 3614 3643 "tsvector" "tsvector" (-1) Other;
    TSQUERY 3615 3645 "tsquery" "tsquery" (-1) Other;
    REGCONFIG 3734 3735 "regconfig" "regconfig" (4) Number;
    JSONB 3802 3807 "jsonb" "jsonb" (-1) Other;
    REGNAMESPACE 4089 4090 "regnamespace" "regnamespace" (4) Number;
    ANYCOMPATIBLE 5077 0 "anycompatible" "anycompatible" (4) Pseudo;
    ANYCOMPATIBLEARRAY 5078 0 "anycompatiblearray" "anycompatiblearray" (-1) Pseudo;
    CITEXT 16000 16001 "citext" "citext" (-1) String;
}

impl Type {
    pub const INT2_ARRAY: Self = Self(1005);
    pub const TEXT_ARRAY: Self = Self(1009);
    /// Every object that a user makes has this OID or a higher one.
    pub const FIRST_USER_OID: u32 = 16384;

    /// Looks up a built-in type by its name in `pg_type`.
    pub fn named(name: &str) -> Option<Self> {
        let find = |name| BUILTIN_TYPES.iter().find(|builtin| builtin.name == name).map(|builtin| builtin.ty);
        name.strip_prefix('_').map_or_else(|| find(name), |element| find(element)?.array())
    }

    /// The type of an array of these, if there is one.
    pub fn array(self) -> Option<Self> {
        match self.builtin() {
            Some(builtin) => (builtin.array != 0).then_some(Self(builtin.array)),
            None => self.is_enum().then(|| Self(self.0 + 1)),
        }
    }

    /// The type of the elements, if this is an array.
    pub fn element(self) -> Option<Self> {
        match self {
            Self::INT2VECTOR => Some(Self::INT2),
            Self::OIDVECTOR => Some(Self::OID),
            Self(oid @ Self::FIRST_USER_OID..) => (oid % 2 == 1).then(|| Self(oid - 1)),
            _ if self.0 == 0 || self.builtin().is_some() => None,
            _ => BUILTIN_TYPES.iter().find(|builtin| builtin.array == self.0).map(|builtin| builtin.ty),
        }
    }

    /// An expression never has the type of a domain, only that of its base. So any type of a user's is an enum.
    pub fn is_enum(self) -> bool {
        self.0 >= Self::FIRST_USER_OID && self.0.is_multiple_of(2)
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::INT2 | Self::INT4 | Self::INT8)
    }

    /// Whether no column can have it.
    pub fn is_pseudo(self) -> bool {
        matches!(self.element().unwrap_or(self).category(), Category::Pseudo | Category::Unknown)
    }

    /// Whether it stands for whatever type a call gives.
    pub fn is_polymorphic(self) -> bool {
        self.category() == Category::Pseudo
            && !matches!(self, Self::RECORD | Self::VOID | Self::TRIGGER | Self::ANY)
    }

    /// Whether it is an OID that is written as the name of its object.
    pub fn is_reference(self) -> bool {
        matches!(
            self,
            Self::REGCLASS
                | Self::REGTYPE
                | Self::REGPROC
                | Self::REGPROCEDURE
                | Self::REGNAMESPACE
                | Self::REGCONFIG
        )
    }

    /// Whether its values can be compared, sorted and indexed.
    pub fn is_ordered(self) -> bool {
        !matches!(self.element().unwrap_or(self), Self::JSON | Self::VOID)
    }

    pub fn category(self) -> Category {
        let otherwise = if self.is_enum() { Category::Enum } else { Category::Array };
        self.builtin().map_or(otherwise, |builtin| builtin.category)
    }

    /// Whether it wins among the types of its category.
    pub fn is_preferred(self) -> bool {
        matches!(
            self,
            Self::BOOL
                | Self::TEXT
                | Self::OID
                | Self::FLOAT8
                | Self::INET
                | Self::TIMESTAMPTZ
                | Self::INTERVAL
        )
    }

    /// The bytes that a value takes in PostgreSQL, or -1 if that varies.
    pub fn size(self) -> i16 {
        self.builtin().map_or(if self.is_enum() { 4 } else { -1 }, |builtin| builtin.size)
    }
}
