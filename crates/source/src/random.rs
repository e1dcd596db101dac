//! Seeded arrays of any size, made as they are read.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// The array that `bucketline-source --random` serves: the ChaCha8 key stream whose key is the seed
/// in little-endian order and then zeros, with the bits past the end cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RandomArray {
    bits: u64,
    seed: u64,
}

impl RandomArray {
    /// The array of `bits` bits for `seed`.
    pub fn new(bits: u64, seed: u64) -> Self {
        Self { bits, seed }
    }

    /// Its length.
    pub fn bits(self) -> u64 {
        self.bits
    }

    pub(crate) fn seed(self) -> u64 {
        self.seed
    }

    /// Fills `out` with its bytes from `first_byte` on. Past the end they are zero.
    pub fn fill(self, first_byte: u64, out: &mut [u8]) {
        let left = self.bits.div_ceil(8).saturating_sub(first_byte);
        let (out, beyond) = out.split_at_mut(left.min(out.len() as u64) as usize);
        beyond.fill(0);

        let mut key = [0; 32];
        key[..8].copy_from_slice(&self.seed.to_le_bytes());
        let mut stream = ChaCha8Rng::from_seed(key);
        // The stream is addressed in words of four bytes.
        stream.set_word_pos((first_byte / 4).into());
        let skipped = (first_byte % 4) as usize;
        let (head, rest) = out.split_at_mut(out.len().min(4 - skipped));
        head.copy_from_slice(&stream.next_u32().to_le_bytes()[skipped..][..head.len()]);
        stream.fill_bytes(rest);

        if out.len() as u64 == left
            && let Some(last) = out.last_mut()
        {
            *last &= bucketline_protocol::BitRange::new(0, self.bits).edge_masks().1;
        }
    }
}
