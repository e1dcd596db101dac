//! The most chunks that a `multi-crash` peer reads.
//!
//! A chunk reaches a phase only if its owner was missing in every earlier one. The phases that deal
//! out cells are counted exactly. For the rest, fix the missing sets: each remaining chunk then
//! falls to this peer independently, if the owner function is as good as random. A Chernoff bound,
//! summed over every possible sequence of missing sets, covers an adversary that picks the worst.

use statrs::function::factorial::ln_binomial;

use super::longest;
use crate::{algorithms::crash::Owners, shared::pieces::Pieces, vocabulary::Params};

/// The share of random owner functions for which the bound would be wrong.
const UNLUCKY: f64 = 1e-9;

pub(super) fn most_chunks(params: &Params) -> u64 {
    let (peers, faults) = (params.settings.peers() as u64, params.settings.max_faults() as u64);
    let (owners, chunks) = (Owners::new(params), Pieces::new(params).chunks());
    let last_phase = owners.last_phase();
    let (mut read, mut left, mut phase) = (0, chunks, 0);
    while let Some(cells) = owners.cells(phase).filter(|_| phase < last_phase) {
        read += longest(chunks, cells, faults.pow(phase));
        phase += 1;
        left = longest(chunks, cells, faults.pow(phase));
    }
    let reaches_last = (faults as f64 / peers as f64).powi((last_phase - phase) as i32);
    let chance = (1.0 - reaches_last) / (peers - faults) as f64 + reaches_last;
    let choices = f64::from(last_phase) * ln_binomial(peers - 1, faults);
    read + upper_tail(left, chance, choices + (peers as f64 / UNLUCKY).ln())
}

/// A count that Bin(`trials`, `chance`) exceeds with probability at most e^−`nats`.
fn upper_tail(trials: u64, chance: f64, nats: f64) -> u64 {
    let surprise = |count: u64| {
        let share = count as f64 / trials as f64;
        let rest = (1.0 - share) * ((1.0 - share) / (1.0 - chance)).ln();
        trials as f64 * (share * (share / chance).ln() + rest)
    };
    let mean = (trials as f64 * chance).ceil() as u64;
    (mean..trials).find(|&count| surprise(count) >= nats).unwrap_or(trials)
}
