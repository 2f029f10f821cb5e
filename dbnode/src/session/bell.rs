//! Telling a listening session's gateway when to ask for notifications.

use std::sync::Arc;

use dunlin_engine::Session;
use dunlin_proto::v1::Reply;

use super::{Attachment, Hosted};

impl Hosted {
    /// If the session has begun to listen, starts a task that sends a notice each time that notifications come to wait. It
    /// sends a last one when the listening ends, so that an idle client learns that its session has been dropped. A session
    /// that is on no link needs no notice, because its gateway asks as soon as it has attached.
    pub(super) fn ring_for(self: &Arc<Self>, engine: &mut Session) {
        let Some(mut is_waiting) = engine.take_bell() else { return };
        let session = Arc::downgrade(self);
        tokio::spawn(async move {
            loop {
                let has_ended = is_waiting.changed().await.is_err();
                let Some(session) = session.upgrade() else { break };
                let attachment = session.attachment.lock().clone();
                if let Attachment::Link(link) = attachment
                    && (has_ended || *is_waiting.borrow_and_update())
                {
                    let notice = Reply {
                        session: session.id,
                        notice: true,
                        has_notifications: true,
                        ..Reply::default()
                    };
                    // If the link has ended, its sessions are being closed.
                    let _ = link.send(notice).await;
                }
                if has_ended {
                    break;
                }
            }
        });
    }
}
