use super::*;
use crate::load::Reading;

const SECOND: Duration = Duration::from_secs(1);

/// Nodes `n0`, `n1`, ... of one core each, and for each the cores that its cells `c<node><place>` use.
fn cluster(loads: &[&[f64]]) -> (Layout, Reading) {
    let (mut layout, mut reading) = (Layout::default(), Reading::default());
    for (number, cells) in loads.iter().enumerate() {
        let (id, name) = (Incarnation(number as u128), format!("n{number}"));
        reading.sample.node_cores.insert(name.clone(), cells.iter().sum());
        for (place, &cores) in cells.iter().enumerate() {
            let cell = format!("c{number}{place}");
            layout.cells.push(Cell { name: cell.parse().unwrap(), owner: Some(id), busy: false });
            reading.cell_cores.entry(name.clone()).or_default().insert(cell, cores);
        }
        layout.nodes.push(Node {
            id,
            name,
            cpu_cores: 1.0,
            cells: cells.len(),
            max_cells: 100,
            draining: false,
            replaced: false,
        });
    }
    (layout, reading)
}

/// Each reading, once a second for that many seconds.
fn history(periods: &[(&Reading, usize)]) -> History {
    let mut history = History::default();
    let readings = periods.iter().flat_map(|&(reading, seconds)| std::iter::repeat_n(reading, seconds));
    for (second, reading) in readings.enumerate() {
        let mut reading = reading.clone();
        reading.sample.at = second as u32 * SECOND;
        history.push(reading);
    }
    history
}

fn policy(nodes: usize) -> Policy {
    Policy { target_utilization: 0.6, balance_after: Some(30 * SECOND), nodes, autoscaling: None }
}

fn elastic(nodes: usize) -> Policy {
    let autoscaling =
        Autoscaling { min_nodes: 2, max_nodes: 4, up_after: 30 * SECOND, down_after: 100 * SECOND };
    Policy { autoscaling: Some(autoscaling), ..policy(nodes) }
}

fn decide(layout: &Layout, periods: &[(&Reading, usize)], policy: &Policy) -> Vec<String> {
    let describe = |action| match action {
        Action::Move { cell, to, .. } => format!("{cell} to {to}"),
        Action::Scale { nodes, .. } => format!("{nodes} nodes"),
    };
    steer(layout, &history(periods), policy).into_iter().map(describe).collect()
}

const NOTHING: [&str; 0] = [];

#[test]
fn the_cell_that_evens_the_load_best_leaves_a_hot_node_with_a_reason() {
    let (layout, load) = cluster(&[&[0.1, 0.4, 0.3], &[0.2], &[0.05]]);
    let reason =
        "n0 is at 80% CPU, above the target of 60%, and n2 is at 5%; c01 causes 50% of that load".to_owned();
    let expected = Action::Move { cell: "c01".parse().unwrap(), to: "n2".into(), reason };
    assert_eq!(steer(&layout, &history(&[(&load, 31)]), &policy(3)), [expected]);
}

#[test]
fn a_short_spike_moves_nothing() {
    let (layout, hot) = cluster(&[&[0.4, 0.4], &[0.0]]);
    let (_, calm) = cluster(&[&[0.1, 0.1], &[0.0]]);
    assert_eq!(decide(&layout, &[(&hot, 29), (&calm, 1), (&hot, 29)], &policy(2)), NOTHING);
}

#[test]
fn a_node_whose_load_is_unknown_is_not_taken_for_idle() {
    let (layout, mut load) = cluster(&[&[0.4, 0.4], &[0.0], &[0.0]]);
    load.sample.node_cores.retain(|name, _| name == "n0");
    assert_eq!(decide(&layout, &[(&load, 200)], &elastic(3)), NOTHING);
}

#[test]
fn a_cell_too_hot_for_any_node_stays_and_its_neighbour_leaves() {
    let (layout, load) = cluster(&[&[0.9], &[0.0]]);
    assert_eq!(decide(&layout, &[(&load, 60)], &policy(2)), NOTHING);
    let (layout, load) = cluster(&[&[0.9, 0.2], &[0.1]]);
    assert_eq!(decide(&layout, &[(&load, 60)], &policy(2)), ["c01 to n1"]);
}

#[test]
fn load_measured_before_a_move_decides_nothing_after_it() {
    let (layout, mut load) = cluster(&[&[0.4, 0.4], &[0.0]]);
    let mut history = history(&[(&load, 60)]);
    history.reset();
    let policy = Policy { balance_after: Some(Duration::ZERO), ..policy(2) };
    for (second, moves) in [(59, 0), (60, 0), (60, 0), (61, 0), (62, 1)] {
        load.sample.at = second * SECOND;
        history.push(load.clone());
        assert_eq!(steer(&layout, &history, &policy).len(), moves, "at {second}");
    }
}

#[test]
fn a_drain_moves_several_cells_at_a_time_and_needs_no_load() {
    let (mut layout, _) = cluster(&[&[0.0; 9], &[0.0], &[]]);
    layout.nodes[0].draining = true;
    layout.cells[0].busy = true;
    assert_eq!(decide(&layout, &[], &policy(3)), ["c01 to n2", "c02 to n1", "c03 to n2"]);
    layout.nodes[1].max_cells = 1;
    layout.nodes[2].draining = true;
    assert_eq!(decide(&layout, &[], &policy(3)), NOTHING);
}

#[test]
fn a_dead_nodes_cells_are_spread_at_once_but_new_cells_wait_for_the_pool() {
    let (mut layout, _) = cluster(&[&[0.0; 3], &[0.0], &[]]);
    layout.nodes.remove(0);
    layout.cells.push(Cell { name: "new".parse().unwrap(), owner: None, busy: false });
    let owners = |short_for| {
        place(&layout, &policy(3), short_for).iter().map(|placed| placed.to.0).collect::<Vec<_>>()
    };
    assert_eq!(owners(SECOND), [2, 1, 2]);
    assert_eq!(owners(60 * SECOND), [2, 1, 2, 1]);
}

#[test]
fn the_pool_grows_with_sustained_load_unless_a_pod_is_still_pending() {
    let (layout, load) = cluster(&[&[0.4, 0.4], &[0.4, 0.4]]);
    assert_eq!(decide(&layout, &[(&load, 20)], &elastic(2)), NOTHING);
    assert_eq!(decide(&layout, &[(&load, 31)], &elastic(2)), ["3 nodes"]);
    assert_eq!(decide(&layout, &[(&load, 31)], &elastic(3)), NOTHING);
    let (layout, load) = cluster(&[&[0.5; 4], &[0.5; 4], &[0.5; 4]]);
    assert_eq!(decide(&layout, &[(&load, 31)], &elastic(3)), ["4 nodes"]);
}

#[test]
fn the_pool_shrinks_slowly_and_not_below_its_minimum() {
    let (layout, load) = cluster(&[&[0.1], &[0.1], &[0.1]]);
    assert_eq!(decide(&layout, &[(&load, 90)], &elastic(3)), NOTHING);
    assert_eq!(decide(&layout, &[(&load, 101)], &elastic(3)), ["2 nodes"]);
    let (layout, load) = cluster(&[&[0.1], &[0.1]]);
    assert_eq!(decide(&layout, &[(&load, 500)], &elastic(2)), NOTHING);
}
