//! `two-cycle` and `multi-cycle`.

use bucketline_protocol::{
    Fault,
    ProtocolKind::{self, MultiCycle, TwoCycle},
    Segmenting, Settings,
    machine::Schedule,
};

use crate::network::{Scenario, most_read, settings};

/// Large enough for `segments` at a risk that these few seeds will not meet.
fn sampled(kind: ProtocolKind, peers: usize, liars: usize, segments: usize) -> Settings {
    settings(kind, peers, liars, liars).with_segmenting(Segmenting::Count(segments)).unwrap()
}

#[test]
fn small_clusters_and_tiny_arrays_work() {
    for kind in [TwoCycle, MultiCycle] {
        for (peers, liars) in [(1, 0), (2, 0), (7, 3), (44, 2)] {
            for (seed, bits) in (0..).zip([0, 1, 2, 3, 8, 40]) {
                let settings = settings(kind, peers, liars, liars);
                Scenario::troubled(settings, bits, seed, Fault::LIES).check();
            }
        }
    }
}

#[test]
fn sixty_four_peers_read_half_under_every_lie() {
    for kind in [TwoCycle, MultiCycle] {
        for (seed, &lie) in (0..).zip(Fault::LIES) {
            let scenario = Scenario::troubled(settings(kind, 64, 6, 6), 8 * 1001, seed, &[lie]);
            assert!(most_read(&scenario.check()) <= 8 * (501 + 6), "{scenario:?}");
        }
    }
}

#[test]
fn several_cycles_survive_lies_resets_and_restarts() {
    for seed in 0..8 {
        let kind = [TwoCycle, MultiCycle][seed as usize % 2];
        let scenario = Scenario::troubled(sampled(kind, 96, 4, 4), 7001, seed, Fault::LIES);
        let honest = Scenario { resets: 300, restarts: 6, ..scenario }.check();
        assert!(most_read(&honest) <= 1751 + 8);
    }
}

#[test]
fn crashes_mid_broadcast_and_restarts_stall_nobody() {
    for seed in 0..300 {
        let kind = [TwoCycle, MultiCycle][seed as usize % 2];
        let settings = settings(kind, 9, 3, 0).with_segmenting(Segmenting::Count(8)).unwrap();
        Scenario::troubled(settings, 30_000, seed, &[]).check();
    }
}

#[test]
fn a_frequent_forgery_costs_a_bit_and_convicts_its_senders() {
    let faults = (0..6).map(|peer| (peer, Fault::Collude)).collect();
    let honest = Scenario { faults, ..Scenario::new(settings(TwoCycle, 64, 6, 6), 8000) }.check();
    assert_eq!(most_read(&honest), 4001);
    for peer in honest {
        assert_eq!(peer.query_bits == 4001, !peer.convictions.is_empty());
    }
}

#[test]
fn multi_cycle_queries_once_before_each_broadcast() {
    let scenario = Scenario::new(sampled(MultiCycle, 160, 0, 8), 800);
    assert_eq!(Schedule::new(&scenario.params(0, 0)).cycles.len(), 3);
    for peer in scenario.check() {
        assert_eq!((peer.queries, peer.query_bits), (3, 100 + 2));
    }
}

#[test]
fn a_segment_that_nobody_picked_is_read() {
    let honest = Scenario::new(sampled(TwoCycle, 8, 0, 8), 800).check();
    assert!((200..800).contains(&most_read(&honest)));
}
