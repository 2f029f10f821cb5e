//! The end of a move at its source: rounds until little is left, a hold, and the redirect.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use dunlin_catalog::Strategy;
use dunlin_proto::crash_point;
use dunlin_proto::v1::parcel::Kind;
use dunlin_proto::v1::reply::End;
use dunlin_proto::v1::{Redirect, Reply, Round};
use dunlin_storage::{CacheWalk, CellPages};
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::time::{Instant, timeout};

use super::rounds::Rounds;
use super::source::Source;
use super::wire::Wire;
use crate::cell::Phase;
use crate::session::{Attachment, Hosted, LONG_STATEMENT};

/// Rounds go on while they are larger than this and still shrinking.
const SMALL_ROUND_BYTES: u64 = 128 << 10;
/// How long a first try at a hold waits for running statements, and how much replay it accepts. Each
/// try that fails doubles it.
const FIRST_ALLOWANCE: Duration = Duration::from_millis(2);
const LAST_ALLOWANCE: Duration = Duration::from_millis(64);
const MAX_UNDURABLE_BYTES: usize = 8 << 20;
/// Queries that still keep the hold off after this long are stopped, and start again at the destination.
const PREEMPT_AFTER: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(20);
/// Sending and freeing the cache can wait until the sessions have found their new node, and caught up.
const REDIRECTS_FIRST: Duration = Duration::from_millis(20);
/// The source pauses this long before the last round, so that clients which the large rounds delayed have caught up
/// when the hold comes.
const CATCH_UP_PAUSE: Duration = Duration::from_millis(20);
/// Before that pause, the commits that the large rounds delayed get this long to become durable.
const CATCH_UP_COMMITS_TIMEOUT: Duration = Duration::from_millis(200);
const CHECKPOINT_SPACING: Duration = Duration::from_secs(1);
/// How long clients are held for a destination that has gone quiet.
const HOLD_TIMEOUT: Duration = Duration::from_secs(3);
const COLD_HOLD_TIMEOUT: Duration = Duration::from_secs(15);
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(600);

/// Exclusive use of the cell's gate, taken just before a hand-over is tried. The cell's clients wait until this is
/// dropped, and are then turned away unless it was resumed.
pub(super) struct Hold {
    phase: OwnedRwLockWriteGuard<Phase>,
    since: Instant,
}

impl Hold {
    fn new(mut phase: OwnedRwLockWriteGuard<Phase>, since: Instant) -> Self {
        assert!(matches!(*phase, Phase::Serving), "only a cell that is being served is handed over");
        *phase = Phase::InDoubt;
        Self { phase, since }
    }

    /// Serves the cell here again. This may be called only when it is certain that the hand-over has not happened, and
    /// will not.
    fn resume(mut self) {
        *self.phase = Phase::Serving;
    }
}

impl Source<'_> {
    /// Takes a hold at once if the cell is asleep. Such a cell is all in the store, so only the catalog has to change.
    pub fn hold_if_asleep(&self) -> Option<Hold> {
        let may_skip_copy = matches!(self.intent.strategy, Strategy::Auto | Strategy::StopAndCopy);
        let phase = self.cell.gate.clone().try_write_owned().ok()?;
        (may_skip_copy && phase.admit().is_ok() && self.cell.pages().is_none())
            .then(|| Hold::new(phase, Instant::now()))
    }

    /// Tries holds until the destination takes the cell.
    pub async fn hand_over(
        &self,
        pages: &CellPages,
        rounds: &mut Rounds<'_>,
        walk: &mut CacheWalk,
        wire: &mut Wire<'_>,
    ) -> anyhow::Result<()> {
        let started = Instant::now();
        let is_stop_and_copy = self.strategy == Strategy::StopAndCopy;
        if !is_stop_and_copy {
            self.unless_called_off(rounds.name_destination(wire)).await?;
            crash_point::reach("move-named").await;
        }
        let mut allowance = FIRST_ALLOWANCE;
        loop {
            let preempt = || started.elapsed() >= PREEMPT_AFTER;
            if !is_stop_and_copy || allowance > FIRST_ALLOWANCE {
                let converge = self.converge(pages, rounds, walk, wire, allowance, preempt);
                let remaining = HAND_OVER_TIMEOUT.saturating_sub(started.elapsed());
                let gave_up = |_| {
                    anyhow!(
                        "gave up waiting for {}",
                        self.reporter.current().waiting_for.unwrap_or("the rounds".into())
                    )
                };
                timeout(remaining, self.unless_called_off(converge)).await.map_err(gave_up)??;
            }
            crash_point::reach("move-copied").await;
            if let Some((hold, round)) =
                self.unless_called_off(self.try_hold(rounds, wire, allowance, preempt())).await?
            {
                crash_point::reach("move-held").await;
                // Once the last round is on its way, only the catalog can say who owns the cell.
                let receipt = timeout(HOLD_TIMEOUT, wire.ask(Kind::Round(round))).await;
                match receipt.context("the destination did not answer in time").flatten() {
                    Ok(receipt) if !receipt.mismatched.is_empty() => {
                        hold.resume();
                        rounds.note(&receipt);
                    }
                    answer => return self.conclude(hold, answer.map(|receipt| receipt.taken)).await,
                }
            }
            self.cell.is_quiescing.store(true, Ordering::Relaxed);
            allowance = LAST_ALLOWANCE.min(2 * allowance);
        }
    }

    /// Sends rounds, while clients work, until little is left and nothing stands in the way of a hold.
    async fn converge(
        &self,
        pages: &CellPages,
        rounds: &mut Rounds<'_>,
        walk: &mut CacheWalk,
        wire: &mut Wire<'_>,
        allowance: Duration,
        preempt: impl Fn() -> bool,
    ) -> anyhow::Result<()> {
        // The first round opens connections and loads indexes, so it says nothing of the next.
        let mut previous_bytes = None;
        let (mut unobstructed_at, mut pauses) = (Instant::now(), 0);
        loop {
            rounds.make_way(wire).await?;
            // A checkpoint starts the rounds over, so one is made only while they are making no progress.
            let is_stalled = unobstructed_at.elapsed() >= CHECKPOINT_SPACING || allowance == LAST_ALLOWANCE;
            if is_stalled
                && pages.needs_checkpoint()
                && rounds.checkpointed_at.elapsed() >= CHECKPOINT_SPACING
            {
                rounds.checkpoint(wire).await?;
                if self.strategy == Strategy::IterativeCopy {
                    self.copy_cache(walk, wire).await?;
                }
                (rounds.checkpointed_at, previous_bytes) = (Instant::now(), None);
            }
            let batch = rounds.export_sessions(false);
            let mut obstacle = batch.obstacle;
            let (bytes, round) = rounds.send(wire, batch).await?;
            let receipt = wire.ask(Kind::Round(round)).await?;
            rounds.note(&receipt);
            if !receipt.mismatched.is_empty() {
                obstacle = Some("a transaction that cannot be replayed");
            }
            let is_long = |session: &Arc<Hosted>| {
                session.running_for() > Some(LONG_STATEMENT)
                    && !(preempt() && session.control.can_be_preempted())
            };
            if self.cell.sessions().iter().any(is_long) {
                obstacle = obstacle.or(Some("a running statement"));
            }
            self.reporter.update(|report| {
                report.rounds += u32::from(obstacle.is_none());
                report.waiting_for = obstacle.map(str::to_owned);
            });
            let previous = previous_bytes.replace(bytes);
            if obstacle.is_some() {
                self.cell.is_quiescing.store(true, Ordering::Relaxed);
                tokio::time::sleep(LOOK_AGAIN).await;
            } else if previous.is_some_and(|previous| bytes <= SMALL_ROUND_BYTES || 4 * bytes >= 3 * previous)
            {
                // The rounds have converged. Two more follow, one after delayed commits and one after a pause. A previous
                // size of zero makes each of them count as converged too.
                match pauses {
                    0 => _ = timeout(CATCH_UP_COMMITS_TIMEOUT, pages.durable(pages.version())).await,
                    1 => tokio::time::sleep(CATCH_UP_PAUSE).await,
                    _ => return Ok(()),
                }
                (pauses, previous_bytes) = (pauses + 1, Some(0));
            } else {
                unobstructed_at = Instant::now();
            }
        }
    }

    /// Stops the cell and sends all but the end of the last round. Lets the clients go again, and
    /// returns `None`, if finishing would hold them for long.
    async fn try_hold(
        &self,
        rounds: &mut Rounds<'_>,
        wire: &mut Wire<'_>,
        allowance: Duration,
        preempt: bool,
    ) -> anyhow::Result<Option<(Hold, Round)>> {
        let since = Instant::now();
        let (phase, ()) = tokio::join!(biased; timeout(allowance, self.cell.gate.clone().write_owned()), async {
            self.cell.sessions().iter().filter(|_| preempt).for_each(|session| session.control.preempt());
        });
        let Ok(phase) = phase else { return Ok(None) };
        ensure!(phase.admit().is_ok(), "the cell is closed");

        let batch = rounds.export_sessions(true);
        let undurable_bytes: usize = rounds.undurable_records().iter().map(|record| record.len()).sum();
        if batch.obstacle.is_some()
            || batch.replay_cost() > allowance
            || undurable_bytes > MAX_UNDURABLE_BYTES
        {
            drop(phase);
            let (_, round) = rounds.send(wire, batch).await?;
            rounds.note(&wire.ask(Kind::Round(round)).await?);
            return Ok(None);
        }
        if self.strategy == Strategy::StopAndCopy {
            timeout(COLD_HOLD_TIMEOUT, rounds.checkpoint(wire))
                .await
                .context("the store did not take the checkpoint in time")??;
            crash_point::reach("move-named").await;
        }
        self.reporter.update(|report| {
            (report.sessions, report.transactions) = (batch.sessions(), batch.transactions);
            report.rounds += 1;
        });
        let sent = timeout(HOLD_TIMEOUT, rounds.send(wire, batch)).await;
        let (_, round) = sent.context("the destination did not answer in time")??;
        let notifications = self.cell.pages().and_then(|pages| pages.notifications().export());
        Ok(Some((
            Hold::new(phase, since),
            Round { last: true, undurable_records: rounds.undurable_records(), notifications, ..round },
        )))
    }

    /// Ends a hold during which the hand-over may have been committed.
    pub async fn conclude(&self, mut hold: Hold, taken: anyhow::Result<bool>) -> anyhow::Result<()> {
        if !matches!(taken, Ok(true)) {
            let error = taken.err().unwrap_or_else(|| anyhow!("the catalog refused the hand-over"));
            let record =
                self.node.catalog.settle(&self.cell.name, self.intent.id, &format!("{error:#}")).await;
            match record.filter(|record| record.id == self.cell.id) {
                Some(record) if record.epoch == self.cell.epoch => {
                    hold.resume();
                    return Err(error);
                }
                // The cell may have moved on since, in which case the destination redirects its clients again.
                Some(_) => {}
                None => {
                    // If the cell was handed over, a checkpoint here would take the new owner's log off the manifest.
                    self.cell.pages().inspect(|pages| pages.release());
                    bail!("the cell is gone from the catalog")
                }
            }
        }
        let redirect = Redirect {
            incarnation: self.intent.to.to_bytes(),
            address: self.address.clone(),
            epoch: self.cell.epoch.next().0,
        };
        *hold.phase = Phase::Moved(redirect.clone());
        self.cell.is_quiescing.store(false, Ordering::Relaxed);
        let sessions = self.cell.sessions();
        // This also wakes the writers that wait for their turn, to be redirected.
        self.cell.pages().inspect(|pages| pages.release());
        let held = hold.since.elapsed();
        drop(hold);

        self.node.metrics.holds.observe(held.as_secs_f64());
        self.reporter.update(|report| {
            (report.hold_micros, report.handed_over_at) =
                (Some(held.as_micros() as u64), Some(SystemTime::now()));
        });
        // A session whose transaction has been ended has not moved. Its next request comes here, and is told why.
        let notices =
            sessions.iter().filter(|session| !session.has_lost_transaction()).filter_map(|session| {
                let Attachment::Link(link) = session.attachment.lock().clone() else { return None };
                let notice = Reply {
                    session: session.id,
                    notice: true,
                    end: Some(End::Moved(redirect.clone())),
                    ..Reply::default()
                };
                // A gateway that misses the notice is redirected at its next request.
                Some(async move { timeout(HOLD_TIMEOUT, link.send(notice)).await.is_ok() })
            });
        futures::future::join_all(notices).await;
        sessions.iter().for_each(|session| session.interrupt());
        if !sessions.is_empty() {
            tokio::time::sleep(REDIRECTS_FIRST).await;
        }
        self.cell.let_go();
        Ok(())
    }
}
