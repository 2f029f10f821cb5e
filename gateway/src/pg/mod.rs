//! The PostgreSQL wire protocol.
//!
//! [`socket`] frames messages and [`login`] lets a client in. From then on [`connection`] reads a batch
//! of messages, [`plan`] turns it into steps, whose operations go to the node together, and [`respond`]
//! writes what PostgreSQL would.

mod connection;
mod lexer;
mod login;
mod params;
mod plan;
mod prepared;
mod respond;
mod rows;
mod settings;
mod socket;
mod statement;

use std::sync::Arc;
use std::time::Duration;

use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use self::socket::{Hangup, Socket};
use crate::Gateway;

const MAX_CONNECTIONS: usize = 10_000;
const FAREWELL_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) async fn accept(gateway: &Arc<Gateway>, listener: TcpListener, connections: &TaskTracker) {
    gateway.router.view.until(|_| Some(())).await;
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                drop(connections.spawn(serve(gateway.clone(), stream, connections.len() < MAX_CONNECTIONS)))
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve(gateway: Arc<Gateway>, stream: TcpStream, has_room: bool) {
    gateway.router.metrics.connections.inc();
    let mut socket = Socket::new(stream);
    let mut session = None;
    let conversation = async {
        if !has_room {
            return Err(Failure::new(
                sqlstate::TOO_MANY_CONNECTIONS,
                "this gateway has too many connections",
            )
            .into());
        }
        let (opened, settings) = login::log_in(&gateway, &mut socket).await?;
        connection::converse(&gateway, &mut socket, session.insert(opened), settings).await
    };
    let ending = gateway.out_of_patience.run_until_cancelled(conversation).await;
    if let Err(Hangup::Fatal(failure)) = ending.unwrap_or_else(|| Err(shutting_down())) {
        socket.put_failure("FATAL", &failure);
        let _ = timeout(FAREWELL_PATIENCE, socket.flush()).await;
    }
    drop(socket);
    gateway.router.metrics.connections.dec();
    if let Some(session) = session {
        gateway.out_of_patience.run_until_cancelled(session.close()).await;
    }
}

fn shutting_down() -> Hangup {
    Failure::new(sqlstate::ADMIN_SHUTDOWN, "terminating connection because the gateway is stopping").into()
}
