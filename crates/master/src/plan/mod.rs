//! The master's decisions, as pure functions from the cluster's state to actions, each with its reason.

mod balance;
mod place;
mod scale;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::time::Duration;

use dunlin_catalog::State;
use dunlin_proto::{CellName, Incarnation};
pub use place::place;

use crate::load::History;

/// How many cells leave one draining node at a time.
const DRAIN_CONCURRENCY: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// A node is hot above this share of its CPU.
    pub target_utilization: f64,
    /// How long a node must be hot before a cell leaves it. `None` turns balancing off.
    pub balance_after: Option<Duration>,
    /// How many nodes have been asked for.
    pub nodes: usize,
    pub autoscaling: Option<Autoscaling>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Autoscaling {
    pub min_nodes: usize,
    pub max_nodes: usize,
    pub up_after: Duration,
    pub down_after: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// Every node that holds a lease and can serve, in order of name.
    pub nodes: Vec<Node>,
    pub cells: Vec<Cell>,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub id: Incarnation,
    pub name: String,
    pub cpu_cores: f64,
    /// Its cells, counting those on their way to it and not those on their way out.
    pub cells: usize,
    pub max_cells: usize,
    pub draining: bool,
    /// A later incarnation has its name, so it is dead though its lease has not run out.
    pub replaced: bool,
}

#[derive(Clone, Debug)]
pub struct Cell {
    pub name: CellName,
    pub owner: Option<Incarnation>,
    /// It is moving, is about to, or is being deleted.
    pub busy: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Move { cell: CellName, to: String, reason: String },
    Scale { nodes: usize, reason: String },
}

impl Node {
    pub fn takes_cells(&self) -> bool {
        !self.draining && !self.replaced && self.cells < self.max_cells
    }
}

impl Layout {
    /// `requested` are the cells for which a move has been asked, and may not have begun.
    pub fn of(state: &State, requested: &HashSet<CellName>) -> Self {
        let current = state.current_nodes();
        let mut counts = state.cell_counts();
        for intent in state.cells.values().filter_map(|cell| cell.moving.as_ref()) {
            *counts.entry(intent.to).or_default() += 1;
            counts.entry(intent.from).and_modify(|count| *count = count.saturating_sub(1));
        }
        let serving = state.nodes.iter().filter(|(_, node)| node.fault.is_none());
        let mut nodes: Vec<Node> = serving
            .map(|(&id, node)| Node {
                id,
                name: node.name.clone(),
                cpu_cores: node.cpu_cores,
                cells: counts.get(&id).copied().unwrap_or(0),
                max_cells: node.max_cells,
                draining: node.is_draining(),
                replaced: current.get(node.name.as_str()).is_none_or(|(current, _)| *current != id),
            })
            .collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let cells = state.cells.iter().map(|(name, cell)| Cell {
            name: name.clone(),
            owner: cell.owner,
            busy: cell.moving.is_some() || cell.retiring.is_some() || requested.contains(name),
        });
        Self { nodes, cells: cells.collect() }
    }

    fn cells_of(&self, node: Incarnation) -> impl Iterator<Item = &Cell> {
        self.cells.iter().filter(move |cell| cell.owner == Some(node))
    }
}

/// Counts one more cell on the node that has the fewest, and returns it.
pub(crate) fn claim_emptiest(nodes: &mut [Node], except: Option<Incarnation>) -> Option<&Node> {
    let candidates = nodes.iter_mut().filter(|node| node.takes_cells() && Some(node.id) != except);
    let node = candidates.min_by_key(|node| node.cells)?;
    node.cells += 1;
    Some(node)
}

/// Which cells are to move, and whether the pool is to change size.
pub fn steer(layout: &Layout, load: &History, policy: &Policy) -> Vec<Action> {
    let draining = drain(layout);
    // Load that was measured around a move says little about what comes after it.
    if !draining.is_empty() || layout.cells.iter().any(|cell| cell.busy) {
        return draining;
    }
    balance::balance(layout, load, policy)
        .or_else(|| scale::scale(layout, load, policy))
        .into_iter()
        .collect()
}

fn drain(layout: &Layout) -> Vec<Action> {
    let mut targets = layout.nodes.clone();
    let mut actions = Vec::new();
    for node in layout.nodes.iter().filter(|node| node.draining && !node.replaced) {
        let leaving = layout.cells_of(node.id).filter(|cell| cell.busy).count();
        let next = layout
            .cells_of(node.id)
            .filter(|cell| !cell.busy)
            .take(DRAIN_CONCURRENCY.saturating_sub(leaving));
        actions.extend(next.map_while(|cell| {
            let to = claim_emptiest(&mut targets, None)?.name.clone();
            Some(Action::Move { cell: cell.name.clone(), to, reason: format!("{} is draining", node.name) })
        }));
    }
    actions
}
