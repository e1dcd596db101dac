//! The order in which peers take over each chunk. It is part of the wire format.
//!
//! Chunk `j * G + g`, for `G` chunks a peer, takes order `g` with `j` added to every entry, modulo
//! the number of peers. Every order starts with 0, so first readers own contiguous ranges, and
//! every position is exactly balanced over the peers.
//!
//! The orders are dealt rather than shuffled. Those that agree so far form a run, and each run is
//! split evenly among the peers it has not used, the least used at this position first. So whichever
//! peers fail, their chunks spread almost evenly over the rest, and in long ranges.

use crate::{PeerId, scramble::scramble};

/// Who reads which chunk, worked out one position at a time as phases need them.
#[derive(Clone, Debug)]
pub struct Roster {
    peers: usize,
    /// The entries of every order, by position.
    columns: Vec<Vec<u16>>,
}

impl Roster {
    /// The roster for `peers` peers, each the first reader of `chunks_per_peer` chunks.
    pub fn new(peers: usize, chunks_per_peer: u64) -> Self {
        Self { peers, columns: vec![vec![0; chunks_per_peer as usize]] }
    }

    /// The peer at `position`, counted from 0, in the order of `chunk`.
    ///
    /// # Panics
    /// If there are not that many peers.
    pub fn reader(&mut self, chunk: u64, position: usize) -> PeerId {
        assert!(position < self.peers, "there is no position {position}");
        while self.columns.len() <= position {
            self.columns.push(self.deal());
        }
        let column = &self.columns[position];
        let (first, order) = (chunk as usize / column.len(), chunk as usize % column.len());
        PeerId::from_index((first + usize::from(column[order])) % self.peers)
    }

    fn deal(&self) -> Vec<u16> {
        let (orders, position) = (self.columns[0].len(), self.columns.len());
        let agree = |one: usize, other| self.columns.iter().rev().all(|c| c[one] == c[other]);
        let mut column = Vec::with_capacity(orders);
        let mut uses = vec![0; self.peers];
        while column.len() < orders {
            let start = column.len();
            let length = (start..orders).take_while(|&order| agree(start, order)).count();
            let mut free = vec![true; self.peers];
            self.columns.iter().for_each(|column| free[usize::from(column[start])] = false);
            let lot =
                |entry| scramble((position as u64) << 48 | (start as u64) << 24 | entry as u64);
            let entries = (0..self.peers).filter(|&entry| free[entry]);
            let mut takers: Vec<_> =
                entries.map(|entry| (uses[entry], lot(entry), entry)).collect();
            let (each, extra) = (length / takers.len(), length % takers.len());
            if each == 0 {
                takers.select_nth_unstable(extra);
                takers.truncate(extra);
            }
            takers.sort_unstable();
            for (rank, (_, _, entry)) in takers.into_iter().enumerate() {
                let share = each + usize::from(rank < extra);
                uses[entry] += share;
                column.extend(std::iter::repeat_n(entry as u16, share));
            }
        }
        column
    }
}
