//! How many segments each cycle has, and how many peers make a string frequent.
//!
//! A peer hears at least k − 2f honest others in a cycle. The run is right if, for every honest
//! peer and every segment, at least t of those picked that segment. With K segments, the chance
//! that this fails is at most (k − f) · K · P[Bin(k − 2f, 1 / K) < t], summed over the cycles.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use statrs::distribution::{Binomial, DiscreteCDF};

use super::{multi, two};
use crate::vocabulary::{BitRange, Params, ProtocolKind, Segmenting, Settings};

/// The paper's 32(c + 1), with c = 1 for a failure chance of 1 / n.
const PAPER_FACTOR: f64 = 64.0;

/// A cycle that ends with a broadcast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cycle {
    /// How many even parts the array is cut into: the paper's K.
    pub segments: u64,
    /// How many peers must send a string for it to be frequent: the paper's t.
    pub threshold: usize,
}

/// The parameters of a randomized protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// All cycles but the last, in which the one segment is the whole array and nothing is sent.
    /// If there are none, a peer reads everything.
    pub cycles: Vec<Cycle>,
}

impl Schedule {
    /// The schedule that all peers with these parameters share.
    pub fn new(params: &Params) -> Self {
        let settings = &params.settings;
        // No segment may be empty.
        let most = params.units().max(1);
        match settings.segmenting() {
            Segmenting::ExactTails { epsilon } => Self::cheapest(params, epsilon),
            Segmenting::Count(count) => {
                Self::within(settings, most.min(count as u64), Segmenting::DEFAULT_EPSILON)
            }
            Segmenting::Paper => {
                let threshold = |segments| sure_honest(settings).div_ceil(2 * segments) as usize;
                let counts = segment_counts(settings, most.min(paper_segments(params)));
                let cycle = |segments| Cycle { segments, threshold: threshold(segments) };
                Self { cycles: counts.into_iter().map(cycle).collect() }
            }
        }
    }

    /// The number of segments in the first cycle, of which a peer reads one.
    pub fn segments(&self) -> u64 {
        self.cycles.first().map_or(1, |cycle| cycle.segments)
    }

    /// The label of the `Data` messages of `cycle`.
    pub fn label(cycle: u32) -> u32 {
        cycle + 1
    }

    /// This peer's pick in every cycle, the last included. They depend on its seed alone.
    pub fn picks(&self, params: &Params) -> Vec<BitRange> {
        let mut rng = ChaCha8Rng::seed_from_u64(params.seed);
        let pick = |cycle: &Cycle| params.part(rng.random_range(0..cycle.segments), cycle.segments);
        self.cycles.iter().map(pick).chain([params.whole()]).collect()
    }

    /// A bound on the chance that some honest peer lacks a true frequent string.
    pub fn risk(&self, settings: &Settings) -> f64 {
        self.cycles.iter().fold(0.0, |sum, cycle| sum + cycle.risk(settings)).min(1.0)
    }

    /// The most units that a peer draws against `liars`, unless that chance comes up.
    pub(crate) fn query_units(&self, params: &Params, liars: usize) -> u64 {
        let probes = self.cycles.iter().enumerate().map(|(index, cycle)| {
            let dummy = index + 1 < self.cycles.len();
            (liars / cycle.threshold).max(dummy.into()) as u64
        });
        params.units().div_ceil(self.segments()) + probes.sum::<u64>()
    }

    fn cheapest(params: &Params, epsilon: f64) -> Self {
        let settings = &params.settings;
        let safe = |&first: &u64| Self::lenient(settings, first).risk(settings) <= epsilon;
        let most = last_that(1, params.units().clamp(1, sure_honest(settings)), safe);
        let cost = |schedule: &Self| schedule.query_units(params, settings.max_liars());
        let mut best = Self::within(settings, most, epsilon);
        // Fewer segments allow higher thresholds, which pays only if segments are short.
        for first in (1..most).rev() {
            if params.units().div_ceil(first) > cost(&best) {
                break;
            }
            best = std::cmp::min_by_key(Self::within(settings, first, epsilon), best, cost);
        }
        best
    }

    /// Thresholds of 1, which are the safest and cost the most queries.
    fn lenient(settings: &Settings, first: u64) -> Self {
        let counts = segment_counts(settings, first).into_iter();
        Self { cycles: counts.map(|segments| Cycle { segments, threshold: 1 }).collect() }
    }

    /// Raises the thresholds as far as `epsilon` allows, sharing it evenly among the cycles.
    fn within(settings: &Settings, first: u64, epsilon: f64) -> Self {
        let mut schedule = Self::lenient(settings, first);
        let spare = (epsilon - schedule.risk(settings)) / schedule.cycles.len() as f64;
        for cycle in &mut schedule.cycles {
            let allowed = cycle.risk(settings) + spare;
            let safe =
                |&t: &u64| Cycle { threshold: t as usize, ..*cycle }.risk(settings) <= allowed;
            cycle.threshold = last_that(1, sure_honest(settings), safe) as usize;
        }
        schedule
    }
}

impl Cycle {
    fn risk(&self, settings: &Settings) -> f64 {
        let pickers = Binomial::new(1.0 / self.segments as f64, sure_honest(settings));
        let too_few = pickers.map_or(1.0, |pickers| pickers.cdf(self.threshold as u64 - 1));
        (settings.peers() - settings.max_faults()) as f64 * self.segments as f64 * too_few
    }
}

/// How many honest peers are among any k − f: the paper's (γ − β)k.
fn sure_honest(settings: &Settings) -> u64 {
    settings.peers().saturating_sub(2 * settings.max_faults()).max(1) as u64
}

fn segment_counts(settings: &Settings, first: u64) -> Vec<u64> {
    match settings.protocol() {
        ProtocolKind::MultiCycle => multi::segment_counts(multi::round_down(first)),
        _ => two::segment_counts(first),
    }
}

/// The paper's ⌈n / φ⌉. Where its guard says to read everything, φ comes out as n or more.
fn paper_segments(params: &Params) -> u64 {
    let (bits, peers) = (params.bits.max(2) as f64, params.settings.peers() as f64);
    let honest = sure_honest(&params.settings) as f64;
    let root = (bits * peers / honest).sqrt();
    let length =
        PAPER_FACTOR * if peers < root * bits.ln() { bits * bits.ln() / honest } else { root };
    (bits / length.ceil()).ceil() as u64
}

/// The last of `low..=high` that `holds`, which is true up to some point; `low` if none does.
fn last_that(mut low: u64, mut high: u64, holds: impl Fn(&u64) -> bool) -> u64 {
    while low < high {
        let middle = high - (high - low) / 2;
        if holds(&middle) { low = middle } else { high = middle - 1 }
    }
    low
}
