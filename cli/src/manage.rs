//! The commands on cells and nodes.

use std::time::Duration;

use dunlin_admin::{Admin, CellInfo, ForkRequest, MoveRequest, MoveStatus, MoveStrategy};
use dunlin_proto::{CellName, Dialect, Level};
use indicatif::HumanBytes;
use serde::Serialize;
use serde_json::json;

use crate::args::{CellCommand, NodeCommand, Output, Strategy};
use crate::files;
use crate::output::{print, progress_bar, table};

type AnyAdmin = dyn Admin + 'static;

const DIALECT_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn cell(admin: &AnyAdmin, command: CellCommand, format: Output) -> anyhow::Result<()> {
    match command {
        CellCommand::Create { name, dialect: Some(dialect) } => {
            print_new(admin, admin.create_cell_in(&name, dialect).await?, Some(dialect), format).await
        }
        CellCommand::Create { name, dialect: None } => {
            print_new(admin, admin.create_cell(&name, None).await?, None, format).await
        }
        CellCommand::Fork { from, name, at } => {
            let fork = ForkRequest { from, at: at.map(|at| at.to_string()) };
            print_new(admin, admin.create_cell(&name, Some(&fork)).await?, None, format).await
        }
        CellCommand::List { retained: true } => print(format, &admin.retained().await?, |names| {
            table(&["NAME"], names.iter().map(|name| vec![name.to_string()]))
        }),
        CellCommand::Show { name } => print(format, &admin.cell(&name).await?, |cell| describe(cell, None)),
        CellCommand::List { retained: false } => print(format, &admin.cells().await?, |cells| {
            let row = |cell: &CellInfo| {
                vec![
                    cell.name.to_string(),
                    format!("{:?}", cell.phase),
                    cell.node.clone().unwrap_or_default(),
                ]
            };
            table(&["NAME", "PHASE", "NODE"], cells.iter().map(row))
        }),
        CellCommand::Move { name, to, strategy } => {
            let strategy = match strategy {
                Strategy::Auto => MoveStrategy::Auto,
                Strategy::IterativeCopy => MoveStrategy::IterativeCopy,
                Strategy::CacheFetch => MoveStrategy::CacheFetch,
                Strategy::StopAndCopy => MoveStrategy::StopAndCopy,
            };
            print(format, &move_cell(admin, &name, &MoveRequest { to, strategy }).await?, |status| {
                format!("{name} {}", status.summary())
            })
        }
        CellCommand::Import(import) => {
            files::import(admin.connect(&import.name).await?, import, format).await
        }
        CellCommand::Export { name, file } => files::export(admin.connect(&name).await?, &file, format).await,
        CellCommand::Delete { name, purge } => {
            admin.delete_cell(&name, purge).await?;
            let fate = if purge {
                "with its data"
            } else {
                "but its data is kept, and `dunlin cell create` brings it back"
            };
            print(format, &json!({"name": name, "purged": purge}), |_| format!("{name} is deleted, {fate}"))
        }
    }
}

/// Only a cell's data records its dialect, so this asks the cell, unless the cluster can have no Postgres cell yet.
async fn dialect_of(admin: &AnyAdmin, name: &CellName, wanted: Option<Dialect>) -> anyhow::Result<Dialect> {
    let is_too_low = |level| level < Dialect::Postgres.level().0.into();
    if wanted != Some(Dialect::Postgres)
        && admin.status().await?.required_protocol_level.is_none_or(is_too_low)
    {
        return Ok(Dialect::Sqlite);
    }
    dunlin_files::dialect_of(&admin.connect(name).await?).await
}

/// The cell exists by now, so if it cannot be asked for its dialect, it is taken to have the one that was wanted.
async fn print_new(
    admin: &AnyAdmin,
    cell: CellInfo,
    wanted: Option<Dialect>,
    format: Output,
) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Created {
        #[serde(flatten)]
        cell: CellInfo,
        #[serde(skip_serializing_if = "Option::is_none")]
        dialect: Option<Dialect>,
    }
    let found = tokio::time::timeout(DIALECT_TIMEOUT, dialect_of(admin, &cell.name, wanted)).await;
    let dialect = found.ok().and_then(Result::ok).or(wanted).filter(|dialect| !dialect.is_sqlite());
    print(format, &Created { cell, dialect }, |created| describe(&created.cell, created.dialect))
}

fn describe(cell: &CellInfo, dialect: Option<Dialect>) -> String {
    let speaks_libsql = dialect != Some(Dialect::Postgres);
    let fields = [
        ("Name", Some(cell.name.to_string())),
        ("Dialect", dialect.map(|dialect| format!("{dialect:?}"))),
        ("Phase", Some(format!("{:?}", cell.phase))),
        ("Node", cell.node.clone()),
        ("Message", cell.message.clone()),
        ("History", cell.restorable_from.as_ref().map(|time| format!("since {time}"))),
        ("URI", cell.uri.clone()),
        ("libSQL", cell.libsql_url.clone().filter(|_| speaks_libsql)),
        ("Token", cell.auth_token.clone().filter(|_| speaks_libsql)),
    ];
    let lines =
        fields.into_iter().filter_map(|(label, value)| Some(format!("{:9}{}", format!("{label}:"), value?)));
    lines.collect::<Vec<_>>().join("\n")
}

async fn move_cell(admin: &AnyAdmin, name: &CellName, request: &MoveRequest) -> anyhow::Result<MoveStatus> {
    let mut interrupt = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::interrupt())?;
    let id = admin.request_move(name, request).await?;
    let bar = progress_bar("{prefix:8} [{bar:30}] {bytes}/{total_bytes} {msg}")?;
    let show = |status: &MoveStatus| {
        bar.set_prefix(format!("{:?}", status.phase));
        bar.set_message(status.message.clone().unwrap_or_default());
        bar.set_length(status.total_bytes.max(1) as u64);
        bar.set_position(status.bytes as u64);
    };
    tokio::select! {
        result = admin.follow_move(&id, show) => result,
        _ = interrupt.recv() => {
            admin.cancel_move(&id).await?;
            anyhow::bail!("the move is cancelled, unless it had already handed over; see `dunlin cell show {name}`")
        }
    }
}

pub async fn node(admin: &AnyAdmin, command: NodeCommand, format: Output) -> anyhow::Result<()> {
    match command {
        NodeCommand::Drain { node } => {
            let bar = progress_bar("Draining [{bar:30}] {pos}/{len} cells")?;
            let mut most = 0;
            let show = |left: usize| {
                most = left.max(most);
                bar.set_length(most as u64);
                bar.set_position((most - left) as u64);
            };
            admin.drain(&node, show).await?;
            drop(bar);
            print(format, &json!({"name": node, "draining": true}), |_| {
                format!("{node} has no cells; `dunlin node resume {node}` lets it take some again")
            })
        }
        NodeCommand::Resume { node } => {
            admin.set_draining(&node, false).await?;
            print(format, &json!({"name": node, "draining": false}), |_| format!("{node} takes cells again"))
        }
    }
}

pub async fn status(admin: &AnyAdmin, format: Output) -> anyhow::Result<()> {
    print(format, &admin.status().await?, |status| {
        let rows = status
            .nodes
            .iter()
            .map(|node| vec![node.name.clone(), format!("{:?}", node.state), node.cells.to_string()]);
        let troubles = status
            .nodes
            .iter()
            .filter_map(|node| Some(format!("\n{}: {}", node.name, node.store_trouble.as_ref()?)));
        let levels = (status.protocol_level.zip(status.required_protocol_level))
            .filter(|&levels| levels != (Level::SPOKEN.0.into(), Level::FIRST.0.into()))
            .map(|(spoken, required)| {
                format!("\n\nProtocol level: {spoken} is spoken by all, and {required} is required")
            });
        let notes = status.notes.iter().map(|note| format!("\nNote: {note}"));
        table(&["NODE", "STATE", "CELLS"], rows) + &troubles.chain(levels).chain(notes).collect::<String>()
    })
}

pub async fn top(admin: &AnyAdmin, count: usize, format: Output) -> anyhow::Result<()> {
    let overview = admin.overview().await?;
    anyhow::ensure!(
        overview.nodes.iter().any(|node| node.cpu.is_some()),
        "no load has been measured yet; try again shortly, or see `dunlin plan` for why"
    );
    let cells = overview.nodes.iter().flat_map(|node| node.cells.iter().map(move |cell| (node, cell)));
    let mut busiest: Vec<_> =
        cells.filter_map(|(node, cell)| Some((&cell.name, &node.name, cell.usage?))).collect();
    busiest.sort_by(|a, b| b.2.cores.total_cmp(&a.2.cores));
    busiest.truncate(count);
    let objects: Vec<_> = busiest
        .iter()
        .map(|(name, node, usage)| json!({"name": name, "node": node, "usage": usage}))
        .collect();
    print(format, &objects, |_| {
        let rows = busiest.iter().map(|(name, node, usage)| {
            let [written, in_use] = [usage.written_bytes, usage.working_set_bytes]
                .map(|bytes| HumanBytes(bytes as u64).to_string());
            vec![
                name.to_string(),
                node.to_string(),
                format!("{:.0}m", 1000.0 * usage.cores),
                format!("{:.0}", usage.requests),
                written,
                in_use,
            ]
        });
        table(&["CELL", "NODE", "CPU", "STATEMENTS/S", "WRITTEN/S", "WORKING SET"], rows)
    })
}

pub async fn plan(admin: &AnyAdmin, format: Output) -> anyhow::Result<()> {
    print(format, &admin.plan().await?, |plan| {
        let percent =
            |share: Option<f64>| share.map_or("unknown".into(), |share| format!("{:.0}%", 100.0 * share));
        let rows = plan.nodes.iter().map(|node| {
            vec![node.name.clone(), node.cells.to_string(), percent(node.cpu), percent(node.working_set)]
        });
        let now = plan
            .now
            .iter()
            .map(|action| format!("\nNow: {action}"))
            .chain(plan.now.is_empty().then(|| "\nNow: nothing".into()));
        let later = plan.later.iter().map(|action| format!("\nIf the load stays: {action}"));
        let notes = plan.notes.iter().map(|note| format!("\nNote: {note}"));
        table(&["NODE", "CELLS", "CPU", "WORKING SET"], rows)
            + "\n"
            + &now.chain(later).chain(notes).collect::<String>()
    })
}
