//! Connections to etcd's members, and the choice among them.
//!
//! A member that is frozen, or a connection that has died without a word, answers nothing and closes
//! nothing. Left to a load balancer, either would go on swallowing its share of the requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dunlin_tls::Credentials;
use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::kv::{Error, Result};

pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A request that takes longer goes on, and later ones try another member and a new connection.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Members {
    /// Each one's URL, and the connection to it.
    members: Vec<(String, Mutex<Arc<Client>>)>,
    current: AtomicUsize,
    tls: Option<Credentials>,
}

pub(crate) fn unavailable(error: etcd_client::Error) -> Error {
    Error::Unavailable(match error {
        etcd_client::Error::GRpcStatus(status) => status.message().to_owned(),
        other => other.to_string(),
    })
}

/// Connects lazily, so this succeeds while etcd is down.
async fn connect(url: &str, tls: Option<&Credentials>) -> Result<Arc<Client>> {
    let mut options = ConnectOptions::new()
        .with_connect_timeout(Duration::from_secs(1))
        .with_keep_alive(Duration::from_secs(10), REQUEST_TIMEOUT)
        .with_keep_alive_while_idle(false)
        .with_require_leader(true);
    if let Some(bundle) = tls.map(Credentials::bundle) {
        let trusting = TlsOptions::new().ca_certificate(Certificate::from_pem(bundle.authority));
        options = options.with_tls(trusting.identity(Identity::from_pem(bundle.certificate, bundle.key)));
    }
    Client::connect([url], Some(options)).await.map(Arc::new).map_err(unavailable)
}

impl Members {
    pub async fn connect(urls: &[String], tls: Option<Credentials>) -> Result<Self> {
        let mut members = Vec::new();
        for url in urls {
            members.push((url.clone(), Mutex::new(connect(url, tls.as_ref()).await?)));
        }
        if members.is_empty() {
            return Err(Error::Unavailable("no URL was given".into()));
        }
        Ok(Self { current: rand::random_range(0..members.len()).into(), members, tls })
    }

    /// Asks one member, once.
    pub async fn ask<T, F>(&self, request: impl FnOnce(Arc<Client>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        self.ask_member(self.current.load(Relaxed), request).await
    }

    /// For a request that is safe to repeat: tries each member until one answers.
    pub async fn ask_in_turn<T, F>(&self, request: impl Fn(Arc<Client>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        for _ in 1..self.members.len() {
            if let Ok(answer) = self.ask(&request).await {
                return Ok(answer);
            }
        }
        self.ask(request).await
    }

    /// For a request that cannot wait: the first answer of any member.
    pub async fn ask_all<T, F>(&self, request: impl Fn(Arc<Client>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let requests = (0..self.members.len()).map(|member| Box::pin(self.ask_member(member, &request)));
        futures::future::select_ok(requests).await.map(|(answer, _)| answer)
    }

    async fn ask_member<T, F>(&self, member: usize, request: impl FnOnce(Arc<Client>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let (url, connection) = &self.members[member];
        let pass_over =
            || self.current.compare_exchange(member, (member + 1) % self.members.len(), Relaxed, Relaxed);
        let client = connection.lock().clone();
        let mut request = std::pin::pin!(request(client.clone()));
        let early = match timeout(SUSPECT_AFTER, &mut request).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(error)) => Some(unavailable(error)),
            Err(_) => None,
        };
        let _ = pass_over();
        // A client reconnects by itself after an error, but only with the certificate that it was made with.
        if (early.is_none() || self.tls.is_some()) && Arc::ptr_eq(&connection.lock(), &client) {
            let fresh = connect(url, self.tls.as_ref()).await?;
            *connection.lock() = fresh;
        }
        early.map_or(Ok(()), Err)?;
        let late = |_| Error::Unavailable(format!("no answer in {REQUEST_TIMEOUT:?}"));
        timeout(REQUEST_TIMEOUT - SUSPECT_AFTER, request).await.map_err(late)?.map_err(unavailable)
    }
}
