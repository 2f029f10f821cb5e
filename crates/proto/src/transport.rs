//! Internal connections, and the HTTP/2 settings that both of their ends share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, TryFutureExt};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tonic::transport::server::Connected;
use tonic::transport::{Channel, Endpoint, Server};

/// The largest SQL statement, argument list or row.
pub const MAX_VALUE_BYTES: usize = 64 << 20;
/// The largest gRPC message: a full batch, and one item of the largest size that overflows it.
pub const MAX_MESSAGE_BYTES: usize = 4 * MAX_VALUE_BYTES;
/// Senders stop adding to a message once it has this many bytes.
pub const BATCH_BYTES: usize = 256 << 10;

/// A batch waits for no more than this many items. With more, the two ends would take turns and not work side by side.
const GATHERED_ITEMS: usize = 4;
const WINDOW_BYTES: u32 = 4 << 20;
/// Each frame is a system call, so a parcel of pages should be one.
const FRAME_BYTES: u32 = 256 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(8);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection between two of Dunlin's processes.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

impl Connected for Box<dyn Io> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

pub type Incoming = BoxStream<'static, io::Result<Box<dyn Io>>>;
type Dial = dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Io>>> + Send + Sync;

/// How a process reaches nodes: by TCP, by mutual TLS, or through a simulation.
#[derive(Clone)]
pub struct Network(Arc<Dial>);

impl Network {
    pub fn tcp() -> Self {
        Self::over(Self::dial)
    }

    pub async fn dial(address: String) -> io::Result<Box<dyn Io>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }

    pub fn over<F>(dial: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Box<dyn Io>>> + Send + 'static,
    {
        Self(Arc::new(move |address| Box::pin(dial(address))))
    }

    /// Connects to a node at `host:port`.
    pub async fn connect(&self, address: &str) -> Result<Channel, tonic::transport::Error> {
        let (dial, target) = (self.0.clone(), address.to_owned());
        Endpoint::from_shared(format!("http://{address}"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(2 * WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .connect_with_connector(tower::service_fn(move |_| dial(target.clone()).map_ok(TokioIo::new)))
            .await
    }
}

pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
}

/// Everything that is queued when the connection can take more goes out as one message.
pub fn batches<T: prost::Message>(queue: mpsc::Receiver<T>) -> impl Stream<Item = Vec<T>> {
    futures::stream::unfold(queue, |mut queue| async move {
        let first = queue.recv().await?;
        let mut bytes = first.encoded_len();
        let mut batch = vec![first];
        while bytes < BATCH_BYTES {
            // Tokio runs this task straight after the one that woke it, so the others that are ready get a turn first.
            let next = tokio::select! {
                biased;
                next = queue.recv() => next,
                () = std::future::ready(()), if batch.len() >= GATHERED_ITEMS => None,
                () = tokio::task::yield_now() => None,
            };
            let Some(next) = next else { break };
            bytes += next.encoded_len();
            batch.push(next);
        }
        Some((batch, queue))
    })
}
