//! The data directory's rules, and the stored and wire formats.

use std::{fs, os::unix::fs::symlink};

use super::{cluster, holding, key, order, task};
use crate::{
    Action, Digest, Job, Order, Task,
    disk::DataDir,
    order::Withdrawal,
    state::{Record, Standing},
    tasks::gossip::{Message, believable},
    wire::{self, Cue, Greeting, Reply, Request},
};

const RECORD: &str = include_str!("../../../peer/tests/fixtures/job-v1.json");
const CONTROL: &str = include_str!("../../../peer/tests/fixtures/control-v1.jsonl");

#[test]
fn no_name_reaches_the_state_or_leaves_the_directory() {
    let dir = tempfile::tempdir().unwrap();
    let data_dir = DataDir::claim(&dir.path().join("data")).unwrap();
    let at = |name| dir.path().join("data").join(name);
    symlink(data_dir.state_dir(), at("state")).unwrap();
    symlink(dir.path(), at("up")).unwrap();
    fs::write(at("file"), "").unwrap();
    fs::create_dir(at("dir")).unwrap();
    for (name, why) in [
        ("state/lock", "the daemon's own state"),
        ("up/x", "symbolic link"),
        ("file/a/b", "\"file\" is a file here"),
        ("dir", "a directory has that name"),
    ] {
        let error = data_dir.output(&name.parse().unwrap()).unwrap_err().to_string();
        assert!(error.contains(why), "{name}: {error}");
    }
    let state = data_dir.state_dir().file_name().unwrap().to_str().unwrap().to_owned();
    assert!(state.parse::<bucketline_source::ObjectName>().is_err());
    data_dir.output(&"dir/new/x".parse().unwrap()).unwrap();
}

#[test]
fn the_first_record_format_is_still_read_and_damage_is_set_aside() {
    let dir = tempfile::tempdir().unwrap();
    let data_dir = DataDir::claim(dir.path()).unwrap();
    let path = |name| data_dir.state_dir().join("jobs").join(name);
    fs::write(path("7.json"), RECORD).unwrap();
    fs::write(path("8.json"), &RECORD[..RECORD.len() / 2]).unwrap();
    let asked = Order { sha256: Some(Digest([0xab; 32])), ..order("models/small.bin", 1234) };
    let expected = Job::new(7, asked);
    assert_eq!(data_dir.load_jobs().unwrap(), std::slice::from_ref(&expected));
    assert!(path("8.damaged").exists());
    data_dir.save_job(&expected).unwrap();
    assert_eq!(fs::read_to_string(path("7.json")).unwrap(), RECORD);

    fs::write(path("9.json"), r#"{"version": 2, "anything": "else"}"#).unwrap();
    assert!(data_dir.load_jobs().unwrap_err().to_string().contains("format version 2"));
}

#[test]
fn the_control_protocol_is_pinned() {
    fn line(value: impl serde::Serialize) -> String {
        serde_json::to_string(&value).unwrap() + "\n"
    }
    let requests = [
        Request::Status,
        Request::Run(order("a/b", 1234)),
        Request::Cancel(Task::Round(7)),
        Request::SignedReport { feed: Digest([1; 32]), round: 7 },
    ];
    let replies = [
        Reply::Refused("why".into()),
        Reply::Accepted { joined: false, counted: true },
        Reply::Job(Box::new(Job::new(1, order("a/b", 1234)))),
        Reply::NoJob,
        Reply::SignedReport { bytes: 9 },
    ];
    let greet = |request| line(Greeting { version: wire::VERSION, request });
    let lines = requests.iter().map(greet).chain([Cue::Wait, Cue::Go].map(line));
    assert_eq!(lines.chain(replies.map(line)).collect::<String>(), CONTROL);
    for (text, request) in CONTROL.lines().zip(requests) {
        assert_eq!(wire::read_request(text.as_bytes()), Ok(request));
    }
    let newer = wire::read_request(br#"{"version": 2}"#).unwrap_err();
    assert!(newer.contains("control version 1 and the operator 2"), "{newer}");
}

/// The lines are a catalog record, a request to remove, and news between daemons.
const SIGNED: &str = include_str!("../../../peer/tests/fixtures/signed-v1.jsonl");

#[test]
fn the_first_signed_formats_are_still_read_and_their_signatures_hold() {
    let (held, cluster) = (holding(order("a/b", 1234).signed(&key(0)), 7), cluster(1));
    let removal = Withdrawal::new(task("a/b"), Action::Remove, 1000, &cluster, &key(0));
    let mut record = Record::default();
    record.held = Some(held.clone());
    record.note(removal.clone());
    let lines: Vec<_> = SIGNED.lines().collect();

    let dir = tempfile::tempdir().unwrap();
    let data_dir = DataDir::claim(dir.path()).unwrap();
    let name = format!("catalog/{}.json", blake3::hash(br#"{"object":"a/b"}"#));
    fs::write(data_dir.state_dir().join(name), lines[0]).unwrap();
    assert_eq!(data_dir.load_records().unwrap(), [(task("a/b"), record)]);
    assert_eq!(wire::read_request(lines[1].as_bytes()), Ok(Request::Withdraw(removal.clone())));
    let Ok(Message::News { mut standings, .. }) = serde_json::from_str(lines[2]) else { panic!() };
    let Standing { withdrawals, claim, .. } =
        believable(standings.remove(0), &Record::default(), &cluster);
    assert_eq!((withdrawals, claim.held), (vec![removal], Some(held)));
}

#[test]
fn objects_that_the_first_release_fetched_are_found_by_their_journals() {
    let dir = tempfile::tempdir().unwrap();
    let data_dir = DataDir::claim(dir.path()).unwrap();
    fs::create_dir(dir.path().join("m")).unwrap();
    for name in ["m/ours", "m/theirs"] {
        fs::write(dir.path().join(name), "abc").unwrap();
    }
    let name = "m/ours".parse().unwrap();
    fs::write(data_dir.stem(&name).with_extension("state"), "").unwrap();
    let catalog = crate::load_catalog(&data_dir, &[]).unwrap();
    let sizes = catalog.iter().map(|(task, it)| (task.clone(), it.held.as_ref().unwrap().bytes));
    assert_eq!(Vec::from_iter(sizes), [(Task::Object(name), 3)]);
}
