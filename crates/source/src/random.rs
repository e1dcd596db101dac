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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes(array: RandomArray, first_byte: u64, count: usize) -> Vec<u8> {
        let mut out = vec![0xaa; count];
        array.fill(first_byte, &mut out);
        out
    }

    #[test]
    fn the_stream_is_pinned_and_ends_with_the_array() {
        assert_eq!(hex::encode(bytes(RandomArray::new(64, 0), 0, 8)), "3e00ef2f895f40d6");
        assert_eq!(hex::encode(bytes(RandomArray::new(21, 0), 1, 4)), "00e80000");
        assert_eq!(bytes(RandomArray::new(21, 0), 9, 2), [0, 0]);
        assert_ne!(bytes(RandomArray::new(64, 1), 0, 8), bytes(RandomArray::new(64, 0), 0, 8));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_byte_does_not_depend_on_where_reading_began(
            seed: u64, base in 0..1u64 << 59, bits in 0..5000u64, skip in 0..300usize, count in 0..300usize
        ) {
            let array = RandomArray::new(8 * base + bits, seed);
            let wide = bytes(array, base, 600);
            prop_assert_eq!(&bytes(array, base + skip as u64, count), &wide[skip..][..count]);
        }
    }
}
