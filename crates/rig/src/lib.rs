//! Starts the `dunlin` binary and the real services around it, on loopback, for tests and benchmarks.
//!
//! Everything here ends when it is dropped. This crate knows Dunlin only as a user does.

mod dev;
mod etcd;
mod http;
mod process;
mod proxy;
mod stores;

pub use dev::{Dev, connect};
pub use etcd::Etcd;
pub use http::metric;
pub use process::{Process, Signal, eventually, free_port, run};
pub use proxy::{Loss, Proxy, Trouble};
pub use stores::{Azure, S3};
