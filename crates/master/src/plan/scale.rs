//! Growing and shrinking the pool.

use super::{Action, Layout, Policy};
use crate::load::{History, Sample};

/// A node goes only if the rest would stay under this share of the target, so that it is not wanted
/// back at once.
const SHRINK_SHARE: f64 = 0.8;

pub(super) fn scale(layout: &Layout, load: &History, policy: &Policy) -> Option<Action> {
    let limits = policy.autoscaling.as_ref()?;
    let count = layout.nodes.len();
    // While a pod is pending or leaving, asking for another change would only run away.
    if count != policy.nodes || count == 0 || layout.nodes.iter().any(|node| node.draining || node.replaced) {
        return None;
    }
    let node_cores = layout.nodes.iter().map(|node| node.cpu_cores).sum::<f64>() / count as f64;
    let needed = |sample: &Sample| {
        let cores: f64 =
            layout.nodes.iter().map(|node| sample.node_cores.get(&node.name)).sum::<Option<f64>>()?;
        Some(cores / (node_cores * policy.target_utilization))
    };
    let now = needed(load.latest()?)?;
    // A cell is never split, so nodes beyond the number of cells would stay empty.
    let most = limits.max_nodes.min(layout.cells.len());
    let nodes = if count < most
        && load.holds_for(limits.up_after, |sample| needed(sample) > Some(count as f64))
    {
        (now.ceil() as usize).min(2 * count).min(most)
    } else {
        let fits =
            |sample: &Sample| needed(sample).is_some_and(|needed| needed < SHRINK_SHARE * (count - 1) as f64);
        let has_room =
            layout.nodes.iter().skip(1).map(|node| node.max_cells).sum::<usize>() >= layout.cells.len();
        (count > limits.min_nodes && has_room && load.holds_for(limits.down_after, fits))
            .then_some(count - 1)?
    };
    let reason = format!(
        "the pool of {count} is at {:.0}% CPU, and the target is {:.0}%",
        100.0 * policy.target_utilization * now / count as f64,
        100.0 * policy.target_utilization
    );
    Some(Action::Scale { nodes, reason })
}
