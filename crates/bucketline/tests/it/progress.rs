//! What a peer says while it downloads.

use crate::{
    cluster::{Cluster, event},
    support::eventually,
};

#[test]
fn a_slow_source_is_named_as_the_limit_with_a_speed_and_the_time_left() {
    let cluster = Cluster::new("--peers 2", 4 << 20);
    let _source = cluster.source("--rate 128KiB");
    let peers = [1, 2].map(|id| cluster.peer(id, ""));
    let told = event(&peers[0], "throughput", |told| told["seconds_left"].is_u64());
    assert_eq!(told["reading_source"], true, "{told}");
    // Two peers draw 256 KiB a second, and a burst at the start.
    assert!((1..4 << 20).contains(&told["bytes_per_second"].as_u64().unwrap()), "{told}");
    let has_line = || peers[0].stderr().contains("left; the source is the limit").then_some(());
    eventually("a line of progress", has_line);
    assert!(!peers[0].stderr().contains("waiting for"), "{}", peers[0].stderr());
}

#[test]
fn a_wait_for_a_missing_peer_counts_down_to_what_comes_next() {
    for (faults, next, words) in
        [(1, "take_over_in", "taking over in"), (0, "give_up_in", "giving up in")]
    {
        let cluster = Cluster::new(&format!("--peers 2 --faults {faults}"), 1000);
        let _source = cluster.source("");
        let peer = cluster.peer(1, "--patience 5m --give-up-after 10m");
        let left = |told: &serde_json::Value| told["countdown"][next].as_u64();
        let first = left(&event(&peer, "throughput", |told| left(told).is_some())).unwrap();
        event(&peer, "throughput", |told| left(told).is_some_and(|left| left < first));
        let words = format!("waiting for peer 2; {words}");
        eventually(&words, || peer.stderr().contains(&words).then_some(()));
    }
}

#[test]
fn a_peer_says_which_of_its_faults_never_fired() {
    let cluster = Cluster::new("--peers 1", 1000);
    let _source = cluster.source("");
    let peer = cluster.peer(1, "--fault crash-after=500 --fault reset-links=1h --fault garbage");
    let left = event(&peer, "left", |_| true);
    assert_eq!(
        left["unfired_faults"],
        serde_json::json!(["crash-after=500", "reset-links=1h", "garbage"])
    );
    peer.finish().exits(0).says("the fault crash-after=500 never fired");
}
