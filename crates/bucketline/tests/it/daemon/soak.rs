//! Many jobs of mixed sizes, several at once, with a daemon killed and restarted on the way.

use std::{fs, ops::Range};

use bucketline_source::RandomArray;
use serde_json::json;

use super::Fleet;
use crate::support::{Running, eventually};

const PEERS: usize = 4;
const AT_ONCE: u64 = 5;
const FLAGS: &str = "--patience 500ms";

/// What a daemon holds while it has nothing to do.
#[derive(Clone, Copy, Debug)]
struct Footprint {
    descriptors: usize,
    resident_kib: u64,
}

struct Soak {
    fleet: Fleet,
    daemons: Vec<Running>,
    /// Sizes are spread evenly over the powers of two below this.
    size_bits: u32,
}

impl Soak {
    fn size(&self, job: u64) -> usize {
        let mut dice = [0; 8];
        RandomArray::new(64, job).fill(0, &mut dice);
        let dice = u64::from_le_bytes(dice);
        ((dice >> 32) % (2 << (dice % u64::from(self.size_bits)))) as usize
    }

    fn name(job: u64) -> String {
        format!("dir-{}/object-{job}", job % 7)
    }

    fn ask(&self, jobs: Range<u64>) -> Vec<Running> {
        jobs.map(|job| self.fleet.ask(&format!("get {} --json", Self::name(job)))).collect()
    }

    /// Runs `jobs` at once, and meanwhile kills and restarts the last daemon if told to.
    fn batch(&mut self, jobs: Range<u64>, with_kill: bool) {
        jobs.clone()
            .for_each(|job| drop(self.fleet.publish(&Self::name(job), self.size(job), job)));
        let mut gets = self.ask(jobs.clone());
        if with_kill {
            let numbers =
                || self.fleet.status(PEERS)["jobs"].as_array()?.last()?["number"].as_u64();
            eventually("a job to arrive", || numbers().filter(|&last| last > jobs.start));
            self.daemons.pop();
            gets.drain(..).for_each(|get| drop(get.finish().exits(0)));
            self.daemons.push(self.fleet.daemon(PEERS, FLAGS));
            self.fleet.linked(PEERS);
            gets = self.ask(jobs.clone());
        }
        for (get, job) in gets.into_iter().zip(jobs) {
            get.finish().exits(0);
            assert!((1..=PEERS).all(|id| self.fleet.has(id, &Self::name(job))), "job {job}");
        }
    }

    fn footprints(&self) -> Vec<Footprint> {
        let is_idle = |id| self.fleet.status(id)["downloads"] == json!([]);
        eventually("the daemons to be idle", || (1..=PEERS).all(is_idle).then_some(()));
        let measure = |daemon: &Running| {
            let status = fs::read_to_string(format!("/proc/{}/status", daemon.id())).unwrap();
            let resident = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
            Footprint {
                descriptors: fs::read_dir(format!("/proc/{}/fd", daemon.id())).unwrap().count(),
                resident_kib: resident.trim().trim_end_matches(" kB").parse().unwrap(),
            }
        };
        self.daemons.iter().map(measure).collect()
    }
}

/// Runs `jobs`, and gives the daemons' footprints after every `step` of them.
fn soak(jobs: u64, step: u64, size_bits: u32) -> Vec<Vec<Footprint>> {
    let fleet = Fleet::new("--peers 4 --liars 1");
    let (_source, daemons) = (fleet.source(""), fleet.daemons(PEERS, FLAGS));
    let (mut soak, mut samples) = (Soak { fleet, daemons, size_bits }, Vec::new());
    for first in (0..jobs).step_by(AT_ONCE as usize) {
        soak.batch(first..first + AT_ONCE, first == jobs / 2);
        if (first + AT_ONCE).is_multiple_of(step) {
            samples.push(soak.footprints());
            println!("after {} jobs: {:?}", first + AT_ONCE, samples.last().unwrap());
        }
    }
    // The last connections may still be closing.
    let most = samples[0].iter().map(|first| first.descriptors).max().unwrap();
    let is_flat = || soak.footprints().iter().all(|now| now.descriptors <= most);
    eventually("no more descriptors than at first", || is_flat().then_some(()));
    println!("{} bytes in all", (0..jobs).map(|job| soak.size(job)).sum::<usize>());
    samples
}

#[test]
fn every_file_is_exact_and_no_descriptor_is_kept() {
    soak(20, 5, 19);
}

#[test]
#[ignore = "a measurement of some minutes; scripts/check/soak runs it"]
fn two_hundred_jobs_leave_memory_flat() {
    /// What the allocator may keep after one large batch. It does not grow with the jobs.
    const SLACK_KIB: u64 = 8 << 10;
    let samples = soak(200, 20, 24);
    let most = |sample: &[Footprint]| sample.iter().map(|it| it.resident_kib).max().unwrap();
    let (first, last) = (most(&samples[0]), most(samples.last().unwrap()));
    assert!(last <= first + SLACK_KIB, "memory grew from {first} KiB to {last} KiB");
}
