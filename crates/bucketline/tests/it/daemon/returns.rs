//! Daemons that were away, and what the others serve them.

use std::{
    io::{Read, Write},
    net::TcpListener,
};

use rustix::process::Signal;
use serde_json::json;

use super::{Fleet, HASTY, MIB, PATIENT, column};
use crate::{cluster::PEER, support::eventually};

#[test]
fn a_daemon_that_missed_24_jobs_and_a_removal_needs_no_source() {
    let fleet = Fleet::new("--peers 4 --liars 1");
    let (source, mut daemons) = (fleet.source(""), fleet.daemons(4, HASTY));
    for name in ["gone/a", "replaced"] {
        fleet.publish(name, 1000, 1);
        fleet.get(&format!("{name} --require-all"));
    }
    daemons.pop();
    fleet.command("remove gone/a").exits(0).says("not reached: 4");
    assert_eq!(fleet.sandbox().list("d-1"), ["..bucketline", "replaced"]);
    let names: Vec<_> =
        (0..23).map(|index| format!("o{index}")).chain(["replaced".into()]).collect();
    (2..).zip(&names).for_each(|(seed, name)| drop(fleet.publish(name, 20_000, seed)));
    let gets: Vec<_> = names.iter().map(|name| fleet.ask(&format!("get {name}"))).collect();
    gets.into_iter().for_each(|get| drop(get.finish().exits(0)));

    // The others have only their disks to go by, and peer 4 has only them.
    drop((source, daemons));
    let _daemons = fleet.daemons(4, PATIENT);
    names.iter().for_each(|name| fleet.comes_to_have(4, name));
    fleet.comes_to_lack(4, "gone");
    assert!((1..=3).all(|id| !fleet.sandbox().path(format!("d-{id}/gone")).exists()));
}

#[test]
fn any_member_is_served_at_any_time_but_never_a_damaged_copy() {
    let fleet = Fleet::new("--peers 3 --faults 1");
    let (_source, daemons) = (fleet.source(""), fleet.daemons(2, HASTY));
    let mut data = fleet.publish("a", MIB, 1);
    fleet.get("a");
    drop(daemons);
    data[MIB / 2] ^= 1;
    fleet.sandbox().write("d-1/a", data);

    let daemons = fleet.daemons(2, PATIENT);
    let flags = "--config c/cluster.toml --id 3 --object a --output d-3/a --linger 0s";
    std::fs::create_dir(fleet.sandbox().path("d-3")).unwrap();
    fleet.sandbox().start(PEER, flags).finish().exits(0);
    assert!(fleet.has(3, "a"));
    assert!(fleet.metric(2, "peer_sent_bytes_total{peer=\"3\"}") > (MIB / 2) as f64);
    eventually("the warning", || daemons[0].stderr().contains("changed or damaged").then_some(()));
    assert_eq!([1, 2].map(|id| fleet.metric(id, "source_requests_total")), [0.0; 2]);
}

#[test]
fn a_daemon_whose_source_is_slow_after_a_restart_is_still_served() {
    let fleet = Fleet::new("--peers 3 --faults 1");
    let (source, _up) = (fleet.source(""), fleet.daemons(2, &format!("{HASTY} --linger 0s")));
    let victim = fleet.daemon(3, "--fault silent --source-rate 1KiB");
    fleet.linked(3);
    fleet.publish("a", MIB, 1);
    let get = fleet.ask("get a --json");
    fleet.reaches(3, "running");
    drop(victim);
    assert_eq!(column(&get.finish().exits(0).json(), "correct"), [true, true, false]);
    eventually("them to leave", || (fleet.status(1)["downloads"] == json!([])).then_some(()));

    source.signal(Signal::STOP);
    let _back = fleet.daemon(3, PATIENT);
    fleet.comes_to_have(3, "a");
    assert_eq!(fleet.metric(3, "source_bytes_total"), 0.0);
}

#[test]
fn one_slow_holder_serves_all_the_others() {
    let fleet = Fleet::new("--peers 4");
    let _up = (
        fleet.source(""),
        fleet.daemon(1, "--upload-rate 2MiB"),
        [2, 3, 4].map(|id| fleet.daemon(id, "")),
    );
    fleet.linked(4);
    fleet.publish("a", 2 * MIB, 1);
    fleet.get("a --require-all");
    (2..=4).for_each(|id| std::fs::remove_file(fleet.sandbox().path(format!("d-{id}/a"))).unwrap());
    assert_eq!(column(&fleet.get("a --require-all"), "query_bits"), [0; 4]);
    assert!((1..=4).all(|id| fleet.has(id, "a")));
}

#[test]
fn a_cancellation_reaches_a_daemon_that_was_down_and_frees_its_data() {
    let fleet = Fleet::new("--peers 3 --faults 1");
    let (source, mut daemons) = (fleet.source("--rate 64KiB"), fleet.daemons(3, PATIENT));
    fleet.publish("a", 16 * MIB, 1);
    let get = fleet.ask("get a");
    (1..=3).for_each(|id| fleet.has_settled(id, 1000));
    daemons.pop();
    fleet.command("cancel a").exits(0).says("not reached: 3");
    get.finish().exits(1).says("the job was cancelled");

    drop(source);
    let _up = (fleet.source(""), fleet.daemon(3, PATIENT));
    fleet.reaches(3, "cancelled");
    let is_empty = |id| fleet.sandbox().list(format!("d-{id}/..bucketline/objects")).is_empty();
    eventually("the space", || (1..=3).all(is_empty).then_some(()));
    assert_eq!(fleet.metric(3, "source_requests_total"), 0.0);
    assert_eq!(fleet.sandbox().list("d-3"), ["..bucketline"]);
}

#[test]
fn get_follows_daemons_that_restart_one_at_a_time() {
    let fleet = Fleet::new("--peers 4");
    let (source, daemons) = (fleet.source("--rate 64KiB"), fleet.daemons(4, PATIENT));
    fleet.publish("a", 8 * MIB, 1);
    let get = fleet.ask("get a --require-all --json");
    let restart = |(id, daemon)| {
        fleet.reaches(id, "running");
        drop(daemon);
        fleet.daemon(id, PATIENT)
    };
    let _daemons: Vec<_> = (1..).zip(daemons).map(restart).collect();
    drop(source);
    let _source = fleet.source("");
    assert_eq!(column(&get.finish().exits(0).json(), "fate"), ["exact"; 4]);
    assert!((1..=4).all(|id| fleet.has(id, "a")));
}

/// Answers every request with 403.
pub(super) fn forbidding_origin() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 4096]);
            let _ = stream.write_all(
                b"HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
            );
        }
    });
    url
}

#[test]
fn a_daemon_whose_source_refuses_it_is_one_fault_and_then_copies() {
    let fleet = Fleet::new("--peers 4");
    let refused = fleet.daemon(4, &format!("--source {}", forbidding_origin()));
    let _up = (fleet.source(""), [1, 2, 3].map(|id| fleet.daemon(id, HASTY)), refused);
    fleet.linked(4);
    fleet.publish("a", 100_000, 1);
    let result = fleet.command("get a --json").exits(0).says("peer 4: ").says("403").json();
    assert_eq!(column(&result, "fate"), ["exact", "exact", "exact", "failed"]);
    fleet.comes_to_have(4, "a");

    // With a digest it is no fault at all.
    fleet.publish("b", 100_000, 1);
    fleet.get(&format!("b --require-all --sha256 {}", result["sha256"].as_str().unwrap()));
    assert!(fleet.has(4, "b"));
}

#[test]
fn with_a_digest_one_holder_repairs_damaged_copies_whatever_the_liar_budget() {
    let fleet = Fleet::new("--peers 3 --liars 1");
    let _up = (fleet.source(""), fleet.daemons(3, PATIENT));
    let mut data = fleet.publish("a", MIB, 1);
    let get = format!(
        "a --require-all --sha256 {}",
        fleet.get("a --require-all")["sha256"].as_str().unwrap()
    );
    data[MIB / 3] ^= 4;
    (2..=3).for_each(|id| fleet.sandbox().write(format!("d-{id}/a"), &data));
    assert_eq!(column(&fleet.get(&get), "query_bits"), [0; 3]);
    assert!((1..=3).all(|id| fleet.has(id, "a")));
}
