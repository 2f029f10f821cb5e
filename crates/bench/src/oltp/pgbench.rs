//! TPC-B's tables under pgbench, with prepared statements. It knows one database, so each tenant gets a process.

use anyhow::Context;
use dunlin_rig::run;
use futures::future::try_join_all;

use super::driver::{MAX_TRIES, Measured, Shape};
use super::host::{System, Tenants};
use super::tpcb::{STATEMENTS, Tpcb, Variable};
use crate::postgres::{private_dir, program};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Script {
    /// With a round trip for each statement.
    Tpcb,
    Pipelined,
    PointReads,
}

impl Script {
    fn text(self, tpcb: &Tpcb) -> String {
        let variables = [Variable::Account, Variable::Teller, Variable::Branch, Variable::Delta];
        let sets = variables.iter().zip(tpcb.ranges());
        let sets: Vec<_> = sets
            .map(|(name, range)| format!("\\set {name:?} random({}, {})\n", range.start(), range.end()))
            .collect();
        let statements = STATEMENTS.map(|(sql, variables)| {
            let named = |sql: String, (place, name)| sql.replace(&format!("${place}"), &format!(":{name:?}"));
            (1..).zip(variables).fold(format!("{sql};\n"), named)
        });
        let transaction = format!("BEGIN;\n{}END;\n", statements.concat());
        match self {
            Self::Tpcb => sets.concat() + &transaction,
            Self::Pipelined => format!("{}\\startpipeline\n{transaction}\\endpipeline\n", sets.concat()),
            Self::PointReads => format!("{}{}", sets[0], statements[1]),
        }
    }
}

/// Latencies are taken only at a fixed rate, since logging them costs the client time.
pub(super) async fn drive(
    tenants: &Tenants,
    system: System,
    script: Script,
    shape: Shape,
) -> anyhow::Result<Measured> {
    let (dir, uris) = (private_dir()?, tenants.uris(system));
    std::fs::write(dir.path().join("script"), script.text(&Tpcb::new(tenants.workload.scale)))?;
    let start = async |uri: &String| {
        let mut command = program("pgbench", &dir);
        command.args(["--no-vacuum", "--protocol=prepared", "--file=script"]);
        command.arg(format!("--client={}", shape.clients as usize / uris.len()));
        command.args([format!("--time={}", shape.length.as_secs()), format!("--max-tries={MAX_TRIES}")]);
        if let Some(rate) = shape.rate {
            command.args(["--log", &format!("--rate={}", f64::from(rate) / uris.len() as f64)]);
        }
        run(command.arg(uri)).await
    };
    let outputs = try_join_all(uris.iter().map(start)).await?;
    let total = |label: &str| {
        let figure = |output: &String| {
            let value = output
                .lines()
                .find_map(|line| line.strip_prefix(label)?.split(' ').next()?.parse::<f64>().ok());
            value.with_context(|| format!("pgbench printed no {label:?}: {output}"))
        };
        outputs.iter().map(figure).sum::<anyhow::Result<f64>>()
    };
    let mut latencies = Vec::new();
    for file in std::fs::read_dir(dir.path())?.flatten().filter(|file| file.file_name() != "script") {
        // The third field is in microseconds from when the transaction was due.
        let micros = |line: &str| line.split(' ').nth(2)?.parse::<f64>().ok();
        latencies.extend(
            std::fs::read_to_string(file.path())?.lines().filter_map(micros).map(|micros| micros / 1000.0),
        );
    }
    let transactions = total("number of transactions actually processed: ")?;
    Ok(Measured {
        per_second: transactions / shape.length.as_secs_f64(),
        ..Measured::of(&latencies, shape.length)
    })
}
