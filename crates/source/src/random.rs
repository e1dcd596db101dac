//! Seeded arrays of any size, made as they are read.

use bucketline_protocol::BitRange;

/// The array that `bucketline-source --random` serves: the extended output of BLAKE3 for the seed
/// in eight little-endian bytes, with the bits past the end cleared.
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

        let mut stream = blake3::Hasher::new().update(&self.seed.to_le_bytes()).finalize_xof();
        stream.set_position(first_byte);
        stream.fill(out);

        if out.len() as u64 == left
            && let Some(last) = out.last_mut()
        {
            *last &= BitRange::new(0, self.bits).edge_masks().1;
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
        assert_eq!(hex::encode(bytes(RandomArray::new(64, 0), 0, 8)), "71e0a99173564931");
        assert_eq!(hex::encode(bytes(RandomArray::new(21, 0), 1, 4)), "e0a80000");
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
