//! The queue's order, the data directory's rules, and the stored and wire formats.

use std::{fs, os::unix::fs::symlink, sync::Arc};

use tokio_util::sync::CancellationToken;

use super::{
    Digest, Job, JobState, Order, Task,
    board::{Board, Entry, MAX_ADMITTED, MAX_UNFINISHED},
    home::Home,
    wire::{self, Cue, Greeting, Reply, Request},
};

const RECORD: &str = include_str!("../../peer/tests/fixtures/job-v1.json");
const CONTROL: &str = include_str!("../../peer/tests/fixtures/control-v1.jsonl");

fn order(name: &str, asked_at_micros: u64) -> Order {
    Order { asked_at_micros, ..Order::new(Task::Object(name.parse().unwrap())) }
}

fn submit(board: &mut Board, rank: u64) -> Arc<Entry> {
    let job = board.accept(order(&rank.to_string(), rank)).unwrap();
    let entry = board.add(job, &CancellationToken::new());
    board.admit();
    entry
}

fn finish(board: &mut Board, entry: &Arc<Entry>) -> Vec<u64> {
    let job = Job { state: JobState::Done, ..entry.job.borrow().clone() };
    board.end(entry, job)
}

#[test]
fn a_job_that_has_not_started_keeps_out_only_younger_ones() {
    let mut board = Board::new(1, 0, Vec::new());
    let [second, third, first] = [2, 3, 1].map(|rank| submit(&mut board, rank));
    let states = || [&first, &second, &third].map(|entry| entry.state());
    assert_eq!(states(), [JobState::Checking, JobState::Checking, JobState::Queued]);
    finish(&mut board, &first);
    assert_eq!(third.state(), JobState::Queued);
    finish(&mut board, &second);
    assert_eq!(third.state(), JobState::Checking);
}

#[test]
fn a_running_job_holds_its_place_unless_the_others_have_started_the_next() {
    let mut board = Board::new(1, 0, Vec::new());
    submit(&mut board, 2).advance(JobState::Running);
    let older = submit(&mut board, 1);
    assert_eq!(older.state(), JobState::Queued);
    older.urged.cancel();
    board.admit();
    assert_eq!(older.state(), JobState::Checking);
}

#[test]
fn the_queue_the_stays_and_the_history_are_bounded() {
    let mut board = Board::new(1, 0, Vec::new());
    let ranks = (0..MAX_UNFINISHED as u64).rev();
    let entries: Vec<_> = ranks.map(|rank| submit(&mut board, rank)).collect();
    let count = |test: fn(&Entry) -> bool| entries.iter().filter(|entry| test(entry)).count();
    assert_eq!(count(|entry| entry.state() == JobState::Checking), MAX_ADMITTED);
    assert!(board.accept(order("more", 0)).unwrap_err().contains("256 jobs are unfinished"));

    let forgotten: Vec<_> = entries.iter().flat_map(|entry| finish(&mut board, entry)).collect();
    assert_eq!((forgotten, board.jobs().len()), ((1..=156).collect(), 100));
    assert_eq!(count(|entry| !entry.controls.skip_absent.is_cancelled()), 16);
    assert_eq!(count(|entry| !entry.stop.is_cancelled()), 48);
}

#[test]
fn a_name_cannot_be_a_file_and_a_directory_at_once() {
    let mut board = Board::new(1, 0, Vec::new());
    let job = board.accept(order("a/b", 0)).unwrap();
    board.add(job, &CancellationToken::new());
    for (name, fits) in [("a", false), ("a/b/c", false), ("a/bc", true), ("a/c", true)] {
        assert_eq!(board.accept(order(name, 1)).is_ok(), fits, "{name}");
    }
}

#[test]
fn no_name_reaches_the_state_or_leaves_the_directory() {
    let dir = tempfile::tempdir().unwrap();
    let home = Home::claim(&dir.path().join("data")).unwrap();
    let at = |name| dir.path().join("data").join(name);
    symlink(home.state_dir(), at("state")).unwrap();
    symlink(dir.path(), at("up")).unwrap();
    fs::write(at("file"), "").unwrap();
    fs::create_dir(at("dir")).unwrap();
    for (name, why) in [
        ("state/lock", "the daemon's own state"),
        ("up/x", "symbolic link"),
        ("file/a/b", "\"file\" is a file here"),
        ("dir", "a directory has that name"),
    ] {
        let error = home.target(&name.parse().unwrap()).unwrap_err().to_string();
        assert!(error.contains(why), "{name}: {error}");
    }
    let state = home.state_dir().file_name().unwrap().to_str().unwrap().to_owned();
    assert!(state.parse::<bucketline_source::ObjectName>().is_err());
    home.target(&"dir/new/x".parse().unwrap()).unwrap();
}

#[test]
fn the_first_record_format_is_still_read_and_damage_is_set_aside() {
    let dir = tempfile::tempdir().unwrap();
    let home = Home::claim(dir.path()).unwrap();
    let path = |name| home.state_dir().join("jobs").join(name);
    fs::write(path("7.json"), RECORD).unwrap();
    fs::write(path("8.json"), &RECORD[..RECORD.len() / 2]).unwrap();
    let asked = Order { sha256: Some(Digest([0xab; 32])), ..order("models/small.bin", 1234) };
    let expected = Job::new(7, asked);
    assert_eq!(home.load().unwrap(), std::slice::from_ref(&expected));
    assert!(path("8.damaged").exists());
    home.save(&expected).unwrap();
    assert_eq!(fs::read_to_string(path("7.json")).unwrap(), RECORD);

    fs::write(path("9.json"), r#"{"version": 2, "anything": "else"}"#).unwrap();
    assert!(home.load().unwrap_err().to_string().contains("format version 2"));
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
