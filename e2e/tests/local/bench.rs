//! The benchmarks run to their ends. Their figures are not judged here.

use dunlin_rig::run;
use serde_json::Value;
use tokio::process::Command;

#[tokio::test(flavor = "multi_thread")]
async fn the_move_benchmark_measures_every_strategy_and_its_peer() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let report = bench(&format!(
        "move --megabytes 1 --rate 50 --moves 1 --only postgres,base --svg {}",
        svg.path().display()
    ))
    .await;
    let series = report["series"].as_array().unwrap();
    assert!(series.iter().map(|series| &series["method"]).eq([
        "PostgreSQL",
        "iterative-copy",
        "cache-fetch",
        "stop-and-copy"
    ]));
    assert!(series.iter().all(|series| series["waitMillis"].as_f64() > Some(0.0)), "{report}");
    assert_eq!(std::fs::read_to_string(svg.path()).unwrap().matches("<polyline").count(), 8);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_failover_benchmark_measures_both_signals_at_both_sizes() {
    let report = bench("failover --cells 2 --trials 1").await;
    let series = report["series"].as_array().unwrap();
    assert!(series.iter().map(|series| format!("{} {}", series["signal"], series["megabytes"])).eq([
        r#""KILL" 1"#,
        r#""STOP" 1"#,
        r#""KILL" 10"#,
        r#""STOP" 10"#
    ]));
    assert!(series.iter().all(|series| series["trials"][0][0].as_f64() > Some(0.0)), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_throughput_benchmark_runs_each_client_against_each_system() {
    let report =
        bench("throughput --only optimistic,tpcc,small-cache --scale 0.02 --seconds 1 --repeats 1").await;
    let rates = report["comparisons"].as_array().unwrap().iter();
    let rates = rates.flat_map(|row| ["dunlin", "pgbouncer", "postgres"].map(|system| row[system].as_f64()));
    assert_eq!(rates.filter(|rate| *rate > Some(0.0)).count(), 6, "{report}");
    assert!(report["smallCache"]["peakBytes"].as_f64() > Some(0.0), "{report}");
}

/// The command fails unless the workload's conditions hold afterwards.
#[tokio::test(flavor = "multi_thread")]
async fn workloads_stay_consistent_while_their_cells_move() {
    for words in
        ["tpcc --optimistic", "tpcc-calls", "tpcb --optimistic", "ycsb-a --distribution latest --rate 50"]
    {
        let measured =
            bench(&format!("run {words} --moves --tenants 1 --clients 3 --scale 0.02 --seconds 3")).await;
        assert!(measured["transactions"].as_u64() > Some(0), "{measured}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_fork_benchmark_measures_both_kinds() {
    let size = &bench("fork --megabytes 1").await[0];
    assert!(
        size["latestMillis"].as_f64() > Some(0.0) && size["earlierMillis"].as_f64() > Some(0.0),
        "{size}"
    );
}

async fn bench(words: &str) -> Value {
    let mut command = Command::new(crate::system::program());
    serde_json::from_str(&run(command.args(["bench", "-o", "json"]).args(words.split(' '))).await.unwrap())
        .unwrap()
}

/// This one is a simulation, so its figures are the same on any machine.
#[tokio::test(flavor = "multi_thread")]
async fn over_a_simulated_day_the_planner_is_thrifty_and_seldom_overloads_a_node() {
    let outcomes = &bench("elastic --cells 1000 --seeds 1").await["days"][0]["outcomes"];
    let figure = |pool: usize, name: &str| outcomes[pool][name].as_f64().unwrap();
    assert!((1.0..1.25).contains(&figure(0, "nodeHours")) && figure(0, "overloaded") < 0.01, "{outcomes}");
    assert!(
        figure(0, "overloaded") < figure(1, "overloaded") && figure(0, "nodeHours") < figure(2, "nodeHours"),
        "{outcomes}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_density_and_neighbour_benchmarks_measure_every_part() {
    let density = bench("density --cells 20").await;
    assert!(
        density["postgres"]["awakeBytes"].as_f64() > Some(0.0)
            && density["stages"][1]["wakeMillis"].as_f64() > Some(0.0),
        "{density}"
    );
    let series = bench("neighbours --seconds 1").await["series"].as_array().unwrap().clone();
    assert_eq!(series.iter().filter(|series| series["p99Millis"].as_f64() > Some(0.0)).count(), 6);
}

/// The command fails unless TPC-B's conditions hold, and Django finds the same models in both systems.
#[tokio::test(flavor = "multi_thread")]
async fn the_dialect_benchmark_measures_both_sides_of_every_part() {
    let report =
        bench("dialects --seconds 1 --repeats 1 --tenants 1 --scale 0.02 --cells 10 --tables 3").await;
    let comparisons = report["comparisons"].as_array().unwrap().iter();
    let figures = comparisons.flat_map(|row| ["postgresCell", "peer"].map(|side| row[side].as_f64()));
    assert_eq!(figures.filter(|figure| *figure > Some(0.0)).count(), 16, "{report}");
}

/// The command fails unless each workload's conditions hold, and both systems have all the rows of a dump.
#[tokio::test(flavor = "multi_thread")]
async fn the_procedure_benchmark_measures_both_sides_of_every_part() {
    let report = bench("procedures --seconds 1 --repeats 1 --scale 0.01").await;
    let comparisons = report["comparisons"].as_array().unwrap().iter();
    let figures = comparisons.flat_map(|row| ["postgresCell", "peer"].map(|side| row[side].as_f64()));
    assert_eq!(figures.filter(|figure| *figure > Some(0.0)).count(), 24, "{report}");
}
