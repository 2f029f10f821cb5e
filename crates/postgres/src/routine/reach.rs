//! Telling by a routine's words what it may come to do, since a statement has to take the turn before it begins.

use dunlin_pg_values::{Result, unsupported};
use dunlin_proto::Dialect;
use dunlin_sql::lexer::tokens_in;
use foldhash::HashSet;

use crate::catalog::{Context, Routine, Stability};
use crate::functions::is_missing;

const WRITING_WORDS: &[&str] = &["insert", "update", "delete", "execute"];
/// These are common names of columns too, so they count only where a statement or a locking clause can have them.
const WRITING_VERBS: &[&str] =
    &["alter", "comment", "create", "do", "drop", "lock", "refresh", "reindex", "share", "truncate"];
const BEFORE_VERBS: &[&str] = &["", ";", "begin", "then", "else", "loop", "for", "key"];

/// After one of these, a name with parentheses is that of a table, an alias or a definition.
const BEFORE_OTHER_NAMES: &[&str] = &[
    "into",
    "table",
    "exists",
    "references",
    "on",
    "as",
    "with",
    "recursive",
    "function",
    "procedure",
    ".",
    ")",
];

/// What a routine may do, by itself or through those that it calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reach {
    pub may_read: bool,
    pub may_write: bool,
    /// It may wait for an advisory lock.
    pub may_wait: bool,
    pub may_notify: bool,
}

impl Reach {
    pub fn of(context: &Context<'_>, routine: &Routine) -> Result<Self> {
        let (mut reach, mut waiting, mut seen) = (Self::default(), vec![routine], HashSet::default());
        while let Some(routine) = waiting.pop() {
            let (is_volatile, mut previous) = (routine.attributes.stability == Stability::Volatile, None);
            for token in tokens_in(Dialect::Postgres, &routine.body) {
                context.host.tick()?;
                let before = previous.replace(token);
                let is_verb =
                    token.is_any(WRITING_VERBS) && before.is_none_or(|before| before.is_any(BEFORE_VERBS));
                reach.may_write |=
                    is_volatile && (is_verb || token.is_any(WRITING_WORDS)) || token.is("setval");
                reach.may_notify |= token.is_any(&["notify", "pg_notify"]);
                reach.may_read |= token.is_any(&["from", "table", "execute"]);
                reach.may_wait |=
                    token.text.as_bytes().windows(11).any(|part| part.eq_ignore_ascii_case(b"pg_advisory"));
                if let Some(name) = before.filter(|name| token.text == "(" && name.is_name()) {
                    let name = if name.text.starts_with('"') {
                        name.unquoted()
                    } else {
                        name.text.to_ascii_lowercase()
                    };
                    let called = context.catalog.routines_named(dunlin_pg_values::text::name(&name));
                    waiting.extend(
                        called.filter(|called| seen.insert(called.named.oid)).map(|called| &**called),
                    );
                }
            }
        }
        Ok(reach)
    }

    /// The same for a routine of the catalog, which remembers it.
    pub fn of_stored(context: &Context<'_>, routine: &Routine) -> Result<Self> {
        context.catalog.reach(routine.named.oid, || Self::of(context, routine)).map(|reach| *reach)
    }
}

/// Fails if a routine's words have a call of a function that PostgreSQL has and Dunlin does not.
pub(super) fn refuse_missing_calls(context: &Context<'_>, routine: &Routine) -> Result<()> {
    let mut earlier = [None, None];
    for token in tokens_in(Dialect::Postgres, &routine.body) {
        context.host.tick()?;
        let [before, name] = earlier;
        earlier = [name, Some(token)];
        let is_call = token.text == "(" && before.is_none_or(|before| !before.is_any(BEFORE_OTHER_NAMES));
        if let Some(name) = name.filter(|_| is_call).map(|name| name.text.to_ascii_lowercase())
            && is_missing(&name)
            && context.catalog.routines_named(&name).next().is_none()
        {
            return Err(unsupported(format_args!("the function {name}")));
        }
    }
    Ok(())
}
