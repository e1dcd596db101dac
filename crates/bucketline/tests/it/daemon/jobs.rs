//! Jobs on daemons that stay up.

use rustix::process::Signal;
use serde_json::json;

use super::{Fleet, MIB, PATIENT, column};
use crate::{cluster::SOURCE, support::eventually};

#[test]
fn an_object_costs_a_share_then_nothing_until_it_changes() {
    let fleet = Fleet::new("--peers 4");
    let _up = (fleet.source(""), fleet.daemons(4, PATIENT));
    let (name, share) = ("models/é.bin", json!(8 * MIB / 4));
    fleet.publish(name, MIB, 1);
    let first = fleet.get(name);
    assert_eq!(column(&first, "query_bits"), vec![share.clone(); 4]);
    assert_eq!((&first["counted_by"], &first["bits"]), (&json!("source"), &json!(8 * MIB)));
    assert!((1..=4).all(|id| fleet.has(id, name)));

    let digest = first["sha256"].as_str().unwrap();
    assert_eq!(fleet.get(&format!("{name} --sha256 {digest}"))["max_query_bits"], 0);
    assert_eq!(fleet.get(name)["max_query_bits"], 0);

    // A copy that was edited or removed is mended from the others.
    fleet.sandbox().write(format!("d-2/{name}"), vec![0; MIB]);
    std::fs::remove_dir_all(fleet.sandbox().path("d-3/models")).unwrap();
    let table = fleet.command(&format!("get {name}")).exits(0).stdout;
    assert!(table.contains("compared with each other") && table.contains(digest), "{table}");
    assert!((1..=4).all(|id| fleet.has(id, name)));

    fleet.publish(name, MIB, 2);
    let changed = fleet.get(name);
    assert_eq!(changed["max_query_bits"], share);
    assert!((1..=4).all(|id| fleet.has(id, name)) && changed["sha256"] != digest);
}

#[test]
fn get_has_every_field_of_run() {
    let fleet = Fleet::new("--peers 1");
    let _up = (fleet.source(""), fleet.daemon(1, ""));
    fleet.publish("empty", 0, 1);
    let got = fleet.get("empty");
    assert_eq!(got["sha256"], "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
    let ran = fleet.sandbox().bucketline("run --peers 1 --size 1 --json").exits(0).json();
    for (got, ran) in [(&got, &ran), (&got["nodes"][0], &ran["nodes"][0])] {
        for field in ran.as_object().unwrap().keys() {
            assert!(got.get(field).is_some(), "no {field}");
        }
    }
}

#[test]
fn a_second_get_joins_and_cancelling_keeps_the_old_file_and_the_progress() {
    let fleet = Fleet::new("--peers 2");
    let (source, _daemons) = (fleet.source("--rate 64KiB"), fleet.daemons(2, PATIENT));
    fleet.publish("a", 100, 1);
    fleet.get("a");
    let old = std::fs::read(fleet.sandbox().path("src/a")).unwrap();
    fleet.publish("a", 16 * MIB, 2);
    let first = fleet.ask("get a");
    (1..=2).for_each(|id| fleet.has_settled(id, 1000));
    let second = fleet.ask("get a");
    eventually("progress lines", || {
        second.stderr().contains("the source is the limit").then_some(())
    });
    assert_eq!(fleet.status(1)["jobs"].as_array().unwrap().len(), 2);
    fleet.command(&format!("get a --sha256 {:064}", 0)).exits(1).says("already being fetched");
    fleet.command("get a/b").exits(1).says("both a file and a directory");

    // Losing an operator does not end the job.
    first.signal(Signal::INT);
    first.finish().exits(1).says("the job goes on");
    assert_eq!(fleet.command("cancel a --keep").exits(0).stdout.matches("cancelled").count(), 2);
    second.finish().exits(1).says("peers 1, 2: the job was cancelled");
    fleet.command("cancel a --keep").exits(1).says("no daemon has an unfinished job");
    assert_eq!(std::fs::read(fleet.sandbox().path("d-1/a")).unwrap(), old);

    drop(source);
    let _source = fleet.source("");
    assert!(column(&fleet.get("a"), "resumed_bits").iter().all(|bits| bits.as_u64() >= Some(8000)));
    assert!(fleet.has(1, "a") && fleet.has(2, "a"));
}

#[test]
fn a_get_that_joins_a_job_ends_with_the_version_of_its_own_start() {
    let fleet = Fleet::new("--peers 2");
    let _up = (fleet.source(""), fleet.daemons(2, &format!("{PATIENT} --upload-rate 256KiB")));
    fleet.publish("a", 3 * MIB / 2, 1);
    let first = fleet.ask("get a");
    let has_read = |id| fleet.metric(id, "source_bytes_total") == (3 * MIB / 4) as f64;
    eventually("the shares", || (1..=2).all(has_read).then_some(()));
    fleet.publish("a", 1000, 2);
    assert_eq!(fleet.get("a --require-all")["bits"], 8000);
    assert!(fleet.has(1, "a") && fleet.has(2, "a"));
    first.finish().exits(0);
}

#[test]
fn more_jobs_than_places_never_wait_on_each_others_queues() {
    let fleet = Fleet::new("--peers 3 --faults 0");
    let _up = (fleet.source(""), fleet.daemons(3, &format!("{PATIENT} --max-jobs 1")));
    let names: Vec<_> = (0..12).map(|index| format!("o{index}")).collect();
    (0..).zip(&names).for_each(|(seed, name)| drop(fleet.publish(name, 30_000, seed)));
    let gets: Vec<_> = names.iter().map(|name| fleet.ask(&format!("get {name} --json"))).collect();
    for (get, name) in gets.into_iter().zip(&names) {
        assert_eq!(get.finish().exits(0).json()["max_query_bits"], 80_000);
        assert!((1..=3).all(|id| fleet.has(id, name)));
    }
}

#[test]
fn a_liar_is_convicted_and_counted() {
    let fleet = Fleet::new("--peers 4 --liars 1");
    let _up = (fleet.source(""), fleet.daemons(3, PATIENT), fleet.daemon(4, "--fault garbage"));
    fleet.linked(4);
    fleet.publish("a", MIB, 1);
    let result = fleet.get("a");
    assert!((1..=3).all(|id| fleet.has(id, "a")));
    let convicted = column(&result, "convicted");
    assert!(convicted.contains(&json!([4])), "{result}");
    for (id, convicted) in (1..).zip(convicted).filter(|(_, convicted)| *convicted == json!([4])) {
        assert_eq!(fleet.metric(id, "convictions_total{peer=\"4\"}"), 1.0, "{convicted}");
    }
}

#[test]
fn a_round_is_signed_once_and_its_reports_can_be_published() {
    let keys = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&keys, "EUR\nJPY\n").unwrap();
    let shape = format!("--peers 4 --liars 1 --bad-sources 1 --keys {}", keys.path().display());
    let (fleet, publish) = (Fleet::new(&shape), "oracle publish --config c/cluster.toml --round 7");
    let source = |id| {
        fleet.sandbox().write(format!("{id}.csv"), format!("key,value\nEUR,1.{id}\nJPY,15{id}\n"));
        fleet
            .sandbox()
            .start(SOURCE, &format!("--config c/cluster.toml --id {id} --table {id}.csv"))
    };
    let (sources, _daemons) = ([1, 2, 3].map(source), fleet.daemons(4, ""));
    let first = fleet.command("oracle round 7 --json").exits(0).json();
    assert!(first["reports"] == 4 && first["max_query_bits"].as_u64() > Some(0), "{first}");
    let values = fleet.sandbox().bucketline(&format!("{publish} round-7")).exits(0).stdout;
    assert!(values.contains("EUR,1.2") && values.contains("JPY,152"), "{values}");

    drop(sources);
    fleet.command("oracle round 7 --reports again").exits(0);
    let both = fleet.sandbox().bucketline(&format!("{publish} round-7 again")).exits(0);
    assert_eq!(both.says("repeats a report of peer 1").stdout, values);
}
