//! A peer that is stopped, killed or starved of disk, and started again.

use rustix::process::Signal;

use crate::{
    cluster::{Cluster, PEER, event, has_settled},
    support::finish,
};

const MIB: u64 = 1 << 20;

/// A peer 1 that has its half of the data, and can get no further alone.
fn stop_halfway(cluster: &Cluster) {
    let peer = cluster.peer(1, "--give-up-after 2m");
    has_settled(&peer, cluster.data.len() as u64 / 2);
    peer.signal(Signal::TERM);
    peer.finish().exits(1).says("run it again to resume");
    assert_eq!(cluster.output(1), None);
}

#[test]
fn fifty_kills_never_leave_a_partial_output() {
    let size = 4 * MIB;
    let cluster = Cluster::new("--peers 4 --liars 1", size as usize);
    let _source = cluster.source("--rate 512KiB");
    let flags = "--linger 2m --give-up-after 2m --patience 300ms";
    let others = [(2, ""), (3, ""), (4, "--fault garbage")]
        .map(|(id, lie)| cluster.peer(id, &format!("{flags} --upload-rate 2MiB {lie}")));
    let mut moments = [0; 50];
    bucketline_source::RandomArray::new(8 * 50, 11).fill(0, &mut moments);
    for moment in moments {
        let victim = cluster.peer(1, flags);
        // Any moment must do, so this sleep picks one and waits for nothing.
        std::thread::sleep(std::time::Duration::from_millis(moment.into()));
        drop(victim);
        assert!(cluster.output(1).is_none_or(|output| output == cluster.data));
    }
    // The others may have left once they saw peer 1 complete.
    let last = cluster.peer(1, "--patience 0 --give-up-after 1s --linger 2m");
    cluster.exact(&last);
    // It stays up for the others: with the liar, its death would be one fault too many.
    others[..2].iter().for_each(|peer| drop(cluster.exact(peer)));
}

#[test]
fn a_kill_costs_at_most_a_batch() {
    let cluster = Cluster::new("--peers 2", 12 * MIB as usize);
    let _source = cluster.source("");
    let victim = cluster.peer(1, "--give-up-after 2m");
    let had = has_settled(&victim, 3 * MIB);
    drop(victim);
    let (again, _other) = (cluster.peer(1, ""), cluster.peer(2, ""));
    let report = cluster.exact(&again);
    let bytes = |field: &str| report[field].as_u64().unwrap() / 8;
    assert!(bytes("resumed_bits") + MIB >= had, "{report}");
    assert_eq!(bytes("resumed_bits") + bytes("query_bits"), 6 * MIB);
}

#[test]
fn a_peer_killed_after_finishing_pays_nothing_again() {
    let cluster = Cluster::new("--peers 2 --faults 1", MIB as usize);
    let _source = cluster.source("");
    cluster.exact(&cluster.peer(1, "--patience 0 --linger 2m"));
    let again = cluster.peer(1, "--linger 0");
    assert_eq!(cluster.exact(&again)["query_bits"], 0);
    again.finish().exits(0);
    assert_eq!(cluster.sandbox.list("."), ["c", "in", "out-1", "tmp"]);
}

#[test]
fn state_from_another_version_is_discarded_with_a_message() {
    let mut cluster = Cluster::new("--peers 2", MIB as usize);
    let source = cluster.source("");
    stop_halfway(&cluster);
    drop(source);
    cluster.data.reverse();
    cluster.sandbox.write("in", &cluster.data);
    let _source = cluster.source("");
    let (again, _other) = (cluster.peer(1, ""), cluster.peer(2, ""));
    assert_eq!(cluster.exact(&again)["resumed_bits"], 0);
    again.finish().exits(0).says("discarding the resume state");
}

#[test]
fn damaged_data_is_fetched_again() {
    let cluster = Cluster::new("--peers 2", 2 * MIB as usize);
    let _source = cluster.source("");
    stop_halfway(&cluster);
    let mut part = std::fs::read(cluster.sandbox.path(".out-1.bucketline.part")).unwrap();
    part[12_345] ^= 1;
    cluster.sandbox.write(".out-1.bucketline.part", part);
    let (again, other) = (cluster.peer(1, ""), cluster.peer(2, ""));
    let paid = cluster.exact(&again)["query_bits"].as_u64().unwrap() / 8;
    assert!((1..=MIB / 4).contains(&paid), "{paid}");
    cluster.exact(&other);
    again.finish().exits(0).says("discarding 1 damaged");
}

#[test]
fn a_full_disk_is_named_and_a_rerun_resumes() {
    let cluster = Cluster::new("--peers 2", 4 * MIB as usize);
    let _source = cluster.source("");
    stop_halfway(&cluster);
    let other = cluster.peer(2, "--linger 2m --give-up-after 2m");
    event(&other, "phase", |_| true);
    // A limit on file size fails writes as a full disk does, and needs no privilege.
    let mut limited = cluster.sandbox.command("sh", "-c");
    limited.args(["trap '' XFSZ; ulimit -f 2048; exec \"$0\" \"$@\"", PEER]);
    finish(limited.args(cluster.flags(1, "").split_whitespace())).exits(1).says("write \"out-1\"");
    assert_eq!(cluster.output(1), None);
    let report = cluster.exact(&cluster.peer(1, ""));
    assert_eq!(report["query_bits"], 0);
}
