//! How much a connection may send before it has shown a good token.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::door::Visitor;
use crate::forward::forward_writes;

/// A WebSocket's first frame could otherwise be as large as any.
const MAX_STRANGER_BYTES: usize = 1 << 20;

/// The read itself fails. A signal to the task would come too late, since it need not yield while input is ready.
pub(super) struct Rationed<S> {
    stream: S,
    visitor: Arc<Visitor>,
    received: usize,
}

impl<S> Rationed<S> {
    pub fn new(stream: S, visitor: Arc<Visitor>) -> Self {
        Self { stream, visitor, received: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Rationed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.received > MAX_STRANGER_BYTES && !self.visitor.is_admitted() {
            return Poll::Ready(Err(io::Error::other("more than 1 MiB was sent before a good token")));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.received = self.received.saturating_add(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Rationed<S> {
    forward_writes!(stream);
}

#[cfg(test)]
mod tests {
    use prometheus::IntGauge;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::door::Door;

    #[tokio::test]
    async fn input_that_is_always_ready_is_cut_off_unless_its_sender_has_logged_in() {
        let door = Door::new(IntGauge::new("connections", "-").unwrap());
        let sent = vec![b'x'; 4 * MAX_STRANGER_BYTES];
        for (is_admitted, expected) in [(false, MAX_STRANGER_BYTES + 4096), (true, sent.len())] {
            let visitor = Arc::new(door.greet([10, 0, 0, 1].into()));
            if is_admitted {
                visitor.admit();
            }
            let (mut stream, mut received) = (Rationed::new(&sent[..], visitor), 0);
            while let Ok(count @ 1..) = stream.read(&mut [0; 4096]).await {
                received += count;
            }
            assert_eq!(received, expected);
        }
    }
}
