use bucketline_protocol::{ProtocolKind::*, Segmenting};
use bucketline_sim::attack;

use crate::support::settings;

#[test]
fn whoever_reads_less_than_everything_is_fooled_by_half_the_peers() {
    let crash = |peers, faults| settings(MultiCrash, peers, faults, 0);
    for target in [crash(4, 2), crash(5, 2), crash(8, 4), settings(Witness, 8, 4, 2)] {
        let verdict = attack::deterministic(target, 256, 0);
        assert!(verdict.lying_peers <= target.max_faults() && verdict.max_query_bits < 256);
        assert_eq!(verdict.victim.unwrap().saw_the_reference_run, Some(true));
    }
}

#[test]
fn witness_reads_everything_when_half_may_lie() {
    let target = settings(Witness, 8, 4, 4);
    for verdict in [attack::deterministic(target, 64, 0), attack::randomized(target, 64, 0, 10)] {
        assert_eq!((verdict.max_query_bits, verdict.victim), (64, None));
    }
}

#[test]
fn a_random_bit_fools_a_randomized_victim_unless_it_reads_that_bit() {
    let target = settings(TwoCycle, 16, 7, 7).with_segmenting(Segmenting::Count(4)).unwrap();
    let verdict = attack::randomized(target, 256, 0, 200);
    let expected = verdict.expected_fooled_runs.unwrap();
    assert!(verdict.lying_peers == 8 && (100.0..=150.0).contains(&expected), "{verdict:?}");
    // Three standard deviations.
    assert!((verdict.fooled_runs as f64 - expected).abs() < 21.0, "{verdict:?}");
    assert_eq!(verdict.victim.unwrap().saw_the_reference_run, Some(true));
}

#[test]
fn seeing_the_picks_fools_the_randomized_protocols_but_not_witness() {
    for protocol in [TwoCycle, MultiCycle] {
        let verdict = attack::pick_aware(settings(protocol, 128, 42, 42), 128, 0);
        assert!(verdict.victim.is_some(), "{verdict:?}");
    }
    let verdict = attack::pick_aware(settings(Witness, 31, 10, 10), 128, 0);
    assert_eq!((verdict.lying_peers, verdict.victim, verdict.failure), (10, None, None));
}
