//! The pools to compare with, which know only the average load, and spread cells by their number.

use super::{MIN_NODES, NODE_CORES, Pool, START_STEPS, STEP_SECONDS, TARGET};

/// With the same delays as the planner's.
const UP_STEPS: usize = 30 / STEP_SECONDS;
const DOWN_STEPS: usize = 600 / STEP_SECONDS;

pub(super) struct Plain {
    members: Vec<Vec<usize>>,
    /// Whether it adds a tenth above the target, and takes a tenth away below two thirds of it.
    has_rule: bool,
    steps_above: usize,
    steps_below: usize,
    /// How many pods, and the step at which they serve.
    starting: Option<(usize, usize)>,
    moves: usize,
}

impl Plain {
    pub fn new(cells: usize, nodes: usize, has_rule: bool) -> Self {
        let members = (0..nodes).map(|node| (node..cells).step_by(nodes).collect()).collect();
        Self { members, has_rule, steps_above: 0, steps_below: 0, starting: None, moves: 0 }
    }

    /// The moves are free and take no time.
    fn resize(&mut self, nodes: usize, cells: usize) {
        let mut loose: Vec<usize> = self.members.drain(nodes.min(self.members.len())..).flatten().collect();
        self.members.resize(nodes, Vec::new());
        let share = |node: usize| cells / nodes + usize::from(node < cells % nodes);
        for (node, members) in self.members.iter_mut().enumerate() {
            while members.len() > share(node) {
                // Any cell, as far as load goes.
                loose.push(members.swap_remove((loose.len() + node) * 7919 % members.len()));
            }
        }
        self.moves += loose.len();
        while let Some(node) = (0..nodes)
            .map(|turn| (turn + loose.len()) % nodes)
            .find(|&node| self.members[node].len() < share(node))
        {
            self.members[node].extend(loose.pop());
        }
        (self.steps_above, self.steps_below) = (0, 0);
    }
}

impl Pool for Plain {
    fn step(&mut self, step: usize, cores: &[f64]) -> Vec<f64> {
        if let Some((more, _)) = self.starting.take_if(|(_, ready)| *ready <= step) {
            self.resize(self.members.len() + more, cores.len());
        }
        let mut demands: Vec<f64> =
            self.members.iter().map(|cells| cells.iter().map(|&cell| cores[cell]).sum()).collect();
        let count = demands.len();
        let load = demands.iter().map(|demand| demand.min(NODE_CORES)).sum::<f64>()
            / (count as f64 * NODE_CORES * TARGET);
        self.steps_above = if load > 1.0 { self.steps_above + 1 } else { 0 };
        self.steps_below = if load < 2.0 / 3.0 { self.steps_below + 1 } else { 0 };
        if self.has_rule && self.steps_above > UP_STEPS {
            self.starting.get_or_insert((count.div_ceil(10), step + START_STEPS));
        } else if self.has_rule && self.steps_below > DOWN_STEPS {
            self.resize((count - count.div_ceil(10)).max(MIN_NODES), cores.len());
        }
        demands.resize(count + self.starting.map_or(0, |(more, _)| more), 0.0);
        demands
    }

    fn moves(&self) -> usize {
        self.moves
    }
}
