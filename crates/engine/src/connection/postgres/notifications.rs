//! What joins a session's `LISTEN` and `NOTIFY` to its cell's queue of notifications.

use dunlin_proto::sqlstate;
use dunlin_proto::v1::{Failure, Outcome};
use dunlin_storage::{Listener, MAX_NOTIFICATION_BYTES, Overrun};
use tokio::sync::watch;

use super::Connection;

#[derive(Default)]
pub(super) struct Listening {
    listener: Option<Listener>,
    /// The bell of a new listener, until the node takes it.
    bell: Option<watch::Receiver<bool>>,
}

impl Connection {
    /// Has the cell's queue follow what the session has committed. The channels come first, so that a transaction hears itself.
    pub fn publish_notifications(&mut self) {
        let Some(postgres) = &mut self.postgres else { return };
        let (channels, pages) = (postgres.session.channels(), || self.file.lock().pages().clone());
        match &mut postgres.listening.listener {
            _ if channels.is_empty() => postgres.listening = Listening::default(),
            Some(listener) => listener.set_channels(channels),
            None => {
                let listener = pages().notifications().listen(self.session_id, channels.clone());
                postgres.listening =
                    Listening { bell: Some(listener.is_waiting().clone()), listener: Some(listener) };
            }
        }
        let committed = postgres.session.take_committed_notifications();
        if !committed.is_empty() {
            pages().notifications().post(committed);
        }
    }

    fn listener(&self) -> Option<&Listener> {
        self.postgres.as_ref()?.listening.listener.as_ref()
    }

    pub fn take_bell(&mut self) -> Option<watch::Receiver<bool>> {
        self.postgres.as_mut()?.listening.bell.take()
    }

    pub fn has_notifications(&self) -> bool {
        self.listener().is_some_and(|listener| *listener.is_waiting().borrow())
    }

    pub fn take_notifications(&self) -> Result<Outcome, Failure> {
        let notifications = self.listener().map_or(Ok(Vec::new()), Listener::take).map_err(|Overrun| {
            let limit = MAX_NOTIFICATION_BYTES >> 20;
            let message =
                format!("the session has missed notifications, because it fell more than {limit} MiB behind");
            Failure::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)
        })?;
        Ok(Outcome { notifications, ..Outcome::default() })
    }
}
