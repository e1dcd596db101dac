//! Known bugs, put back. Each must be found, on a schedule that the real protocol passes.

use bucketline_protocol::{
    BitRange, PeerId,
    ProtocolKind::*,
    machine::{
        Context, Cycles, Message, ProbeId, Protocol, Schedule, TimerId, Violation,
        multi_crash_with, protocol_for,
    },
};
use bucketline_sim::{Failure, Outcome, Scenario};
use bytes::Bytes;

use crate::support::{impatient, passes, settings};

#[track_caller]
fn is_found(
    scenario: impl Fn(u64) -> Scenario,
    mutant: impl Fn(&Scenario) -> Outcome,
    symptom: fn(&Failure) -> bool,
) {
    let shows = |scenario: &Scenario| mutant(scenario).failure.as_ref().is_some_and(symptom);
    passes(&(0..500).map(scenario).find(shows).expect("500 schedules missed the bug"));
}

fn is_wrong(failure: &Failure) -> bool {
    matches!(failure, Failure::WrongOutput { .. })
}

fn is_hang(failure: &Failure) -> bool {
    matches!(failure, Failure::Hang { .. })
}

#[test]
fn multi_crash_that_reassigns_by_local_rank_hangs() {
    fn mutant(cx: &mut Context) -> Box<dyn Protocol> {
        let peers = cx.settings().peers();
        multi_crash_with(cx, move |_, chunks| {
            (0..chunks.len()).map(|rank| PeerId::from_index(rank * peers / chunks.len())).collect()
        })
    }
    let scenario = |seed| impatient(settings(MultiCrash, 5, 2, 0), 500, "crash,shifting", seed);
    is_found(scenario, |scenario| scenario.run_with(mutant), is_hang);
}

#[test]
fn multi_cycle_with_the_printed_threshold_is_wrong() {
    fn mutant(cx: &mut Context) -> Box<dyn Protocol> {
        let honest = cx.settings().peers() - cx.settings().max_faults();
        let mut schedule = Schedule::new(cx.params());
        for cycle in &mut schedule.cycles {
            cycle.threshold = honest.div_ceil(2 * cycle.segments as usize);
        }
        Box::new(Cycles::start(cx, schedule))
    }
    let cluster = settings(MultiCycle, 128, 42, 42);
    let scenario = |seed| impatient(cluster, 1024, "collude,slow-set", seed);
    is_found(scenario, |scenario| scenario.run_with(mutant), is_wrong);
}

#[test]
fn witness_that_settles_on_as_many_reports_as_liars_is_wrong() {
    let mutant = |scenario: &Scenario| {
        let mut scenario = scenario.clone();
        scenario.settings = settings(Witness, 7, 2, 1);
        scenario.run()
    };
    is_found(|seed| impatient(settings(Witness, 7, 2, 2), 70, "mixed", seed), mutant, is_wrong);
}

#[test]
fn witness_that_counts_a_repeat_twice_is_wrong() {
    let mutant = |cx: &mut Context| -> Box<dyn Protocol> {
        Box::new(CountsRepeats { witness: protocol_for(cx), seen: Vec::new() })
    };
    let scenario = |seed| impatient(settings(Witness, 5, 2, 2), 20, "mixed", seed);
    is_found(scenario, |scenario| scenario.run_with(mutant), is_wrong);
}

#[test]
fn witness_that_reads_everything_is_over_its_bound() {
    fn mutant(cx: &mut Context) -> Box<dyn Protocol> {
        cx.read(cx.params().whole());
        protocol_for(cx)
    }
    is_found(
        |seed| impatient(settings(Witness, 7, 2, 1), 700, "none", seed),
        |scenario| scenario.run_with(mutant),
        |failure| matches!(failure, Failure::OverBound { query_bits: 700, .. }),
    );
}

#[test]
fn endless_chatter_from_faulty_peers_does_not_hide_a_hang() {
    let mutant = |scenario: &Scenario| {
        let mut scenario = scenario.clone();
        scenario.settings = settings(Witness, 4, 0, 0);
        scenario.run()
    };
    for chatter in ["flood,silent", "reset-links=5ms,silent"] {
        is_found(|seed| impatient(settings(Witness, 4, 2, 1), 40, chatter, seed), mutant, is_hang);
    }
}

#[test]
fn blaming_an_honest_peer_is_found() {
    fn mutant(cx: &mut Context) -> Box<dyn Protocol> {
        let (peer, offence) = (PeerId::from_index(0), bucketline_protocol::Offence::WrongBit);
        cx.convict(bucketline_protocol::Conviction::new(peer, offence, 0));
        protocol_for(cx)
    }
    is_found(
        |seed| impatient(settings(Witness, 4, 1, 1), 40, "none", seed),
        |scenario| scenario.run_with(mutant),
        |failure| matches!(failure, Failure::Slander { .. }),
    );
}

#[test]
fn a_leaked_body_a_phase_too_many_and_needless_traffic_are_found() {
    fn leaks(cx: &mut Context) -> Box<dyn Protocol> {
        cx.hold(BitRange::new(0, 8), vec![0].into(), &[0; 32]);
        protocol_for(cx)
    }
    fn overruns(cx: &mut Context) -> Box<dyn Protocol> {
        cx.enter_phase(2);
        protocol_for(cx)
    }
    fn chatters(cx: &mut Context) -> Box<dyn Protocol> {
        for peer in cx.params().others() {
            (0..200).for_each(|_| cx.send(peer, &Message::Digests(Vec::new())));
        }
        protocol_for(cx)
    }
    let scenario = Scenario::new(settings(Witness, 4, 1, 1), 40, &"none".parse().unwrap(), 0);
    passes(&scenario);
    let symptom = |mutant| scenario.run_with(mutant).failure.unwrap().to_string();
    assert!(symptom(leaks).contains("1 bodies still put aside"));
    assert!(symptom(overruns).contains("entered phase 2"));
    assert!(symptom(chatters).contains("over 160 messages"));
}

/// Passes a repeated report off as the next peer's.
struct CountsRepeats {
    witness: Box<dyn Protocol>,
    seen: Vec<(PeerId, Message)>,
}

impl Protocol for CountsRepeats {
    fn on_message(
        &mut self,
        cx: &mut Context,
        mut from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation> {
        let report = (from, message.clone());
        if self.seen.contains(&report) {
            from = PeerId::from_index((from.index() + 1) % cx.settings().peers());
        }
        self.seen.push(report);
        self.witness.on_message(cx, from, message, body)
    }

    fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        self.witness.on_learned(cx, range);
    }

    fn on_probe(&mut self, cx: &mut Context, id: ProbeId, values: &[bool]) {
        self.witness.on_probe(cx, id, values);
    }

    fn on_timer(&mut self, cx: &mut Context, id: TimerId) {
        self.witness.on_timer(cx, id);
    }

    fn advance(&mut self, cx: &mut Context) {
        self.witness.advance(cx);
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        self.witness.waiting_for(cx)
    }
}
