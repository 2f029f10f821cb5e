//! The Kubernetes side of Dunlin: custom resources become pods and catalog entries, and the catalog
//! becomes their status.
//!
//! One replica leads, and runs a master for each Cluster. This crate knows nothing of pages, and of SQL only
//! how to send an init script as any client would.

mod certificates;
mod context;
mod controllers;
pub mod crd;
mod leader;
mod limits;
mod objects;
mod quantity;
mod secret;
mod server;
mod status;
mod steering;
pub mod workloads;

pub use leader::run;

#[derive(Clone)]
pub struct Config {
    /// The pod's name, for the election and for Events.
    pub identity: String,
    /// Passed on to nodes and gateways, so these must work from any namespace.
    pub etcd_endpoints: Vec<String>,
    /// In the operator's namespace, with the client certificate for an etcd that has TLS.
    pub etcd_tls_secret: Option<String>,
    /// With any, the operator issues that certificate, and one for an etcd of these names.
    pub etcd_hosts: Vec<String>,
    /// For nodes and gateways.
    pub image: String,
    pub image_pull_policy: String,
    /// `text` or `json`, for nodes and gateways.
    pub log_format: String,
    /// For Clusters that name none.
    pub prometheus_url: Option<String>,
    pub metrics_listen: std::net::SocketAddr,
}
