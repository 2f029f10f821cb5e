//! `LISTEN` and `NOTIFY` inside a transaction. Both take effect at its commit, and the engine does the delivery.

use std::collections::BTreeSet;
use std::sync::Arc;

use dunlin_pg_values::{Result, bail};
use dunlin_proto::v1::Notification;
use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::{Session, State};
use crate::run::Run;

const MAX_CHANNELS: usize = 10_000;
/// These two are PostgreSQL's limits.
const MAX_CHANNEL_BYTES: usize = 63;
const MAX_PAYLOAD_BYTES: usize = 7999;
const MAX_OUTBOX_BYTES: usize = 16 << 20;
/// What each notification counts for, beyond its channel and its payload.
const OVERHEAD_BYTES: usize = 64;

/// The names of the channels that a session listens on.
pub type Channels = Arc<BTreeSet<String>>;

/// The notifications of an open transaction. Every statement and savepoint keeps a copy, so copies share their entries.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Outbox {
    /// Each key is a channel, a NUL and a payload, which makes a repeated notification count once. The value is its place in the order.
    places: RedBlackTreeMapSync<String, usize>,
    bytes: usize,
}

impl Outbox {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn add(&mut self, channel: &str, payload: &str) -> Result<()> {
        let key = format!("{channel}\0{payload}");
        if self.places.contains_key(&key) {
            return Ok(());
        }
        let bytes = self.bytes + OVERHEAD_BYTES + channel.len() + payload.len();
        if bytes > MAX_OUTBOX_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "the notifications of one transaction may take at most {} MiB",
                MAX_OUTBOX_BYTES >> 20
            );
        }
        self.bytes = bytes;
        self.places.insert_mut(key, self.places.size());
        Ok(())
    }

    fn in_order(&self, process: i32) -> Vec<Notification> {
        let mut all: Vec<_> = self.places.iter().collect();
        all.sort_unstable_by_key(|(_, place)| **place);
        let parts = all.into_iter().filter_map(|(key, _)| key.split_once('\0'));
        parts
            .map(|(channel, payload)| Notification {
                process,
                channel: channel.into(),
                payload: payload.into(),
            })
            .collect()
    }
}

impl State {
    /// The channels as they will be after the commit.
    fn channels_to_change(&mut self) -> &mut BTreeSet<String> {
        Arc::make_mut(self.transaction.scope.channels.get_or_insert_with(|| self.lasting.channels.clone()))
    }

    pub(super) fn listen(&mut self, channel: &str) -> Result<()> {
        let channels = self.channels_to_change();
        if channels.len() >= MAX_CHANNELS && !channels.contains(channel) {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session may listen on at most {MAX_CHANNELS} channels");
        }
        channels.insert(channel.into());
        Ok(())
    }

    /// The empty name stands for all channels.
    pub(super) fn unlisten(&mut self, channel: &str) {
        match channel {
            "" => self.transaction.scope.channels = Some(Channels::default()),
            _ => _ = self.channels_to_change().remove(channel),
        }
    }
}

impl Run<'_> {
    pub fn send_notification(&mut self, channel: &str, payload: &str) -> Result<()> {
        match (channel.len(), payload.len()) {
            (0, _) => bail!(INVALID_PARAMETER_VALUE, "channel name cannot be empty"),
            (length, _) if length > MAX_CHANNEL_BYTES => {
                bail!(INVALID_PARAMETER_VALUE, "channel name too long")
            }
            (_, length) if length > MAX_PAYLOAD_BYTES => {
                bail!(INVALID_PARAMETER_VALUE, "payload string too long")
            }
            _ => {}
        }
        let outbox = &mut self.state.transaction.scope.outbox;
        outbox.add(channel, payload)?;
        self.host.cover(self.frame.meter.bytes() + outbox.bytes)
    }
}

impl Session {
    /// The channels that it listens on, as of its last commit.
    pub fn channels(&self) -> &Channels {
        &self.state.lasting.channels
    }

    /// The notifications of the transaction that the last operation has committed.
    pub fn take_committed_notifications(&mut self) -> Vec<Notification> {
        std::mem::take(&mut self.committed).in_order(self.state.login.process)
    }

    pub(super) fn commit_notifications(&mut self) {
        let scope = &mut self.state.transaction.scope;
        // An empty transaction is committed after a `COMMIT`, in the same operation.
        if scope.outbox.bytes > 0 {
            self.committed = std::mem::take(&mut scope.outbox);
        }
        if let Some(channels) =
            scope.channels.take().filter(|channels| *channels != self.state.lasting.channels)
        {
            Arc::make_mut(&mut self.state.lasting).channels = channels;
        }
    }
}
