//! Every protocol as real processes, under crashes and lies. `scripts/check/targets` does the same
//! at full size.

use bucketline_protocol::{Fault, PeerId, ProtocolKind, Settings, cost, machine::Params};
use serde_json::Value;

use crate::support::Sandbox;

const CRASHES: [&str; 3] = ["crash", "crash-after=2", "crash-at-phase=0"];

/// Runs a cluster whose last peers have `faults`, and checks what must always hold.
#[track_caller]
fn run(settings: Settings, bits: u64, faults: &[&str]) -> Value {
    let (peers, honest) = (settings.peers(), settings.peers() - faults.len());
    let mut words = format!(
        "run --json --patience 100ms --give-up-after 2m --size {bits}bits --peers {peers} \
         --protocol {} --faults {} --liars {}",
        settings.protocol(),
        settings.max_faults(),
        settings.max_liars()
    );
    for (fault, id) in faults.iter().zip(honest + 1..) {
        words += &format!(" --fault {id}={fault}");
    }
    let result = Sandbox::new().bucketline(&words).exits(0).json();
    let bound = cost::max_query_bits(&Params::new(settings, PeerId::from_index(0), bits, 0));
    for node in &result["nodes"].as_array().unwrap()[..honest] {
        assert_eq!(node["correct"], true, "{words}: {node}");
        assert!(node["query_bits"].as_u64().unwrap() <= bound, "{words}: over {bound}: {node}");
        let mut convicts = node["convicted"].as_array().unwrap().iter();
        assert!(convicts.all(|id| id.as_u64() > Some(honest as u64)), "{words}: {node}");
    }
    result
}

fn settings(kind: ProtocolKind, peers: usize, faults: usize, liars: usize) -> Settings {
    Settings::new(kind, peers, Some(faults), Some(liars)).unwrap()
}

#[test]
fn survivors_of_crashes_are_exact() {
    for crash in CRASHES {
        run(settings(ProtocolKind::SingleCrash, 4, 1, 0), 1 << 22, &[crash]);
    }
    for kind in [ProtocolKind::Witness, ProtocolKind::MultiCrash] {
        run(settings(kind, 8, 3, 0), 1 << 22, &CRASHES);
        run(settings(kind, 4, 3, 0), 1 << 22, &CRASHES);
    }
}

#[test]
fn stragglers_hold_nobody() {
    for kind in [ProtocolKind::Witness, ProtocolKind::MultiCrash, ProtocolKind::Committee] {
        run(settings(kind, 5, 2, 0), 1 << 22, &["silent", "reset-links=50ms"]);
        run(settings(kind, 5, 2, 0), 1 << 22, &["drip", "slow=300ms"]);
    }
}

#[test]
fn no_lie_fools_witness() {
    no_lie_fools(ProtocolKind::Witness);
}

#[test]
fn no_lie_fools_committee() {
    no_lie_fools(ProtocolKind::Committee);
}

fn no_lie_fools(kind: ProtocolKind) {
    for lie in Fault::LIES.iter().map(Fault::to_string) {
        run(settings(kind, 4, 1, 1), 1_000_003, &[&lie]);
    }
    run(settings(kind, 7, 2, 2), 1_000_003, &["collude", "collude"]);
    run(settings(kind, 7, 2, 2), 1_000_003, &["equivocate", "crash-after=5"]);
}

#[test]
fn witness_outlasts_a_lying_majority() {
    let result = run(settings(ProtocolKind::Witness, 4, 3, 3), 1 << 16, &["collude"; 3]);
    assert_eq!(result["max_query_bits"], 1 << 16);
}

#[test]
fn tiny_inputs_and_tiny_clusters_work() {
    for &kind in ProtocolKind::ALL {
        for (peers, bits) in [(1, 8 * 1009), (2, 1), (4, 0), (5, 3), (3, 8 * 65_537)] {
            run(Settings::new(kind, peers, None, None).unwrap(), bits, &[]);
        }
    }
}
