//! Putting the steps of an export in an order in which each comes after what it needs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Context;

use super::steps::{Oid, Stage, Step};

/// A step's stage, and its place in the list that was read.
type Rank = (Stage, usize);

struct Queue {
    ready: BTreeMap<Rank, Step>,
    /// Each with the number of objects that it waits for.
    waiting: BTreeMap<Rank, (Step, usize)>,
    /// The steps that wait for each object.
    waiters: BTreeMap<Oid, Vec<Rank>>,
}

impl Queue {
    fn new(steps: Vec<Step>) -> Self {
        let made: BTreeSet<Oid> = steps.iter().map(|step| step.oid).collect();
        let mut queue = Self { ready: BTreeMap::new(), waiting: BTreeMap::new(), waiters: BTreeMap::new() };
        for (place, step) in steps.into_iter().enumerate() {
            let rank = (step.stage, place);
            let missing: Vec<Oid> = step.needs.intersection(&made).copied().collect();
            missing.iter().for_each(|oid| queue.waiters.entry(*oid).or_default().push(rank));
            match missing.len() {
                0 => _ = queue.ready.insert(rank, step),
                count => _ = queue.waiting.insert(rank, (step, count)),
            }
        }
        queue
    }

    /// The steps of the stages that `is_served` accepts no longer wait for this object.
    fn provide(&mut self, oid: Oid, is_served: impl Fn(Stage) -> bool) {
        for rank in self.waiters.entry(oid).or_default().extract_if(.., |(stage, _)| is_served(*stage)) {
            match self.waiting.remove(&rank) {
                Some((step, 1)) => _ = self.ready.insert(rank, step),
                Some((step, count)) => _ = self.waiting.insert(rank, (step, count - 1)),
                None => {}
            }
        }
    }

    /// A definition that cannot be made, though every step that could help it has been taken.
    fn stuck(&self) -> Option<&Step> {
        let is_helpless = self.ready.first_key_value().is_none_or(|((stage, _), _)| *stage > Stage::Key);
        self.waiting
            .first_key_value()
            .filter(|((stage, _), _)| is_helpless && *stage <= Stage::Key)
            .map(|(_, (step, _))| step)
    }

    fn is_needed_by_routine(&self, oid: Oid) -> bool {
        self.waiters
            .get(&oid)
            .is_some_and(|waiters| waiters.iter().any(|(stage, _)| *stage == Stage::Routine))
    }
}

pub(super) fn sorted(mut steps: Vec<Step>) -> anyhow::Result<Vec<Step>> {
    let mut outlines: Vec<Step> = steps.extract_if(.., |step| step.stage == Stage::Outline).collect();
    let refreshes =
        steps.extract_if(.., |step| matches!(step.stage, Stage::Refresh | Stage::Unpopulated)).collect();
    let (mut queue, mut sorted) = (Queue::new(steps), Vec::new());
    loop {
        if let Some(stuck) = queue.stuck() {
            let place = outlines.iter().position(|outline| queue.is_needed_by_routine(outline.oid));
            let outline = outlines.remove(place.with_context(|| {
                format!("some definitions need each other, and so cannot be written in order: {}", stuck.sql)
            })?);
            queue.provide(outline.oid, |stage| stage == Stage::Routine);
            sorted.push(outline);
        } else if let Some((_, step)) = queue.ready.pop_first() {
            queue.provide(step.oid, |_| true);
            sorted.push(step);
        } else {
            let refreshes = in_order_of_creation(refreshes, &sorted);
            sorted.extend(refreshes);
            return Ok(sorted);
        }
    }
}

/// A materialized view that has no rows is filled for as long as others need to read it.
fn in_order_of_creation(refreshes: Vec<Step>, sorted: &[Step]) -> Vec<Step> {
    let mut by_view: BTreeMap<Oid, Step> =
        refreshes.into_iter().filter_map(|step| Some((*step.needs.first()?, step))).collect();
    let (mut read, mut filling, mut emptying) = (BTreeSet::<Oid>::new(), Vec::new(), Vec::new());
    for view in sorted.iter().rev().filter(|step| step.stage == Stage::View) {
        let refresh = by_view.remove(&view.oid);
        if !read.contains(&view.oid)
            && refresh.as_ref().is_none_or(|refresh| refresh.stage == Stage::Unpopulated)
        {
            continue;
        }
        read.extend(&view.needs);
        emptying.extend(
            refresh
                .iter()
                .filter(|refresh| refresh.stage == Stage::Unpopulated)
                .map(|refresh| Step { sql: format!("{} WITH NO DATA", refresh.sql), ..refresh.clone() }),
        );
        filling.extend(refresh);
    }
    filling.into_iter().rev().chain(emptying).collect()
}
