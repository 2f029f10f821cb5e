//! A catalog as one session sees it, with its search path and its settings.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use dunlin_pg_values::search::Configuration;
use dunlin_pg_values::{Environment, NO_MODIFIER, Result, Style, Type, Zone, error};

use super::{Catalog, Name, Oid, Source, quote, split_name};
use crate::session::State;
use crate::{Host, bind, functions};

pub struct Context<'a> {
    pub host: &'a dyn Host,
    pub catalog: &'a Catalog,
    pub state: &'a State,
    /// The memory that the statement has counted so far.
    pub used_bytes: usize,
    /// While a stored definition is compiled, its names have the meanings that it lists, and its literals this style.
    pub(super) frozen: Option<(Arc<Source>, Style)>,
    /// While a definition is being made, this collects the meanings of its names.
    pub notes: Option<RefCell<Source>>,
    /// A literal such as 'now' has been read, so what was compiled must not be kept.
    pub has_read_clock: Cell<bool>,
}

impl<'a> Context<'a> {
    pub fn new(host: &'a dyn Host, catalog: &'a Catalog, state: &'a State) -> Self {
        Self {
            host,
            catalog,
            state,
            used_bytes: 0,
            frozen: None,
            notes: None,
            has_read_clock: Cell::new(false),
        }
    }

    /// The same context, for compiling something else.
    pub fn fresh(&self) -> Self {
        Self { used_bytes: self.used_bytes, ..Self::new(self.host, self.catalog, self.state) }
    }

    pub fn within(&self, source: &Arc<Source>) -> Self {
        let style = Style { zone: Zone::parse(&source.zone).unwrap_or_default(), ..Style::default() };
        Self { frozen: Some((source.clone(), style)), ..self.fresh() }
    }

    pub fn frozen(&self) -> Option<&Source> {
        self.frozen.as_ref().map(|(source, _)| &**source)
    }

    pub fn note(&self, add: impl FnOnce(&mut Source)) {
        if let Some(notes) = &self.notes {
            add(&mut notes.borrow_mut());
        }
    }

    fn rank_of(&self, ty: Type, label: &str) -> Result<i64> {
        let frozen =
            self.frozen().into_iter().flat_map(|source| &source.labels).filter(|(oid, ..)| *oid == ty.0);
        let mut labels = frozen
            .map(|(_, rank, label)| (rank, label))
            .chain(self.catalog.user_type(ty.0)?.labels().into_iter().flatten());
        let invalid = || {
            error!(
                INVALID_TEXT_REPRESENTATION,
                "invalid input value for enum {}: \"{label}\"",
                self.type_name(ty)
            )
        };
        let (&rank, _) = labels.find(|(_, known)| *known == label).ok_or_else(invalid)?;
        self.note(|notes| _ = notes.labels.insert((ty.0, rank, label.into())));
        Ok(rank)
    }
}

impl Environment for Context<'_> {
    fn style(&self) -> &Style {
        self.frozen.as_ref().map_or(&self.state.settings.style, |(_, style)| style)
    }

    fn now(&self) -> Result<i64> {
        self.has_read_clock.set(true);
        Ok(self.state.transaction.started)
    }

    fn check_room(&self, bytes: usize) -> Result<()> {
        if bytes < 1 << 20 { Ok(()) } else { self.host.cover(self.used_bytes + bytes) }
    }

    fn type_name(&self, ty: Type) -> String {
        self.format_type(ty, None)
    }

    fn name_of(&self, ty: Type, number: i64) -> Result<String> {
        let oid = number as Oid;
        let name = match ty {
            _ if ty.is_enum() => {
                let label = self.catalog.user_type(ty.0)?.labels().and_then(|labels| labels.get(&number));
                return label.cloned().ok_or_else(|| {
                    error!(INVALID_BINARY_REPRESENTATION, "invalid internal value for enum: {number}")
                });
            }
            _ if oid == 0 => Some("-".into()),
            Type::REGCLASS => self.relation_name(oid),
            Type::REGTYPE => Some(self.format_type(Type(oid), None)).filter(|name| name != "???"),
            Type::REGNAMESPACE => self.schema_name(oid).map(quote),
            Type::REGCONFIG => Configuration::with_oid(number).ok().map(|known| known.name().into()),
            _ if let Ok(routine) = self.catalog.routine(oid) => Some(if ty == Type::REGPROC {
                self.routine_name(routine)
            } else {
                self.routine_signature(routine)
            }),
            Type::REGPROCEDURE => functions::signatures::signature(self, oid)?,
            _ => functions::by_oid(oid).map(Into::into),
        };
        Ok(name.unwrap_or_else(|| oid.to_string()))
    }

    fn number_of(&self, ty: Type, text: &str) -> Result<i64> {
        if ty.is_enum() {
            return self.rank_of(ty, text);
        }
        let parts = split_name(text, '.');
        let name = || {
            Name::new(self, &parts.iter().flatten().map(String::as_str).collect::<Vec<_>>())
                .map(Name::into_owned)
        };
        Ok(i64::from(match ty {
            _ if text == "-" => 0,
            Type::REGTYPE => bind::type_from_text(self, text)?.shown().0.0,
            Type::REGPROCEDURE => functions::signatures::oid_of_signature(self, text)?,
            _ if parts.as_ref().is_none_or(Vec::is_empty) => {
                return Err(error!(INVALID_NAME, "invalid name syntax"));
            }
            Type::REGCONFIG => Configuration::named(parts.as_deref().unwrap_or_default())? as Oid,
            Type::REGCLASS => self.relation(&name()?)?.oid(),
            Type::REGNAMESPACE => self.schema(&name()?.name)?,
            _ => match (&self.routines(&name()?)[..], functions::oid_of(&name()?.name)) {
                ([(_, only)], _) => only.named.oid,
                ([], Some(builtin)) => builtin,
                ([], None) => return Err(error!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist")),
                _ => return Err(error!(AMBIGUOUS_FUNCTION, "more than one function named \"{text}\"")),
            },
        }))
    }
}

impl Context<'_> {
    /// A type's name as SQL writes it. Without a modifier, it is the name that messages use.
    pub fn format_type(&self, ty: Type, modifier: Option<i32>) -> String {
        if let Some(element) = ty.element().filter(|_| ty.builtin().is_none()) {
            return self.format_type(element, modifier) + "[]";
        }
        let Some(builtin) = ty.builtin() else { return self.user_type_name(ty.0).unwrap_or("???".into()) };
        let name = builtin.sql_name;
        match (ty, modifier) {
            (Type::CITEXT, _) if let Some(schema) = self.hidden_schema("citext") => {
                format!("{schema}.{name}")
            }
            (Type::BPCHAR, Some(NO_MODIFIER)) => "bpchar".into(),
            (_, None | Some(..0)) => name.into(),
            (Type::BPCHAR | Type::VARCHAR, Some(modifier)) => format!("{name}({})", modifier - 4),
            (Type::NUMERIC, Some(modifier)) => {
                let (precision, scale) = dunlin_pg_values::numeric::precision_and_scale(modifier);
                format!("{name}({precision},{scale})")
            }
            (Type::INTERVAL, Some(modifier)) => {
                let precision =
                    Some(modifier & 0xffff).filter(|digits| *digits <= 6).map(|digits| format!("({digits})"));
                format!(
                    "{name}{}{}",
                    dunlin_pg_values::temporal::fields_name(modifier),
                    precision.unwrap_or_default()
                )
            }
            (_, Some(precision)) => name.replacen(' ', &format!("({precision}) "), 1),
        }
    }
}
