//! Three nodes, two gateways and a master, with a proxy on every path that a fault can cut.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use dunlin_rig::{Proxy, S3, Trouble, free_port};

use crate::system::{Server, System};

pub const NODES: [&str; 3] = ["a", "b", "c"];
/// A node listens on 127.0.0.1 and tells others this, where its proxy has the same port.
const FRONT: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    S3,
    Directory,
}

/// A process's ways to etcd's members.
pub struct EtcdPaths(Vec<Proxy>);

pub struct Node {
    pub server: Server,
    pub to_etcd: EtcdPaths,
    /// On S3.
    pub to_store: Option<Proxy>,
    /// On a directory: the symbolic link through which it has the store.
    pub mount: PathBuf,
    /// For gateways and other nodes.
    pub inbound: Proxy,
    _to_metrics: Proxy,
}

pub struct Fleet {
    pub nodes: Vec<Node>,
    /// The first is in the master's process.
    pub second_gateway: Server,
    pub second_gateway_port: u16,
    pub second_gateway_to_etcd: EtcdPaths,
    pub system: System,
    /// How to reach the store with no proxy.
    pub store_flags: String,
    _s3: Option<S3>,
}

impl EtcdPaths {
    async fn to(system: &System) -> Self {
        let ports = system.etcd.as_ref().unwrap().ports();
        Self(futures::future::try_join_all(ports.into_iter().map(Proxy::start)).await.unwrap())
    }

    fn flag(&self) -> String {
        format!("--etcd={}", self.0.iter().map(Proxy::url).collect::<Vec<_>>().join(","))
    }

    pub fn set_trouble(&self, trouble: Option<Trouble>) {
        self.0.iter().for_each(|proxy| proxy.set_trouble(trouble));
    }
}

fn s3_flags(port: u16) -> String {
    format!("--store=s3://dunlin/faults --store-endpoint=http://127.0.0.1:{port}")
}

impl Fleet {
    /// `flags` and `without`, a safeguard to disable, are for the nodes.
    pub async fn start(medium: Medium, etcd_members: usize, flags: &str, without: Option<&str>) -> Self {
        let s3 = match medium {
            Medium::S3 => Some(S3::start().await.unwrap()),
            Medium::Directory => None,
        };
        let on_s3 = s3.as_ref().map(|s3| s3_flags(s3.port));
        let system = System::only_master(
            etcd_members,
            &on_s3.iter().flat_map(|flags| flags.split(' ')).collect::<Vec<_>>(),
        )
        .await;
        let mut nodes = Vec::new();
        for name in NODES {
            let (port, to_etcd, mount) =
                (free_port().unwrap(), EtcdPaths::to(&system).await, system.dir().join(name));
            let to_store = futures::future::OptionFuture::from(s3.as_ref().map(|s3| Proxy::start(s3.port)))
                .await
                .transpose()
                .unwrap();
            std::os::unix::fs::symlink("store", &mount).unwrap();
            let store = to_store
                .as_ref()
                .map_or(format!("--store={}", mount.display()), |proxy| s3_flags(proxy.port));
            let words = format!(
                "dbnode --name={name} --cluster=dev --listen=127.0.0.1:{port} --advertise-ip={FRONT} {store} {} {flags}",
                to_etcd.flag()
            );
            let inbound = Proxy::start_at((FRONT, port), port).await.unwrap();
            let server = Server::start(&system, &words, without);
            let port = server.metrics.parse::<SocketAddr>().unwrap().port();
            let _to_metrics = Proxy::start_at((FRONT, port), port).await.unwrap();
            nodes.push(Node { server, to_etcd, to_store, mount, inbound, _to_metrics });
        }
        let (port, to_etcd) = (free_port().unwrap(), EtcdPaths::to(&system).await);
        let second_gateway =
            Server::start(&system, &format!("gateway --listen=127.0.0.1:{port} {}", to_etcd.flag()), None);
        system.until_serving(&NODES).await;
        let store_flags = on_s3.unwrap_or(format!("--store={}", system.dir().join("store").display()));
        Self {
            nodes,
            second_gateway,
            second_gateway_port: port,
            second_gateway_to_etcd: to_etcd,
            system,
            store_flags,
            _s3: s3,
        }
    }

    pub async fn owner(&self, cell: &str) -> usize {
        let name = self.system.owner(cell).await.unwrap();
        NODES.iter().position(|node| *node == name).unwrap()
    }

    /// The id of the node's latest log.
    pub fn incarnation(&self, node: usize) -> String {
        let (log, prefix) = (self.system.log(), format!("serving node=\"{}\" incarnation=", NODES[node]));
        log.rsplit_once(&prefix).unwrap().1[..32].to_owned()
    }

    pub fn heal(&self) {
        self.second_gateway_to_etcd.set_trouble(None);
        for node in &self.nodes {
            node.to_etcd.set_trouble(None);
            node.to_store.iter().chain([&node.inbound]).for_each(|proxy| proxy.set_trouble(None));
        }
    }
}
