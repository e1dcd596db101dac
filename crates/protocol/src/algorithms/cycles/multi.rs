//! `multi-cycle`: the paper's multi-cycle randomized protocol.
//!
//! The first cycle is that of `two-cycle`. Each later one joins the segments in pairs: a peer picks
//! one pair at random, determines its two halves and broadcasts it, until the pick is the whole
//! array. A peer thus builds two trees a cycle rather than K, and pays only for the forgeries of
//! the segments that it happens to pick.

/// The number of segments in each cycle that ends with a broadcast. `first` is a power of two.
pub(super) fn segment_counts(first: u64) -> Vec<u64> {
    (1..=first.ilog2()).rev().map(|power| 1 << power).collect()
}

/// The most segments, up to `limit`, that can be joined in pairs down to one.
pub(super) fn round_down(limit: u64) -> u64 {
    1 << limit.ilog2()
}
