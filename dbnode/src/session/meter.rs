//! Timing a session's running statement: charging its cell, keeping it to its turns at a lane, and ending it at the
//! cell's limit.

use std::sync::Arc;
use std::time::Duration;

use dunlin_engine::{Control, Pace};
use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use futures::future::OptionFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::share::{Lane, Share};

const TURN_AT_LANE: Duration = Duration::from_millis(1);

pub(super) struct Meter {
    pub share: Arc<Share>,
    state: Mutex<State>,
}

struct State {
    charged_until: Instant,
    /// With when its turn ends.
    lane: Option<(Lane, Instant)>,
    /// The statement's time before this operation. Time between fetches is the client's.
    spent: Duration,
    began: Instant,
}

impl Meter {
    pub fn new(share: Arc<Share>) -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self {
            share,
            state: Mutex::new(State { charged_until: now, lane: None, spent: Duration::ZERO, began: now }),
        })
    }

    pub fn begin_operation(&self, now: Instant, is_new_statement: bool) {
        let mut state = self.state.lock();
        state.spent =
            if is_new_statement { Duration::ZERO } else { state.spent + (state.charged_until - state.began) };
        (state.began, state.charged_until) = (now, now);
    }

    pub fn start(&self, now: Instant) {
        self.state.lock().charged_until = now;
    }

    fn charge(&self, state: &mut State, now: Instant) {
        self.share.charge(now - std::mem::replace(&mut state.charged_until, now), now);
    }

    /// When the statement ends, or waits.
    pub fn stop(&self, now: Instant) {
        let mut state = self.state.lock();
        self.charge(&mut state, now);
        state.lane = None;
    }

    fn deadline(&self) -> Option<(Instant, u64)> {
        let (millis, state) = (self.share.limits().statement_millis?, self.state.lock());
        Some((state.began + Duration::from_millis(millis).saturating_sub(state.spent), millis))
    }

    /// Resolves when the statement has had its time, if the cell limits that.
    pub async fn overdue(&self) -> Failure {
        let wait = self.deadline().map(async |(at, millis)| {
            tokio::time::sleep_until(at).await;
            too_long(millis)
        });
        match OptionFuture::from(wait).await {
            Some(failure) => failure,
            None => std::future::pending().await,
        }
    }
}

fn too_long(millis: u64) -> Failure {
    Failure::new(sqlstate::QUERY_CANCELED, format!("the statement ran past the cell's limit of {millis} ms"))
}

impl Pace for Meter {
    fn step(&self, control: &Control, is_long: bool) -> Result<(), Failure> {
        let now = Instant::now();
        if let Some((_, millis)) = self.deadline().filter(|(at, _)| *at < now) {
            return Err(too_long(millis));
        }
        if !is_long {
            return Ok(());
        }
        if self.state.lock().lane.as_ref().is_some_and(|(_, until)| now < *until) {
            // A short statement, or the gateway, may have woken on this core.
            std::thread::yield_now();
            return Ok(());
        }
        self.stop(now);
        let wait = async {
            tokio::select! {
                biased;
                lane = self.share.lane(control.is_opaque()) => lane,
                () = control.interrupted() => None,
                _ = self.overdue() => None,
            }
        };
        let lane = self
            .share
            .try_lane(control.is_opaque())
            .or_else(|| dunlin_proto::threads::block_on(wait).flatten());
        let (mut state, now) = (self.state.lock(), Instant::now());
        (state.charged_until, state.lane) = (now, lane.map(|lane| (lane, now + TURN_AT_LANE)));
        Ok(())
    }

    fn restart_clock(&self) {
        let now = Instant::now();
        self.charge(&mut self.state.lock(), now);
        self.begin_operation(now, true);
    }

    fn begin_wait(&self) {
        self.stop(Instant::now());
    }

    fn end_wait(&self) {
        self.start(Instant::now());
    }
}
