//! The notifications that wait for a cell's listening sessions. They are kept only in memory, and a move carries them.
//!
//! There is one queue, in the order of the commits. Each listener's position is at the first entry that it wants, or at the
//! end. An entry goes once all listeners are past it, or when the queue is full. A listener whose position is then before the
//! queue has missed something, and is told so.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use dunlin_proto::transport::BATCH_BYTES;
use dunlin_proto::v1::{ListenerPosition, Notification, NotificationQueue};
use parking_lot::Mutex;
use tokio::sync::watch;

/// The most that a cell's queue holds.
pub const MAX_NOTIFICATION_BYTES: usize = 32 << 20;

type Channels = Arc<BTreeSet<String>>;

/// A cell's queue of notifications.
#[derive(Clone, Default)]
pub struct Notifications(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    entries: VecDeque<Notification>,
    /// The position of the first entry.
    first: u64,
    bytes: usize,
    /// The listeners, by serial number. A session's id would not do, since a session can be replaced by one with the same id.
    subscriptions: BTreeMap<u64, Subscription>,
    next_serial: u64,
    /// The positions that a move has brought, by session, until those sessions listen here.
    arrived: BTreeMap<u64, u64>,
}

struct Subscription {
    session: u64,
    channels: Channels,
    position: u64,
    /// Whether the position is before the end.
    is_waiting: watch::Sender<bool>,
}

/// One session's place in the queue, which it gives up when this is dropped.
pub struct Listener {
    queue: Arc<Mutex<Queue>>,
    serial: u64,
    channels: Channels,
    is_waiting: watch::Receiver<bool>,
}

/// The queue has had to drop notifications that the listener had not taken.
#[derive(Debug, PartialEq, Eq)]
pub struct Overrun;

fn size(notification: &Notification) -> usize {
    size_of::<Notification>() + notification.channel.len() + notification.payload.len()
}

impl Subscription {
    /// Moves past the entries of other channels, and rings if that is not the end.
    fn settle(&mut self, first: u64, entries: &VecDeque<Notification>) {
        let at = |position: u64| entries.get(usize::try_from(position.checked_sub(first)?).ok()?);
        while at(self.position).is_some_and(|entry| !self.channels.contains(&entry.channel)) {
            self.position += 1;
        }
        let is_waiting = self.position < first + entries.len() as u64;
        self.is_waiting.send_if_modified(|was| std::mem::replace(was, is_waiting) != is_waiting);
    }
}

impl Queue {
    fn trim(&mut self) {
        let positions = self.subscriptions.values().map(|subscription| subscription.position);
        let wanted = positions.filter(|&position| position >= self.first).min().unwrap_or(u64::MAX);
        while (self.first < wanted || self.bytes > MAX_NOTIFICATION_BYTES)
            && let Some(entry) = self.entries.pop_front()
        {
            (self.first, self.bytes) = (self.first + 1, self.bytes - size(&entry));
        }
        if self.entries.is_empty() {
            self.entries = VecDeque::new();
        }
    }
}

impl Notifications {
    /// Adds the notifications of one commit. A writer calls this before it gives up the turn, which keeps the order.
    pub fn post(&self, notifications: Vec<Notification>) {
        let queue = &mut *self.0.lock();
        queue.bytes += notifications.iter().map(size).sum::<usize>();
        queue.entries.extend(notifications);
        queue
            .subscriptions
            .values_mut()
            .for_each(|subscription| subscription.settle(queue.first, &queue.entries));
        queue.trim();
    }

    /// The session gets what is posted from now on, or goes on where it was on the node that the cell came from.
    pub fn listen(&self, session: u64, channels: Channels) -> Listener {
        let queue = &mut *self.0.lock();
        let position = queue.arrived.remove(&session).unwrap_or(queue.first + queue.entries.len() as u64);
        let (sender, is_waiting) = watch::channel(false);
        let mut subscription =
            Subscription { session, channels: channels.clone(), position, is_waiting: sender };
        subscription.settle(queue.first, &queue.entries);
        queue.next_serial += 1;
        queue.subscriptions.insert(queue.next_serial, subscription);
        Listener { queue: self.0.clone(), serial: queue.next_serial, channels, is_waiting }
    }

    /// What a move has to carry, if anything. No session may be running.
    pub fn export(&self) -> Option<NotificationQueue> {
        let queue = self.0.lock();
        let behind = queue.subscriptions.values().filter(|subscription| *subscription.is_waiting.borrow());
        let listeners: Vec<_> = behind
            .map(|&Subscription { session, position, .. }| ListenerPosition { session, position })
            .collect();
        let entries = || queue.entries.iter().cloned().collect();
        (!listeners.is_empty()).then(|| NotificationQueue {
            first: queue.first,
            entries: entries(),
            listeners,
        })
    }

    /// Takes over an exported queue. All the sessions that came with it must listen before anything is posted.
    pub fn import(&self, NotificationQueue { first, entries, listeners }: NotificationQueue) {
        let queue = &mut *self.0.lock();
        // No count of real notifications comes near this, and it leaves room to count on.
        (queue.first, queue.bytes) = (first.min(u64::MAX / 2), entries.iter().map(size).sum());
        queue.entries = entries.into();
        queue.arrived = listeners.into_iter().map(|listener| (listener.session, listener.position)).collect();
    }
}

impl Listener {
    pub fn set_channels(&mut self, channels: &Channels) {
        if Arc::ptr_eq(&self.channels, channels) {
            return;
        }
        self.channels = channels.clone();
        let queue = &mut *self.queue.lock();
        if let Some(subscription) = queue.subscriptions.get_mut(&self.serial) {
            subscription.channels = channels.clone();
            subscription.settle(queue.first, &queue.entries);
        }
        queue.trim();
    }

    /// Says whether [`Self::take`] has anything to give. It closes when the listener is dropped.
    pub fn is_waiting(&self) -> &watch::Receiver<bool> {
        &self.is_waiting
    }

    /// Takes the first of the notifications that wait, about as many as fit in a reply.
    pub fn take(&self) -> Result<Vec<Notification>, Overrun> {
        let queue = &mut *self.queue.lock();
        let subscription = queue.subscriptions.get_mut(&self.serial).ok_or(Overrun)?;
        let (mut taken, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(entry) =
                queue.entries.get(subscription.position.checked_sub(queue.first).ok_or(Overrun)? as usize)
        {
            bytes += size(taken.push_mut(entry.clone()));
            subscription.position += 1;
            subscription.settle(queue.first, &queue.entries);
        }
        queue.trim();
        Ok(taken)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        queue.subscriptions.remove(&self.serial);
        queue.trim();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(channel: &str) -> Channels {
        Arc::new([channel.to_owned()].into())
    }

    fn note(channel: &str, payload: &str) -> Notification {
        Notification { process: 1, channel: channel.into(), payload: payload.into() }
    }

    #[test]
    fn only_the_listener_that_falls_too_far_behind_is_overrun() {
        let queue = Notifications::default();
        let [slow, quick, other] =
            [(1, "a"), (2, "a"), (3, "b")].map(|(id, name)| queue.listen(id, on(name)));
        let large = note("a", &"x".repeat(1 << 20));
        for _ in 0..40 {
            queue.post(vec![large.clone()]);
            assert_eq!(quick.take(), Ok(vec![large.clone()]));
            assert!(queue.0.lock().bytes <= MAX_NOTIFICATION_BYTES);
        }
        assert_eq!(
            [&slow, &quick, &other].map(|listener| *listener.is_waiting().borrow()),
            [true, false, false]
        );
        assert_eq!((slow.take(), other.take()), (Err(Overrun), Ok(Vec::new())));
        assert_eq!(queue.0.lock().bytes, 0);

        let moved = Notifications::default();
        moved.import(queue.export().unwrap());
        assert_eq!(moved.listen(1, on("a")).take(), Err(Overrun));
    }

    #[test]
    fn each_listener_goes_on_after_a_move_where_it_was() {
        let (source, destination) = (Notifications::default(), Notifications::default());
        let [_behind, ahead] = [1, 2].map(|id| source.listen(id, on("a")));
        assert_eq!(source.export(), None);
        source.post(vec![note("a", "1"), note("b", "unheard"), note("a", "2")]);
        assert_eq!(ahead.take().unwrap().len(), 2);
        destination.import(source.export().unwrap());
        let [ahead, behind] = [2, 1].map(|id| destination.listen(id, on("a")));
        destination.post(vec![note("a", "3")]);
        assert_eq!(behind.take(), Ok(["1", "2", "3"].map(|payload| note("a", payload)).into()));
        assert_eq!(ahead.take(), Ok(vec![note("a", "3")]));
        assert!(destination.0.lock().entries.is_empty());
    }
}
