//! Counters and snapshots, for reports and status pages.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use bucketline_protocol::PeerId;

/// Frames and bytes exchanged with one peer. Bytes include frame headers but not TLS's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Frames handed to the operating system.
    pub frames_sent: u64,
    /// Their bytes.
    pub bytes_sent: u64,
    /// Whole frames read, delivered or not.
    pub frames_received: u64,
    /// Their bytes.
    pub bytes_received: u64,
}

/// The state of the link to one peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkStatus {
    /// The other end.
    pub peer: PeerId,
    /// Whether there is a link now.
    pub up: bool,
    /// Where the link came from if the peer dialed it; otherwise the address that we dial.
    pub address: String,
    /// When `up` last changed, or the mesh started.
    pub since: SystemTime,
    /// Links made after the first.
    pub reconnects: u64,
    /// Everything on every link to this peer so far, heartbeats included.
    pub traffic: Traffic,
    /// Why there is no link, if that is known.
    pub problem: Option<String>,
    /// Whether the last dial failed because one end did not expect the other's key.
    pub wrong_key: bool,
}

#[derive(Debug, Default)]
pub(super) struct Meter {
    pub(super) sent: Count,
    pub(super) received: Count,
}

#[derive(Debug, Default)]
pub(super) struct Count {
    frames: AtomicU64,
    bytes: AtomicU64,
}

impl Count {
    pub(super) fn add_frame(&self, bytes: usize) {
        self.frames.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }
}

impl Meter {
    pub(super) fn read(&self) -> Traffic {
        Traffic {
            frames_sent: self.sent.frames.load(Relaxed),
            bytes_sent: self.sent.bytes.load(Relaxed),
            frames_received: self.received.frames.load(Relaxed),
            bytes_received: self.received.bytes.load(Relaxed),
        }
    }
}
