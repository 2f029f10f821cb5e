//! What `pg_dump` writes that means nothing in a cell: owners, grants, the database itself, and psql's commands.

use anyhow::{bail, ensure};
use dunlin_proto::Dialect;
use dunlin_sql::lexer::tokens_in;
use dunlin_sql::quote_text;
use serde::Serialize;

use super::Statement;

/// How many statements of each kind have had no effect.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PassedOver {
    pub owners: u64,
    /// These include `REVOKE` and `ALTER DEFAULT PRIVILEGES`.
    pub grants: u64,
    /// The statements of `pg_dump --create`, which make, drop, alter or describe the database.
    pub database_statements: u64,
}

impl PassedOver {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Follows a script from its top.
pub(super) struct Dump<'a> {
    passed_over: &'a mut PassedOver,
    has_created_database: bool,
    has_created_object: bool,
    /// The first `\connect`. A dump repeats it after it has changed the database's settings.
    connection: Option<String>,
    /// The line of a `\restrict` that has not been ended.
    restriction: Option<usize>,
}

fn sets_owner(statement: &Statement) -> bool {
    statement.begins(&["alter"]) && {
        let last_three = tokens_in(Dialect::Postgres, &statement.sql)
            .fold([""; 3], |last, word| [last[1], last[2], word.text]);
        last_three[0].eq_ignore_ascii_case("owner") && last_three[1].eq_ignore_ascii_case("to")
    }
}

fn is_about_database(statement: &Statement) -> bool {
    ["create", "drop", "alter"].iter().any(|verb| statement.begins(&[verb, "database"]))
        || statement.begins(&["comment", "on", "database"])
        || statement.begins(&["alter", "role"])
            && tokens_in(Dialect::Postgres, &statement.sql).nth(4).is_some_and(|word| word.is("database"))
}

/// With `--clean`, a dump begins by making some views select only NULLs, so that it can drop what they use. Even with
/// `--if-exists`, that fails where such a view and its types do not exist yet. This returns it with a test for the view.
fn only_if_view_exists(sql: &str) -> Option<String> {
    let mut words = tokens_in(Dialect::Postgres, sql);
    let mut follows =
        |wanted: &[&str]| wanted.iter().all(|text| words.next().is_some_and(|word| word.is(text)));
    follows(&["create", "or", "replace", "view"]).then_some(())?;
    let [schema, dot, name] = [words.next()?, words.next()?, words.next()?].map(|word| word.text);
    (dot == "." && words.take(4).map(|word| word.text).eq(["AS", "SELECT", "NULL", "::"])).then_some(())?;
    let (view, sql) = (quote_text(&format!("{schema}.{name}")), quote_text(sql));
    let body = format!("BEGIN IF pg_catalog.to_regclass({view}) IS NOT NULL THEN EXECUTE {sql}; END IF; END");
    Some(format!("DO {}", quote_text(&body)))
}

impl<'a> Dump<'a> {
    pub fn new(passed_over: &'a mut PassedOver) -> Self {
        Self {
            passed_over,
            has_created_database: false,
            has_created_object: false,
            connection: None,
            restriction: None,
        }
    }

    /// Counts a statement, and returns whether the cell is to get it. The cell passes over owners and grants itself.
    pub fn admit(&mut self, statement: &mut Statement) -> anyhow::Result<bool> {
        if statement.begins(&["insert"]) {
            return Ok(true);
        } else if statement.sql.starts_with('\\') {
            return self.command(statement).map(|()| false);
        } else if is_about_database(statement) {
            ensure!(
                !statement.begins(&["create"]) || !std::mem::replace(&mut self.has_created_database, true),
                "line {}: the script creates a second database, and a cell is one; dump each with pg_dump",
                statement.line
            );
            self.passed_over.database_statements += 1;
            return Ok(false);
        }
        if self.restriction.is_some() && !self.has_created_object {
            match only_if_view_exists(&statement.sql) {
                Some(guarded) => statement.sql = guarded,
                None => self.has_created_object = statement.begins(&["create"]),
            }
        }
        let sets_user = statement.begins(&["set", "session", "authorization"]);
        let grants = [&["grant"][..], &["revoke"], &["alter", "default", "privileges"]];
        self.passed_over.owners += u64::from(sets_user || sets_owner(statement));
        self.passed_over.grants += u64::from(grants.iter().any(|words| statement.begins(words)));
        // The text is UTF-8 by now, whatever the file's encoding was.
        Ok(!sets_user && !statement.begins(&["set", "client_encoding"]))
    }

    fn command(&mut self, Statement { line, sql, .. }: &Statement) -> anyhow::Result<()> {
        match sql.split_whitespace().next().unwrap_or_default() {
            "\\restrict" => self.restriction = Some(*line),
            "\\unrestrict" => self.restriction = None,
            "\\encoding" if self.has_created_database => {}
            "\\connect"
                if self.has_created_database
                    && self.connection.get_or_insert_with(|| sql.trim().into()) == sql.trim() => {}
            name => {
                bail!("line {line}: an import cannot run psql's command {name}; use psql for this script")
            }
        }
        Ok(())
    }

    pub fn check_end(&self) -> anyhow::Result<()> {
        match self.restriction {
            Some(line) => bail!("line {line}: this \\restrict has no \\unrestrict; is the file cut short?"),
            None => Ok(()),
        }
    }
}
