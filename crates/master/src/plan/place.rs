//! Owners for cells that have none: new ones, and those of a node whose lease has ended.

use std::collections::HashSet;
use std::time::Duration;

use dunlin_catalog::Assignment;
use dunlin_proto::Incarnation;

use super::{Layout, Policy, claim_emptiest};

/// How long new cells wait for the rest of the pool, so that the first node up does not get them all.
const ASSEMBLY_PATIENCE: Duration = Duration::from_secs(20);

/// `short_for` is how long some, but not all, of the nodes that were asked for have been up.
pub fn place(layout: &Layout, policy: &Policy, short_for: Duration) -> Vec<Assignment> {
    let living: HashSet<Incarnation> = layout.nodes.iter().map(|node| node.id).collect();
    let is_assembled = layout.nodes.len() >= policy.nodes || short_for >= ASSEMBLY_PATIENCE;
    let mut nodes = layout.nodes.clone();
    let orphans =
        layout.cells.iter().filter(|cell| cell.owner.map_or(is_assembled, |owner| !living.contains(&owner)));
    orphans
        .map_while(|cell| {
            let node = claim_emptiest(&mut nodes, None)?;
            let cause = if cell.owner.is_some() { "the cell's node lost its lease, and " } else { "" };
            let reason = format!("{cause}{} had the fewest cells", node.name);
            Some(Assignment { cell: cell.name.clone(), from: cell.owner, to: node.id, reason })
        })
        .collect()
}
