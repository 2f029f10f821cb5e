//! A TCP proxy that can delay, hold or lose what passes, and answer HTTP requests with errors.

use std::net::Ipv4Addr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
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

/// Lasts until it is lifted. Bytes that were held then arrive, as TCP's would after a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    HoldRequests,
    HoldReplies,
    HoldBoth,
    /// Every other HTTP request gets 503.
    Errors,
    /// Every other HTTP request is carried out, and its connection closed in place of the reply.
    LostReplies,
    /// Every PUT gets 507.
    Full,
}

#[derive(Default)]
struct Faults {
    delay: Duration,
    loss: Option<(&'static str, Loss)>,
    trouble: Option<Trouble>,
    /// Connections made before this stay open, and carry nothing.
    silenced_at: Option<Instant>,
}

pub struct Proxy {
    pub port: u16,
    faults: watch::Sender<Faults>,
    _server: AbortOnDropHandle<()>,
}

fn contains(bytes: &[u8], text: &str) -> bool {
    text.is_empty() || bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

impl Proxy {
    /// In front of a server on 127.0.0.1.
    pub async fn start(server_port: u16) -> anyhow::Result<Self> {
        Self::start_at((Ipv4Addr::LOCALHOST, 0), server_port).await
    }

    pub async fn start_at(address: (Ipv4Addr, u16), server_port: u16) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let (port, faults) = (listener.local_addr()?.port(), watch::Sender::<Faults>::default());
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
        self.faults.send_modify(|faults| faults.delay = delay);
    }

    pub fn set_trouble(&self, trouble: Option<Trouble>) {
        self.faults.send_modify(|faults| faults.trouble = trouble);
    }

    /// As a firewall does when it forgets its connections. New ones work.
    pub fn silence_open_connections(&self) {
        self.faults.send_modify(|faults| faults.silenced_at = Some(Instant::now()));
    }

    pub fn lose(&self, text: &'static str, loss: Loss) {
        self.faults.send_modify(|faults| faults.loss = Some((text, loss)));
    }

    /// Whether the request that was to be lost has come.
    pub fn has_lost(&self) -> bool {
        self.faults.borrow().loss.is_none()
    }
}

enum Fate {
    Forward,
    /// And then close the connection when the server sends this text.
    ForwardMuted(&'static str),
    Drop,
    Answer(&'static str),
}

fn fate(faults: &watch::Sender<Faults>, chunk: &[u8]) -> Fate {
    let mut loss = None;
    faults.send_if_modified(|faults| {
        loss = faults.loss.take_if(|(text, _)| contains(chunk, text));
        false
    });
    let begins_request =
        ["GET /", "PUT /", "POST /", "DELETE /"].iter().any(|start| chunk.starts_with(start.as_bytes()));
    match (loss, faults.borrow().trouble.filter(|_| begins_request)) {
        (Some((_, Loss::Request)), _) => Fate::Drop,
        (Some((text, Loss::Reply)), _) => Fate::ForwardMuted(text),
        (_, Some(Trouble::Errors)) if rand::random() => Fate::Answer("503 Slow Down"),
        (_, Some(Trouble::LostReplies)) if rand::random() => Fate::ForwardMuted(""),
        (_, Some(Trouble::Full)) if chunk.starts_with(b"PUT") => Fate::Answer("507 Insufficient Storage"),
        _ => Fate::Forward,
    }
}

async fn relay(mut client: TcpStream, server_port: u16, faults: watch::Sender<Faults>) -> anyhow::Result<()> {
    let opened = Instant::now();
    let unless_held = async |hold: Trouble| {
        let is_free = |now: &Faults| {
            now.silenced_at < Some(opened) && ![Some(hold), Some(Trouble::HoldBoth)].contains(&now.trouble)
        };
        faults.subscribe().wait_for(is_free).await.map(drop)
    };
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, server_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let (delayed, mut due) = mpsc::channel::<(Instant, Vec<u8>)>(QUEUED_CHUNKS);
    let muted_until = Mutex::new(None);
    let requests = async {
        let mut chunk = vec![0; CHUNK_BYTES];
        while let Ok(length @ 1..) = from_client.read(&mut chunk).await {
            match fate(&faults, &chunk[..length]) {
                Fate::Forward => {}
                Fate::ForwardMuted(text) => *muted_until.lock() = Some(text),
                Fate::Drop => return Ok(None),
                Fate::Answer(status) => return Ok(Some(status)),
            }
            let at = Instant::now() + faults.borrow().delay;
            delayed.send((at, chunk[..length].to_vec())).await?;
        }
        // The end of the stream takes its turn behind what was sent.
        delayed.send((Instant::now(), Vec::new())).await?;
        std::future::pending().await
    };
    let forward = async {
        while let Some((at, chunk)) = due.recv().await {
            if at > Instant::now() {
                tokio::time::sleep_until(at).await;
            }
            unless_held(Trouble::HoldRequests).await?;
            match chunk.is_empty() {
                true => to_server.shutdown().await?,
                false => to_server.write_all(&chunk).await?,
            }
        }
        anyhow::Ok(None)
    };
    let replies = async {
        let mut chunk = vec![0; CHUNK_BYTES];
        loop {
            let length = from_server.read(&mut chunk).await.unwrap_or(0);
            unless_held(Trouble::HoldReplies).await?;
            let muted_until = *muted_until.lock();
            match muted_until {
                _ if length == 0 => return anyhow::Ok(None),
                Some(text) if contains(&chunk[..length], text) => return Ok(None),
                Some(_) => {}
                None => to_client.write_all(&chunk[..length]).await?,
            }
        }
    };
    let answer: anyhow::Result<Option<&str>> = tokio::select! {
        result = requests => result,
        result = forward => result,
        result = replies => result,
    };
    if let Some(status) = answer? {
        client
            .write_all(
                format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").as_bytes(),
            )
            .await?;
        // Closing with the body unread would reset the connection, and the answer with it.
        timeout(Duration::from_secs(1), tokio::io::copy(&mut client, &mut tokio::io::sink())).await??;
    }
    Ok(())
}
