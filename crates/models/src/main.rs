//! Executable models of protocols, which a checker explores in every order of their steps.
//!
//! A model shares no code with the product. It shows that a protocol is sound, and the simulation shows that the code follows it.

mod keepers;

use std::process::ExitCode;

use stateright::report::WriteReporter;
use stateright::{Checker, Model};

use self::keepers::{Bounds, Protocol};

fn main() -> ExitCode {
    let numbers: Vec<_> = std::env::args()
        .skip(1)
        .map(|word| word.parse().ok().filter(|number| *number <= Bounds::MOST))
        .collect();
    let [Some(batches), Some(markers), Some(lost_disks)] = numbers[..] else {
        eprintln!("usage: dunlin-models BATCHES MARKERS LOST_DISKS, each at most {}", Bounds::MOST);
        return ExitCode::from(2);
    };
    let protocol = Protocol { bounds: Bounds { batches, markers, lost_disks }, flaw: None };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let checker = protocol
        .checker()
        .threads(threads)
        .spawn_dfs()
        .report(&mut WriteReporter::new(&mut std::io::stdout()));
    checker.join().assert_properties();
    ExitCode::SUCCESS
}
