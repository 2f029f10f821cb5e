//! The functions that ask about the session or change it, and advisory locks.

use std::sync::Arc;
use std::time::Duration;

use dunlin_pg_values::{Result, Value, bail, sqlstate};

use super::{Call, Registry};
use crate::Lock;

const MAX_LOCKS: usize = 10_000;
const VERSION: &str = concat!("PostgreSQL 15.0 (Dunlin ", env!("CARGO_PKG_VERSION"), ")");

pub(super) fn register(registry: &mut Registry) {
    registry.scalar("version", "-> text stable", |_| Ok(VERSION.into()));
    registry.scalar("current_user session_user current_role user", "-> name stable", |call| {
        Ok((&call.run.state.login.user).into())
    });
    registry.scalar("current_database current_catalog", "-> name stable", |call| {
        Ok((&call.run.state.login.database).into())
    });
    registry.scalar("pg_backend_pid", "-> int4 stable", |call| Ok(call.run.state.login.process.into()));
    registry.scalar("pg_trigger_depth", "-> int4 stable", |call| Ok(call.run.calls.trigger_depth.into()));
    registry.scalar("pg_is_in_recovery", "-> bool volatile", |_| Ok(false.into()));
    registry.scalar("pg_client_encoding", "-> name stable", |call| {
        Ok(call.run.state.setting("client_encoding")?.1.into())
    });
    registry.scalar("current_setting", "text -> text stable; text, bool -> text stable", |call| {
        match call.run.state.setting(call[0].text()) {
            Err(error) if call[1].is_true() && error.is(sqlstate::UNDEFINED_OBJECT) => Ok(Value::Null),
            setting => Ok(setting?.1.into()),
        }
    });
    registry.scalar("set_config", "text, text, bool -> text nullable session", |call| {
        let (name, value, is_local) = (call[0].clone(), call[1].clone(), call[2].is_true());
        if name.is_null() {
            bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name");
        }
        call.run.state.set(name.text(), (!value.is_null()).then(|| value.text()), is_local)?;
        Ok(call.run.state.setting(name.text())?.1.into())
    });
    registry.scalar("pg_sleep", "float8 -> void volatile", |call| sleep(call, call[0].float()));
    registry.scalar("pg_sleep_for", "interval -> void volatile", |call| {
        sleep(call, call[0].interval().span() as f64 / 1e6)
    });
    registry.scalar("pg_notify", "text, text -> void nullable session", |call| {
        let [channel, payload] =
            [0, 1].map(|place| &call.values[place]).map(|text| if text.is_null() { "" } else { text.text() });
        call.run.send_notification(channel, payload).map(|()| void())
    });
    registry.set("pg_listening_channels", "-> text stable", |call| {
        Ok(super::set_of(call.run.state.lasting.channels.iter().map(Into::into).collect()))
    });
    register_locks(registry);
}

fn void() -> Value {
    "".into()
}

fn sleep(call: &Call<'_, '_>, seconds: f64) -> Result<Value> {
    // This is longer than any statement may run, and short enough to add to a clock.
    const LONGEST: f64 = 1e9;
    let length = Duration::try_from_secs_f64(seconds.clamp(0.0, LONGEST)).unwrap_or_default();
    call.run.host.sleep(length).map(|()| void())
}

fn register_locks(registry: &mut Registry) {
    const WAITS: &str = "int8 -> void session; int4, int4 -> void session";
    const TELLS: &str = "int8 -> bool session; int4, int4 -> bool session";
    registry.scalar("pg_advisory_lock", WAITS, take::<false, false, true>);
    registry.scalar("pg_advisory_lock_shared", WAITS, take::<true, false, true>);
    registry.scalar("pg_advisory_xact_lock", WAITS, take::<false, true, true>);
    registry.scalar("pg_advisory_xact_lock_shared", WAITS, take::<true, true, true>);
    registry.scalar("pg_try_advisory_lock", TELLS, take::<false, false, false>);
    registry.scalar("pg_try_advisory_lock_shared", TELLS, take::<true, false, false>);
    registry.scalar("pg_try_advisory_xact_lock", TELLS, take::<false, true, false>);
    registry.scalar("pg_try_advisory_xact_lock_shared", TELLS, take::<true, true, false>);
    registry.scalar("pg_advisory_unlock", TELLS, |call| Ok(release(call, false).into()));
    registry.scalar("pg_advisory_unlock_shared", TELLS, |call| Ok(release(call, true).into()));
    registry.scalar("pg_advisory_unlock_all", "-> void session", |call| {
        Arc::make_mut(&mut call.run.state.lasting).locks.clear();
        Ok(void())
    });
}

fn lock_of(call: &Call<'_, '_>, is_shared: bool) -> Lock {
    let is_pair = call.values.len() == 2;
    let key = if is_pair { (call[0].int() << 32) | (call[1].int() & 0xffff_ffff) } else { call[0].int() };
    Lock { key, is_pair, is_shared }
}

fn take<const IS_SHARED: bool, const IS_FOR_TRANSACTION: bool, const WAITS: bool>(
    call: &mut Call<'_, '_>,
) -> Result<Value> {
    let lock = lock_of(call, IS_SHARED);
    let state = &mut *call.run.state;
    if state.lasting.locks.len() + state.transaction.scope.locks.len() >= MAX_LOCKS {
        bail!(OUT_OF_MEMORY, "a session may hold at most {MAX_LOCKS} advisory locks");
    }
    let is_taken = call.run.host.lock(lock, WAITS && call.run.calls.may_pause)?;
    if WAITS && !is_taken {
        bail!(
            LOCK_NOT_AVAILABLE,
            "another session has the advisory lock, and this kind of statement cannot wait for it"
        );
    }
    match is_taken {
        true if IS_FOR_TRANSACTION => Arc::make_mut(&mut state.transaction.scope.locks).push(lock),
        true => Arc::make_mut(&mut state.lasting).locks.push(lock),
        false => {}
    }
    Ok(if WAITS { void() } else { is_taken.into() })
}

fn release(call: &mut Call<'_, '_>, is_shared: bool) -> bool {
    let lock = lock_of(call, is_shared);
    let Some(place) = call.run.state.lasting.locks.iter().rposition(|held| *held == lock) else {
        return false;
    };
    Arc::make_mut(&mut call.run.state.lasting).locks.remove(place);
    true
}
