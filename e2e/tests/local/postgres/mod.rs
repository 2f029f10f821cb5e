//! Cells of the `Postgres` dialect.

mod checks;
mod comparisons;
mod databases;
mod dumps;
mod files;
mod frameworks;
mod migrating;
mod notifications;
mod plans;
mod promises;
mod routines;

use dunlin_rig::run;
use tokio::process::Command;

use crate::system::System;

/// Makes the cell `acme`, and returns its URI.
async fn create(system: &System) -> String {
    system.ask("cell create acme --dialect postgres").await.unwrap()["uri"].as_str().unwrap().to_owned()
}

/// Runs a script of `e2e/postgres`, or a program that `scripts/with-tools.sh` has built.
async fn script(name: &str, arguments: &[&str]) -> anyhow::Result<String> {
    let path = format!("{}/postgres/{name}", env!("CARGO_MANIFEST_DIR"));
    let words = match name.rsplit_once('.') {
        Some((_, "py")) => vec!["python3", path.as_str()],
        Some((_, "js")) => vec!["node", path.as_str()],
        Some((_, "rb")) => vec!["ruby", path.as_str()],
        Some((class, "java")) => vec!["java", class],
        _ => vec![name],
    };
    let mut command = Command::new(words[0]);
    run(command.args(&words[1..]).args(arguments).env("REDGATE_DISABLE_TELEMETRY", "true")).await
}
