//! Who reads which key. Peers that disagreed on this would read more than they need.

use bucketline_protocol::{PeerId, machine::Roster};

/// As many as a download uses: enough to spread a dead peer's keys evenly over the rest.
const MAX_ORDERS: usize = 256;

/// The order in which peers take over each key.
///
/// Keys are dealt in rows of one for each peer, and a row takes one of the roster's orders in all
/// its rotations. So at every position, no peer has more than one key more than another.
#[derive(Clone, Debug)]
pub struct Assignment {
    roster: Roster,
    peers: usize,
    orders: usize,
}

impl Assignment {
    /// The assignment of `keys` keys to `peers` peers.
    pub fn new(peers: usize, keys: usize) -> Self {
        let orders = keys.div_ceil(peers).clamp(1, MAX_ORDERS);
        Self { roster: Roster::new(peers, orders as u64), peers, orders }
    }

    /// The peer at `position`, counted from 0, in the order of `key`.
    pub fn reader(&mut self, key: usize, position: usize) -> PeerId {
        let (row, rotation) = (key / self.peers, key % self.peers);
        self.roster.reader((rotation * self.orders + row % self.orders) as u64, position)
    }
}
