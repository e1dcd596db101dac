//! The order in which peers take over each chunk. It is part of the wire format.
//!
//! Chunk `j * G + g`, for `G` chunks a peer, takes order `g` with `j` added to every entry, modulo
//! the number of peers. Every order starts with 0, so first readers own contiguous ranges, and
//! every position is exactly balanced over the peers.
//!
//! The orders are dealt rather than shuffled. Those that agree so far form a run, and each run is
//! split evenly among the peers it has not used, the least used at this position first. So whichever
//! peers fail, their chunks spread almost evenly over the rest, and in long ranges.

use crate::vocabulary::{PeerId, scramble};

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

#[cfg(test)]
mod tests {
    use super::*;

    fn orders(peers: usize, chunks_per_peer: u64) -> Vec<Vec<usize>> {
        let mut roster = Roster::new(peers, chunks_per_peer);
        let order = |chunk| (0..peers).map(|at| roster.reader(chunk, at).index()).collect();
        (0..peers as u64 * chunks_per_peer).map(order).collect()
    }

    #[test]
    fn every_order_has_every_peer_and_every_position_is_balanced() {
        for (peers, chunks_per_peer) in [(1, 3), (2, 1), (5, 7), (16, 256)] {
            let orders = orders(peers, chunks_per_peer);
            for (chunk, order) in orders.iter().enumerate() {
                assert_eq!(order[0], chunk / chunks_per_peer as usize);
                assert!((0..peers).all(|peer| order.contains(&peer)), "{order:?}");
            }
            for (position, peer) in (0..peers).flat_map(|at| (0..peers).map(move |peer| (at, peer)))
            {
                let turns = orders.iter().filter(|order| order[position] == peer).count();
                assert_eq!(turns as u64, chunks_per_peer);
            }
        }
    }

    /// The most that a survivor reads when the worst `faults` peers are dead, over the floor.
    fn worst_cost(peers: usize, faults: u32, readers: usize) -> f64 {
        let orders = orders(peers, 256);
        let cost = |dead: u32| {
            let mut loads = vec![0_u32; peers];
            for order in &orders {
                let alive = order.iter().filter(|&&peer| dead >> peer & 1 == 0);
                alive.take(readers).for_each(|&peer| loads[peer] += 1);
            }
            loads.into_iter().max().unwrap()
        };
        // Rotating a set changes nothing, so one member can be fixed.
        let sets = (1..1 << peers).step_by(2).filter(|dead: &u32| dead.count_ones() == faults);
        let floor = (readers * orders.len()) as f64 / (peers as f64 - f64::from(faults));
        f64::from(sets.map(cost).max().unwrap()) / floor
    }

    #[test]
    fn any_set_of_crashes_costs_close_to_the_floor() {
        for (peers, faults, readers, most) in [
            (4, 1, 1, 1.01),
            (8, 3, 1, 1.01),
            (16, 5, 1, 1.03),
            (16, 12, 1, 1.04),
            (16, 5, 2, 1.04),
            (16, 5, 6, 1.02),
        ] {
            let cost = worst_cost(peers, faults, readers);
            assert!(cost <= most, "{cost} with {faults} of {peers} dead and {readers} readers");
        }
    }

    /// Peers with different rosters would wait on each other for ever.
    #[test]
    fn the_roster_is_pinned() {
        let first = [[0, 1, 3, 2, 4], [0, 2, 4, 1, 3], [0, 3, 1, 4, 2], [0, 4, 2, 3, 1]];
        assert_eq!(orders(5, 4)[..4], first);
        let entries = [orders(16, 256), orders(31, 77)].concat().concat();
        let entries: Vec<_> = entries.into_iter().map(|entry| entry as u8).collect();
        assert_eq!(&blake3::hash(&entries).to_hex()[..16], "a2005fd43449ae81");
    }
}
