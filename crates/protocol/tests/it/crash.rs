//! `single-crash` and `multi-crash`, and `witness` with no liars.

use bucketline_protocol::{
    Fault,
    ProtocolKind::{MultiCrash, SingleCrash, Witness},
};

use crate::network::{Scenario, most_read, settings};

const SIZES: [u64; 7] = [0, 1, 3, 40, 125, 1009, 8 * 1500];

#[test]
fn single_crash_survives_any_one_crash() {
    for (peers, faults) in [(1, 0), (2, 1), (3, 1), (3, 0), (4, 1), (7, 1)] {
        for (seed, bits) in (0..140).zip(SIZES.into_iter().cycle()) {
            Scenario::troubled(settings(SingleCrash, peers, faults, 0), bits, seed, &[]).check();
        }
    }
}

#[test]
fn single_crash_shares_the_missing_block_exactly() {
    for (peers, bits) in (2..8).flat_map(|peers| (1..60).map(move |bits| (peers, bits))) {
        let faults = vec![(bits as usize % peers, Fault::Crash)];
        let scenario = Scenario::new(settings(SingleCrash, peers, 1, 0), bits);
        let honest = Scenario { faults, ..scenario }.check();
        assert_eq!(
            most_read(&honest),
            bits.div_ceil(peers as u64 - 1),
            "{peers} peers, {bits} bits"
        );
    }
}

#[test]
fn any_number_may_crash() {
    for kind in [MultiCrash, Witness] {
        for (peers, faults) in [(1, 0), (2, 1), (3, 0), (4, 1), (4, 3), (5, 2), (8, 5)] {
            for (seed, bits) in (0..42).zip(SIZES.into_iter().cycle()) {
                Scenario::troubled(settings(kind, peers, faults, 0), bits, seed, &[]).check();
            }
        }
    }
}

#[test]
fn a_healthy_run_reads_each_bit_once_in_one_request() {
    for kind in [SingleCrash, MultiCrash, Witness] {
        for peer in Scenario::new(settings(kind, 8, 1, 0), 1 << 16).check() {
            assert_eq!((peer.query_bits, peer.queries), (1 << 13, 1), "{kind}");
        }
    }
}

#[test]
fn crashes_cost_little_more_than_the_floor() {
    for (kind, percent) in [(MultiCrash, 115), (Witness, 110)] {
        for (peers, crashed) in [(4, 1), (8, 3), (16, 5), (16, 12)] {
            let (settings, bits) = (settings(kind, peers, crashed, 0), 1 << 14);
            let faults = (0..crashed).map(|nth| (nth * 3 % peers, Fault::Crash)).collect();
            let most = most_read(&Scenario { faults, ..Scenario::new(settings, bits) }.check());
            assert!(most * 100 <= settings.floor_bits(bits) * percent, "{most} for {settings:?}");
        }
    }
}

#[test]
fn questions_about_many_peers_are_cut_to_fit() {
    let faults = (2..102).map(|peer| (peer, Fault::Crash)).collect();
    Scenario { faults, ..Scenario::new(settings(MultiCrash, 102, 100, 0), 204) }.check();
}

#[test]
fn a_liar_fools_a_crash_protocol() {
    for kind in [SingleCrash, MultiCrash] {
        let faults = vec![(0, Fault::FlipBit)];
        let honest = Scenario { faults, ..Scenario::new(settings(kind, 4, 1, 0), 999) }.run();
        assert!(honest.iter().all(|peer| !peer.is_right), "{kind}");
    }
}

#[test]
fn junk_does_not_stall_a_crash_protocol() {
    for kind in [SingleCrash, MultiCrash] {
        for (seed, lie) in (0..30).zip([Fault::Bait, Fault::Flood].into_iter().cycle()) {
            let scenario = Scenario::new(settings(kind, 4, 1, 0), 999);
            let honest = Scenario { faults: vec![(0, lie)], seed, hasty: true, ..scenario }.run();
            // A flood's noise may be taken for an answer, but bait sends no data at all.
            assert!(lie == Fault::Flood || honest.iter().all(|peer| peer.is_right));
            assert!(lie == Fault::Bait || honest.iter().any(|peer| !peer.dropped.is_empty()));
        }
    }
}
