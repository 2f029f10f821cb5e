//! Records what clients were told, and checks it against the guarantees.
//!
//! Transactions append unique numbers to lists, and read whole lists. The last state of a list then shows
//! the order of all its writes, and each read shows which of them it came after. The method is that of
//! Kingsbury and Alvaro's Elle (VLDB 2021). This crate knows nothing of Dunlin but its SQL and SQLSTATEs.

mod check;
mod graph;
#[cfg(test)]
mod tests;
mod workload;

use std::collections::BTreeMap;

pub use check::{Anomaly, Counts, Reads};
pub use workload::{Client, History, Refusal, SCHEMA};

/// A cell's number, and a list's in that cell.
pub type Key = (usize, u64);
pub type Lists = BTreeMap<Key, Vec<u64>>;

#[derive(Clone, Debug)]
enum Step {
    Append(Key, u64),
    Read(Key, Vec<u64>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Committed,
    Failed,
    /// It may commit at any time after it began, or never.
    Unknown,
}

#[derive(Clone, Debug)]
struct Transaction {
    steps: Vec<Step>,
    outcome: Outcome,
    /// On a counter that all clients share.
    began: u64,
    ended: u64,
}
