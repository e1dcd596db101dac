//! What a seed picks for a round on live providers.

use std::{fmt, time::Duration};

use bucketline_protocol::{Patience, PeerId, ProtocolKind, Settings};

use crate::dice::{Dice, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PeerKind {
    Honest,
    Dead,
    /// Stops for good, in the middle of sending to the others.
    Crashes,
    /// Stops likewise, and starts the round again with nothing.
    Restarts,
    /// Is honest, but every provider refuses its requests.
    Refused,
    /// Picks a lie, silence or the truth for each message and each recipient, and invents readings.
    Liar,
}

impl PeerKind {
    pub(super) fn survives(self) -> bool {
        !matches!(self, Self::Dead | Self::Crashes)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProviderKind {
    Reliable,
    /// Its values are honest, but some requests fail and some keys come back stale.
    Flaky,
    Skewed,
    /// Gives each request true, far-off or no values.
    Equivocating,
    /// Never answers some requests.
    Silent,
}

impl ProviderKind {
    pub(super) fn is_honest(self) -> bool {
        matches!(self, Self::Reliable | Self::Flaky)
    }
}

/// All that decides a round on live providers.
#[derive(Clone, Debug)]
pub struct LiveRound {
    /// The seed.
    pub seed: u64,
    /// The number of peers and the fault budget.
    pub settings: Settings,
    /// How many readings the peers take a median of.
    pub quorum: usize,
    pub(super) keys: usize,
    pub(super) batch: usize,
    pub(super) patience: Patience,
    /// Whether every delay is well within the patience, and no link is reset.
    pub(super) is_timely: bool,
    pub(super) max_bad_providers: usize,
    pub(super) peers: Vec<PeerKind>,
    pub(super) providers: Vec<ProviderKind>,
}

impl LiveRound {
    /// The round that `seed` picks.
    pub fn new(seed: u64) -> Self {
        use {PeerKind::*, ProviderKind::*};
        let dice = &mut Dice::new(seed, Stream::Swarm);
        let count = if dice.one_in(50) { 16 } else { dice.count(2..=8) };
        let liars = (dice.count(0..=5)).min((count - 1) / 3);
        let faults = dice.count(liars..=count - (2 * liars + 1));
        let settings = Settings::new(ProtocolKind::Witness, count, Some(faults), Some(liars));
        let (faulty, are_dead) = (dice.count(0..=2 * faults).min(faults), dice.one_in(5));
        let peers = dice.order(count).into_iter().map(|rank| match rank {
            _ if rank >= faulty => Honest,
            _ if are_dead => Dead,
            _ if rank < liars => Liar,
            _ => dice.pick(&[Dead, Crashes, Restarts, Refused]),
        });
        let peers = peers.collect();

        let bad = dice.pick(&[0, 0, 0, 1, 1, 1, 1, 2]);
        let providers = dice.count(2 * bad + 1..=3 * bad + 1);
        let providers = dice.subset(bad, providers).into_iter().map(|is_bad| match is_bad {
            true => dice.pick(&[Skewed, Equivocating, Silent]),
            false => dice.pick(&[Reliable, Reliable, Reliable, Flaky]),
        });
        let providers = providers.collect();
        let is_timely = dice.one_in(2);
        let impatient = Patience::Fixed(Duration::from_millis(dice.pick(&[0, 0, 50])));
        Self {
            seed,
            settings: settings.expect("the budget leaves an honest peer"),
            quorum: 2 * liars + 1,
            keys: dice.count(1..=count + 3),
            batch: dice.count(1..=6),
            patience: if is_timely {
                Patience::Auto
            } else {
                dice.pick(&[Patience::Auto, impatient])
            },
            is_timely,
            max_bad_providers: bad,
            peers,
            providers,
        }
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = (PeerId, PeerKind)> {
        PeerId::all(self.peers.len()).zip(self.peers.iter().copied())
    }
}

impl fmt::Display for LiveRound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, keys, batch, patience, peers, providers, .. } = self;
        let (faults, liars) = (self.settings.max_faults(), self.settings.max_liars());
        write!(
            f,
            "seed {seed}: {keys} keys in batches of {batch}, faults {faults}, liars {liars}, \
             patience {patience:?}; peers {peers:?}; providers {providers:?}"
        )
    }
}
