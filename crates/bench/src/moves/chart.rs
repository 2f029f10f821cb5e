//! Throughput and latency around a typical move of each kind, as an SVG. All panels share their scales.

use std::time::Duration;

use super::report::Series;
use crate::svg::{heading, text};

const BEFORE: Duration = Duration::from_millis(1500);
const BIN: Duration = Duration::from_millis(50);
const BINS: usize = 60;
const LEFT: f64 = 64.0;
const WIDTH: f64 = 200.0;
const HEIGHT: f64 = 110.0;
const GAP: f64 = 24.0;
const TOPS: [f64; 2] = [48.0, 48.0 + HEIGHT + GAP];

/// For each bin: transactions finished a second, and the longest latency among them in milliseconds.
fn bins(series: &Series) -> [[f64; BINS]; 2] {
    let (mut rates, mut latencies) = ([0.0; BINS], [0.0f64; BINS]);
    for sample in &series.samples {
        let since_start = (sample.due + sample.latency + BEFORE).duration_since(series.typical_hand_over);
        if let Some(bin) =
            since_start.ok().map(|since| since.div_duration_f64(BIN) as usize).filter(|&bin| bin < BINS)
        {
            rates[bin] += 1.0 / BIN.as_secs_f64();
            latencies[bin] = latencies[bin].max(sample.millis());
        }
    }
    [rates, latencies]
}

pub(crate) fn draw(all: &[&Series], rate: u32) -> String {
    let binned: Vec<_> = all.iter().map(|series| bins(series)).collect();
    let highest = |row: usize, step: f64| {
        (binned.iter().flat_map(|rows| rows[row]).fold(1.0, f64::max) / step).ceil() * step
    };
    let scales = [highest(0, rate.into()), highest(1, 10.0)];
    let (width, height) = (LEFT + all.len() as f64 * (WIDTH + GAP), TOPS[1] + HEIGHT + 44.0);
    let mut svg = heading(width, height);
    for (row, label) in ["commits a second", "longest wait, ms"].into_iter().enumerate() {
        svg += &format!(
            "<g transform=\"translate(16 {}) rotate(-90)\">{}</g>\n",
            TOPS[row] + HEIGHT / 2.0,
            text(0.0, 0.0, "middle", label)
        );
        for share in [0.0, 0.5, 1.0] {
            svg += &text(
                LEFT - 6.0,
                TOPS[row] + HEIGHT * (1.0 - share) + 4.0,
                "end",
                &(share * scales[row]).to_string(),
            );
        }
    }
    for (column, (series, rows)) in all.iter().zip(&binned).enumerate() {
        let (left, middle) =
            (LEFT + column as f64 * (WIDTH + GAP), LEFT + column as f64 * (WIDTH + GAP) + WIDTH / 2.0);
        svg += &format!("<g font-weight=\"bold\">{}</g>\n", text(middle, 20.0, "middle", series.method));
        svg += &text(middle, 37.0, "middle", &format!("{:.1} ms at the hand-over", series.wait_millis));
        for (row, colour) in ["#2563a8", "#c2571a"].into_iter().enumerate() {
            let (top, bottom) = (TOPS[row], TOPS[row] + HEIGHT);
            let point = |(bin, value): (usize, &f64)| {
                format!(
                    "{:.1},{:.1}",
                    left + WIDTH * (bin as f64 + 0.5) / BINS as f64,
                    bottom - HEIGHT * value / scales[row]
                )
            };
            let points = rows[row].iter().enumerate().map(point).collect::<Vec<_>>().join(" ");
            svg += &format!(
                "<path d=\"M{left} {top}h{WIDTH}V{bottom}H{left}zM{middle} {top}V{bottom}\" fill=\"none\" stroke=\"#ccc\"/>\n\
                 <polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.5\"/>\n"
            );
        }
        for second in [-1.0, 0.0, 1.0] {
            svg += &text(
                middle + second * WIDTH / (2.0 * BEFORE.as_secs_f64()),
                TOPS[1] + HEIGHT + 16.0,
                "middle",
                &second.to_string(),
            );
        }
    }
    svg + &text(
        width / 2.0,
        height - 8.0,
        "middle",
        "seconds from the hand-over, for the move with the median wait",
    ) + "</svg>\n"
}
