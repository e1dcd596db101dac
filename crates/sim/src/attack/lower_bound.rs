//! The paper's two lower bounds: with half the peers lying, whoever reads less than n can be fooled.
//!
//! Peer 1 is the victim, and the last f peers are *absent*. In the *reference* run the data is all
//! zeros, nobody lies, and the absent peers have crashed. In the *attack* run one bit is set, the
//! absent peers are honest but slow, and the remaining k − f − 1 run the honest code over the zeros.
//! Unless the victim asks the source for that very bit, it cannot tell the runs apart.

use bucketline_protocol::{BitRange, Fault, PeerId, Settings, machine::Runs};
use bytes::Bytes;

use super::{Verdict, Victim, lockstep, wrong_bit};
use crate::{
    Scenario,
    dice::{Dice, Stream},
    outcome::PeerOutcome,
    schedule::{Hop, Micros, SECOND, Scheduler},
    world::Setup,
};

/// A year: long after the victim has finished.
const ABSENCE: Micros = 365 * 24 * 3600 * SECOND;

/// Sets a bit that the victim leaves unread in the reference run, if there is one.
pub fn deterministic(settings: Settings, bits: u64, seed: u64) -> Verdict {
    let pair = Pair { scenario: lockstep(settings, bits, seed), victim_seed: seed };
    let reference = pair.reference();
    let unread = pair.unread(&reference).first().map(|run| run.start);
    let victim = unread.and_then(|bit| pair.attack(&reference, bit));
    Verdict {
        lying_peers: pair.first_absent() - 1,
        max_query_bits: reference.query_bits,
        runs: 1,
        fooled_runs: victim.is_some().into(),
        expected_fooled_runs: Some(unread.is_some().into()),
        victim,
        failure: None,
    }
}

/// Sets a uniformly chosen bit, knowing nothing of the victim's coins, which are new in each of
/// `runs`. That succeeds with probability 1 − Q / n.
pub fn randomized(settings: Settings, bits: u64, seed: u64, runs: u64) -> Verdict {
    let mut dice = Dice::new(seed, Stream::Attack);
    let mut pair = Pair { scenario: lockstep(settings, bits, seed), victim_seed: 0 };
    let (mut max_query_bits, mut expected, mut fooled_runs, mut first) = (0, 0.0, 0, None);
    for _ in (0..runs).filter(|_| bits > 0) {
        pair.victim_seed = dice.seed();
        let reference = pair.reference();
        max_query_bits = reference.query_bits.max(max_query_bits);
        expected += pair.unread(&reference).count() as f64 / bits as f64;
        let victim = pair.attack(&reference, dice.within(0..=bits - 1));
        fooled_runs += u64::from(victim.is_some());
        first = first.or(victim);
    }
    Verdict {
        lying_peers: pair.first_absent() - 1,
        max_query_bits,
        runs,
        fooled_runs,
        expected_fooled_runs: Some(expected),
        victim: first,
        failure: None,
    }
}

struct Pair {
    scenario: Scenario,
    victim_seed: u64,
}

impl Pair {
    fn first_absent(&self) -> usize {
        self.scenario.settings.peers() - self.scenario.settings.max_faults()
    }

    fn unread(&self, reference: &PeerOutcome) -> Runs {
        reference.queried.gaps(0..self.scenario.bits).into_iter().collect()
    }

    fn over_zeros<'a>(&self, scenario: &'a Scenario) -> Setup<'a> {
        let mut setup = Setup::new(scenario);
        setup.truth = vec![0; setup.truth.len()].into();
        setup.sources.fill(Some(setup.truth.clone()));
        setup.seeds[0] = self.victim_seed;
        setup
    }

    /// The victim's part in the reference run.
    fn reference(&self) -> PeerOutcome {
        let mut scenario = self.scenario.clone();
        scenario.faults[self.first_absent()..].fill(vec![Fault::Crash]);
        self.over_zeros(&scenario).run().peers.swap_remove(0)
    }

    fn attack(&self, reference: &PeerOutcome, bit: u64) -> Option<Victim> {
        let (mut setup, first_absent) = (self.over_zeros(&self.scenario), self.first_absent());
        let mut truth = setup.truth.to_vec();
        BitRange::new(0, self.scenario.bits).flip(&mut truth, bit);
        let truth = Bytes::from(truth);
        setup.truth = truth.clone();
        setup.sources[0] = Some(truth.clone());
        setup.sources[first_absent..].fill(Some(truth.clone()));
        setup.corrupt = PeerId::all(first_absent).skip(1).collect();
        setup.schedule.add(Absent { first: first_absent });
        let (outcome, peer) = (setup.run(), PeerId::from_index(0));
        let same = outcome.peers[0].fingerprint_at_end == reference.fingerprint_at_end;
        let bit = wrong_bit(&outcome, peer, &truth)?;
        Some(Victim { peer, bit, saw_the_reference_run: Some(same) })
    }
}

struct Absent {
    first: usize,
}

impl Scheduler for Absent {
    fn delay(&mut self, _: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        if matches!(hop, Hop::Start(peer) if peer.index() >= self.first) { ABSENCE } else { usual }
    }
}
