//! The real planner over simulated days of load, beside a pool of the peak's size and a threshold rule.

mod chart;
mod plain;
mod planned;
mod trace;

use std::fmt;
use std::path::Path;

use serde::Serialize;

use self::plain::Plain;
use self::planned::Planned;
use self::trace::Trace;
use crate::stats::quantile;
use crate::targets::write_targets;

const STEP_SECONDS: usize = 15;
const STEPS: usize = 24 * 3600 / STEP_SECONDS;
/// From asking for a pod until it serves. It is paid for meanwhile.
const START_STEPS: usize = 3;
const NODE_CORES: f64 = 4.0;
const TARGET: f64 = 0.6;
const MIN_NODES: usize = 2;
const POOLS: [&str; 3] = ["Dunlin", "threshold rule", "static"];

trait Pool {
    /// Takes the cores that each cell asks for, and returns what is asked of each node that is paid for.
    fn step(&mut self, step: usize, cores: &[f64]) -> Vec<f64>;
    fn moves(&self) -> usize;
}

#[derive(Serialize)]
pub struct ElasticReport {
    days: Vec<Day>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Day {
    cells: usize,
    seed: u64,
    /// In the order of [`POOLS`].
    outcomes: Vec<Outcome>,
    slowest_round_seconds: f64,
    /// At each step, the fewest nodes that keep the average at the target.
    #[serde(skip)]
    least: Vec<usize>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Outcome {
    pool: &'static str,
    /// To the least that hindsight allows.
    node_hours: f64,
    /// The share of the node-minutes in which a node is asked for more than all of its CPU.
    overloaded: f64,
    moves: usize,
    #[serde(skip)]
    nodes: Vec<usize>,
}

/// `dunlin bench elastic`. 100,000 cells need about 200 nodes at their peak, and 1,000 about 10.
pub fn elastic(sizes: &[usize], seeds: u64, svg: Option<&Path>) -> anyhow::Result<ElasticReport> {
    let runs = sizes.iter().flat_map(|&cells| (0..seeds).map(move |seed| (cells, seed)));
    let days: Vec<Day> = runs.map(|(cells, seed)| simulate(cells, seed)).collect::<Result<_, _>>()?;
    if let Some((path, day)) = svg.zip(days.last()) {
        std::fs::write(path, chart::draw(day))?;
    }
    Ok(ElasticReport { days })
}

fn simulate(cells: usize, seed: u64) -> anyhow::Result<Day> {
    eprintln!("{cells} cells, seed {seed}");
    let trace = || Trace::new(seed, cells, 200.0 * (cells as f64 / 100_000.0).powf(0.65));
    let (mut load, mut cores) = (trace(), vec![0.0; cells]);
    let least = (0..STEPS).map(|step| {
        load.fill(step, &mut cores);
        ((cores.iter().sum::<f64>() / (NODE_CORES * TARGET)).ceil() as usize).max(MIN_NODES)
    });
    let least: Vec<usize> = least.collect();
    let peak = least.iter().copied().max().unwrap_or(MIN_NODES);

    let mut planned = Planned::new(cells, least[0])?;
    let mut pools: [&mut dyn Pool; 3] =
        [&mut planned, &mut Plain::new(cells, least[0], true), &mut Plain::new(cells, peak, false)];
    let (mut outcomes, mut load) = (POOLS.map(|pool| Outcome { pool, ..Outcome::default() }), trace());
    for step in 0..STEPS {
        load.fill(step, &mut cores);
        for (pool, outcome) in pools.iter_mut().zip(&mut outcomes) {
            let demands = pool.step(step, &cores);
            outcome.overloaded += demands.iter().filter(|&&demand| demand > NODE_CORES).count() as f64;
            outcome.nodes.push(demands.len());
        }
    }
    for (pool, outcome) in pools.iter().zip(&mut outcomes) {
        let node_steps = outcome.nodes.iter().sum::<usize>() as f64;
        outcome.node_hours = node_steps / least.iter().sum::<usize>() as f64;
        outcome.overloaded /= node_steps;
        outcome.moves = pool.moves();
    }
    Ok(Day {
        cells,
        seed,
        outcomes: outcomes.into(),
        slowest_round_seconds: planned.slowest_round.as_secs_f64(),
        least,
    })
}

impl fmt::Display for ElasticReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let worst = |days: &[Day], figure: &dyn Fn(&Day) -> f64| quantile(days.iter().map(figure), 1.0);
        writeln!(f, "Each figure is the worst over the seeds.\n")?;
        writeln!(
            f,
            "| cells | pool | most nodes | node-hours, to the least | overloaded node-minutes | moves a day |"
        )?;
        write!(f, "|--:|---|--:|--:|--:|--:|")?;
        for days in self.days.chunk_by(|a, b| a.cells == b.cells) {
            for (place, pool) in POOLS.iter().enumerate() {
                let of = |figure: fn(&Outcome) -> f64| worst(days, &|day| figure(&day.outcomes[place]));
                write!(
                    f,
                    "\n| {} | {pool} | {} | {:.2} | {:.2}% | {} |",
                    days[0].cells,
                    of(|outcome| outcome.nodes.iter().copied().max().unwrap_or(0) as f64),
                    of(|outcome| outcome.node_hours),
                    of(|outcome| 100.0 * outcome.overloaded),
                    of(|outcome| outcome.moves as f64),
                )?;
            }
        }
        let targets = vec![
            (
                "node-hours, to the least".into(),
                worst(&self.days, &|day| day.outcomes[0].node_hours),
                0.0..=1.25,
            ),
            (
                "overloaded node-minutes, in percent".into(),
                worst(&self.days, &|day| 100.0 * day.outcomes[0].overloaded),
                0.0..=1.0,
            ),
            (
                "seconds for the slowest planning round".into(),
                worst(&self.days, &|day| day.slowest_round_seconds),
                0.0..=1.0,
            ),
        ];
        write_targets(f, targets)
    }
}
