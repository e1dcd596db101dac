//! Who owns which chunk in each phase of `multi-crash`. It is part of the wire format.
//!
//! Phase 0 cuts the chunks into k *cells*, and each later phase cuts every cell into k again and
//! gives each peer one. That is even whoever is missing, and keeps reads long. Once cells would be
//! smaller than a chunk, a fixed pseudo-random function places each chunk on its own.

use crate::{
    shared::pieces::Pieces,
    vocabulary::{Params, PeerId, scramble},
};

/// The owner function.
#[derive(Clone, Copy, Debug)]
pub struct Owners {
    peers: u64,
    max_faults: u64,
    chunks: u64,
}

impl Owners {
    /// The function that all peers with these parameters share.
    pub fn new(params: &Params) -> Self {
        Self {
            peers: params.settings.peers() as u64,
            max_faults: params.settings.max_faults() as u64,
            chunks: Pieces::new(params).chunks(),
        }
    }

    /// The owner of `chunk` in `phase`.
    pub fn of(&self, phase: u32, chunk: u64) -> PeerId {
        let lot = |index: u64| scramble(u64::from(phase) << 32 | index) % self.peers;
        let owner = match self.cells(phase).map(|cells| chunk * cells / self.chunks) {
            Some(cell) if phase == 0 => cell,
            // Cells differ by a chunk, and the rotation keeps the longer ones from one peer.
            Some(cell) => (cell + lot(cell / self.peers)) % self.peers,
            None => lot(chunk),
        };
        PeerId::from_index(owner as usize)
    }

    /// The phase in which a peer reads all that it lacks: the first with about k chunks left.
    pub fn last_phase(&self) -> u32 {
        // Unlike a logarithm, these operations round alike on every machine.
        let shrink = |left: &f64| Some(left * self.max_faults as f64 / self.peers as f64);
        let left = std::iter::successors(Some((self.chunks / self.peers) as f64), shrink);
        left.take_while(|&left| left > 1.0).count().max(1) as u32
    }

    /// How many cells `phase` has, if it has them.
    pub(crate) fn cells(&self, phase: u32) -> Option<u64> {
        self.peers.checked_pow(phase + 1).filter(|&cells| cells <= self.chunks)
    }
}
