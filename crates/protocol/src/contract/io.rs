//! What goes into a download, and what comes out.

use std::time::Duration;

use bytes::Bytes;

use crate::vocabulary::{BitRange, Conviction, Forgery, Message, PeerId};

/// Names a timer. Timers are never cancelled; a stale one is ignored when it fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TimerId(pub(crate) u64);

/// Names a batch of single-bit queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProbeId(pub(crate) u64);

/// Something that happened outside.
#[derive(Clone, Debug)]
pub enum Event {
    /// A fresh connection to a peer. No frame crosses from one connection into the next.
    LinkUp(PeerId),
    /// A connection died, or the peer turned out to be fetching something else.
    LinkDown(PeerId),
    /// A first attempt to reach the peer failed. It may not have started yet.
    Unreachable(PeerId),
    /// A frame from a peer. Frames may come in any order.
    Frame(PeerId, Bytes),
    /// Part of what [`Action::Read`]s asked for: a range and its covering bytes.
    SourceData(BitRange, Bytes),
    /// The values that an [`Action::Probe`] asked for, in its order.
    Probed(ProbeId, Vec<bool>),
    /// A timer fired. Firing early or late may raise the cost, but never makes an output wrong.
    Timer(TimerId),
}

/// Something for the driver to do.
#[derive(Clone, Debug)]
pub enum Action {
    /// Send a frame on the current connection, or lose it with that connection.
    Send(PeerId, Bytes),
    /// Likewise send data, reading it from the store when the connection can take it.
    SendData(PeerId, DataSend),
    /// Read a range from the source.
    Read(BitRange),
    /// Read single bits from the source, as one query.
    Probe(ProbeId, Vec<u64>),
    /// Fire a timer after this long.
    SetTimer(TimerId, Duration),
    /// Tell the user.
    Notice(Notice),
    /// The store holds the whole array. The download goes on answering others.
    Complete,
    /// More peers were convicted than may lie, so what is in the store may be wrong. The last action.
    Failed(String),
    /// An injected fault: send what was queued, then die. The last action.
    Crash,
    /// An injected fault: drop every connection.
    ResetLinks,
}

impl Action {
    /// The peer that it sends to, if it is a send.
    pub fn recipient(&self) -> Option<PeerId> {
        match self {
            Self::Send(to, _) | Self::SendData(to, _) => Some(*to),
            _ => None,
        }
    }
}

/// A milestone of a download.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// The protocol entered a phase or cycle, counted from 0.
    Phase(u32),
    /// A peer was proved to lie.
    Convicted(Conviction),
    /// A peer broke a limit or the wire format, for this reason, and is ignored from here on.
    Dropped(PeerId, String),
    /// Enough peers are complete to take the data from them.
    CatchingUp,
    /// They did not deliver, so the protocol starts after all.
    FellBack,
    /// The download stalled on these peers, and reads the rest itself.
    GaveUp(Vec<PeerId>),
}

/// A range to send, as one `Data` frame for each `step_bits` from its start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataSend {
    pub(crate) label: u32,
    pub(crate) range: BitRange,
    pub(crate) step_bits: u64,
    pub(crate) forgery: Option<Forgery>,
}

impl DataSend {
    /// The label of its frames.
    pub fn label(&self) -> u32 {
        self.label
    }

    /// What is still to be sent.
    pub fn range(&self) -> BitRange {
        self.range
    }

    /// How many frames are still to be sent.
    pub fn frames(&self) -> u64 {
        self.range.len().div_ceil(self.step_bits)
    }

    /// Takes the next frame off the front.
    pub fn next_frame(&mut self) -> Option<Self> {
        let range = self.range.cut(self.step_bits).next()?;
        self.range.start = range.end;
        Some(Self { range, ..*self })
    }

    /// The head of a frame from [`Self::next_frame`]. The range's covering bytes follow it.
    pub fn head(&self) -> Bytes {
        Message::Data { label: self.label, range: self.range }.encode()
    }

    /// Turns those covering bytes, as read from the store, into the frame's body.
    pub fn finish(&self, covering: &mut [u8]) {
        if let Some(forgery) = self.forgery {
            forgery.apply(self.range, covering);
        }
        self.range.mask(covering);
    }

    /// A whole frame from [`Self::next_frame`], given its range's covering bytes.
    pub fn encode(&self, covering: &[u8]) -> Bytes {
        let head = self.head();
        let mut frame = [&head[..], covering].concat();
        self.finish(&mut frame[head.len()..]);
        frame.into()
    }
}
