//! Whose turn it is.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::order;
use crate::{
    Job, JobState,
    state::{Entry, MAX_ADMITTED, MAX_UNFINISHED, Queue},
};

fn submit(queue: &mut Queue, rank: u64) -> Arc<Entry> {
    let job = queue.accept(order(&rank.to_string(), rank)).unwrap();
    let entry = queue.add(job, &CancellationToken::new());
    queue.admit();
    entry
}

fn finish(queue: &mut Queue, entry: &Arc<Entry>) -> Vec<u64> {
    let job = Job { state: JobState::Done, ..entry.job.borrow().clone() };
    queue.end(entry, job)
}

#[test]
fn a_job_that_has_not_started_keeps_out_only_younger_ones() {
    let mut queue = Queue::new(1, 0, Vec::new());
    let [second, third, first] = [2, 3, 1].map(|rank| submit(&mut queue, rank));
    let states = || [&first, &second, &third].map(|entry| entry.state());
    assert_eq!(states(), [JobState::Checking, JobState::Checking, JobState::Queued]);
    finish(&mut queue, &first);
    assert_eq!(third.state(), JobState::Queued);
    finish(&mut queue, &second);
    assert_eq!(third.state(), JobState::Checking);
}

#[test]
fn a_running_job_holds_its_place_unless_the_others_have_started_the_next() {
    let mut queue = Queue::new(1, 0, Vec::new());
    submit(&mut queue, 2).advance(JobState::Running);
    let older = submit(&mut queue, 1);
    assert_eq!(older.state(), JobState::Queued);
    older.urged.cancel();
    queue.admit();
    assert_eq!(older.state(), JobState::Checking);
}

#[test]
fn the_queue_and_the_history_are_bounded() {
    let mut queue = Queue::new(1, 0, Vec::new());
    let ranks = (0..MAX_UNFINISHED as u64).rev();
    let entries: Vec<_> = ranks.map(|rank| submit(&mut queue, rank)).collect();
    let count = |test: fn(&Entry) -> bool| entries.iter().filter(|entry| test(entry)).count();
    assert_eq!(count(|entry| entry.state() == JobState::Checking), MAX_ADMITTED);
    assert!(queue.accept(order("more", 0)).unwrap_err().contains("1024 jobs are unfinished"));

    let forgotten: Vec<_> = entries.iter().flat_map(|entry| finish(&mut queue, entry)).collect();
    assert_eq!((forgotten, queue.jobs().len()), ((1..=924).collect(), 100));
}

#[test]
fn a_name_cannot_be_a_file_and_a_directory_at_once() {
    let mut queue = Queue::new(1, 0, Vec::new());
    let job = queue.accept(order("a/b", 0)).unwrap();
    queue.add(job, &CancellationToken::new());
    for (name, fits) in [("a", false), ("a/b/c", false), ("a/bc", true), ("a/c", true)] {
        assert_eq!(queue.accept(order(name, 1)).is_ok(), fits, "{name}");
    }
}

/// Jobs that came first used to fill every place, and wait for daemons that had taken others.
#[test]
fn queues_that_were_filled_in_different_orders_admit_the_same_oldest_job() {
    let sequences: [fn(u64) -> u64; 3] = [|at| at, |at| 299 - at, |at| at * 7 % 300];
    for sequence in sequences {
        let mut queue = Queue::new(8, 0, Vec::new());
        let mut entries: Vec<_> = (0..300).map(|at| submit(&mut queue, sequence(at))).collect();
        entries.sort_by_key(|entry| entry.order.asked_at_micros);
        for entry in &entries {
            assert_eq!(entry.state(), JobState::Checking, "{}", entry.order.task);
            assert!(!entry.turn().is_cancelled());
            finish(&mut queue, entry);
        }
    }
}
