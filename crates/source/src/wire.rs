//! The messages between a source server and its clients.
//!
//! A connection opens one object, and its requests are answered strictly in order. A frame is one
//! encoded message; in a reply, bulk data follows it. The version is that of the TLS handshake.

use std::num::NonZeroU64;
use std::time::Duration;

use bucketline_protocol::{BitRange, codec};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Counts, ErrorKind, ObjectName};

/// The most ranges in a request: enough that its round trip is shared widely.
pub(crate) const MAX_RANGES: usize = 8192;

/// The most bits in a request: as large on the wire as [`MAX_RANGES`].
pub(crate) const MAX_PROBES: usize = 2 * MAX_RANGES;

/// The most data in a part: large enough to share out system calls, small enough to stay in cache.
pub(crate) const MAX_PART_BYTES: u64 = 256 * 1024;

/// Room for a part and its header, for the largest batch, or for the counts of 14,000 peers.
pub(crate) const MAX_FRAME_BYTES: usize = MAX_PART_BYTES as usize + 32;

/// Versions are digests and dates, and travel on between peers.
pub(crate) const MAX_VERSION_BYTES: usize = 128;

/// The longest object, in bits: sums of two offsets then fit in 64 bits.
pub(crate) const MAX_BITS: u64 = 1 << 63;

/// A server drops a connection that has asked nothing for this long; a client does so sooner.
pub(crate) const IDLE_LIMIT: Duration = Duration::from_secs(60);

/// What a client sends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered by `Opened`.
    Open(Option<ObjectName>),
    /// Answered by `Data` that covers each range in turn.
    Read(Vec<BitRange>),
    /// Answered by `Bits`.
    Probe(Vec<u64>),
    /// For one object or for all. Answered by `Counts`.
    Counts(Option<ObjectName>),
    /// `Open`, for the snapshot of a feed in one round of an oracle. Since version 2.
    OpenForRound(Option<ObjectName>, u64),
    /// For one directory or for all. Answered by `Listed`, until the last. Since wire version 2.
    List(Option<ObjectName>),
    /// Reads a file that was listed, on a connection that has opened nothing. Answered by `Data`,
    /// and counted for the directory. Since wire version 2.
    ReadListed { dir: Option<ObjectName>, path: ObjectName, version: String, range: BitRange },
}

/// What a server sends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reply {
    Opened {
        bits: u64,
        version: String,
    },
    /// Followed by the range's body.
    Data(BitRange),
    /// Followed by the values, packed most significant first.
    Bits,
    Counts(Counts),
    /// The last frame of a connection.
    Refused {
        kind: ErrorKind,
        reason: String,
    },
    /// It may have no entries, to show that the server is at work.
    Listed {
        entries: Vec<Listed>,
        is_last: bool,
    },
}

/// Something in a directory. Its path is the server's word, and is checked by the listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Listed {
    File { path: String, bytes: u64, version: String, sha256: Option<[u8; 32]> },
    Link(String),
    Other(String),
}

/// What a server that offers digests sends after `Opened`, in the same frame. Clients that know
/// nothing of digests ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Offer {
    Sha256([u8; 32]),
    /// The digest is still being computed; a client that wants it opens the object again.
    Hashing {
        done_bytes: u64,
    },
}

impl Reply {
    /// Splits a frame into its message and the data after it.
    pub(crate) fn decode(frame: &Bytes) -> Result<(Self, Bytes), codec::DecodeError> {
        codec::decode_prefix(frame).map(|(reply, used)| (reply, frame.slice(used..)))
    }
}

/// The size of a part under a rate limit: 10 ms of data, so that passing on overlaps reading.
pub(crate) fn part_bytes(rate: Option<NonZeroU64>) -> u64 {
    rate.map_or(MAX_PART_BYTES, |rate| (rate.get() / 100).clamp(1, MAX_PART_BYTES))
}

/// The longest start of `range` that `bytes` bytes cover. What is left starts on a byte.
pub(crate) fn front(range: BitRange, bytes: u64) -> BitRange {
    let limit = range.first_byte().saturating_add(bytes).saturating_mul(8);
    BitRange::new(range.start, range.end.min(limit))
}

#[cfg(test)]
mod tests;
