use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bucketline_oracle::{Snapshots, TableOptions};

use crate::support::{assert_mentions, feed, peer, settings};

/// A table of one key, whose snapshots are that key's value in units.
struct Served {
    _dir: tempfile::TempDir,
    path: PathBuf,
    snapshots: Snapshots<Option<i64>>,
}

/// Backdated, so that no test waits for the file to be quiet.
fn write(path: &PathBuf, text: &str) {
    fs::write(path, text).unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(1)).unwrap();
}

impl Served {
    fn new(liars: usize) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("t.csv");
        write(&path, "key,value\nA,1e-8\n");
        let (options, settings) = (TableOptions::default(), settings(4, 1, liars));
        let snapshots = Snapshots::new(&path, feed(&["A"]), options, settings, |table, _| {
            table.map(|table| table.cells()[0].map(|it| it.units())).map_err(ToString::to_string)
        });
        Self { _dir: dir, path, snapshots: snapshots.unwrap() }
    }

    fn set(&self, units: i64) {
        write(&self.path, &format!("key,value\nA,{units}e-8\n"));
    }

    fn get(&mut self, number: usize, round: Option<u64>) -> Result<i64, String> {
        (*self.snapshots.get(peer(number), round)).clone().map(Option::unwrap)
    }
}

#[test]
fn a_round_keeps_the_table_as_it_was_when_first_asked_for() {
    let mut served = Served::new(0);
    served.set(2);
    assert_eq!(served.get(1, Some(7)), Ok(2));
    served.set(3);
    assert_eq!([served.get(2, Some(7)), served.get(2, Some(8))], [Ok(2), Ok(3)]);
    assert_eq!([served.get(1, Some(7)), served.get(3, None)], [Ok(2), Ok(3)]);
}

#[test]
fn a_liar_can_neither_freeze_a_future_round_nor_push_out_a_current_one() {
    let mut served = Served::new(1);
    assert_eq!(served.get(4, Some(7)), Ok(1));
    served.set(2);
    assert_eq!([served.get(1, Some(7)), served.get(2, Some(7))], [Ok(2), Ok(2)]);
    served.set(3);
    (100..200).for_each(|round| assert_eq!(served.get(4, Some(round)), Ok(3)));
    assert_eq!(served.get(3, Some(7)), Ok(2));
}

#[test]
fn a_broken_table_fails_its_round_and_no_other() {
    let mut served = Served::new(0);
    let broken =
        [("key,value\nA,15", "half written"), ("", "no values"), ("key,value\nA,x\n", "line 2")];
    for (round, (text, reason)) in (1..).zip(broken) {
        write(&served.path, text);
        assert_mentions(served.get(1, Some(round)).unwrap_err(), &[reason]);
    }
    fs::remove_file(&served.path).unwrap();
    assert_mentions(served.get(1, Some(4)).unwrap_err(), &["cannot read"]);
    served.set(5);
    assert_mentions(served.get(2, Some(1)).unwrap_err(), &["half written"]);
    assert_eq!(served.get(2, Some(5)), Ok(5));
}

#[test]
fn a_change_that_keeps_the_length_and_the_time_is_noticed() {
    let mut served = Served::new(0);
    let time = fs::metadata(&served.path).unwrap().modified().unwrap();
    // Only a file this old is trusted to be unchanged without being read.
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(served.get(1, Some(1)), Ok(1));
    served.set(2);
    File::options().write(true).open(&served.path).unwrap().set_modified(time).unwrap();
    assert_eq!(served.get(1, Some(2)), Ok(2));
}
