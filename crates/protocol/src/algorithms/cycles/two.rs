//! `two-cycle`: the paper's 2-cycle randomized protocol.
//!
//! In the first cycle a peer reads one of K segments, picked at random, and broadcasts it. In the
//! second it determines every segment, by a decision tree over the strings that at least t peers
//! sent. The liars can make at most b / t false strings that frequent, at a query each.

/// The number of segments in each cycle that ends with a broadcast.
pub(super) fn segment_counts(first: u64) -> Vec<u64> {
    if first > 1 { vec![first] } else { Vec::new() }
}
