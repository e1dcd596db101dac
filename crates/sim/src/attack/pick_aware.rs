//! A scheduler that sees the peers' picks, which the randomized protocols assume that none can.
//!
//! The liars collude, within the budget. The scheduler takes the first bit that one of them reads,
//! and slows every honest peer that reads it too, each more than the last. Whoever waits for k − f
//! peers then hears the forgery often, and the truth too seldom for it to count.

use bucketline_protocol::{BitRange, Fault, PeerId, Settings, machine::Runs};

use super::{Verdict, Victim, lockstep, wrong_bit};
use crate::{
    dice::Dice,
    schedule::{Hop, Micros, SECOND, Scheduler},
    world::Setup,
};

/// Runs the attack once.
pub fn pick_aware(settings: Settings, bits: u64, seed: u64) -> Verdict {
    let (peers, liars) = (settings.peers(), settings.max_liars());
    let mut scenario = lockstep(settings, bits, seed);
    scenario.faults[peers - liars..].fill(vec![Fault::Collude]);
    let mut setup = Setup::new(&scenario);
    setup.schedule.add(Spy { target: None, honest_reads: vec![Runs::default(); peers - liars] });
    let truth = setup.truth.clone();
    let outcome = setup.run();
    let victim = PeerId::all(peers - liars).find_map(|peer| {
        Some(Victim { peer, bit: wrong_bit(&outcome, peer, &truth)?, saw_the_reference_run: None })
    });
    Verdict {
        lying_peers: liars,
        max_query_bits: outcome.measures.max_query_bits,
        runs: 1,
        fooled_runs: victim.is_some().into(),
        expected_fooled_runs: None,
        victim,
        failure: outcome.failure.map(|failure| failure.to_string()),
    }
}

struct Spy {
    target: Option<u64>,
    honest_reads: Vec<Runs>,
}

impl Scheduler for Spy {
    fn delay(&mut self, _: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        let (Hop::Frame { from, .. }, Some(target)) = (hop, self.target) else { return usual };
        let knows = self.honest_reads.get(from.index()).is_some_and(|read| read.contains(target));
        usual + if knows { from.number() as u64 * SECOND } else { 0 }
    }

    fn on_read(&mut self, peer: PeerId, range: BitRange) {
        match self.honest_reads.get_mut(peer.index()) {
            Some(reads) => reads.insert(range),
            None => self.target = self.target.or(Some(range.start)),
        }
    }
}
