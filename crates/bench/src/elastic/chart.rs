//! Each pool's nodes against the load, over one day, as an SVG.

use super::{Day, STEPS};
use crate::svg::{heading, text};

const LEFT: f64 = 56.0;
const TOP: f64 = 40.0;
const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 240.0;
const STEPS_PER_POINT: usize = 16;

pub(super) fn draw(day: &Day) -> String {
    let pools = day.outcomes.iter().map(|outcome| (outcome.pool, &outcome.nodes));
    let lines: Vec<_> = [("load at the target", &day.least)].into_iter().chain(pools).collect();
    let most =
        lines.iter().flat_map(|(_, nodes)| nodes.iter().copied()).max().unwrap_or(1).next_multiple_of(10)
            as f64;
    let bottom = TOP + HEIGHT;
    let mut svg = heading(LEFT + WIDTH + 16.0, bottom + 44.0);
    svg += &format!("<path d=\"M{LEFT} {TOP}h{WIDTH}V{bottom}H{LEFT}z\" fill=\"none\" stroke=\"#ccc\"/>\n");
    for share in [0.0, 0.5, 1.0] {
        svg += &text(LEFT - 6.0, bottom - HEIGHT * share + 4.0, "end", &(share * most).to_string());
        svg += &text(LEFT + WIDTH * share, bottom + 16.0, "middle", &(24.0 * share).to_string());
    }
    for (place, ((name, nodes), colour)) in
        lines.iter().zip(["#222", "#2563a8", "#c2571a", "#999"]).enumerate()
    {
        let point = |(step, count): (usize, &usize)| {
            format!(
                "{:.0},{:.0}",
                LEFT + WIDTH * step as f64 / STEPS as f64,
                bottom - HEIGHT * *count as f64 / most
            )
        };
        let points =
            nodes.iter().enumerate().step_by(STEPS_PER_POINT).map(point).collect::<Vec<_>>().join(" ");
        svg += &format!(
            "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.5\"/>\n"
        );
        svg += &format!(
            "<g fill=\"{colour}\" font-weight=\"bold\">{}</g>\n",
            text(LEFT + WIDTH * (place as f64 + 0.5) / 4.0, 24.0, "middle", name)
        );
    }
    svg + &text(
        LEFT + WIDTH / 2.0,
        bottom + 36.0,
        "middle",
        &format!("nodes for {} cells, by the hour of the day", day.cells),
    ) + "</svg>\n"
}
