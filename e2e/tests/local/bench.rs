//! The benchmarks run to their ends. Their figures are not judged here.

use dunlin_rig::run;
use serde_json::Value;
use tokio::process::Command;

#[tokio::test(flavor = "multi_thread")]
async fn the_move_benchmark_measures_every_strategy_and_its_peer() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(crate::system::program());
    command
        .args("bench move --megabytes 1 --rate 50 --moves 1 --only postgres,base -o json --svg".split(' '))
        .arg(svg.path());
    let report: Value = serde_json::from_str(&run(&mut command).await.unwrap()).unwrap();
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
    let mut command = Command::new(crate::system::program());
    command.args("bench failover --cells 2 --trials 1 -o json".split(' '));
    let report: Value = serde_json::from_str(&run(&mut command).await.unwrap()).unwrap();
    let series = report["series"].as_array().unwrap();
    assert!(series.iter().map(|series| format!("{} {}", series["signal"], series["megabytes"])).eq([
        r#""KILL" 1"#,
        r#""STOP" 1"#,
        r#""KILL" 10"#,
        r#""STOP" 10"#
    ]));
    assert!(series.iter().all(|series| series["trials"][0][0].as_f64() > Some(0.0)), "{report}");
}
