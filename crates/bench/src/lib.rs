//! Benchmarks, measured at the client, with Dunlin and its peer run in turn on the same machine.
//!
//! Each system runs as separate processes, as it is deployed. This crate knows Dunlin only as a user does,
//! but for the planner, which `elastic` runs in a simulation.

mod bank;
mod comparison;
mod density;
mod dialects;
mod elastic;
mod failover;
mod footprint;
mod fork;
mod moves;
mod neighbours;
pub mod oltp;
mod pacer;
mod postgres;
mod stats;
mod svg;
mod targets;

pub use comparison::ComparisonReport;
pub use density::{DensityReport, density};
pub use dialects::{DialectsOptions, dialects};
pub use elastic::{ElasticReport, elastic};
pub use failover::{FailoverReport, failover};
pub use fork::{ForkReport, fork};
pub use moves::{Options, Part, Report, moves};
pub use neighbours::{NeighboursReport, neighbours};
