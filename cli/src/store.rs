//! `dunlin store`.

use anyhow::{Context, ensure};
use dunlin_storage::{CellVerdict, Verdict};

use crate::args::{Output, Store};
use crate::output::{print, table};

pub async fn verify(store: Store, format: Output) -> anyhow::Result<()> {
    let verdict = dunlin_storage::verify(&store.config().context("--store is required")?).await?;
    print(format, &verdict, describe)?;
    let (damaged, all) = (verdict.damaged_cells(), verdict.cells.len());
    ensure!(damaged == 0, "{damaged} of {all} cells have damaged or missing objects");
    ensure!(verdict.problems.is_empty(), "{}", verdict.problems.join("; "));
    Ok(())
}

fn describe(verdict: &Verdict) -> String {
    let name = |cell: &CellVerdict| {
        cell.name.as_ref().map(ToString::to_string).or(cell.id.map(|id| id.to_string())).unwrap_or_default()
    };
    let rows = verdict.cells.iter().map(|cell| {
        let state = if cell.problems.is_empty() { "sound" } else { "DAMAGED" };
        let figures = [cell.version.0, cell.bytes, cell.layers as u64, cell.log_records as u64];
        [name(cell), state.to_owned()].into_iter().chain(figures.map(|figure| figure.to_string())).collect()
    });
    let table = table(&["CELL", "STATE", "VERSION", "BYTES", "LAYERS", "LOG RECORDS"], rows);
    let problems = verdict
        .cells
        .iter()
        .flat_map(|cell| cell.problems.iter().map(|problem| format!("\n{}: {problem}", name(cell))));
    format!("The store of cluster {}:\n{table}{}", verdict.cluster, problems.collect::<String>())
}
