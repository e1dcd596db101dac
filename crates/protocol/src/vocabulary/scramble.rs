//! Pseudo-randomness that is part of the wire format, and so cannot come from a crate.

/// A fixed pseudo-random function: the SplitMix64 output for the state `input`.
pub(crate) fn scramble(input: u64) -> u64 {
    let mut x = input.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
