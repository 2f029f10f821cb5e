//! The end of every report: how noisy the machine was, and each figure beside its target.

use std::fmt;

/// What is compared, its value, and the range that the value should be in.
pub(crate) type Target = (String, f64, std::ops::RangeInclusive<f64>);

pub(crate) fn write_stolen(f: &mut fmt::Formatter<'_>, share: Option<f64>) -> fmt::Result {
    share.map_or(Ok(()), |share| {
        write!(f, "\nA hypervisor withheld {:.0}% of the machine's CPU time.", 100.0 * share)
    })
}

pub(crate) fn write_targets(f: &mut fmt::Formatter<'_>, targets: Vec<Target>) -> fmt::Result {
    write!(f, "\n\n| figure | measured | target | met |\n|---|--:|--:|---|")?;
    for (what, value, range) in targets {
        let target = match range.end().is_finite() {
            true => format!("at most {}", range.end()),
            false => format!("at least {}", range.start()),
        };
        write!(
            f,
            "\n| {what} | {value:.3} | {target} | {} |",
            if range.contains(&value) { "yes" } else { "no" }
        )?;
    }
    Ok(())
}
