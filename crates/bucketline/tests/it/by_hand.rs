//! `bucketline-peer`, started as a person would.

use std::{net::TcpListener, os::unix::process::ExitStatusExt};

use serde_json::{Value, json};

use crate::{
    cluster::{Cluster, PEER, event, has_settled},
    support::{eventually, finish},
};

const BYTES: usize = 600_000;
const BITS: u64 = 8 * BYTES as u64;

#[test]
fn the_order_of_starting_does_not_matter() {
    let cluster = Cluster::new("--peers 3", BYTES);
    let third = cluster.peer(3, "--linger 2m --give-up-after 2m --source-timeout 2m");
    eventually("peer 3 to claim its output", || {
        cluster.sandbox.path(".out-3.bucketline.state").exists().then_some(())
    });
    let _source = cluster.source("");
    event(&third, "progress", |event| event["waiting_for"] == json!([1, 2]));
    let first = cluster.peer(1, "--linger 2m --give-up-after 2m --report report.json");
    has_settled(&first, 2 * BYTES as u64 / 3);
    eventually("a log of the wait", || first.stderr().contains("waiting for peer 2").then_some(()));
    let second = cluster.peer(2, "--linger 2m");
    for peer in [first, second, third] {
        assert_eq!(cluster.exact(&peer)["query_bits"], BITS / 3);
        // With everyone complete, nobody lingers.
        peer.finish().exits(0);
    }
    let report: Value = serde_json::from_str(&cluster.sandbox.read("report.json")).unwrap();
    assert_eq!((&report["version"], &report["query_bits"]), (&json!(1), &json!(BITS / 3)));
    let names = ["c", "in", "out-1", "out-2", "out-3", "report.json", "tmp"];
    assert_eq!(cluster.sandbox.list("."), names);
}

#[test]
fn a_lone_peer_warns_and_reads_everything() {
    let cluster = Cluster::new("--peers 4", BYTES);
    let _source = cluster.source("");
    let peer = cluster.peer(2, "--give-up-after 200ms --linger 0");
    let report = cluster.exact(&peer);
    assert_eq!((&report["gave_up"], &report["query_bits"]), (&json!(true), &json!(BITS)));
    peer.finish().exits(0).says("giving up on peers 1, 3, 4");
}

#[test]
fn a_slow_download_is_not_a_stalled_one() {
    let cluster = Cluster::new("--peers 1", BYTES);
    let _source = cluster.source("--fault slow=300ms");
    assert_eq!(cluster.exact(&cluster.peer(1, "--give-up-after 20ms"))["gave_up"], false);
}

#[test]
fn a_late_joiner_pays_nothing_but_a_probe() {
    for (protocol, lie) in [("witness", ""), ("committee", ""), ("witness", "--fault garbage")] {
        let cluster = Cluster::new(&format!("--peers 4 --liars 1 --protocol {protocol}"), BYTES);
        let _source = cluster.source("");
        let early = [(1, lie), (2, ""), (3, "")]
            .map(|(id, lie)| cluster.peer(id, &format!("--patience 0 --linger 2m {lie}")));
        early.iter().for_each(|peer| drop(cluster.exact(peer)));
        let late = cluster.peer(4, "--patience 2m");
        let report = cluster.exact(&late);
        let paid = report["query_bits"].as_u64().unwrap();
        assert!(paid <= u64::from(!lie.is_empty()), "{paid} bits\n{}", late.stderr());
    }
}

#[test]
fn a_joiner_falls_back_when_a_claim_to_be_complete_is_false() {
    let cluster = Cluster::new("--peers 2 --faults 1", BYTES);
    let _source = cluster.source("");
    let baiter = cluster.peer(2, "--fault bait --linger 2m");
    event(&baiter, "phase", |_| true);
    assert_eq!(cluster.exact(&cluster.peer(1, "--patience 500ms"))["query_bits"], BITS);
}

#[test]
fn a_peer_with_other_settings_is_absent_and_named() {
    let cluster = Cluster::new("--peers 2 --faults 1", BYTES);
    let other = cluster.sandbox.read("c/cluster.toml").replace("faults = 1", "faults = 0");
    cluster.sandbox.write("c/other.toml", other);
    let _source = cluster.source("");
    let flags = cluster.flags(2, "--give-up-after 2m").replace("cluster.toml", "other.toml");
    let _odd = cluster.sandbox.start(PEER, &flags);
    let peer = cluster.peer(1, "--patience 2m --linger 0");
    assert_eq!(cluster.exact(&peer)["query_bits"], BITS);
    peer.finish().exits(0).says("the fault budget");
}

#[test]
fn a_crash_in_the_cluster_file_really_kills() {
    let cluster = Cluster::new("--peers 2 --faults 1", BYTES);
    let file = cluster.sandbox.read("c/cluster.toml");
    let file = file.replace("id = 2\n", "id = 2\nfault = [\"crash-at-phase=0\"]\n");
    cluster.sandbox.write("c/cluster.toml", file);
    let _source = cluster.source("");
    let crashed = cluster.sandbox.command(PEER, &cluster.flags(2, "")).output().unwrap();
    assert_eq!((crashed.status.signal(), cluster.output(2)), (Some(9), None));
}

#[test]
fn the_hash_is_checked_before_the_output_appears() {
    let cluster = Cluster::new("--peers 1", 0);
    cluster.sandbox.write("in", "abc");
    let _source = cluster.source("");
    let right = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let wrong = format!("--sha256 {}", right.replace('a', "b"));
    cluster.peer(1, &wrong).finish().exits(1).says(&format!("SHA-256 is {right}, not"));
    assert_eq!(cluster.sandbox.list("."), ["c", "in", "tmp"]);
    cluster.peer(1, &format!("--sha256 {}", right.to_uppercase())).finish().exits(0);
    assert_eq!(cluster.output(1).unwrap(), b"abc");
}

#[test]
fn the_spending_cap_is_never_passed() {
    let cluster = Cluster::new("--peers 2 --faults 1", BYTES);
    let _source = cluster.source("");
    let peer = cluster.peer(1, "--patience 0 --max-source-bytes 400000");
    let report = event(&peer, "finished", |_| true);
    assert!(report["query_bits"].as_u64().unwrap() <= 8 * 400_000);
    peer.finish().exits(1).says("max-source-bytes");
    assert_eq!(cluster.output(1), None);
}

#[test]
fn bad_input_gets_one_line_and_no_output() {
    let cluster = Cluster::new("--peers 3", BYTES);
    let _taken = TcpListener::bind(("127.0.0.1", cluster.ports.base + 3)).unwrap();
    for (flags, code, cause) in [
        ("--id 4 --output out", 2, "there is no peer 4"),
        ("--id 0 --output out", 2, "there is no peer 0"),
        ("--id 3 --output out", 2, "cannot listen on"),
        ("--id 1 --output out --key c/keys/peer-2.key", 2, "peer-2.key"),
        ("--id 1 --output missing/out", 2, "cannot write the output"),
        ("--id 1 --output c", 2, "is a directory"),
        ("--id 1 --output /dev/null", 2, "not a regular file"),
        ("--id 1 --output -", 2, "standard output"),
        ("--id 1 --output c/cluster.toml", 2, "is an input"),
        ("--id 1 --output c/keys/../keys/peer-1.key", 2, "is an input"),
        ("--id 1 --output out --report c/keys/operator.key", 2, "is an input"),
        ("--id 1 --output in --ca-file in", 2, "is an input"),
        ("--id 1 --output out --report ./out", 2, "--report"),
        ("--id 1 --output out --report missing/report", 2, "cannot write the report"),
        ("--id 1 --output out --source ftp://host/x?sig=secret", 2, "--source"),
        ("--id 1 --output out --header secret", 2, "--header"),
        ("--id 1 --output out --source-timeout 100ms", 1, "source 127.0.0.1"),
    ] {
        let words = format!("--config c/cluster.toml --log-level error {flags}");
        let failed = finish(&mut cluster.sandbox.command(PEER, &words)).exits(code).says(cause);
        assert_eq!(failed.stderr.lines().count(), 1, "{}", failed.stderr);
        assert!(!failed.stderr.contains("secret"), "{}", failed.stderr);
        assert_eq!(cluster.sandbox.list("."), ["c", "in", "tmp"], "{flags}");
    }
}

#[test]
fn two_peers_cannot_share_an_output() {
    let cluster = Cluster::new("--peers 2", BYTES);
    let _source = cluster.source("");
    let first = cluster.peer(1, "--give-up-after 2m");
    has_settled(&first, 1);
    let intruder = cluster.sandbox.start(PEER, &cluster.flags(2, "").replace("out-2", "out-1"));
    intruder.finish().exits(2).says("another peer is writing it");
    let _second = cluster.peer(2, "");
    cluster.exact(&first);
}
