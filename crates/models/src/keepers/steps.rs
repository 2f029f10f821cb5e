//! What each party can do. A step that is not possible in a state gives `None`.

use super::state::{KEEPERS, Keeper, RECOVERERS, Recoverer, Set, Slot, State};
use super::{Bounds, Flaw, Protocol};

const QUORUM: usize = KEEPERS / 2 + 1;
/// Two uploads are enough for a later slot to be written before an earlier one.
const UPLOADS_IN_FLIGHT: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Writer(WriterStep),
    /// The store carries out the writer's request for this slot.
    Store(u8),
    Keeper(usize, KeeperStep),
    Recoverer(u8, RecovererStep),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriterStep {
    Write,
    Upload,
    SeeUpload,
    Acknowledge,
    Mark { names_keepers: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeeperStep {
    Receive(u8),
    Sync,
    DropUploaded,
    DropLog,
    Crash,
    LoseDisk,
    /// The disk keeps its identity, and its batches can no longer be read.
    Damage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecovererStep {
    Seal,
    Fence(usize),
    Publish,
    Crash,
}

impl Step {
    pub fn list(bounds: Bounds, steps: &mut Vec<Self>) {
        use {KeeperStep as K, RecovererStep as R, WriterStep as W};
        let marks = [true, false].map(|names_keepers| W::Mark { names_keepers });
        steps.extend(
            [W::Write, W::Upload, W::SeeUpload, W::Acknowledge].into_iter().chain(marks).map(Self::Writer),
        );
        steps.extend((0..bounds.batches + bounds.markers).map(Self::Store));
        for keeper in 0..KEEPERS {
            let own = [K::Sync, K::DropUploaded, K::DropLog, K::Crash, K::LoseDisk, K::Damage];
            steps.extend(
                (0..bounds.batches).map(K::Receive).chain(own).map(|step| Self::Keeper(keeper, step)),
            );
        }
        for recoverer in 0..RECOVERERS as u8 {
            let own = (0..KEEPERS).map(R::Fence).chain([R::Seal, R::Publish, R::Crash]);
            steps.extend(own.map(|step| Self::Recoverer(recoverer, step)));
        }
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

impl Keeper {
    fn sync(&mut self) {
        self.synced.add_all(self.unsynced);
        self.answered.add_all(std::mem::take(&mut self.unsynced));
    }
}

impl Protocol {
    pub(super) fn take(&self, step: Step, state: &mut State) -> Option<()> {
        match step {
            Step::Writer(step) => self.writer(step, state),
            // The store creates an object only if it is absent.
            Step::Store(slot) => {
                let place = &mut state.store.slots[usize::from(slot)];
                require(*place == Slot::Free).map(|()| *place = state.writer.puts[usize::from(slot)])
            }
            Step::Keeper(number, step) => self.keeper(number, step, state),
            Step::Recoverer(number, step) => self.recoverer(number, step, state),
        }
    }

    fn writer(&self, step: WriterStep, State { writer, store, keepers, .. }: &mut State) -> Option<()> {
        let (next_slot, confirmed) = (writer.put_count(), writer.confirmed);
        let (may_put, is_all_put) =
            (next_slot - confirmed < UPLOADS_IN_FLIGHT, writer.batches_in(next_slot) == writer.written);
        match step {
            WriterStep::Write => {
                require(writer.written < self.bounds.batches)?;
                writer.sent_under[usize::from(writer.written)] = writer.set;
                writer.written += 1;
            }
            WriterStep::Upload => {
                require(may_put && !is_all_put)?;
                writer.puts[usize::from(next_slot)] = Slot::Batches { end: writer.written };
            }
            WriterStep::SeeUpload => {
                let is_written =
                    |slot: &u8| store.slots[usize::from(*slot)] == writer.puts[usize::from(*slot)];
                let slot = (confirmed..next_slot).find(is_written)?;
                require(slot == confirmed || self.has(Flaw::TrustUploadAfterGap))?;
                writer.confirmed = slot + 1;
                // Batches that were written while the marker was on its way go only to the store. Those after them are
                // acknowledged no sooner, because acknowledgements are in order.
                if let Slot::Marker(Some(number)) = writer.puts[usize::from(slot)] {
                    writer.set = Some(number).filter(|number| number + 1 == writer.markers);
                }
            }
            WriterStep::Acknowledge => {
                let (batch, needed) =
                    (writer.acknowledged, if self.has(Flaw::AcknowledgeAfterOneKeeper) { 1 } else { QUORUM });
                let answers = keepers.iter().filter(|keeper| keeper.answered.has(batch)).count();
                require(batch < writer.batches_in(confirmed) || answers >= needed)?;
                writer.acknowledged += 1;
            }
            WriterStep::Mark { names_keepers } => {
                require(
                    writer.markers < self.bounds.markers
                        && may_put
                        && (names_keepers || writer.set.is_some()),
                )?;
                require(is_all_put || self.has(Flaw::ChangeSetWithoutUploading))?;
                let number = Some(writer.markers).filter(|_| names_keepers);
                writer.puts[usize::from(next_slot)] = Slot::Marker(number);
                keepers
                    .iter_mut()
                    .filter(|_| names_keepers)
                    .for_each(|keeper| keeper.named_by.add(writer.markers));
                writer.set = number.filter(|_| self.has(Flaw::SendBeforeMarkerIsStored));
                writer.markers += 1;
            }
        }
        Some(())
    }

    fn keeper(&self, number: usize, step: KeeperStep, state: &mut State) -> Option<()> {
        let (keeper, writer) = (&mut state.keepers[number], &state.writer);
        match step {
            KeeperStep::Receive(batch) => {
                require(keeper.named_by.has(writer.sent_under[usize::from(batch)]?))?;
                require(!keeper.is_fenced && !keeper.is_damaged && !keeper.synced.has(batch))?;
                keeper.unsynced.add(batch);
                if self.has(Flaw::AnswerBeforeSync) {
                    keeper.answered.add(batch);
                }
            }
            KeeperStep::Sync => keeper.sync(),
            KeeperStep::DropUploaded => {
                let slots = if self.has(Flaw::DropBeforeUploadIsSeen) {
                    writer.put_count()
                } else {
                    writer.confirmed
                };
                keeper.synced.remove_below(writer.batches_in(slots));
            }
            KeeperStep::DropLog => {
                require(
                    state.store.tail.is_some()
                        || keeper.is_fenced && self.has(Flaw::DropBeforeTailIsPublished),
                )?;
                keeper.synced = Set::default();
            }
            KeeperStep::Crash => {
                keeper.unsynced = Set::default();
                keeper.is_fenced &= !self.has(Flaw::FenceOnlyInMemory);
            }
            KeeperStep::LoseDisk | KeeperStep::Damage => {
                require(state.lost_disks < self.bounds.lost_disks)?;
                state.lost_disks += 1;
                let is_damaged = step == KeeperStep::Damage;
                let named_by = if is_damaged || self.has(Flaw::NewDiskIsSameKeeper) {
                    keeper.named_by
                } else {
                    Set::default()
                };
                *keeper = Keeper {
                    named_by,
                    is_damaged,
                    answered: keeper.answered,
                    heard_by: keeper.heard_by,
                    ..Keeper::default()
                };
            }
        }
        Some(())
    }

    fn recoverer(
        &self,
        number: u8,
        step: RecovererStep,
        State { store, keepers, recoverers, .. }: &mut State,
    ) -> Option<()> {
        let recoverer = &mut recoverers[usize::from(number)];
        match (step, *recoverer) {
            (RecovererStep::Seal, Recoverer::Idle) => {
                store.slots[store.readable().count()] = Slot::Seal;
                *recoverer = Recoverer::Gathering { found: Set::default() };
                return Some(());
            }
            (RecovererStep::Fence(keeper), Recoverer::Gathering { mut found }) => {
                let keeper = &mut keepers[keeper];
                require(keeper.named_by.has(store.set_in_force()?) && !keeper.heard_by.has(number))?;
                require(!keeper.is_damaged || self.has(Flaw::DamagedKeeperAnswers))?;
                // The sync that makes the fence durable also covers the batches before it.
                keeper.is_fenced = !self.has(Flaw::NoFence);
                keeper.sync();
                keeper.heard_by.add(number);
                found.add_all(keeper.synced);
                *recoverer = Recoverer::Gathering { found };
                return Some(());
            }
            (RecovererStep::Publish, Recoverer::Gathering { found }) => {
                let needed = if self.has(Flaw::RecoverFromOneKeeper) { 1 } else { QUORUM };
                let answers = keepers.iter().filter(|keeper| keeper.heard_by.has(number)).count();
                require(store.tail.is_some() || store.set_in_force().is_none() || answers >= needed)?;
                let own = found.end_of_run(store.batches());
                let published = *store.tail.get_or_insert(own);
                let uses_own = self.has(Flaw::UseOwnTail) && answers >= needed;
                *recoverer = Recoverer::Done { end: if uses_own { own } else { published } };
            }
            (RecovererStep::Crash, Recoverer::Gathering { .. }) => *recoverer = Recoverer::Idle,
            _ => return None,
        }
        keepers.iter_mut().for_each(|keeper| keeper.heard_by.remove(number));
        Some(())
    }
}
