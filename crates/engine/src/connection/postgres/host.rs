//! What a Postgres session is lent for one operation: the store, the clock, and the cell's limits, counters and locks.

use std::cell::RefCell;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use dunlin_postgres::{Error, Host, Lock, Result, Space, Step, VisitKeyed};
use dunlin_proto::v1::Failure;
use dunlin_proto::values::Value;
use dunlin_proto::{sqlstate, threads};
use dunlin_storage::{CellPages, LockHolder};

use super::tables::{self, Tables};
use super::{Connection, Stop, request_for};
use crate::ambient::{self, Draw};
use crate::failure::storage_failure;
use crate::ffi::VisitRow;
use crate::memory::Claim;
use crate::written::Written;

/// A sleep looks this often at whether its statement is past the cell's time limit.
const SLEEP_STEP: Duration = Duration::from_millis(100);

/// After a transaction that has written more rows than this, the connection lets go of its copies of their pages. They are
/// in the node's cache too, and it is unlikely to want them all again.
const MANY_ROWS: u64 = 500;

const MAX_COPIED_ROW_BYTES: usize = 2048;

/// What lasts from one operation to the next.
pub(super) struct Resources {
    pub tables: Tables,
    pub locks: LockHolder,
    memory: Claim,
    /// How many rows the open transaction has written.
    rows_written: u64,
}

impl Resources {
    pub fn new(memory: Claim, locks: LockHolder) -> Self {
        Self { tables: Tables::default(), locks, memory, rows_written: 0 }
    }
}

pub(super) struct Lent<'a> {
    connection: &'a Connection,
    resources: RefCell<&'a mut Resources>,
    /// Why the operation has to be run again.
    pause: RefCell<Option<Stop>>,
    written: RefCell<Option<Written>>,
    last_row: RefCell<LastRow>,
}

/// A copy of the row that the last look-up by keys found first, since an `UPDATE` or a `DELETE` reads that again.
#[derive(Default)]
struct LastRow {
    /// `None` once anything has been written.
    place: Option<(Space, i64)>,
    bytes: Vec<u8>,
}

impl<'a> Lent<'a> {
    pub fn new(connection: &'a Connection, resources: &'a mut Resources) -> Self {
        Self {
            connection,
            resources: resources.into(),
            pause: None.into(),
            written: None.into(),
            last_row: RefCell::default(),
        }
    }

    /// Returns why the operation has to be run again, if it has, and a hash of the rows that it wrote, if it did.
    pub fn finish(self) -> (Option<Stop>, Option<u64>) {
        (self.pause.into_inner(), self.written.into_inner().map(|written| written.0))
    }

    fn error(&self, stop: Stop) -> Error {
        let Stop::Failed(failure) = stop else {
            self.pause.replace(Some(stop));
            return Failure::new(sqlstate::INTERNAL_ERROR, "the statement has to wait").into();
        };
        failure.into()
    }

    /// Returns whether it changed any row.
    fn run(&self, space: Space, sql: &'static str, args: &[Value<'_>], visit: VisitRow<'_>) -> Result<bool> {
        let result =
            self.resources.borrow_mut().tables.run(&self.connection.database, space, sql, args, visit);
        result.map_err(|error| self.error(self.connection.stop(error)))
    }

    fn query(
        &self,
        space: Space,
        sql: &'static str,
        args: &[Value<'_>],
        visit: &mut dyn FnMut(i64, &[u8]) -> bool,
    ) -> Result<()> {
        self.run(space, sql, args, &mut |number, [bytes, _]| visit(number, bytes)).map(drop)
    }

    fn change(&self, space: Space, sql: &'static str, args: &[Value<'_>]) -> Result<bool> {
        self.forget_row();
        self.run(space, sql, args, &mut |_, _| true)
    }

    fn forget_row(&self) {
        self.last_row.borrow_mut().place = None;
    }

    /// Counts a row that is about to be written, and returns the arguments for writing it.
    fn note_write<'r>(&self, space: Space, id: i64, row: Option<&'r [u8]>) -> Result<[Value<'r>; 2]> {
        self.make_tables(space)?;
        let (args, mut hash) =
            ([Value::Integer(id), row.map_or(Value::Null, Value::Blob)], Written::begin_row());
        args.into_iter().for_each(|arg| hash.add(arg));
        self.written.borrow_mut().get_or_insert_default().add(hash);
        self.resources.borrow_mut().rows_written += 1;
        Ok(args)
    }

    fn command(&self, sql: &'static str) -> Result<()> {
        self.change(Space::Main, sql, &[]).map(drop)
    }

    fn on_savepoint(&self, verb: &str, depth: usize) -> Result<()> {
        self.forget_row();
        let result = self.connection.database.connection().execute_batch(&format!("{verb} s{depth}"));
        result.map_err(|error| self.error(self.connection.stop(error.into())))
    }

    fn is_open(&self) -> bool {
        !self.connection.database.connection().is_autocommit()
    }

    fn has_tables(&self, space: Space) -> bool {
        self.resources.borrow().tables.exist[space as usize]
    }

    /// The main tables are never dropped. So once a transaction has begun with them, every later one does.
    fn open(&self, begin: &'static str) -> Result<()> {
        self.command(begin).and_then(|()| self.find_tables())?;
        let tables = &mut self.resources.borrow_mut().tables;
        tables.are_committed = tables.exist[Space::Main as usize];
        Ok(())
    }

    fn find_tables(&self) -> Result<()> {
        let Tables { are_committed, may_have_temporary, .. } = self.resources.borrow().tables;
        let mut exist = [are_committed, false];
        let unknown =
            [(!are_committed).then_some(Space::Main), may_have_temporary.then_some(Space::Temporary)];
        for space in unknown.into_iter().flatten() {
            self.query(space, tables::ANY_TABLE, &[], &mut |_, _| {
                !std::mem::replace(&mut exist[space as usize], true)
            })?;
        }
        self.resources.borrow_mut().tables.exist = exist;
        Ok(())
    }

    fn make_tables(&self, space: Space) -> Result<()> {
        if !self.has_tables(space) {
            self.resources.borrow_mut().tables.may_have_temporary |= space == Space::Temporary;
            tables::CREATE.iter().try_for_each(|sql| self.change(space, sql, &[]).map(drop))?;
            self.resources.borrow_mut().tables.forget_statements();
            self.resources.borrow_mut().tables.exist[space as usize] = true;
        }
        Ok(())
    }

    fn check(&self, must_stop: bool) -> Result<()> {
        let control = &self.connection.control;
        match must_stop {
            false => Ok(()),
            true if control.reason_to_stop().is_none() && control.is_preempted() => {
                Err(self.error(Stop::Preempted))
            }
            true => Err(control.failure().into()),
        }
    }

    /// Reserves more counts for as long as `draw` needs that.
    fn with_reservation(&self, draw: impl Fn(&CellPages) -> Option<u64>) -> Result<i64> {
        const TRIES: usize = 3;
        let (pages, unavailable) = (self.connection.pages(), || {
            dunlin_storage::Error::Unavailable("a sequence cannot reserve values".into())
        });
        for _ in 0..TRIES {
            if let Some(count) = draw(&pages) {
                return Ok(count as i64);
            }
            let reserved = self.connection.control.waiting(|| threads::block_on(pages.reserve_counts()));
            reserved.unwrap_or_else(|| Err(unavailable())).map_err(|error| storage_failure(&error))?;
        }
        Err(storage_failure(&unavailable()).into())
    }
}

impl Host for Lent<'_> {
    fn begin(&self) -> Result<()> {
        if self.is_open() { Ok(()) } else { self.open("BEGIN") }
    }

    fn take_turn(&self, may_renew: bool) -> Result<()> {
        if may_renew {
            // The turn comes first, so that the new snapshot stays the latest.
            self.end(false)?;
            self.connection.file.lock().claim_turn().map_err(|stop| self.error(stop))?;
            return self.open("BEGIN IMMEDIATE");
        }
        self.make_tables(Space::Main)?;
        self.change(Space::Main, tables::DELETE_ROW, &[Value::Integer(-1)]).map(drop)
    }

    fn has_turn(&self) -> bool {
        self.is_open() && self.connection.file.lock().is_writing()
    }

    fn end(&self, commit: bool) -> Result<()> {
        self.forget_row();
        self.connection.limit_memory(false);
        let ended =
            if self.is_open() { self.command(if commit { "COMMIT" } else { "ROLLBACK" }) } else { Ok(()) };
        if std::mem::take(&mut self.resources.borrow_mut().rows_written) > MANY_ROWS {
            // It cannot fail.
            let _ = self.connection.database.connection().release_memory();
        }
        self.connection.limit_memory(true);
        self.connection.file.lock().release_pin();
        ended
    }

    fn savepoint(&self, depth: usize) -> Result<()> {
        self.on_savepoint("SAVEPOINT", depth)
    }

    fn release(&self, depth: usize) -> Result<()> {
        self.on_savepoint("RELEASE", depth)
    }

    fn roll_back_to(&self, depth: usize) -> Result<()> {
        self.on_savepoint("ROLLBACK TO", depth).and_then(|()| self.find_tables())
    }

    fn is_pausing(&self) -> bool {
        self.pause.borrow().is_some()
    }

    fn rows(
        &self,
        space: Space,
        ids: RangeInclusive<i64>,
        is_backward: bool,
        visit: &mut dyn FnMut(i64, &[u8]) -> bool,
    ) -> Result<()> {
        let bounds = [*ids.start(), *ids.end()].map(Value::Integer);
        match () {
            () if !self.has_tables(space) => Ok(()),
            () if ids.start() == ids.end() && self.last_row.borrow().place == Some((space, *ids.start())) => {
                visit(*ids.start(), &self.last_row.borrow().bytes);
                Ok(())
            }
            () if ids.start() == ids.end() => self.query(space, tables::ROW, &bounds[..1], visit),
            () => self.query(space, tables::ROWS[usize::from(is_backward)], &bounds, visit),
        }
    }

    fn keys(
        &self,
        space: Space,
        low: &[u8],
        high: &[u8],
        is_backward: bool,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        let read = || {
            self.query(
                space,
                tables::KEYS[usize::from(is_backward)],
                &[low, high].map(Value::Blob),
                &mut |_, key| visit(key),
            )
        };
        self.has_tables(space).then(read).unwrap_or(Ok(()))
    }

    fn keyed_rows(
        &self,
        space: Space,
        keys: &Range<Vec<u8>>,
        first_id: i64,
        is_backward: bool,
        visit: VisitKeyed<'_>,
    ) -> Result<()> {
        if !self.has_tables(space) {
            return Ok(());
        }
        let args = [Value::Blob(&keys.start), Value::Blob(&keys.end), Value::Integer(first_id)];
        let (mut is_first, sql) = (true, tables::KEYED_ROWS[usize::from(is_backward)]);
        let visited = self.run(space, sql, &args, &mut |id, [row, key]| {
            if std::mem::take(&mut is_first) && row.len() <= MAX_COPIED_ROW_BYTES {
                let last = &mut *self.last_row.borrow_mut();
                last.place = Some((space, id));
                row.clone_into(&mut last.bytes);
            }
            visit(key, id, row)
        });
        visited.map(drop)
    }

    fn add_row(&self, space: Space, id: i64, row: &[u8]) -> Result<()> {
        match self.change(space, tables::INSERT_ROW, &self.note_write(space, id, Some(row))?)? {
            true => Ok(()),
            false => {
                Err(Failure::new(sqlstate::INTERNAL_ERROR, "a new row has been given an id that is in use")
                    .into())
            }
        }
    }

    fn put_row(&self, space: Space, id: i64, row: Option<&[u8]>) -> Result<()> {
        let args = self.note_write(space, id, row)?;
        match row {
            // An update can overwrite a row where it is, which changes fewer bytes of its page.
            Some(_) if self.change(space, tables::UPDATE_ROW, &args)? => Ok(()),
            Some(_) => self.change(space, tables::INSERT_ROW, &args).map(drop),
            None => self.change(space, tables::DELETE_ROW, &args[..1]).map(drop),
        }
    }

    fn put_key(&self, space: Space, key: &[u8], is_present: bool) -> Result<()> {
        self.make_tables(space)?;
        self.change(
            space,
            if is_present { tables::INSERT_KEY } else { tables::DELETE_KEY },
            &[Value::Blob(key)],
        )
        .map(drop)
    }

    fn clear(&self, space: Space, ids: RangeInclusive<i64>, low: &[u8], high: &[u8]) -> Result<()> {
        let ranges = [
            (tables::DELETE_SOME_ROWS, [*ids.start(), *ids.end()].map(Value::Integer)),
            (tables::DELETE_SOME_KEYS, [low, high].map(Value::Blob)),
        ];
        for (sql, bounds) in ranges {
            while self.has_tables(space) && self.change(space, sql, &bounds)? {
                self.check(self.connection.control.tick())?;
            }
        }
        Ok(())
    }

    fn drop_temporary(&self) -> Result<()> {
        tables::DROP
            .iter()
            .filter(|_| self.has_tables(Space::Temporary))
            .try_for_each(|sql| self.change(Space::Temporary, sql, &[]).map(drop))?;
        self.find_tables()
    }

    fn tick(&self) -> Result<()> {
        self.check(self.connection.control.progress())
    }

    fn cover(&self, bytes: usize) -> Result<()> {
        // What a small statement takes is part of what each connection is charged for.
        let beyond_usual = bytes.saturating_sub(crate::memory::STEP_BYTES);
        self.resources
            .borrow_mut()
            .memory
            .cover(beyond_usual)
            .map_err(|shortage| Failure::from(shortage).into())
    }

    fn memory_limit(&self) -> usize {
        self.connection.file.lock().memory().limit()
    }

    fn allow_restart(&self) {
        self.connection.control.allow_restart();
    }

    fn sleep(&self, mut length: Duration) -> Result<()> {
        let control = &self.connection.control;
        while !length.is_zero() && !ambient::is_replay() {
            let step = length.min(SLEEP_STEP);
            control.waiting(|| {
                threads::block_on(async { tokio::time::timeout(step, control.interrupted()).await })
            });
            self.check(control.tick())?;
            length -= step;
        }
        Ok(())
    }

    fn clock(&self) -> Result<i64> {
        ambient::draw(Draw::Clock, || Ok(ambient::now().as_micros() as i64))
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        ambient::fill_random(bytes);
    }

    fn count(&self, counter: usize, step: Step) -> Result<i64> {
        ambient::draw(Draw::Counter(counter), || match step {
            Step::Stay => Ok(self.connection.pages().count(counter) as i64),
            Step::Next => self.with_reservation(|pages| pages.draw_count(counter)),
            Step::SkipTo(count) => self.with_reservation(|pages| pages.skip_counts(counter, count as u64)),
        })
    }

    fn lock(&self, lock: Lock, wait: bool) -> Result<bool> {
        let take = || match self.resources.borrow_mut().locks.try_take(request_for(lock)) {
            Err(refusal) if wait => Err(self.error(Stop::Locked(refusal))),
            taken => Ok(taken.is_ok().into()),
        };
        ambient::draw(Draw::Lock, take).map(|is_taken| is_taken == 1)
    }
}
