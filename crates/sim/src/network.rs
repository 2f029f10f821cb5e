//! Connections to nodes: streams of bytes, each piece of which crosses the world.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;

use dunlin_proto::transport::{Incoming, Io, Network};
use futures::StreamExt;
use futures::channel::mpsc;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf, duplex, split};

use crate::world::{Life, Party};

const BUFFER_BYTES: usize = 64 << 10;
const BACKLOG: usize = 16;

type Listener = (Life, mpsc::Sender<Box<dyn Io>>);

/// By address.
#[derive(Default)]
pub struct Switch(Mutex<HashMap<String, Listener>>);

pub fn address(party: Party) -> String {
    format!("{party:?}:1").replace(['(', ')'], "")
}

impl Switch {
    pub fn listen(&self, life: &Life) -> Incoming {
        let (queue, incoming) = mpsc::channel(BACKLOG);
        self.0.lock().insert(address(life.party), (life.clone(), queue));
        incoming.map(Ok).boxed()
    }

    pub fn network(self: &Arc<Self>, life: &Life) -> Network {
        let (switch, life) = (self.clone(), life.clone());
        Network::over(move |address| switch.clone().dial(life.clone(), address))
    }

    async fn dial(self: Arc<Self>, client: Life, address: String) -> std::io::Result<Box<dyn Io>> {
        let (server, mut queue) = self.0.lock().get(&address).cloned().ok_or(ErrorKind::ConnectionRefused)?;
        client.call(server.party, async {}).await.ok_or(ErrorKind::ConnectionReset)?;
        let ((near, near_relay), (far, far_relay)) = (duplex(BUFFER_BYTES), duplex(BUFFER_BYTES));
        queue.try_send(Box::new(far)).map_err(|_| ErrorKind::ConnectionRefused)?;
        let ((from_client, to_client), (from_server, to_server)) = (split(near_relay), split(far_relay));
        tokio::spawn(async move {
            tokio::select! {
                () = relay(&client, from_client, server.party, to_server) => {}
                () = relay(&server, from_server, client.party, to_client) => {}
            }
        });
        Ok(Box::new(near))
    }
}

/// Returns when the connection is to break. The news of that has to cross the world too.
async fn relay(
    sender: &Life,
    mut input: ReadHalf<DuplexStream>,
    receiver: Party,
    mut output: WriteHalf<DuplexStream>,
) {
    let mut piece = Vec::with_capacity(BUFFER_BYTES);
    loop {
        piece.clear();
        sender.killed.run_until_cancelled(input.read_buf(&mut piece)).await;
        let has_arrived = sender.world.carry(sender.party, receiver).await;
        if piece.is_empty() || !has_arrived {
            return;
        }
        // If the receiver has closed, what it sent before is still on its way.
        let _ = output.write_all(&piece).await;
    }
}
