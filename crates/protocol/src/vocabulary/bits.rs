//! Runs of bits, and how they travel.
//!
//! Bit `i` of an array is in byte `i / 8`, most significant first. The *body* of a range is the
//! bytes that cover it, with the bits outside the range cleared. Nothing is ever shifted, so an
//! unaligned range costs two masked bytes and no more.

use std::{fmt, ops::Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The bits `start..end` of an array.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BitRange {
    /// The first bit.
    pub start: u64,
    /// One past the last bit.
    pub end: u64,
}

impl BitRange {
    /// The bits `start..end`.
    pub const fn new(start: u64, end: u64) -> Self {
        Self { start, end }
    }

    /// The number of bits; 0 if the range is reversed.
    pub fn len(self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// Whether there is no bit in it.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether it has at least one bit and lies within an array of `bits`. Check this on any
    /// range that another machine sent.
    pub fn fits(self, bits: u64) -> bool {
        !self.is_empty() && self.end <= bits
    }

    /// Whether `bit` is in it.
    pub fn contains(self, bit: u64) -> bool {
        self.start <= bit && bit < self.end
    }

    /// The bits in both; empty if there are none.
    pub fn intersect(self, other: Self) -> Self {
        let start = self.start.max(other.start);
        Self::new(start, self.end.min(other.end).max(start))
    }

    /// The offset of the first covering byte.
    pub fn first_byte(self) -> u64 {
        self.start / 8
    }

    /// The number of covering bytes, which is the length of the range's body.
    pub fn byte_len(self) -> u64 {
        if self.is_empty() { 0 } else { self.end.div_ceil(8) - self.first_byte() }
    }

    /// Makes room for its covering bytes at the end of `buffer`.
    pub fn append_covering(self, buffer: &mut Vec<u8>) -> &mut [u8] {
        let start = buffer.len();
        buffer.resize(start + self.byte_len() as usize, 0);
        &mut buffer[start..]
    }

    /// Consecutive parts of `max_bits` each, from the start; the last may be shorter.
    pub fn cut(self, max_bits: u64) -> impl Iterator<Item = Self> {
        (0..self.len().div_ceil(max_bits)).map(move |index| {
            let start = self.start + index * max_bits;
            Self::new(start, self.end.min(start.saturating_add(max_bits)))
        })
    }

    /// Which bits of the first covering byte, and of the last, are in the range.
    pub fn edge_masks(self) -> (u8, u8) {
        (0xff >> (self.start % 8), 0xff << ((8 - self.end % 8) % 8))
    }

    /// Turns the covering bytes into the range's body, by clearing the bits outside it.
    pub fn mask(self, covering: &mut [u8]) {
        let (head, tail) = self.edge_masks();
        if let Some(first) = covering.first_mut() {
            *first &= head;
        }
        if let Some(last) = covering.last_mut() {
            *last &= tail;
        }
    }

    /// The body of `part`, out of this range's covering bytes. Copies only to clear an edge.
    pub fn slice(self, covering: &Bytes, part: Self) -> Bytes {
        let offset = (part.first_byte() - self.first_byte()) as usize;
        let bytes = covering.slice(offset..offset + part.byte_len() as usize);
        let (head, tail) = part.edge_masks();
        let stray = |byte: Option<&u8>, mask: u8| byte.is_some_and(|byte| byte & !mask != 0);
        if !stray(bytes.first(), head) && !stray(bytes.last(), tail) {
            return bytes;
        }
        let mut body = bytes.to_vec();
        part.mask(&mut body);
        body.into()
    }

    /// Copies `body` over `covering`, leaving the bits outside the range as they were.
    pub fn merge(self, body: &[u8], covering: &mut [u8]) {
        let (Some(&first), Some(&last)) = (covering.first(), covering.last()) else { return };
        let (head, tail) = self.edge_masks();
        covering.copy_from_slice(body);
        self.mask(covering);
        covering[0] |= first & !head;
        covering[body.len() - 1] |= last & !tail;
    }

    /// The value of the array's bit `bit` in this range's body.
    pub fn bit(self, body: &[u8], bit: u64) -> bool {
        body[(bit / 8 - self.first_byte()) as usize] & (0x80 >> (bit % 8)) != 0
    }

    /// Inverts the array's bit `bit` in this range's body.
    pub fn flip(self, body: &mut [u8], bit: u64) {
        body[(bit / 8 - self.first_byte()) as usize] ^= 0x80 >> (bit % 8);
    }

    /// The first bit of the array on which two bodies of this range differ.
    pub fn first_difference(self, one: &[u8], other: &[u8]) -> Option<u64> {
        let offset = one.iter().zip(other).position(|(a, b)| a != b)?;
        let within = (one[offset] ^ other[offset]).leading_zeros();
        Some((self.first_byte() + offset as u64) * 8 + u64::from(within))
    }
}

impl From<Range<u64>> for BitRange {
    fn from(range: Range<u64>) -> Self {
        Self::new(range.start, range.end)
    }
}

impl From<BitRange> for Range<u64> {
    fn from(range: BitRange) -> Self {
        range.start..range.end
    }
}

impl fmt::Debug for BitRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.start, self.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_short_range_slices_and_merges_bit_for_bit() {
        let whole = BitRange::new(0, 24);
        let array = Bytes::from_static(&[0b1011_0111, 0b0110_1101, 0b1110_0011]);
        for range in (0..24).flat_map(|start| (start + 1..=24).map(move |end| start..end)) {
            let range = BitRange::from(range);
            let body = whole.slice(&array, range);
            let mut merged: Vec<u8> = array.iter().map(|byte| !byte).collect();
            range.merge(&body, &mut merged[range.first_byte() as usize..][..body.len()]);
            for bit in 0..24 {
                let same = whole.bit(&merged, bit) == whole.bit(&array, bit);
                assert_eq!(same, range.contains(bit), "bit {bit} of {range:?}");
            }
            let ones = (range.start..range.end).filter(|&bit| whole.bit(&array, bit)).count();
            assert_eq!(body.iter().map(|byte| byte.count_ones() as usize).sum::<usize>(), ones);
        }
    }

    #[test]
    fn the_first_difference_is_an_offset_in_the_array() {
        let range = BitRange::new((1 << 40) + 3, (1 << 40) + 20);
        let mut other = [0; 3];
        assert_eq!(range.first_difference(&[0; 3], &other), None);
        range.flip(&mut other, range.start + 7);
        assert_eq!(range.first_difference(&[0; 3], &other), Some(range.start + 7));
    }

    #[test]
    fn cutting_starts_at_the_start() {
        let parts: Vec<_> = BitRange::new(3, 20).cut(8).collect();
        assert_eq!(parts, [BitRange::new(3, 11), BitRange::new(11, 19), BitRange::new(19, 20)]);
    }
}
