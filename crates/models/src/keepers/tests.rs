use stateright::{Checker, HasDiscoveries, Model};

use super::Flaw::*;
use super::*;

#[test]
fn no_order_of_steps_loses_an_acknowledged_batch() {
    for bounds in
        [Bounds { batches: 1, markers: 2, lost_disks: 1 }, Bounds { batches: 2, markers: 1, lost_disks: 0 }]
    {
        Protocol { bounds, flaw: None }.checker().spawn_dfs().join().assert_properties();
    }
}

#[test]
fn each_rule_is_needed() {
    for (flaw, batches, markers, broken) in [
        (NoFence, 1, 1, NOTHING_IS_LOST),
        (FenceOnlyInMemory, 1, 1, NOTHING_IS_LOST),
        (AnswerBeforeSync, 1, 1, NOTHING_IS_LOST),
        (AcknowledgeAfterOneKeeper, 1, 1, NOTHING_IS_LOST),
        (RecoverFromOneKeeper, 1, 1, NOTHING_IS_LOST),
        (NewDiskIsSameKeeper, 1, 1, NOTHING_IS_LOST),
        (DamagedKeeperAnswers, 1, 1, NOTHING_IS_LOST),
        (SendBeforeMarkerIsStored, 1, 1, NOTHING_IS_LOST),
        (ChangeSetWithoutUploading, 1, 2, NOTHING_IS_LOST),
        (TrustUploadAfterGap, 1, 1, NOTHING_IS_LOST),
        (DropBeforeUploadIsSeen, 1, 1, NOTHING_IS_LOST),
        (DropBeforeTailIsPublished, 1, 1, NOTHING_IS_LOST),
        (UseOwnTail, 1, 1, RECOVERERS_AGREE),
    ] {
        let protocol = Protocol { bounds: Bounds { batches, markers, lost_disks: 1 }, flaw: Some(flaw) };
        let checker =
            protocol.checker().finish_when(HasDiscoveries::AnyOf([broken].into())).spawn_bfs().join();
        let steps =
            checker.discovery(broken).unwrap_or_else(|| panic!("{flaw:?} does no harm")).into_actions();
        println!("{flaw:?}: {steps:?}");
    }
}
