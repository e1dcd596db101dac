//! One download's view of the mesh.

use std::fmt;
use std::sync::Arc;

use bucketline_protocol::PeerId;

use super::inbox::Inbox;
use super::lock::lock;
use super::shared::Shared;
use super::{ChannelEvent, Traffic};

/// A named conversation with every peer that has opened the same name on the same terms.
///
/// Keep taking its events: frames left waiting hold up their sender's whole link. Dropping it
/// closes it; short frames already queued still go out, and bulk items do not.
pub struct Channel {
    pub(super) shared: Arc<Shared>,
    pub(super) number: u64,
    pub(super) inbox: Arc<Inbox>,
}

impl Channel {
    /// The next event, with peers taking turns. Cancel safe.
    pub async fn recv(&mut self) -> ChannelEvent {
        self.inbox.pop().await
    }

    /// The next event, if one is waiting.
    pub fn try_recv(&mut self) -> Option<ChannelEvent> {
        self.inbox.try_pop()
    }

    /// Waits until all that was queued before this call is written or its session is over, banned
    /// peers aside. A peer that stops reading can make that last for ever, so set a time limit.
    /// The future borrows nothing: keep taking events meanwhile, or use [`close`](Self::close).
    pub fn flush(&self) -> impl Future<Output = ()> + Send + use<> {
        let senders = lock(&self.shared.registry).senders(self.number);
        let wanted = senders.into_iter().filter(|(peer, _)| !self.inbox.is_banned(*peer));
        let flushes: Vec<_> = wanted.map(|(_, sender)| sender.flush()).collect();
        async move {
            for flush in flushes {
                flush.await;
            }
        }
    }

    /// Flushes while discarding whatever arrives, then closes.
    pub async fn close(mut self) {
        let flush = self.flush();
        let discard = async {
            loop {
                self.recv().await;
            }
        };
        tokio::select! {
            () = flush => {}
            () = discard => {}
        }
    }

    /// Delivers no further event about `peer`, not even those waiting. Its frames are discarded as
    /// they are read. Its current [`Sender`](super::Sender) keeps working.
    pub fn ban(&self, peer: PeerId) {
        self.inbox.ban(peer);
    }

    /// What this channel has exchanged with `peer`, over all sessions.
    pub fn traffic(&self, peer: PeerId) -> Traffic {
        lock(&self.shared.registry).traffic(self.number, peer)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        lock(&self.shared.registry).close(self.number);
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("number", &self.number).finish_non_exhaustive()
    }
}
