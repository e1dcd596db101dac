//! What a channel reports to its owner.

use std::fmt;

use bucketline_protocol::PeerId;
use bytes::Bytes;

use super::Sender;

/// What a channel reports. For each peer, frames come only between an `Up` and the next `Down`,
/// and two `Up`s always have a `Down` between them.
#[derive(Debug)]
pub enum ChannelEvent {
    /// A fresh session: nothing sent in an earlier one will arrive, in either direction.
    Up(PeerId, Sender),
    /// A frame of the current session.
    Frame(PeerId, Bytes),
    /// The session is over, or there cannot be one now. An `Up` may still follow.
    Down(PeerId, Absence),
}

impl ChannelEvent {
    /// The peer that the event is about.
    pub fn peer(&self) -> PeerId {
        let (Self::Up(peer, _) | Self::Frame(peer, _) | Self::Down(peer, _)) = self;
        *peer
    }
}

/// Why a channel is down towards a peer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Absence {
    /// A dial failed; the peer may not have started yet. Only ever a peer's first event.
    Unreachable,
    /// The session was up and its link died.
    LinkLost,
    /// The session was up and the peer closed the channel.
    Closed,
    /// The peer opened the channel with other terms. The text says how they differ.
    TermsDiffer(String),
}

impl fmt::Display for Absence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unreachable => "it has not been reached",
            Self::LinkLost => "its link was lost",
            Self::Closed => "it has left",
            Self::TermsDiffer(how) => how,
        })
    }
}
