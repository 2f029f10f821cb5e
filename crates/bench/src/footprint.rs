//! What a process or a folder takes up. Processes are read from Linux's /proc.

use std::path::Path;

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
