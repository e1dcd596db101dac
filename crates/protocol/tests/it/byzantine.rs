//! `committee` and `witness`, against liars.

use bucketline_protocol::{
    Fault, Offence, PeerId,
    ProtocolKind::{Committee, Naive, Witness},
};

use crate::network::{Scenario, most_read, settings};

#[test]
fn mixes_of_lies_and_crashes_leave_outputs_exact() {
    let both = [(1, 0, 0), (2, 0, 0), (3, 1, 1), (4, 1, 1), (5, 2, 0), (7, 2, 2), (7, 3, 1)];
    let both = [Committee, Witness].into_iter().flat_map(|kind| both.map(|budget| (kind, budget)));
    let majority = [(Witness, (2, 1, 1)), (Witness, (5, 4, 2)), (Witness, (5, 3, 3))];
    for (kind, (peers, faults, liars)) in both.chain(majority).chain([(Naive, (3, 2, 2))]) {
        for (seed, bits) in (0..42).zip([0, 1, 3, 40, 125, 211, 8 * 200].into_iter().cycle()) {
            let settings = settings(kind, peers, faults, liars);
            Scenario::troubled(settings, bits, seed, Fault::LIES).check();
        }
    }
}

#[test]
fn every_lie_fails_at_full_strength() {
    for kind in [Committee, Witness] {
        for (peers, liars) in [(4, 1), (7, 2), (16, 5), (31, 10)] {
            for (seed, &lie) in (0..).zip(Fault::LIES) {
                Scenario::troubled(settings(kind, peers, liars, liars), 101, seed, &[lie]).check();
            }
        }
    }
}

#[test]
fn a_healthy_run_reads_its_share_and_receives_the_rest_once() {
    for (kind, readers) in [(Committee, 11), (Witness, 6)] {
        let settings = settings(kind, 16, 5, 5).with_max_message_bytes(1 << 16).unwrap();
        let scenario = Scenario { unit_bits: 1 << 16, ..Scenario::new(settings, 16 << 16) };
        for peer in scenario.check() {
            assert_eq!(peer.query_bits, readers << 16, "{kind}");
            assert!(peer.bytes_received * 8 < (17 - readers) << 16, "{kind}");
        }
    }
}

#[test]
fn committee_pays_the_same_under_attack() {
    let faults = (0..5).map(|peer| (peer, Fault::Collude)).collect();
    let honest = Scenario { faults, ..Scenario::new(settings(Committee, 16, 5, 5), 160) }.check();
    assert_eq!(most_read(&honest), 110);
}

#[test]
fn one_flipped_bit_is_traced_to_its_liar() {
    for kind in [Committee, Witness] {
        let faults = vec![(2, Fault::FlipBit)];
        let honest = Scenario { faults, ..Scenario::new(settings(kind, 7, 1, 1), 7000) }.check();
        let convictions: Vec<_> = honest.iter().flat_map(|peer| &peer.convictions).collect();
        assert!(!convictions.is_empty(), "{kind}");
        for conviction in &convictions {
            assert_eq!(conviction.peer, PeerId::from_index(2));
            assert_eq!(
                (conviction.offence, conviction.bit),
                (Offence::WrongBit, convictions[0].bit)
            );
        }
    }
}

#[test]
#[should_panic(expected = "more peers lied than the 1 allowed")]
fn more_convicts_than_liars_fail_the_download() {
    let faults = vec![(0, Fault::Garbage), (4, Fault::Garbage)];
    Scenario { faults, ..Scenario::new(settings(Committee, 9, 2, 1), 900) }.run();
}
