//! A seeded day of load: skewed tenants, daily waves, and flash crowds.

use std::f64::consts::TAU;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{NODE_CORES, STEP_SECONDS, STEPS, TARGET};

/// Each cell's wave peaks at one of these hours, and most are in one part of the world.
const PEAK_HOURS: [f64; 8] = [11.0, 12.0, 13.0, 14.0, 14.0, 15.0, 19.0, 21.0];
const NIGHT_SHARE: f64 = 0.2;
/// Each cell's own ups and downs last this many steps.
const NOISE_STEPS: usize = 20;
const SURGES: usize = 6;
const SURGE_RAMP_STEPS: f64 = 20.0;
/// A surge triples the load of one cell in this many.
const SURGE_GROUPS: usize = 11;
/// A cell cannot use all of a node.
const HOTTEST_CORES: f64 = 0.8 * NODE_CORES;

pub(super) struct Trace {
    random: StdRng,
    /// At each cell's daily peak.
    peak_cores: Vec<f64>,
    noise: Vec<f64>,
    /// A group of cells, and the steps for which it surges.
    surges: Vec<(usize, std::ops::Range<usize>)>,
    /// One cell, the steps, and the cores that it gains all at once.
    flashes: Vec<(usize, std::ops::Range<usize>, f64)>,
}

impl Trace {
    /// At its busiest the day needs about `nodes`.
    pub fn new(seed: u64, cells: usize, nodes: f64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let weights = || (0..cells).map(|rank| (rank as f64 + 10.0).powf(-0.9));
        let scale = 0.95 * nodes * TARGET * NODE_CORES / weights().sum::<f64>();
        let span = |random: &mut StdRng, minutes: std::ops::Range<usize>| {
            let start = random.random_range(0..STEPS);
            start..start + random.random_range(minutes) * 60 / STEP_SECONDS
        };
        let surges =
            (0..SURGES).map(|_| (random.random_range(0..SURGE_GROUPS), span(&mut random, 20..60))).collect();
        let flash = |_| {
            (
                random.random_range(0..cells),
                span(&mut random, 5..30),
                random.random_range(0.1..0.5) * NODE_CORES,
            )
        };
        let flashes = (0..2 * nodes as usize).map(flash).collect();
        Self {
            random,
            peak_cores: weights().map(|weight| weight * scale).collect(),
            noise: vec![1.0; cells],
            surges,
            flashes,
        }
    }

    /// The cores that each cell asks for. Steps come in order.
    pub fn fill(&mut self, step: usize, cores: &mut [f64]) {
        let hour = (step * STEP_SECONDS) as f64 / 3600.0;
        let waves = PEAK_HOURS.map(|peak| {
            NIGHT_SHARE + (1.0 - NIGHT_SHARE) * (0.5 + 0.5 * (TAU * (hour - peak) / 24.0).cos()).powi(2)
        });
        let mut surging = [1.0; SURGE_GROUPS];
        for (group, steps) in self.surges.iter().filter(|(_, steps)| steps.contains(&step)) {
            surging[*group] +=
                2.0 * ((step - steps.start).min(steps.end - step) as f64 / SURGE_RAMP_STEPS).min(1.0);
        }
        for noise in self.noise.iter_mut().skip(step % NOISE_STEPS).step_by(NOISE_STEPS) {
            *noise = self.random.random_range(0.7..1.3);
        }
        for (cell, cores) in cores.iter_mut().enumerate() {
            *cores = HOTTEST_CORES.min(
                self.peak_cores[cell]
                    * waves[cell % waves.len()]
                    * surging[cell % SURGE_GROUPS]
                    * self.noise[cell],
            );
        }
        for (cell, _, more) in self.flashes.iter().filter(|(_, steps, _)| steps.contains(&step)) {
            cores[*cell] = HOTTEST_CORES.min(cores[*cell] + more);
        }
    }
}
