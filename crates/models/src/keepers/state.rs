//! What each party of the protocol knows.

use super::Bounds;

pub const KEEPERS: usize = 3;
pub const RECOVERERS: usize = 2;
/// There is room for every batch and marker in a slot of its own, and for the seal.
pub const SLOTS: usize = 2 * Bounds::MOST as usize + 1;

/// A set of small numbers: those of batches, markers, slots or recoverers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Set(u16);

impl Set {
    pub fn has(self, number: u8) -> bool {
        self.0 >> number & 1 == 1
    }

    pub fn add(&mut self, number: u8) {
        self.0 |= 1 << number;
    }

    pub fn add_all(&mut self, other: Self) {
        self.0 |= other.0;
    }

    pub fn remove(&mut self, number: u8) {
        self.0 &= !(1 << number);
    }

    pub fn remove_below(&mut self, end: u8) {
        self.0 = self.0 >> end << end;
    }

    /// The first number from `start` on that it lacks.
    pub fn end_of_run(self, start: u8) -> u8 {
        start + (self.0 >> start).trailing_ones() as u8
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    pub writer: Writer,
    pub store: Store,
    pub keepers: [Keeper; KEEPERS],
    pub recoverers: [Recoverer; RECOVERERS],
    pub lost_disks: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Slot {
    #[default]
    Free,
    /// The batches from the end of the last such slot up to `end`.
    Batches {
        end: u8,
    },
    /// The marker's number, or `None` if it names no keepers.
    Marker(Option<u8>),
    Seal,
}

/// In each count of batches, those with lower numbers are meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Writer {
    pub written: u8,
    pub acknowledged: u8,
    /// For each batch, the marker whose keepers it has been sent to.
    pub sent_under: [Option<u8>; Bounds::MOST as usize],
    /// The marker whose keepers get the next batch.
    pub set: Option<u8>,
    pub markers: u8,
    /// What it has asked the store to create in each slot.
    pub puts: [Slot; SLOTS],
    /// How many of those it knows to be written, with no gap.
    pub confirmed: u8,
}

impl Writer {
    pub fn put_count(&self) -> u8 {
        self.puts.iter().take_while(|slot| **slot != Slot::Free).count() as u8
    }

    /// How many batches its first `slots` slots have.
    pub fn batches_in(&self, slots: u8) -> u8 {
        batches_in(self.puts[..slots.into()].iter().copied())
    }
}

fn batches_in(slots: impl Iterator<Item = Slot>) -> u8 {
    slots
        .filter_map(|slot| if let Slot::Batches { end } = slot { Some(end) } else { None })
        .last()
        .unwrap_or(0)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Store {
    pub slots: [Slot; SLOTS],
    /// The end of the published tail.
    pub tail: Option<u8>,
}

impl Store {
    /// The slots before the seal or the first gap.
    pub fn readable(&self) -> impl Iterator<Item = Slot> {
        self.slots.into_iter().take_while(|slot| !matches!(slot, Slot::Free | Slot::Seal))
    }

    pub fn batches(&self) -> u8 {
        batches_in(self.readable())
    }

    /// The last marker, if it names keepers.
    pub fn set_in_force(&self) -> Option<u8> {
        self.readable()
            .filter_map(|slot| if let Slot::Marker(number) = slot { Some(number) } else { None })
            .last()?
    }
}

/// A keeper's pod, with the disk that it has now. It also holds what the others know of that pod, so that keepers can be sorted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Keeper {
    /// The markers that have this disk's identity.
    pub named_by: Set,
    pub unsynced: Set,
    pub synced: Set,
    pub is_fenced: bool,
    pub is_damaged: bool,
    /// The batches for which an answer has left for the writer.
    pub answered: Set,
    /// The recoverers that have this keeper's answer.
    pub heard_by: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Recoverer {
    #[default]
    Idle,
    /// It has found the seal or made it, and has had these batches from keepers.
    Gathering {
        found: Set,
    },
    Done {
        end: u8,
    },
}

impl State {
    /// Where each finished recovery has ended the log.
    pub fn recovered(&self) -> impl Iterator<Item = u8> {
        self.recoverers
            .into_iter()
            .filter_map(|recoverer| if let Recoverer::Done { end } = recoverer { Some(end) } else { None })
    }

    pub fn is_saved_by_keepers(&self) -> bool {
        self.recovered().next().is_some() && self.writer.acknowledged > self.store.batches()
    }
}
