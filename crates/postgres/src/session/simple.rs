//! The commands that a routine can run as well as a client: `SET`, `SET CONSTRAINTS`, `LOCK`, `ANALYZE`, `GRANT`, `LISTEN` and `NOTIFY`.

use dunlin_pg_values::{Result, bail, error, unsupported};

use super::{State, settings};
use crate::catalog::{Name, quote};
use crate::parse::{self, Ast, all, each, pb, present, required};
use crate::run::Run;
use crate::table::Pending;

/// What a statement that Dunlin lacks is called.
fn name_of(statement: &Ast) -> String {
    match statement {
        Ast::CreatedbStmt(_) => "CREATE DATABASE".into(),
        Ast::DropdbStmt(_) => "DROP DATABASE".into(),
        Ast::CompositeTypeStmt(_) => "a composite type".into(),
        other => parse::variant_words(other),
    }
}

/// The value that `SET` gives, unless it asks for the default.
fn value_of(set: &pb::VariableSetStmt) -> Result<Option<String>> {
    use pb::VariableSetKind::*;
    let pb::VariableSetStmt { kind: _, name, args, jumble_args: _, is_local: _, location: _ } = set;
    let word = |arg: &Ast| match arg {
        Ast::TypeCast(interval) => {
            Ok(format!("interval {}", present(parse::literal(required(&interval.arg)?))?))
        }
        _ if name == "search_path" => present(parse::literal(arg)).map(|schema| quote(&schema)),
        _ => parse::literal(arg).ok_or_else(|| unsupported("this value for SET")),
    };
    match set.kind() {
        VarSetValue => Ok(Some(each(args).map(word).collect::<Result<Vec<_>>>()?.join(", "))),
        VarSetDefault | VarReset => Ok(None),
        _ => Err(unsupported(format_args!("this form of SET {name}"))),
    }
}

impl State {
    /// Each mode is a setting, whose name is the mode's after this prefix.
    pub(super) fn set_modes(&mut self, modes: &[pb::Node], prefix: &str) -> Result<()> {
        all!(DefElem in modes).try_for_each(|mode| {
            let value = present(parse::literal(required(&mode.arg)?))?;
            self.set(&format!("{prefix}{}", mode.defname), Some(&value), prefix.is_empty())
        })
    }

    pub(super) fn reset_all(&mut self) {
        let settings = self.login.settings.clone();
        (self.settings, self.transaction.scope.settings) = (settings.clone(), settings);
    }

    /// A setting as a routine keeps it. `pg_dump` could not write an empty list.
    pub fn setting_to_keep(&self, name: &str) -> Result<(String, String)> {
        let (name, value) = self.setting(name)?;
        let is_empty_list = name == "search_path" && value.is_empty();
        Ok((name, if is_empty_list { quote("") } else { value }))
    }

    /// The proper name and the checked value of a routine's `SET` clause.
    pub fn value_for(&self, set: &pb::VariableSetStmt) -> Result<(String, Option<String>)> {
        let name = settings::proper_name(&set.name)?;
        parse::refuse([(name.starts_with("transaction_"), "a routine that sets a mode of the transaction")])?;
        let value = match set.kind() {
            pb::VariableSetKind::VarSetCurrent => Some(self.setting_to_keep(&name)?.1),
            _ => {
                value_of(set)?.map(|value| settings::checked(&name, &value, &self.login.user)).transpose()?
            }
        };
        Ok((name, value))
    }

    fn run_set(&mut self, set: &pb::VariableSetStmt) -> Result<&'static str> {
        use pb::VariableSetKind::*;
        match (set.kind(), &set.name[..]) {
            (VarResetAll, _) => self.reset_all(),
            (VarSetMulti, "TRANSACTION") => self.set_modes(&set.args, "")?,
            (VarSetMulti, "SESSION CHARACTERISTICS") => self.set_modes(&set.args, "default_")?,
            (_, name) => self.set(name, value_of(set)?.as_deref(), set.is_local)?,
        }
        Ok(if matches!(set.kind(), VarReset | VarResetAll) { "RESET" } else { "SET" })
    }
}

impl Run<'_> {
    /// Returns the command's tag. Any other statement is refused.
    pub fn command(&mut self, command: &Ast) -> Result<&'static str> {
        let is_in_block = self.state.transaction.is_block || self.calls.is_in_routine();
        match command {
            Ast::VariableSetStmt(set) => self.state.run_set(set),
            Ast::ConstraintsSetStmt(set) => self.set_constraints(set).map(|()| "SET CONSTRAINTS"),
            Ast::LockStmt(_) if !is_in_block => {
                bail!(NO_ACTIVE_SQL_TRANSACTION, "LOCK TABLE can only be used in transaction blocks")
            }
            Ast::LockStmt(lock) => {
                self.check_relations(all!(RangeVar in &lock.relations)).map(|()| "LOCK TABLE")
            }
            // There is no dead row to remove, and the planner measures tables for itself.
            Ast::VacuumStmt(vacuum) if vacuum.is_vacuumcmd && is_in_block => {
                bail!(ACTIVE_SQL_TRANSACTION, "VACUUM cannot run inside a transaction block")
            }
            Ast::VacuumStmt(vacuum) => {
                self.check_relations(all!(VacuumRelation in &vacuum.rels).flat_map(|table| &table.relation))?;
                Ok(if vacuum.is_vacuumcmd { "VACUUM" } else { "ANALYZE" })
            }
            Ast::GrantStmt(grant) => {
                self.pass_over(grant).map(|()| if grant.is_grant { "GRANT" } else { "REVOKE" })
            }
            Ast::AlterDefaultPrivilegesStmt(change) => {
                self.pass_over(present(change.action.as_ref())?).map(|()| "ALTER DEFAULT PRIVILEGES")
            }
            Ast::ListenStmt(pb::ListenStmt { conditionname }) => {
                self.state.listen(conditionname).map(|()| "LISTEN")
            }
            Ast::UnlistenStmt(pb::UnlistenStmt { conditionname }) => {
                self.state.unlisten(conditionname);
                Ok("UNLISTEN")
            }
            Ast::NotifyStmt(pb::NotifyStmt { conditionname, payload, payload_location: _ }) => {
                self.send_notification(conditionname, payload).map(|()| "NOTIFY")
            }
            other if self.calls.is_in_routine() => {
                Err(unsupported(format_args!("{} in a routine", name_of(other))))
            }
            other => Err(unsupported(name_of(other))),
        }
    }

    /// No other role can log in to a cell, so what one is granted or denied protects nothing. What the cell's own role is denied would.
    fn pass_over(&mut self, grant: &pb::GrantStmt) -> Result<()> {
        let is_own = |role: &pb::RoleSpec| match role.roletype() {
            pb::RoleSpecType::RolespecCstring => role.rolename == self.state.login.user,
            other => other != pb::RoleSpecType::RolespecPublic,
        };
        let denies_own = !grant.is_grant && all!(RoleSpec in &grant.grantees).any(is_own);
        parse::refuse([(denies_own, "taking a privilege from the cell's own role")])?;
        self.calls
            .notify(error!(SUCCESSFUL_COMPLETION, "a cell has one role, so privileges are not recorded"));
        Ok(())
    }

    fn check_relations<'a>(&self, mut names: impl Iterator<Item = &'a pb::RangeVar>) -> Result<()> {
        let context = self.context();
        names.try_for_each(|name| context.relation(&Name::of(&context, name)?).map(drop))
    }

    fn set_constraints(&mut self, set: &pb::ConstraintsSetStmt) -> Result<()> {
        let mut deferrals = if set.constraints.is_empty() {
            [(0, set.deferred)].into()
        } else {
            (*self.state.transaction.scope.deferrals).clone()
        };
        for name in all!(RangeVar in &set.constraints) {
            let context = self.context();
            let schemas: Vec<_> = if name.schemaname.is_empty() {
                context.listed_schemas().chain([crate::catalog::PG_TEMP]).collect()
            } else {
                vec![context.schema(&name.schemaname)?]
            };
            let tables = self.catalog.relations().filter(|table| schemas.contains(&table.named.schema));
            let found: Vec<_> = tables
                .flat_map(|table| &table.constraints)
                .filter(|constraint| constraint.named.name == name.relname)
                .collect();
            if found.is_empty() {
                bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.relname);
            } else if set.deferred && found.iter().any(|constraint| !constraint.is_deferrable) {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.relname);
            }
            deferrals.extend(found.iter().map(|constraint| (constraint.named.oid, set.deferred)));
        }
        self.state.transaction.scope.deferrals = deferrals.into();
        Pending::check_deferred(self, false)
    }
}
