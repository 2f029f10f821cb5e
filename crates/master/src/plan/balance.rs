//! Moving one cell from a hot node to one that is not.

use super::{Action, Layout, Node, Policy};
use crate::load::{History, Sample};

/// A move has to bring the busier of the two nodes down to this share of the source's load. Moving the
/// same cell back could not do that too, so no cell bounces.
const WORTHWHILE_SHARE: f64 = 0.9;

fn utilization(sample: &Sample, node: &Node) -> Option<f64> {
    Some(sample.node_cores.get(&node.name)? / node.cpu_cores)
}

pub(super) fn balance(layout: &Layout, load: &History, policy: &Policy) -> Option<Action> {
    let (window, target) = (policy.balance_after?, policy.target_utilization);
    let latest = load.latest()?;
    let mut nodes: Vec<(&Node, f64)> =
        layout.nodes.iter().filter_map(|node| Some((node, utilization(latest, node)?))).collect();
    nodes.sort_by(|a, b| a.1.total_cmp(&b.1));
    let &(cool, cool_load) = nodes.iter().find(|(node, load)| node.takes_cells() && *load < target)?;

    let stays_hot =
        |node| load.holds_for(window, |sample| utilization(sample, node).is_some_and(|load| load > target));
    nodes.iter().rev().filter(|(node, _)| stays_hot(node)).find_map(|&(hot, hot_load)| {
        // The node's CPU goes to more than statements; each cell is charged its share of the whole.
        let busy = |name| load.cell_cores(&hot.name, name);
        let total_busy: f64 = layout.cells_of(hot.id).map(|cell| busy(&cell.name)).sum();
        let candidates = layout.cells_of(hot.id).filter(|cell| busy(&cell.name) > 0.0).map(|cell| {
            let share = busy(&cell.name) / total_busy;
            let arriving = share * hot_load * hot.cpu_cores / cool.cpu_cores;
            (cell, share, f64::max(hot_load * (1.0 - share), cool_load + arriving))
        });
        let (cell, share, peak_after) = candidates.min_by(|a, b| a.2.total_cmp(&b.2))?;
        (peak_after <= WORTHWHILE_SHARE * hot_load).then(|| Action::Move {
            cell: cell.name.clone(),
            to: cool.name.clone(),
            reason: format!(
                "{} is at {:.0}% CPU, above the target of {:.0}%, and {} is at {:.0}%; {} causes {:.0}% of that load",
                hot.name,
                100.0 * hot_load,
                100.0 * target,
                cool.name,
                100.0 * cool_load,
                cell.name,
                100.0 * share,
            ),
        })
    })
}
