//! What a process or a folder takes up. Processes are read from Linux's /proc.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;

fn kilobytes(process: u64, file: &str, label: &str) -> anyhow::Result<f64> {
    let text = std::fs::read_to_string(format!("/proc/{process}/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(label));
    Ok(line
        .with_context(|| format!("the kernel reports no {label}"))?
        .trim_end_matches("kB")
        .trim()
        .parse()?)
}

/// Memory that belongs to this process alone.
pub(crate) fn private_bytes(process: u64) -> anyhow::Result<f64> {
    Ok(1024.0 * kilobytes(process, "smaps_rollup", "Pss_Anon:")?)
}

/// Its largest resident size so far, less the part of its program that is resident now.
pub(crate) fn peak_bytes(process: u64) -> anyhow::Result<f64> {
    Ok(1024.0 * (kilobytes(process, "status", "VmHWM:")? - kilobytes(process, "status", "RssFile:")?))
}

/// The CPU time so far of a process and of all that descend from it, including those that have ended.
pub(crate) fn cpu_time(process: u32) -> anyhow::Result<Duration> {
    /// The unit of the times in /proc.
    const TICK: Duration = Duration::from_millis(10);
    let read = |entry: std::fs::DirEntry| {
        let text = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        // The fields are counted from after the program's name, which may have spaces.
        let fields: Vec<u32> =
            text.rsplit_once(") ")?.1.split(' ').map(|field| field.parse().unwrap_or(0)).collect();
        Some((entry.file_name().to_str()?.parse().ok()?, (*fields.get(1)?, fields.get(11..15)?.iter().sum())))
    };
    let all: HashMap<u32, (u32, u32)> = std::fs::read_dir("/proc")?.flatten().filter_map(read).collect();
    let lineage = |id: u32| {
        std::iter::successors(Some(id), |id| all.get(id).map(|&(parent, _)| parent)).take(all.len())
    };
    let descendants = all.iter().filter(|(id, _)| lineage(**id).any(|ancestor| ancestor == process));
    Ok(TICK * descendants.map(|(_, (_, ticks))| ticks).sum())
}

pub(crate) fn open_files(process: u64) -> anyhow::Result<usize> {
    Ok(std::fs::read_dir(format!("/proc/{process}/fd"))?.count())
}

/// Files that vanish meanwhile are left out.
pub(crate) fn folder_bytes(folder: &Path) -> f64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => folder_bytes(&entry.path()),
        metadata => metadata.map_or(0.0, |metadata| metadata.len() as f64),
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}
