//! A pool that Dunlin's own planner steers, with its default settings.

use std::time::{Duration, Instant};

use dunlin_catalog::{Residence, Tally};
use dunlin_master::load::{NodeReading, Reading, Usage};
use dunlin_master::plan::{self, Action, Autoscaling, Cell, History, Layout, Node, Policy};
use dunlin_proto::Incarnation;

use super::{MIN_NODES, NODE_CORES, Pool, START_STEPS, STEP_SECONDS, TARGET};

const CACHE_BYTES: f64 = 8e9;
/// As in a node's metrics.
const NAMED_CELLS: usize = 64;
const WORKING_SET_BYTES_PER_CORE: f64 = 500e6;
const WRITTEN_BYTES_PER_CORE: f64 = 20e6;
/// Of a drain, whose moves take a second each.
const ROUNDS_PER_STEP: usize = STEP_SECONDS;
/// CPU time at each end. Moves send half as much again as a working set, which the planner has to learn.
const SECONDS_PER_MOVE: f64 = 0.02;
const SECONDS_PER_BYTE: f64 = 0.5e-8;
const SENT_SHARE: f64 = 1.5;

pub(super) struct Planned {
    layout: Layout,
    /// The numbers of each node's cells, in the layout's order.
    members: Vec<Vec<usize>>,
    /// The cores that the last step's moves take from each node.
    moving_cores: Vec<f64>,
    /// For each pod that is starting, the step at which it serves.
    starting: Vec<usize>,
    history: History,
    policy: Policy,
    /// The planner sees it a step late.
    reading: Option<Reading>,
    moves: usize,
    pub slowest_round: Duration,
}

fn number(name: &str) -> usize {
    name[1..].parse().expect("names are made here")
}

impl Planned {
    pub fn new(cells: usize, nodes: usize) -> anyhow::Result<Self> {
        let (up_after, down_after) = (Duration::from_secs(30), Duration::from_secs(600));
        let autoscaling = Some(Autoscaling { min_nodes: MIN_NODES, max_nodes: 1000, up_after, down_after });
        let mut pool = Self {
            layout: Layout { nodes: Vec::new(), cell_count: cells },
            members: Vec::new(),
            moving_cores: Vec::new(),
            starting: Vec::new(),
            history: History::default(),
            policy: Policy { target_utilization: TARGET, balance_after: Some(up_after), nodes, autoscaling },
            reading: None,
            moves: 0,
            slowest_round: Duration::ZERO,
        };
        (0..nodes).for_each(|_| pool.add_node());
        for cell in 0..cells {
            pool.put(
                Cell { name: format!("c{cell}").parse()?, residence: Residence::Shared, busy: false },
                cell % nodes,
            );
        }
        Ok(pool)
    }

    fn add_node(&mut self) {
        self.layout.nodes.push(Node {
            id: Incarnation(self.members.len() as u128),
            name: format!("n{}", self.members.len()),
            cpu_cores: NODE_CORES,
            cache_bytes: CACHE_BYTES,
            max_cells: 20_000,
            tally: Tally::default(),
            draining: false,
            replaced: false,
            cells: Vec::new(),
            arriving: 0,
        });
        self.members.push(Vec::new());
        self.moving_cores.push(0.0);
    }

    fn put(&mut self, cell: Cell, node: usize) {
        self.members[node].push(number(cell.name.as_str()));
        self.layout.nodes[node].tally.cells += 1;
        self.layout.nodes[node].cells.push(cell);
    }

    /// What the operator does with the number of nodes that is asked for.
    fn resize(&mut self, step: usize) {
        let wanted = self.policy.nodes;
        self.starting.resize(wanted.saturating_sub(self.members.len()), step + START_STEPS);
        while self.starting.first().is_some_and(|&ready| ready <= step) {
            self.starting.remove(0);
            self.add_node();
        }
        while self.members.len() > wanted && self.members.pop_if(|cells| cells.is_empty()).is_some() {
            self.layout.nodes.pop();
            self.moving_cores.pop();
        }
        self.layout.nodes.iter_mut().enumerate().for_each(|(place, node)| node.draining = place >= wanted);
    }

    fn measure(&self, node: usize, cores: &[f64], demand: f64) -> NodeReading {
        let (mut ranked, served) = (self.members[node].clone(), (NODE_CORES / demand).min(1.0));
        if ranked.len() > NAMED_CELLS {
            ranked.select_nth_unstable_by(NAMED_CELLS, |a, b| cores[*b].total_cmp(&cores[*a]));
        }
        let (named, others) = ranked.split_at(NAMED_CELLS.min(ranked.len()));
        let usage = |cores: f64| Usage {
            cores: 0.5 * served * cores,
            working_set_bytes: WORKING_SET_BYTES_PER_CORE * cores,
            requests: 20_000.0 * served * cores,
            written_bytes: WRITTEN_BYTES_PER_CORE * served * cores,
            waiting: 10.0 * (1.0 - served) * cores,
        };
        let others = ("_other".to_owned(), usage(others.iter().map(|&cell| cores[cell]).sum()));
        let cells =
            named.iter().map(|&cell| (format!("c{cell}"), usage(cores[cell]))).chain([others]).collect();
        NodeReading { cores: served * demand, cells }
    }

    fn carry_out(&mut self, action: Action, cores: &[f64]) {
        self.history.note(&action);
        match action {
            Action::Scale { nodes, .. } => self.policy.nodes = nodes,
            Action::Move { cell, from, to, expected_bytes, .. } => {
                let (cell, from, to) = (number(cell.as_str()), number(&from), number(&to));
                let place = self.members[from]
                    .iter()
                    .position(|&member| member == cell)
                    .expect("it is where the plan says");
                self.members[from].swap_remove(place);
                self.layout.nodes[from].tally.cells -= 1;
                let moved = self.layout.nodes[from].cells.swap_remove(place);
                self.put(moved, to);
                let bytes = SENT_SHARE * WORKING_SET_BYTES_PER_CORE * cores[cell];
                if expected_bytes > 0 {
                    self.history.learn(expected_bytes, bytes as u64);
                }
                for end in [from, to] {
                    self.moving_cores[end] +=
                        (SECONDS_PER_MOVE + SECONDS_PER_BYTE * bytes) / STEP_SECONDS as f64;
                }
                self.moves += 1;
            }
        }
    }
}

impl Pool for Planned {
    fn step(&mut self, step: usize, cores: &[f64]) -> Vec<f64> {
        self.resize(step);
        let demand = |(cells, moving): (&Vec<usize>, &mut f64)| {
            cells.iter().map(|&cell| cores[cell]).sum::<f64>() + std::mem::take(moving)
        };
        let mut demands: Vec<f64> = self.members.iter().zip(&mut self.moving_cores).map(demand).collect();
        let at = Duration::from_secs((step * STEP_SECONDS) as u64);
        let nodes = demands
            .iter()
            .enumerate()
            .map(|(node, &demand)| (format!("n{node}"), self.measure(node, cores, demand)));
        let mut reading = self.reading.replace(Reading { at, newest: at, nodes: nodes.collect() });

        for _ in 0..ROUNDS_PER_STEP {
            let began = Instant::now();
            // The real master builds its layout anew for each round. Here that is timed now and then.
            std::hint::black_box(step.is_multiple_of(100).then(|| self.layout.clone()));
            reading
                .take()
                .into_iter()
                .for_each(|reading| self.history.push(reading, &self.layout, &self.policy));
            let actions = plan::steer(&self.layout, &self.history, &self.policy).actions;
            self.slowest_round = self.slowest_round.max(began.elapsed());
            actions.into_iter().for_each(|action| self.carry_out(action, cores));
            self.resize(step);
            if self.members.len() <= self.policy.nodes {
                break;
            }
        }
        demands.extend(self.starting.iter().map(|_| 0.0));
        demands
    }

    fn moves(&self) -> usize {
        self.moves
    }
}
