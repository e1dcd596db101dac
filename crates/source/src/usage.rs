//! What reading has cost.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bucketline_protocol::PeerId;
use serde::{Deserialize, Serialize};

/// Bits and requests drawn from a source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Bits of the object. Over HTTP they come in whole bytes.
    pub bits: u64,
    /// Requests: over HTTP each one sent, and natively each batch of ranges or of bits.
    pub requests: u64,
}

/// What a source server has counted, by peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts(pub(crate) Vec<Usage>);

impl Counts {
    /// What `peer` has drawn.
    pub fn of(&self, peer: PeerId) -> Usage {
        self.0.get(peer.index()).copied().unwrap_or_default()
    }

    /// Every peer with what it has drawn, in order of id.
    pub fn iter(&self) -> impl Iterator<Item = (PeerId, Usage)> {
        PeerId::all(PeerId::MAX_PEERS).zip(self.0.iter().copied())
    }
}

/// A [`Usage`] that tasks add to.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    bits: AtomicU64,
    requests: AtomicU64,
}

impl Tally {
    pub(crate) fn add(&self, bits: u64, requests: u64) {
        self.bits.fetch_add(bits, Relaxed);
        self.requests.fetch_add(requests, Relaxed);
    }

    pub(crate) fn get(&self) -> Usage {
        Usage { bits: self.bits.load(Relaxed), requests: self.requests.load(Relaxed) }
    }
}
