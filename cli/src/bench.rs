//! `dunlin bench`.

use std::path::PathBuf;

use clap::Subcommand;
use clap::builder::RangedU64ValueParser;

use crate::args::Output;
use crate::output::print;

#[derive(Subcommand)]
pub enum Bench {
    /// Throughput and latency beside PostgreSQL, and under strain. Needs Linux, pgbench, and what `move` needs.
    Throughput(dunlin_bench::oltp::ThroughputOptions),
    /// One workload against one system, which is started for it. Its consistency conditions are checked afterwards.
    Run(dunlin_bench::oltp::RunOptions),
    /// What clients see of a move, beside PostgreSQL with logical replication and PgBouncer.
    ///
    /// Needs etcd, SeaweedFS's `weed`, curl, PostgreSQL's server and PgBouncer. `make bench` installs them.
    Move {
        /// The cell's size. The large cell has ten times this, and the saturated one about seven.
        #[arg(long, default_value_t = 150, value_parser = clap::value_parser!(u32).range(1..=1000))]
        megabytes: u32,
        /// Transactions a second.
        #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(50..=10_000))]
        rate: u32,
        /// Send each statement of a transaction on its own, and not all four at once.
        #[arg(long)]
        interactive: bool,
        /// Moves for each strategy. PostgreSQL, the large cell and the saturated source get a quarter as many.
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=1000))]
        moves: u32,
        /// Run only these parts: postgres, base, large, slow-store, saturated.
        #[arg(long, value_delimiter = ',')]
        only: Vec<dunlin_bench::Part>,
        /// Draw throughput and latency around a move of each kind into this file.
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
    },
    /// How soon every cell of a node that is killed or frozen commits again. Needs etcd and curl.
    Failover {
        /// Cells on that node, each with a client that writes.
        #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=2000))]
        cells: u32,
        /// The size of each. They are also measured at ten times this.
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100))]
        megabytes: u32,
        /// Failovers for each size and signal.
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
        trials: u32,
    },
    /// How long a fork takes, by the size of its parent. Needs etcd and curl.
    Fork {
        #[arg(long, value_delimiter = ',', default_value = "10,1000", value_parser = clap::value_parser!(u32).range(1..=10_000))]
        megabytes: Vec<u32>,
    },
    /// The planner over simulated days of load, beside a threshold rule and a pool of the peak's size.
    Elastic {
        /// Sizes to run.
        #[arg(long, value_delimiter = ',', default_value = "1000,10000,100000", value_parser = RangedU64ValueParser::<usize>::new().range(100..=1_000_000))]
        cells: Vec<usize>,
        /// Days for each size.
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
        seeds: u64,
        /// Draw the last day's nodes against its load into this file.
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
    },
    /// What a cell costs, asleep and awake, beside a database of PostgreSQL's. Needs Linux, and what `move` needs.
    Density {
        /// On one node. They are also measured at a tenth of this.
        #[arg(long, default_value_t = 10_000, value_parser = RangedU64ValueParser::<usize>::new().range(20..=20_000))]
        cells: usize,
    },
    /// A cell's latency while its neighbour runs endless queries, or a flood of short ones. Needs etcd and curl.
    Neighbours {
        /// For each figure.
        #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=600))]
        seconds: u32,
    },
    /// What the Postgres dialect costs, beside Sqlite cells and PostgreSQL.
    ///
    /// Needs Linux, etcd, curl, pgbench, PostgreSQL's server, and Python with Django and psycopg.
    Dialects(dunlin_bench::DialectsOptions),
    /// Procedures and the loading of a dump, in Postgres cells beside PostgreSQL with no pooler.
    ///
    /// Needs Linux, etcd, curl, PgBouncer, and PostgreSQL's server and client programs.
    Procedures(dunlin_bench::oltp::ProceduresOptions),
}

pub async fn run(bench: Bench, format: Output) -> anyhow::Result<()> {
    match bench {
        Bench::Throughput(options) => {
            print(format, &dunlin_bench::oltp::throughput(&options).await?, ToString::to_string)
        }
        Bench::Run(options) => print(format, &dunlin_bench::oltp::run(&options).await?, ToString::to_string),
        Bench::Move { megabytes, rate, interactive, moves, only, svg } => {
            let options = dunlin_bench::Options { megabytes, rate, interactive, moves, only, svg };
            print(format, &dunlin_bench::moves(&options).await?, ToString::to_string)
        }
        Bench::Failover { cells, megabytes, trials } => {
            print(format, &dunlin_bench::failover(cells, megabytes, trials).await?, ToString::to_string)
        }
        Bench::Fork { megabytes } => {
            print(format, &dunlin_bench::fork(&megabytes).await?, ToString::to_string)
        }
        Bench::Elastic { cells, seeds, svg } => {
            print(format, &dunlin_bench::elastic(&cells, seeds, svg.as_deref())?, ToString::to_string)
        }
        Bench::Density { cells } => print(format, &dunlin_bench::density(cells).await?, ToString::to_string),
        Bench::Neighbours { seconds } => {
            print(format, &dunlin_bench::neighbours(seconds).await?, ToString::to_string)
        }
        Bench::Procedures(options) => {
            print(format, &dunlin_bench::oltp::procedures(&options).await?, ToString::to_string)
        }
        Bench::Dialects(options) => {
            print(format, &dunlin_bench::dialects(&options).await?, ToString::to_string)
        }
    }
}
