//! What is in a data directory: listing, removing, the limit, and healing.

use std::fs;

use serde_json::json;

use super::{Fleet, MIB, PATIENT};
use crate::support::eventually;

#[test]
fn objects_are_listed_and_removed_and_kept_within_the_limit() {
    let fleet = Fleet::new("--peers 2");
    let _up = (fleet.source(""), fleet.daemons(2, &format!("{PATIENT} --max-data-size 1MiB")));
    assert_eq!(fleet.command("list").exits(0).stdout, "No objects.\n");
    for name in ["m/a", "m/b"] {
        fleet.publish(name, 600_000, 1);
    }
    fleet.publish("small", 10, 1);
    let digest = fleet.get("m/a")["sha256"].clone();
    fleet.command("get m/b").exits(1).says("peers 1, 2: no room for").says("--max-data-size is 1");
    fleet.get("small");
    let objects = fleet.command("list m/ --json").exits(0).json()["objects"].clone();
    let fields = ["name", "bytes", "sha256", "peers"].map(|field| objects[0][field].clone());
    assert_eq!(
        (fields, objects.get(1)),
        ([json!("m/a"), json!(600_000), digest, json!([1, 2])], None)
    );
    assert_eq!(fleet.metric(1, "stored_bytes"), 600_010.0);

    // A file that no job fetched is not the daemon's to delete.
    fleet.sandbox().write("d-1/notes", "mine");
    fleet.command("remove m/a notes").exits(1).says("no daemon has \"notes\"");
    assert_eq!(fleet.sandbox().list("d-1"), ["..bucketline", "notes", "small"]);
    assert_eq!(fleet.sandbox().list("d-1/..bucketline/objects").len(), 1);
    fleet.get("m/b");

    // Nor does one that was deleted by hand count, or come back unasked.
    (1..=2).for_each(|id| fs::remove_file(fleet.sandbox().path(format!("d-{id}/m/b"))).unwrap());
    fleet.get("m/a");
    fs::remove_file(fleet.sandbox().path("d-1/small")).unwrap();
    let table = fleet.command("list").exits(0).stdout;
    let ends: Vec<_> =
        table.lines().skip(1).map(|line| line.split_whitespace().last().unwrap()).collect();
    assert_eq!(ends, ["all", "2"], "{table}");
}

#[test]
fn a_wiped_directory_heals_and_one_that_cannot_be_written_is_not_ready() {
    let fleet = Fleet::new("--peers 2");
    let _up = (fleet.source(""), fleet.daemons(2, PATIENT));
    for name in ["a", "b"] {
        fleet.publish(name, MIB, 1);
    }
    fleet.get("a");
    let paid = fleet.metric(1, "source_bytes_total");
    fs::rename(fleet.sandbox().path("d-1"), fleet.sandbox().path("lost")).unwrap();
    fleet.comes_to_have(1, "a");
    assert_eq!(fleet.metric(1, "source_bytes_total"), paid);
    fleet.get("b --require-all");

    // Permissions would not stop root, but a directory in the place of the probe does.
    let (probe, code) =
        (fleet.sandbox().path("d-1/..bucketline/probe"), || fleet.page(1, "/readyz").unwrap());
    eventually("the obstacle", || fs::create_dir(&probe).ok());
    let (_, why) = eventually("503", || Some(code()).filter(|page| page.0 == 503));
    assert!(why.starts_with("not ready: cannot write in"), "{why}");
    fleet.command("status").exits(1).says("cannot write in");
    fs::remove_dir(probe).unwrap();
    eventually("200", || (code().0 == 200).then_some(()));
}
