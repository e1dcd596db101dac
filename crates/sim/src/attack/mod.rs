//! Attacks that are meant to succeed: they show what a protocol's assumptions are for.

mod lower_bound;
mod pick_aware;

use std::time::Duration;

use bucketline_protocol::{BitRange, Patience, PeerId, Settings};
use serde::Serialize;

pub use self::{
    lower_bound::{deterministic, randomized},
    pick_aware::pick_aware,
};
use crate::{Outcome, Scenario, Tactic};

/// What an attack achieved.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// How many peers lied.
    pub lying_peers: usize,
    /// The most that a peer under attack drew from the source.
    pub max_query_bits: u64,
    /// How often the attack was tried.
    pub runs: u64,
    /// In how many of those an honest peer finished with a wrong output.
    pub fooled_runs: u64,
    /// How many the paper's argument leads one to expect.
    pub expected_fooled_runs: Option<f64>,
    /// The first peer to be fooled.
    pub victim: Option<Victim>,
    /// For an attack within the budget: the first of the usual checks to fail.
    pub failure: Option<String>,
}

/// An honest peer that finished with a wrong output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Victim {
    /// The peer.
    pub peer: PeerId,
    /// The first bit that it got wrong.
    pub bit: u64,
    /// For the lower bounds: whether it saw the same events, at the same times, as in a run in which
    /// nobody lied and its output was right.
    pub saw_the_reference_run: Option<bool>,
}

/// No chance and no clock, so that two runs differ only where the attack makes them.
fn lockstep(settings: Settings, bits: u64, seed: u64) -> Scenario {
    let scenario = Scenario::new(settings, bits, &Tactic::Lockstep.into(), seed);
    Scenario { patience: Patience::Fixed(Duration::ZERO), ..scenario }
}

/// The first bit in which `peer`'s output differs from `truth`.
fn wrong_bit(outcome: &Outcome, peer: PeerId, truth: &[u8]) -> Option<u64> {
    let output = outcome.peers[peer.index()].end.as_ref()?.1.as_ref()?;
    BitRange::new(0, 8 * truth.len() as u64).first_difference(output, truth)
}
