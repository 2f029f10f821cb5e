//! The built binary, with real etcd, S3 and client drivers, without Kubernetes.

mod applications;
mod bank;
mod bench;
mod blanks;
mod commands;
mod crashes;
mod drains;
mod drivers;
mod etcd;
mod faults;
mod files;
mod forks;
mod isolation;
mod limits;
mod moves;
mod optimism;
mod protocol;
mod recovery;
mod stores;
mod system;
mod watching;
