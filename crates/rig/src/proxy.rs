//! A TCP proxy that can delay what clients send, or lose one exchange.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

const CHUNK_BYTES: usize = 256 << 10;
const QUEUED_CHUNKS: usize = 256;

/// What becomes of the next request that has some text in it. Its connection is then closed.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    /// The server never gets it.
    Request,
    /// The server gets it, and the client gets nothing more. The connection closes when the server sends
    /// the same text back, as etcd does to a client that watches the key.
    Reply,
}

#[derive(Default)]
struct Faults {
    delay: Duration,
    loss: Option<(&'static str, Loss)>,
}

pub struct Proxy {
    pub port: u16,
    faults: Arc<Mutex<Faults>>,
    _server: AbortOnDropHandle<()>,
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

impl Proxy {
    /// In front of a server on loopback.
    pub async fn start(server_port: u16) -> anyhow::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (port, faults) = (listener.local_addr()?.port(), Arc::<Mutex<Faults>>::default());
        let shared = faults.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, server_port, shared.clone()));
            }
        });
        Ok(Self { port, faults, _server: AbortOnDropHandle::new(server) })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Adds this to every round trip.
    pub fn set_delay(&self, delay: Duration) {
        self.faults.lock().delay = delay;
    }

    pub fn lose(&self, text: &'static str, loss: Loss) {
        self.faults.lock().loss = Some((text, loss));
    }

    /// Whether the request that was to be lost has come.
    pub fn has_lost(&self) -> bool {
        self.faults.lock().loss.is_none()
    }
}

async fn relay(mut client: TcpStream, server_port: u16, faults: Arc<Mutex<Faults>>) -> anyhow::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let (delayed, mut due) = mpsc::channel::<(Instant, Vec<u8>)>(QUEUED_CHUNKS);
    let muted_until = Mutex::new(None);

    let requests = async {
        let mut chunk = vec![0; CHUNK_BYTES];
        while let length @ 1.. = from_client.read(&mut chunk).await? {
            let loss = faults.lock().loss.take_if(|(text, _)| contains(&chunk[..length], text));
            match loss {
                Some((_, Loss::Request)) => break,
                Some((text, Loss::Reply)) => *muted_until.lock() = Some(text),
                None => {}
            }
            let at = Instant::now() + faults.lock().delay;
            delayed.send((at, chunk[..length].to_vec())).await?;
        }
        anyhow::Ok(())
    };
    let forward = async {
        while let Some((at, chunk)) = due.recv().await {
            if at > Instant::now() {
                tokio::time::sleep_until(at).await;
            }
            to_server.write_all(&chunk).await?;
        }
        anyhow::Ok(())
    };
    let replies = async {
        let mut chunk = vec![0; CHUNK_BYTES];
        while let length @ 1.. = from_server.read(&mut chunk).await? {
            let muted_until = *muted_until.lock();
            match muted_until {
                Some(text) if contains(&chunk[..length], text) => break,
                Some(_) => {}
                None => to_client.write_all(&chunk[..length]).await?,
            }
        }
        anyhow::Ok(())
    };
    tokio::select! {
        result = requests => result,
        result = forward => result,
        result = replies => result,
    }
}
