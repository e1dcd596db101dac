//! Peers with real timers, rates and departures, in the situations that once cost time or source bits.

use std::time::Duration;

use bucketline_protocol::{
    Fault, Patience, PeerId,
    ProtocolKind::{self, *},
    Segmenting, Settings,
    machine::Roster,
};
use bucketline_sim::{Measures, Outage, Rates, Scenario, Withholding};

use crate::support::{passes, settings, trace};

const SECOND: Duration = Duration::from_secs(1);

fn peer(index: usize) -> PeerId {
    PeerId::from_index(index)
}

/// Peers that leave and give up, and whose source gives each `rate` bytes a second.
fn timed(settings: Settings, bytes: u64, rate: u64) -> Scenario {
    let mut scenario = Scenario::new(settings, 8 * bytes, &"leave".parse().unwrap(), 0);
    (scenario.unit_bits, scenario.rates) = (8, Some(Rates::even(settings.peers(), rate)));
    scenario
}

fn rates(scenario: &mut Scenario) -> &mut Rates {
    scenario.rates.as_mut().unwrap()
}

/// Passes every check, with nobody excused from the bound on Q.
#[track_caller]
fn measure(scenario: &Scenario) -> Measures {
    let outcome = passes(scenario);
    assert!(outcome.bound_bits.is_some(), "a peer gave up in {scenario}");
    let Measures { seconds, max_query_bits, total_query_bits, .. } = outcome.measures;
    let [most, total] = [max_query_bits, total_query_bits].map(|q| q as f64 / scenario.bits as f64);
    println!("{seconds:.3} s, Q {most:.4} n, {total:.4} n in all");
    outcome.measures
}

/// When the first line with `mark` happens.
fn time_of(scenario: &Scenario, mark: &str) -> f64 {
    let trace = trace(scenario);
    let line = trace.lines().find(|line| line.contains(mark)).expect(mark);
    line.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn liars_that_take_turns_get_one_phase_of_patience_between_them() {
    // A share takes 20 s. Of the first chunk's readers, one is mute and four back a false digest.
    let mut scenario = timed(settings(Witness, 16, 5, 5), 1 << 10, 19);
    let mut roster = Roster::new(16, 64);
    let readers = Vec::from_iter((0..6).map(|position| roster.reader(0, position)));
    let victim = PeerId::all(16).find(|peer| !readers.contains(peer)).unwrap();
    scenario.faults[readers[5].index()] = vec![Fault::Silent];
    for &liar in &readers[1..5] {
        for other in PeerId::all(16).filter(|&other| other != liar) {
            scenario.withholding.insert((liar, other), Withholding::BodyBehindFalseDigest(0));
        }
        scenario.withholding.insert((liar, victim), Withholding::CutLink);
    }
    let measures = measure(&scenario);
    assert!(measures.max_query_bits * 100 <= scenario.bits * 57);
    // The share, one phase's patience, and the later phases.
    assert!(measures.seconds < 37.0);
}

#[test]
fn liars_that_drip_cannot_defer_giving_up() {
    let two_segments = |kind, peers, liars| {
        let settings = settings(kind, peers, liars, liars).with_segmenting(Segmenting::Count(2));
        settings.unwrap().with_max_message_bytes(Settings::MIN_MESSAGE_BYTES).unwrap()
    };
    for kind in [Witness, Committee, TwoCycle, MultiCycle] {
        for (peers, liars) in [(4, 1), (7, 2)] {
            let mut scenario = timed(two_segments(kind, peers, liars), 8 << 10, 1 << 20);
            scenario.faults[1 + liars..].fill(vec![Fault::Crash]);
            for liar in 1..=liars {
                let drips = Withholding::AllButDrips(29 * SECOND);
                scenario.withholding.insert((peer(liar), peer(0)), drips);
            }
            let seconds = passes(&scenario).measures.seconds;
            assert!((30.0..31.0).contains(&seconds), "{seconds} s in {scenario}");
        }
    }
}

#[test]
fn a_slow_reader_finishes_from_the_others_before_they_leave() {
    for (kind, peers, faults, liars, dead) in [
        (MultiCrash, 8, 4, 0, 3),
        (SingleCrash, 4, 1, 0, 0),
        (Witness, 4, 1, 0, 0),
        (Witness, 4, 1, 1, 0),
        (Witness, 8, 3, 2, 2),
        (Committee, 4, 1, 1, 0),
        (TwoCycle, 4, 1, 1, 0),
        (MultiCycle, 40, 1, 1, 0),
    ] {
        for wire_v1 in [false, true] {
            let mut scenario = timed(settings(kind, peers, faults, liars), 64 << 10, 1 << 20);
            scenario.faults[1..=dead].fill(vec![Fault::Crash]);
            scenario.wire_v1.extend(wire_v1.then_some(peer(0)));
            rates(&mut scenario).source[0] = 100;
            assert!(measure(&scenario).seconds < 8.0, "{scenario}");
        }
    }
}

#[test]
fn a_peer_whose_source_fails_finishes_from_the_others_and_holds_nobody_up() {
    for (kind, peers, faults, liars) in [
        (Witness, 4, 1, 0),
        (Witness, 4, 1, 1),
        (Witness, 2, 0, 0),
        (MultiCrash, 4, 1, 0),
        (SingleCrash, 4, 1, 0),
        (Committee, 4, 1, 1),
        (TwoCycle, 4, 1, 1),
    ] {
        let mut scenario = timed(settings(kind, peers, faults, liars), 64 << 10, 1 << 20);
        scenario.outages.insert(peer(0), Outage { after_bits: 0, noticed_after: Duration::ZERO });
        passes(&scenario);
        assert!(time_of(&scenario, "peer 1 does Complete") < 1.0, "{scenario}");
    }
}

#[test]
fn a_peer_with_no_source_fails_promptly_if_nobody_can_help() {
    for (kind, peers, sourceless) in [(Witness, 1, 1), (Witness, 4, 4), (Naive, 4, 1)] {
        let mut scenario = timed(settings(kind, peers, peers / 4, 0), 64 << 10, 1 << 20);
        let outage = Outage { after_bits: 0, noticed_after: Duration::ZERO };
        scenario.outages.extend(PeerId::all(sourceless).map(|peer| (peer, outage)));
        passes(&scenario);
        assert!(time_of(&scenario, "peer 1 does Stranded") < 1.1, "{scenario}");
    }
}

/// Eight peers whose shares take half a second: 64 MiB at 16 MiB/s, with every size an eighth.
fn eight_peers(kind: ProtocolKind, liars: usize) -> Scenario {
    let frames = settings(kind, 8, 2, liars).with_max_message_bytes(Settings::HEADER_BYTES + 32768);
    timed(frames.unwrap(), 8 << 20, 2 << 20)
}

/// How many times as long as a healthy run it takes.
fn slowdown(measures: Measures) -> f64 {
    measures.seconds / measure(&eight_peers(Witness, 0)).seconds
}

#[test]
fn a_member_that_refuses_connections_is_soon_done_without() {
    let mut scenario = eight_peers(Witness, 0);
    scenario.faults[3] = vec![Fault::Crash];
    assert!(slowdown(measure(&scenario)) <= 1.6);
}

#[test]
fn peers_that_start_raggedly_still_pay_only_their_share() {
    for (gap_millis, patience) in
        [(60, Patience::Auto), (250, Patience::Auto), (5000, Patience::Fixed(60 * SECOND))]
    {
        let mut scenario = eight_peers(Witness, 0);
        scenario.patience = patience;
        scenario.give_up_after = Some(120 * SECOND);
        rates(&mut scenario).starts =
            (0..8).map(|nth| Duration::from_millis(nth * gap_millis)).collect();
        assert_eq!(measure(&scenario).max_query_bits, scenario.bits / 8, "{gap_millis} ms apart");
    }
}

#[test]
fn the_fast_relieve_the_slow() {
    for kind in [Witness, MultiCrash] {
        let mut scenario = eight_peers(kind, 0);
        rates(&mut scenario).source[3] /= 10;
        let measures = measure(&scenario);
        assert!(slowdown(measures) <= 1.5, "{kind}");
        assert!(measures.total_query_bits * 10 <= scenario.bits * 11, "{kind}");
    }
}

#[test]
fn a_slow_uplink_is_routed_around_at_no_cost_to_the_source() {
    let mut scenario = eight_peers(Witness, 0);
    rates(&mut scenario).uplink[3] = 7 * (2 << 20) / 10;
    let measures = measure(&scenario);
    assert!(slowdown(measures) <= 2.0);
    assert_eq!(measures.total_query_bits, scenario.bits);
}

#[test]
fn a_pair_with_no_link_is_routed_around_at_no_cost_to_the_source() {
    for (liars, missing) in
        [(0, Withholding::NoLink), (0, Withholding::CutLink), (1, Withholding::NoLink)]
    {
        let mut scenario = eight_peers(Witness, liars);
        let healthy = measure(&scenario);
        scenario.withholding.insert((peer(3), peer(5)), missing);
        let measures = measure(&scenario);
        assert!(measures.seconds <= 1.25 * healthy.seconds, "{scenario}");
        assert!(measures.total_query_bits <= healthy.total_query_bits, "{scenario}");
    }
}

#[test]
fn a_peer_that_joins_while_its_share_is_taken_over_does_not_read_it_again() {
    // A share takes 20 s, and a third of one 7 s more.
    let mut scenario = timed(settings(Witness, 4, 1, 0), 1 << 20, (256 << 10) / 20);
    rates(&mut scenario).starts[3] = 22 * SECOND;
    assert_eq!(measure(&scenario).total_query_bits, scenario.bits);
}
