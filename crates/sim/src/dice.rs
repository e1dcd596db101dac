//! Seeded choices.

use std::ops::RangeInclusive;

use bytes::Bytes;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// What a seed's numbers are used for. Each use has its own stream, so one never shifts another.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Swarm,
    Cast,
    Input,
    Schedule,
    World,
    Attack,
    Files,
}

pub(crate) struct Dice(ChaCha8Rng);

impl Dice {
    pub(crate) fn new(seed: u64, stream: Stream) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(stream as u64);
        Self(rng)
    }

    pub(crate) fn seed(&mut self) -> u64 {
        self.0.next_u64()
    }

    pub(crate) fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.0.random_range(range)
    }

    pub(crate) fn count(&mut self, range: RangeInclusive<usize>) -> usize {
        self.0.random_range(range)
    }

    /// A number from 0 to `most`, with every order of magnitude about as likely.
    pub(crate) fn magnitude(&mut self, most: u64) -> u64 {
        let shift = self.within(0..=most.max(1).ilog2().into());
        self.within(0..=most >> shift)
    }

    pub(crate) fn one_in(&mut self, odds: u32) -> bool {
        self.0.random_ratio(1, odds)
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.count(0..=choices.len() - 1)]
    }

    /// `0..count` in a random order.
    pub(crate) fn order(&mut self, count: usize) -> Vec<usize> {
        let mut order: Vec<_> = (0..count).collect();
        (1..count).for_each(|last| order.swap(last, self.count(0..=last)));
        order
    }

    /// For each of `count` things, whether it is among `chosen` random ones.
    pub(crate) fn subset(&mut self, chosen: usize, count: usize) -> Vec<bool> {
        self.order(count).into_iter().map(|rank| rank < chosen).collect()
    }

    /// An array of `bits` random bits.
    pub(crate) fn array(&mut self, bits: u64) -> Bytes {
        let mut array = vec![0; bits.div_ceil(8) as usize];
        self.0.fill_bytes(&mut array);
        bucketline_protocol::BitRange::new(0, bits).mask(&mut array);
        array.into()
    }
}
