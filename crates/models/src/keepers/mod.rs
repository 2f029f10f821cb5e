//! A log that is acknowledged by keepers: one writer, three keepers, the store and two recoverers. The product does not have
//! keepers yet.
//!
//! A *keeper* holds the end of a node's log on its own disk, so that a commit need not wait for the store.
//!
//! 1. The writer puts a *marker* in the store's next slot, which names the keepers by the identities of their disks. Once that
//!    and all earlier slots are written, it sends each batch to those keepers. It also uploads the batches to later slots.
//! 2. A batch is acknowledged when it and all before it are on a quorum of the keepers, or in the store with no gap.
//! 3. To change or leave the set, the writer stops sending, uploads all that it has sent, and writes another marker.
//! 4. A recoverer seals the first free slot. If the last marker names keepers, it fences a quorum of them, and takes the unbroken
//!    run of their batches from the store's end on. It publishes that *tail* unless another has, and uses the published one.
//!
//! The network is not part of the state. A message that has been sent enables its step from then on, so it may arrive late,
//! twice or never. A recoverer may begin at any time, so the writer may be dead, frozen or still working.

mod state;
mod steps;
#[cfg(test)]
mod tests;

use stateright::{Model, Property};

use self::state::{Recoverer, Slot, State};
use self::steps::Step;

const NOTHING_IS_LOST: &str = "every recovery has every batch that is ever acknowledged";
const RECOVERERS_AGREE: &str = "the recoverers end the log at the same batch";

/// How much can happen in one run. Crashes of keepers and recoverers need no bound.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub batches: u8,
    /// The first names a set, and each later one changes or leaves it.
    pub markers: u8,
    pub lost_disks: u8,
}

impl Bounds {
    pub const MOST: u8 = 4;
}

/// A rule that has been taken out, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NoFence,
    FenceOnlyInMemory,
    AnswerBeforeSync,
    AcknowledgeAfterOneKeeper,
    RecoverFromOneKeeper,
    NewDiskIsSameKeeper,
    DamagedKeeperAnswers,
    SendBeforeMarkerIsStored,
    ChangeSetWithoutUploading,
    TrustUploadAfterGap,
    DropBeforeUploadIsSeen,
    DropBeforeTailIsPublished,
    UseOwnTail,
}

pub struct Protocol {
    pub bounds: Bounds,
    pub flaw: Option<Flaw>,
}

impl Protocol {
    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }
}

impl Model for Protocol {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, _: &State, steps: &mut Vec<Step>) {
        Step::list(self.bounds, steps);
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = *state;
        self.take(step, &mut next)?;
        // An answer no longer matters once its batch is acknowledged, and forgetting it makes fewer states.
        next.keepers.iter_mut().for_each(|keeper| keeper.answered.remove_below(next.writer.acknowledged));
        // The keepers are alike, so their order means nothing. A trace numbers them in the order that they have at each step.
        next.keepers.sort_unstable();
        Some(next).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NOTHING_IS_LOST, |_, state: &State| {
                state.recovered().all(|end| end >= state.writer.acknowledged)
            }),
            Property::always(RECOVERERS_AGREE, |_, state: &State| {
                state.recovered().min() == state.recovered().max()
            }),
            // The rest show that the two above do not hold merely because nothing happens.
            Property::sometimes("an acknowledged batch is recovered from keepers", |_, state: &State| {
                state.is_saved_by_keepers()
            }),
            Property::sometimes("that happens after a disk is lost", |protocol: &Self, state: &State| {
                state.is_saved_by_keepers() && state.lost_disks == protocol.bounds.lost_disks
            }),
            Property::sometimes(
                "that happens after the set has changed",
                |protocol: &Self, state: &State| {
                    let is_last = |slot: &Slot| matches!(slot, Slot::Marker(Some(number)) if number + 1 == protocol.bounds.markers);
                    state.is_saved_by_keepers() && state.store.readable().any(|slot| is_last(&slot))
                },
            ),
            Property::sometimes("both recoverers finish", |_, state: &State| {
                state.recoverers.iter().all(|recoverer| matches!(recoverer, Recoverer::Done { .. }))
            }),
        ]
    }
}
