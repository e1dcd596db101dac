//! The shaper against a model of an origin, in steps of a millisecond.

use std::collections::VecDeque;

use super::*;

const MIB: u64 = 1 << 20;

/// An origin, with its rates in MiB a second.
struct Origin {
    latency_ms: u64,
    per_connection: u64,
    in_all: u64,
}

#[derive(Debug)]
struct Outcome {
    seconds: f64,
    requests: usize,
    most_at_once: usize,
    streams_at_end: usize,
}

fn fetch(origin: &Origin, fixed: Option<usize>, runs: &[u64]) -> Outcome {
    let (start, latency) = (Instant::now(), Duration::from_millis(origin.latency_ms));
    let mut shaper = Shaper::new(fixed, latency);
    let mut waiting = VecDeque::from(runs.to_vec());
    // Each request has the time at which its data starts, and the bytes that are left.
    let mut running: Vec<(u64, u64)> = Vec::new();
    let (mut requests, mut most_at_once, mut now) = (0, 0, 0);
    while !(waiting.is_empty() && running.is_empty()) {
        while !waiting.is_empty() && shaper.wants_more(running.len()) {
            let length = shaper.request(waiting[0], waiting.iter().sum());
            waiting[0] -= length;
            waiting.pop_front_if(|left| *left == 0);
            running.push((now + origin.latency_ms, length));
            requests += 1;
        }
        most_at_once = most_at_once.max(running.len());
        now += 1;
        let flowing = running.iter().filter(|(from, _)| *from < now).count().max(1) as u64;
        let each = (origin.per_connection * MIB).min(origin.in_all * MIB / flowing) / 1000;
        for (_, left) in running.iter_mut().filter(|(from, _)| *from < now) {
            let bytes = each.min(*left);
            *left -= bytes;
            shaper.arrived(bytes, latency, !waiting.is_empty(), start + Duration::from_millis(now));
        }
        running.retain(|(_, left)| *left > 0);
    }
    Outcome { seconds: now as f64 / 1000.0, requests, most_at_once, streams_at_end: shaper.streams }
}

#[test]
fn scattered_runs_from_a_far_origin_overlap() {
    let origin = Origin { latency_ms: 50, per_connection: 16, in_all: 16 };
    let runs = [24 * MIB / 44; 44];
    let (shaped, in_turn) = (fetch(&origin, None, &runs), fetch(&origin, Some(1), &runs));
    assert!(shaped.seconds <= 1.6 && shaped.requests == 44, "{shaped:?}");
    assert!(in_turn.seconds >= 3.7 && in_turn.most_at_once == 1, "{in_turn:?}");
}

#[test]
fn streams_are_added_while_each_adds_to_the_rate() {
    let origin = Origin { latency_ms: 20, per_connection: 10, in_all: 40 };
    let outcome = fetch(&origin, None, &[600 * MIB]);
    assert!(outcome.seconds <= 1.1 * 15.0 && outcome.requests <= 24, "{outcome:?}");
    assert_eq!(outcome.streams_at_end, 4);
}

#[test]
fn an_origin_that_one_stream_fills_gets_few_requests() {
    let origin = Origin { latency_ms: 20, per_connection: 100, in_all: 100 };
    let outcome = fetch(&origin, None, &[1500 * MIB]);
    assert!(outcome.seconds <= 1.01 * 15.0 && outcome.requests <= 6, "{outcome:?}");
    assert_eq!(outcome.streams_at_end, 1);
    assert_eq!(fetch(&origin, None, &[12 * MIB]).requests, 1);
}

#[test]
fn a_number_that_the_user_has_set_is_kept() {
    let origin = Origin { latency_ms: 50, per_connection: 1, in_all: 100 };
    let outcome = fetch(&origin, Some(3), &[30 * MIB]);
    assert_eq!((outcome.requests, outcome.most_at_once), (3, 3));
}
