//! The measures, on runs simple enough to count by hand.

use bucketline_protocol::{PeerId, ProtocolKind::*, Segmenting, Settings};
use bucketline_sim::Scenario;

use crate::support::{impatient, passes, settings};

#[test]
fn a_healthy_run_costs_what_the_formulas_say() {
    let bits = 7 * 256 * 4;
    for (settings, readers) in [
        (settings(Naive, 7, 2, 2), 7),
        (settings(SingleCrash, 7, 1, 0), 1),
        (settings(MultiCrash, 7, 3, 0), 1),
        (settings(Committee, 7, 2, 2), 5),
        (settings(Witness, 7, 2, 2), 3),
    ] {
        let outcome = passes(&Scenario::new(settings, bits, &"none".parse().unwrap(), 0));
        assert_eq!(outcome.measures.max_query_bits, bits / 7 * readers, "{settings:?}");
    }
}

#[test]
fn status_frames_are_counted_apart() {
    let measures = passes(&impatient(settings(Naive, 4, 1, 0), 64, "lockstep", 0)).measures;
    assert_eq!((measures.messages, measures.status_messages), (0, 2 * 4 * 3));
    assert_eq!(measures.time, 1.0);
}

#[test]
fn time_and_messages_follow_the_message_size() {
    for frames in [1, 4, 16] {
        let bytes = Settings::HEADER_BYTES + 4096 / frames as usize;
        let settings = settings(Witness, 4, 0, 0).with_max_message_bytes(bytes).unwrap();
        let measures = passes(&impatient(settings, 4 * 4096 * 8, "lockstep", 0)).measures;
        // On each link: a status, a request, and then the share.
        assert_eq!(measures.messages, 4 * 3 * (1 + frames));
        assert_eq!(measures.time, (2 + frames) as f64);
    }
}

#[test]
fn scattered_chunks_share_frames() {
    // The data fits one frame, so the time should be a few delays for each of the 26 phases.
    let mut scenario = impatient(settings(MultiCrash, 16, 12, 0), 1 << 20, "lockstep,dead", 0);
    let packed = passes(&scenario).measures;
    println!("{packed:?}");
    assert!(packed.time <= 5.0 * f64::from(packed.phases), "{packed:?}");
    scenario.wire_v1.extend(PeerId::all(16));
    assert!(passes(&scenario).measures.time > 10.0 * packed.time);
}

#[test]
fn scaled_chunks_keep_digests_below_the_data() {
    let (bytes, cluster) = (2 << 20, settings(Witness, 31, 10, 10).with_scaled_chunks(true));
    let traffic = |settings| {
        let scenario = Scenario::new(settings, 8 * bytes, &"lockstep".parse().unwrap(), 0);
        passes(&scenario).measures.message_bytes / 31
    };
    // A peer reads 11 of 31 parts, and receives the other 20.
    assert!(traffic(cluster) < bytes * 20 / 31 * 103 / 100);
}

#[test]
fn what_a_restart_costs_is_reported_apart() {
    let run = |seed| passes(&impatient(settings(Naive, 4, 1, 0), 64, "restart", seed)).measures;
    assert!((0..50).map(run).all(|measures| measures.max_query_bits <= 64));
    assert!((0..50).map(run).any(|measures| measures.max_restarted_query_bits > 64));
}

/// `scripts/sweep` makes these runs, which are too long for a debug build.
#[test]
fn a_thousand_peers_are_held_to_a_small_share() {
    let bits = 1 << 20;
    let paper = settings(TwoCycle, 1200, 120, 120).with_segmenting(Segmenting::Paper).unwrap();
    for (settings, share) in [
        (settings(TwoCycle, 1024, 256, 256), 0.07),
        (settings(MultiCycle, 1024, 256, 256), 0.13),
        (paper, 0.51),
    ] {
        let bound = impatient(settings, bits, "collude", 0).query_bound_bits().unwrap();
        assert!(bound as f64 <= share * bits as f64, "{bound} bits for {settings:?}");
    }
}
