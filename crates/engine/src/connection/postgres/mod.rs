//! A connection to a cell of the Postgres dialect. Its session compiles and runs the SQL, and SQLite is only its store.

mod host;
mod notifications;
mod tables;

use dunlin_postgres::{Lock, Saved};
use dunlin_proto::Dialect;
use dunlin_proto::v1::{Basis, Failure, Outcome, op};
use dunlin_sql::lexer::tokens_in;
use dunlin_storage::LockRequest;

use self::host::{Lent, Resources};
use self::notifications::Listening;
use super::{Connection, Stop};

/// A look-up goes through two trees, so a connection needs more pages than in a Sqlite cell to keep their inner ones.
const CACHE_PAGES: u32 = 96;

pub(super) struct Postgres {
    pub session: dunlin_postgres::Session,
    resources: Resources,
    listening: Listening,
    /// The session as its basis last had it.
    published: Option<Saved>,
}

fn request_for(lock: Lock) -> LockRequest {
    LockRequest { number: i128::from(lock.key) << 1 | i128::from(lock.is_pair), is_shared: lock.is_shared }
}

impl Connection {
    pub fn is_postgres(&self) -> bool {
        self.postgres.is_some()
    }

    pub fn set_session_id(&mut self, id: u64) {
        self.session_id = id;
        self.postgres.iter_mut().for_each(|postgres| postgres.resources.locks.set_session(id));
    }

    /// A cell that is arriving may not know its dialect yet, so a basis can tell it too.
    pub(super) fn adopt_dialect(&mut self, basis: Option<&Basis>) -> Result<(), Failure> {
        let is_postgres = || {
            basis.is_some_and(|basis| !basis.postgres.is_empty())
                || self.file.lock().pages().dialect() == Dialect::Postgres
        };
        if self.postgres.is_some() || !is_postgres() {
            return Ok(());
        }
        // SQLite would roll the whole transaction back if it were interrupted. The session ticks for itself.
        let unhooked = self.database.connection().progress_handler(0, None::<fn() -> bool>);
        unhooked.map_err(|error| self.failure(error.into()))?;
        let resized = self.database.connection().pragma_update(None, "cache_size", CACHE_PAGES);
        resized.map_err(|error| self.failure(error.into()))?;
        let registered = tables::register_function(&self.database.connection());
        registered.map_err(|error| self.failure(error.into()))?;
        let memory = self.file.lock().memory().nothing();
        let mut resources = Resources::new(memory, self.pages().lock_holder());
        resources.locks.set_session(self.session_id);
        self.postgres = Some(
            Postgres {
                session: Default::default(),
                resources,
                listening: Listening::default(),
                published: None,
            }
            .into(),
        );
        Ok(())
    }

    /// Lends the session its host. `None` in a cell of the other dialect.
    fn with_host<T>(
        &mut self,
        work: impl FnOnce(&mut dunlin_postgres::Session, &Lent<'_>) -> T,
    ) -> Option<Result<T, Stop>> {
        let mut postgres = self.postgres.take()?;
        let host = Lent::new(self, &mut postgres.resources);
        let result = work(&mut postgres.session, &host);
        let (pause, written) = host.finish();
        (self.postgres, self.written) = (Some(postgres), written);
        Some(pause.map_or(Ok(result), Err))
    }

    pub(super) fn run_postgres(&mut self, op: &op::Kind) -> Option<Result<Outcome, Stop>> {
        let outcome = self.with_host(|session, host| session.run(host, op));
        self.has_written |= outcome.is_some() && self.written.is_some();
        outcome
    }

    pub(super) fn roll_back_postgres(&mut self) {
        self.with_host(|session, host| session.roll_back(host));
    }

    /// Before a statement that is to have a new snapshot, lets go of the one that half-read portals hold. Returns whether it did.
    pub fn release_stale_snapshot(&mut self, op: &op::Kind) -> Option<Result<(), Failure>> {
        let (op::Kind::Execute(request) | op::Kind::Describe(request)) = op else { return None };
        self.postgres.as_ref().filter(|postgres| postgres.session.has_stale_snapshot())?;
        tokens_in(Dialect::Postgres, &request.sql).next().filter(|verb| !verb.is("commit"))?;
        self.control.begin();
        self.control.set_running(true);
        let released = self.with_host(|session, host| session.release_snapshot(host));
        self.control.set_running(false);
        released?.ok().map(|result| result.map_err(Into::into))
    }

    /// Whether the session is of this dialect and holds nothing of the store, so that it has nothing to replay.
    pub fn is_between_snapshots(&self) -> bool {
        self.is_postgres() && self.file.lock().snapshot().is_none()
    }

    pub fn save(&self) -> Option<Saved> {
        Some(self.postgres.as_ref()?.session.save())
    }

    pub fn resume(&mut self, saved: Saved) {
        if let Some(postgres) = &mut self.postgres {
            postgres.session.restore(saved);
        }
    }

    /// Makes the cell's table of locks agree with the session, and has `basis` say whether it holds any, and whether it listens.
    /// Returns whether that changed.
    pub fn publish_locks(&mut self, basis: &mut Basis) -> bool {
        let Some(postgres) = &mut self.postgres else { return false };
        postgres.resources.locks.keep(postgres.session.locks().map(request_for).collect());
        let before = (basis.has_locks, basis.is_listening);
        (basis.has_locks, basis.is_listening) =
            (postgres.session.has_lasting_locks(), !postgres.session.channels().is_empty());
        before != (basis.has_locks, basis.is_listening)
    }

    /// Has the next outcome carry the session's settings, after outcomes that went to no gateway.
    pub fn forget_reported(&mut self) {
        self.postgres.iter_mut().for_each(|postgres| postgres.session.forget_reported());
    }

    /// Returns whether the basis has changed.
    pub(super) fn read_postgres_basis(&mut self, basis: &mut Basis) -> bool {
        let Some(postgres) = &mut self.postgres else { return false };
        if postgres.published.as_ref().is_some_and(|known| postgres.session.is_still(known)) {
            return false;
        }
        let now = postgres.session.between_transactions();
        basis.postgres = postgres.published.insert(now).to_bytes().unwrap_or_default().into();
        true
    }

    pub(super) fn restore_postgres_basis(&mut self, basis: &Basis) -> Result<(), Failure> {
        self.adopt_dialect(Some(basis))?;
        if let Some(postgres) = &mut self.postgres {
            postgres.session.restore(Saved::from_bytes(&basis.postgres)?);
            postgres.published = Some(postgres.session.between_transactions());
            postgres.resources.tables.may_have_temporary |= basis.has_temp_objects;
        }
        Ok(())
    }
}
