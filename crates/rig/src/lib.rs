//! Starts the `dunlin` binary and the real services around it, on loopback, for tests and benchmarks.
//!
//! Everything here ends when it is dropped. This crate knows Dunlin only as a user does.

mod dev;
mod process;
mod proxy;
mod services;

pub use dev::{Dev, connect};
pub use process::{Process, Signal, eventually, free_port, metric, run};
pub use proxy::{Loss, Proxy};
pub use services::{Etcd, S3};
