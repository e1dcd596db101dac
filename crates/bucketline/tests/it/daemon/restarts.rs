//! Daemons that are down, stopped or killed.

use rustix::process::Signal;

use super::{Fleet, MIB, PATIENT, column};
use crate::support::eventually;

#[test]
fn a_daemon_that_was_down_is_reported_and_then_catches_up_for_nothing() {
    let fleet = Fleet::new("--peers 4 --liars 1");
    let (_source, daemons) = (fleet.source(""), fleet.daemons(3, "--patience 200ms"));
    fleet.publish("a", 4 * MIB, 1);
    let first = fleet.command("get a --json").exits(0).says("peer 4: cannot connect").json();
    assert_eq!(column(&first, "fate"), ["exact", "exact", "exact", "down"]);
    fleet.command("get a --require-all").exits(1).says("peer 4: cannot connect");
    let status = fleet.command("status --json").exits(0).json();
    assert_eq!(column(&status, "up"), [true, true, true, false]);

    // After a restart they have only their disks to go by.
    drop(daemons);
    let _daemons = fleet.daemons(4, PATIENT);
    fleet.comes_to_have(4, "a");
    assert_eq!(fleet.metric(4, "source_requests_total"), 0.0);
    assert_eq!(column(&fleet.get("a"), "query_bits"), [0; 4]);
    let table = fleet.command("status").exits(0).stdout;
    assert!(table.contains("1, 2, 3, 4: done"), "{table}");
}

#[test]
fn a_daemon_that_is_frozen_does_not_hang_the_operator() {
    let fleet = Fleet::new("--peers 2 --faults 1");
    let (_source, daemons) = (fleet.source(""), fleet.daemons(2, "--patience 200ms"));
    fleet.publish("a", 1000, 1);
    daemons[1].signal(Signal::STOP);
    let result = fleet.sandbox().bucketline("get a --config c/cluster.toml --json").exits(0);
    assert_eq!(column(&result.says("no answer within").json(), "fate"), ["exact", "down"]);
}

#[test]
fn a_job_survives_a_stop_and_a_kill_with_nobody_asking_again() {
    let fleet = Fleet::new("--peers 1");
    let _source = fleet.source("");
    fleet.publish("a", 16 * MIB, 1);
    let slow = "--source-rate 128KiB";
    let (daemon, get) = (fleet.daemon(1, slow), fleet.ask("get a"));
    fleet.has_settled(1, 1000);
    daemon.signal(Signal::TERM);
    daemon.finish().exits(0);
    drop(get);

    let daemon = fleet.daemon(1, slow);
    fleet.has_settled(1, 1000);
    drop(daemon);
    assert!(!fleet.sandbox().path("d-1/a").exists());

    let daemon = fleet.daemon(1, "");
    eventually("the job", || (fleet.status(1)["jobs"][0]["state"] == "done").then_some(()));
    assert!(fleet.has(1, "a"));
    assert!(fleet.metric(1, "source_bytes_total") <= (16 * MIB - 1000) as f64);
    daemon.signal(Signal::INT);
    daemon.finish().exits(0);
}
