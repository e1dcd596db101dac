//! Every protocol holds under every tactic, and every tactic does what it says.

use std::collections::{BTreeMap, BTreeSet};

use bucketline_protocol::{Fault, ProtocolKind, ProtocolKind::*};
use bucketline_sim::Scenario;

use crate::support::{impatient, passes, settings, trace};

#[test]
fn three_thousand_swarm_schedules_pass_over_all_protocols() {
    // For each protocol: its runs, and those held to a bound below n.
    let mut counts = BTreeMap::<_, (u32, u32)>::new();
    for seed in 0..3000 {
        let scenario = Scenario::swarm(seed, None);
        let outcome = scenario.run();
        if let Some(failure) = &outcome.failure {
            panic!("{failure}\nreplay: bucketline sim swarm --seed {seed} --trace");
        }
        let (runs, bounded) = counts.entry(scenario.settings.protocol().name()).or_default();
        *runs += 1;
        *bounded += u32::from(outcome.was_bounded());
    }
    println!("{counts:?}");
    assert_eq!(counts.len(), ProtocolKind::ALL.len());
    counts.remove("naive");
    assert!(counts.values().all(|(runs, bounded)| 2 * bounded > *runs), "{counts:?}");
}

#[test]
fn every_byzantine_protocol_withstands_every_lie() {
    let clusters = [
        (settings(Witness, 7, 3, 2), 8),
        (settings(Committee, 7, 2, 2), 8),
        (settings(TwoCycle, 48, 3, 3), 1),
        (settings(MultiCycle, 48, 3, 3), 1),
    ];
    for (settings, seeds) in clusters {
        for (lie, seed) in Fault::LIES.iter().flat_map(|lie| (0..seeds).map(move |s| (lie, s))) {
            let outcome = passes(&impatient(settings, 100, &format!("{lie},slow-set"), seed));
            assert!(outcome.measures.max_query_bits < 100, "it shared nothing, so tested nothing");
        }
    }
}

#[test]
fn each_tactic_leaves_its_mark() {
    for (adversary, mark) in [
        ("slow-set", "Phase(2)"),
        ("shifting", "Phase(2)"),
        ("stall", "Phase(2)"),
        ("late-start", "CatchingUp"),
        ("late-start,restart,timers", "FellBack"),
        ("reset-links", "LinkDown"),
        ("restart", "dies, and keeps [0.."),
        ("crash", "does Crash"),
        ("too-many", "GaveUp"),
        ("leave", "leaves"),
        ("outage", "SourceFailed"),
        ("withhold", "Have("),
        ("collude", "WrongBit"),
        ("malformed", "Dropped"),
    ] {
        let marked = |seed| {
            let adversary = adversary.parse().unwrap();
            let scenario = Scenario::new(settings(Witness, 5, 2, 1), 40, &adversary, seed);
            passes(&scenario);
            trace(&scenario).contains(mark)
        };
        assert!((0..200).any(marked), "{adversary} never led to {mark}");
    }
}

#[test]
fn a_seed_decides_the_whole_trace() {
    let mut fingerprints = BTreeSet::new();
    for seed in 0..40 {
        let scenario = || Scenario::swarm(seed, Some(Witness));
        assert_eq!(trace(&scenario()), trace(&scenario()));
        assert_eq!(scenario().run(), scenario().run_traced(&mut |_| {}));
        fingerprints.insert(scenario().run().fingerprint);
    }
    assert_eq!(fingerprints.len(), 40);
}
