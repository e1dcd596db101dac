//! False versions of the array.

use super::{bits::BitRange, scramble::scramble};

/// A change to the array that depends only on the position, so that a liar's bodies and digests
/// agree with each other however they are cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forgery {
    /// Inverts one bit.
    FlipBit(u64),
    /// Inverts about half of the bits, chosen by this seed.
    Noise(u64),
    /// Replaces every bit, with noise chosen by this seed.
    Invention(u64),
}

impl Forgery {
    /// Turns the true body of `range` into the false one.
    pub fn apply(self, range: BitRange, body: &mut [u8]) {
        match self {
            Self::FlipBit(bit) if range.contains(bit) => range.flip(body, bit),
            Self::FlipBit(_) => {}
            Self::Invention(seed) => {
                body.fill(0);
                Self::Noise(seed).apply(range, body);
            }
            Self::Noise(seed) => {
                let seed = scramble(seed);
                let noise = |word: u64| scramble(seed ^ word).to_le_bytes();
                let (word, skip) = (range.first_byte() / 8, range.first_byte() as usize % 8);
                let (head, rest) = body.split_at_mut(body.len().min(8 - skip));
                xor(head, &noise(word)[skip..]);
                let (words, tail) = rest.as_chunks_mut::<8>();
                xor(tail, &noise(word + 1 + words.len() as u64));
                for (part, word) in words.iter_mut().zip(word + 1..) {
                    *part = (u64::from_le_bytes(*part) ^ scramble(seed ^ word)).to_le_bytes();
                }
                range.mask(body);
            }
        }
    }
}

fn xor(bytes: &mut [u8], noise: &[u8]) {
    bytes.iter_mut().zip(noise).for_each(|(byte, noise)| *byte ^= noise);
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    #[test]
    fn a_forgery_is_the_same_however_it_is_cut() {
        let whole = BitRange::new(0, 400);
        for forgery in [Forgery::Noise(7), Forgery::FlipBit(133)] {
            let mut forged = vec![0; 50];
            forgery.apply(whole, &mut forged);
            assert_ne!(forged, [0; 50]);
            let forged = Bytes::from(forged);
            for part in whole.cut(13).chain(whole.cut(150)) {
                let mut body = vec![0; part.byte_len() as usize];
                forgery.apply(part, &mut body);
                assert_eq!(body, whole.slice(&forged, part), "{forgery:?} on {part:?}");
            }
        }
    }
}
