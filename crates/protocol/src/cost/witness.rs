//! The most chunks that a `witness` peer reads.
//!
//! With r reports needed, a peer reads every chunk in which it holds one of the first r positions.
//! In phase p it holds the next position in one chunk of each of the roster's orders, and reads
//! that chunk only if at least p of the peers ahead of it are late. At most f are, but they may be
//! different ones in each phase, so each phase is maximized on its own. The roster looks the same
//! from every peer, so one peer stands for all.

use std::cmp::Reverse;

use crate::{algorithms::witness::Roster, shared::pieces::Pieces, vocabulary::Params};

/// Steps to spend on trying every late set: some tens of milliseconds.
const SEARCH_STEPS: f64 = (1 << 24) as f64;
/// Peers times positions, beyond which dealing out the roster takes over a second.
const LARGEST_ROSTER: usize = 1 << 20;

/// The bound when a piece needs this many `reports`, and what it allows for.
pub(super) fn most_chunks(params: &Params, reports: usize) -> (u64, &'static str) {
    let settings = &params.settings;
    let (peers, faults) = (settings.peers(), settings.max_faults());
    let orders = Pieces::new(params).chunks_per_peer();
    let positions = peers.min(reports + faults);
    if peers * positions > LARGEST_ROSTER {
        return (
            positions as u64 * orders,
            "every phase in full, which is far more than can happen",
        );
    }
    let late_sets = statrs::function::factorial::binomial(peers as u64 - 1, faults as u64);
    let search = peers <= 64 && late_sets * (orders as usize * faults) as f64 <= SEARCH_STEPS;
    let mut roster = Roster::new(peers, orders);
    let mut chunks = reports as u64 * orders;
    for position in reports..positions {
        let mut ahead: Vec<_> =
            (0..orders).map(|order| ahead(&mut roster, peers, order, position)).collect();
        let needed = position + 1 - reports;
        chunks += if search {
            try_every_late_set(&ahead, peers - 1, faults, needed)
        } else {
            ahead.sort_unstable();
            by_appearances(&ahead, peers, faults, needed).min(by_prefix(&ahead, 0, faults, needed))
        } as u64;
    }
    let allowance = if search {
        "the worst late set in each phase, found by trying all, and a probe for each liar"
    } else {
        "an overestimate of the worst late set in each phase, and a probe for each liar"
    };
    (chunks, allowance)
}

/// Those ahead of the peer at `position` in `order`, numbered from the peer after it.
fn ahead(roster: &mut Roster, peers: usize, order: u64, position: usize) -> Vec<usize> {
    let next = roster.reader(order, position).index() + 1;
    (0..position).map(|at| (roster.reader(order, at).index() + peers - next) % peers).collect()
}

/// The most lists that have `needed` members in one set of `faults` out of `others`.
fn try_every_late_set(lists: &[Vec<usize>], others: usize, faults: usize, needed: usize) -> usize {
    let masks: Vec<u64> =
        lists.iter().map(|list| list.iter().map(|peer| 1 << peer).sum()).collect();
    // The next larger number with as many bits set.
    let next = |&set: &u64| {
        let carried = set + (1 << set.trailing_zeros());
        Some(carried | (set ^ carried) >> 2 >> set.trailing_zeros())
            .filter(|set| set >> others == 0)
    };
    let hit = |late: u64| {
        masks.iter().filter(|&mask| (mask & late).count_ones() as usize >= needed).count()
    };
    std::iter::successors(Some((1 << faults) - 1), next).map(hit).max().unwrap_or(0)
}

/// A bound on the same: each such list uses up `needed` of the late peers' appearances.
fn by_appearances(lists: &[Vec<usize>], peers: usize, faults: usize, needed: usize) -> usize {
    let mut appearances = vec![0; peers];
    lists.iter().flatten().for_each(|&peer| appearances[peer] += 1);
    sum_of_largest(appearances, faults) / needed
}

/// Another, for sorted lists that agree before `depth`: the late set may be chosen anew after each
/// prefix. That gives away little while many lists share a prefix.
fn by_prefix(lists: &[Vec<usize>], depth: usize, faults: usize, needed: usize) -> usize {
    /// Deeper than this, lists have all parted or the cluster is small enough to search.
    const DEEPEST: usize = 4;
    if needed > lists[0].len() - depth {
        return 0;
    }
    if needed == 0 || lists.len() == 1 || depth == DEEPEST {
        return lists.len();
    }
    let (mut if_punctual, mut gains) = (0, Vec::new());
    for branch in lists.chunk_by(|one, other| one[depth] == other[depth]) {
        let punctual = by_prefix(branch, depth + 1, faults, needed);
        if_punctual += punctual;
        gains.push(by_prefix(branch, depth + 1, faults - 1, needed - 1).saturating_sub(punctual));
    }
    if_punctual + sum_of_largest(gains, faults)
}

fn sum_of_largest(mut values: Vec<usize>, count: usize) -> usize {
    values.sort_unstable_by_key(|&value| Reverse(value));
    values.into_iter().take(count).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimates_are_never_below_the_search() {
        for (peers, faults, reports) in [(7, 3, 1), (10, 4, 2), (12, 5, 1), (11, 5, 6)] {
            let mut roster = Roster::new(peers, 256);
            for position in reports..reports + faults {
                let list = |order| ahead(&mut roster, peers, order, position);
                let mut lists: Vec<_> = (0..256).map(list).collect();
                lists.sort_unstable();
                let needed = position + 1 - reports;
                let exact = try_every_late_set(&lists, peers - 1, faults, needed);
                assert!(exact > 0);
                assert!(exact <= by_appearances(&lists, peers, faults, needed));
                assert!(exact <= by_prefix(&lists, 0, faults, needed));
            }
        }
    }
}
