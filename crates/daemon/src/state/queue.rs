//! A daemon's jobs, and whose turn it is.
//!
//! Orders reach the daemons in different sequences, and a job starts only when the daemons are
//! ready for it together. So that they cannot wait on each other's queues, all rank jobs by the
//! operator's clock, and a job that has not started never keeps an older one out: if there is no
//! room, it goes back to the queue. The oldest job that waits is then admitted everywhere as the
//! running ones end. And a job that the operator has started elsewhere passes the queue.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard},
};

use bucketline_node::status::lock;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    job::{Job, JobState},
    order::{Order, Task},
    wire::QUEUE_IS_FULL,
};

/// Unfinished jobs. Each has a record, and usually an operator's connection.
pub(crate) const MAX_UNFINISHED: usize = 1024;
/// Jobs past the queue, whatever brought them there. With those that stay after finishing, it is
/// within the 128 downloads that a source server allows one peer.
pub(crate) const MAX_ADMITTED: usize = 64;
/// Ended jobs that are remembered: a screenful or two for `status`.
const MAX_HISTORY: usize = 100;

/// A job, and the means to steer it.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) job: watch::Sender<Job>,
    pub(crate) order: Order,
    /// The operators' connections that follow it. With none, the job waits for nobody.
    pub(crate) followers: watch::Sender<usize>,
    /// An operator has said go.
    pub(crate) urged: CancellationToken,
    /// An operator has cancelled it.
    pub(crate) cancelled: CancellationToken,
    /// It is to end at once, for any reason.
    pub(crate) stop: CancellationToken,
    /// Raised when it is sent back to the queue, and replaced when it is admitted again.
    turn: Mutex<CancellationToken>,
    needs: Mutex<Needs>,
}

/// What a job that has opened its object asks of the disk and of other daemons.
#[derive(Debug, Default)]
pub(crate) struct Needs {
    /// The space that is set aside for it.
    pub(crate) bytes: u64,
    pub(crate) wants_peers: bool,
    /// It has found its file whole on disk.
    pub(crate) has_file: bool,
    /// It cannot read its source, and only waits for the others to finish.
    pub(crate) is_standing_by: bool,
}

impl Entry {
    pub(crate) fn state(&self) -> JobState {
        self.job.borrow().state
    }

    pub(crate) fn advance(&self, state: JobState) {
        self.job.send_modify(|job| job.state = state);
    }

    pub(crate) async fn reached(&self, state: JobState) {
        let _ = self.job.subscribe().wait_for(|job| job.state >= state).await;
    }

    /// What is saved of the job while it is unfinished.
    pub(crate) fn as_queued(&self) -> Job {
        let job = self.job.borrow();
        Job { catch_up: job.catch_up, ..Job::new(job.number, self.order.clone()) }
    }

    /// The bytes that it has yet to write.
    pub(crate) fn bytes_to_come(&self) -> u64 {
        let (reserved, job) = (self.needs().bytes, self.job.borrow());
        reserved.min(job.bits.saturating_sub(job.known_bits).div_ceil(8))
    }

    pub(crate) fn turn(&self) -> CancellationToken {
        lock(&self.turn).clone()
    }

    pub(crate) fn needs(&self) -> MutexGuard<'_, Needs> {
        lock(&self.needs)
    }

    pub(crate) fn cancel(&self) {
        self.cancelled.cancel();
        self.stop.cancel();
    }
}

#[derive(Debug)]
pub(crate) struct Queue {
    max_running: usize,
    last_number: u64,
    /// In order of rank.
    unfinished: Vec<Arc<Entry>>,
    history: VecDeque<Job>,
    /// How many jobs were done, failed and were cancelled since the start.
    pub(crate) endings: [u64; 3],
}

impl Queue {
    pub(crate) fn new(max_running: usize, last_number: u64, history: Vec<Job>) -> Self {
        let (unfinished, history) = (Vec::new(), history.into());
        Self { max_running, last_number, unfinished, history, endings: [0; 3] }
    }

    pub(crate) fn unfinished(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.unfinished.iter()
    }

    pub(crate) fn find(&self, task: &Task) -> Option<&Arc<Entry>> {
        self.unfinished.iter().find(|entry| entry.order.task == *task)
    }

    /// The last job for this very order, if it has ended.
    pub(crate) fn ended(&self, order: &Order) -> Option<&Job> {
        self.history.iter().rev().find(|job| job.order == order.brief())
    }

    /// The job for a new order, or why there cannot be one.
    pub(crate) fn accept(&mut self, order: Order) -> Result<Job, String> {
        if self.unfinished.len() >= MAX_UNFINISHED {
            return Err(format!("{MAX_UNFINISHED} {QUEUE_IS_FULL}"));
        }
        let mut tasks = self.unfinished.iter().map(|entry| &entry.order.task);
        if let Some(other) = tasks.find(|&it| nests(it, &order.task) || nests(&order.task, it)) {
            let (name, other) = (order.task.to_string(), other.to_string());
            return Err(format!(
                "cannot store {name:?} while {other:?} is being fetched: one name would be both a \
                 file and a directory"
            ));
        }
        self.last_number += 1;
        Ok(Job::new(self.last_number, order))
    }

    /// Queues `job`, to be stopped when `closing` is.
    pub(crate) fn add(&mut self, job: Job, closing: &CancellationToken) -> Arc<Entry> {
        let entry = Arc::new(Entry {
            order: job.order.clone(),
            job: watch::Sender::new(Job { order: job.order.brief(), ..job }),
            followers: watch::Sender::new(0),
            urged: CancellationToken::new(),
            cancelled: CancellationToken::new(),
            stop: closing.child_token(),
            turn: Mutex::default(),
            needs: Mutex::default(),
        });
        let place = self.unfinished.partition_point(|other| rank(other) < rank(&entry));
        self.unfinished.insert(place, entry.clone());
        entry
    }

    /// Lets in the jobs whose turn has come.
    pub(crate) fn admit(&self) {
        let (running, mut waiting): (Vec<_>, Vec<_>) =
            self.unfinished.iter().partition(|entry| entry.state() >= JobState::Running);
        waiting.sort_by_cached_key(|entry| !entry.urged.is_cancelled());
        let mut room = MAX_ADMITTED.saturating_sub(running.len());
        for (ahead, entry) in (running.len()..).zip(waiting) {
            let is_in = entry.state() > JobState::Queued;
            let is_due = ahead < self.max_running || entry.urged.is_cancelled();
            if room > 0 && (is_in || is_due) {
                room -= 1;
                if !is_in {
                    *lock(&entry.turn) = CancellationToken::new();
                    entry.advance(JobState::Checking);
                }
            } else if is_in {
                entry.turn().cancel();
                entry.advance(JobState::Queued);
            }
        }
    }

    /// Ends the job of `entry` as `ended`. Gives the numbers of the jobs that are now forgotten.
    pub(crate) fn end(&mut self, entry: &Arc<Entry>, ended: Job) -> Vec<u64> {
        self.unfinished.retain(|other| !Arc::ptr_eq(other, entry));
        self.endings[ended.state as usize - JobState::Done as usize] += 1;
        self.history.push_back(ended.clone());
        entry.job.send_replace(ended);
        self.admit();
        let excess = self.history.len().saturating_sub(MAX_HISTORY);
        self.history.drain(..excess).map(|job| job.number).collect()
    }

    /// Every job, oldest first and without its report.
    pub(crate) fn jobs(&self) -> Vec<Job> {
        let unfinished = self.unfinished.iter().map(|entry| entry.job.borrow().clone());
        let jobs = self.history.iter().cloned().chain(unfinished);
        let mut jobs: Vec<_> = jobs.map(|job| Job { report: None, ..job }).collect();
        jobs.sort_by_key(|job| job.number);
        jobs
    }
}

fn rank(entry: &Entry) -> (u64, &Task) {
    (entry.order.asked_at_micros, &entry.order.task)
}

/// Whether `inner` names something under `outer`.
pub(crate) fn nests(outer: &Task, inner: &Task) -> bool {
    let (Some(outer), Some(inner)) = (outer.name(), inner.name()) else { return false };
    inner.as_str().strip_prefix(outer.as_str()).is_some_and(|rest| rest.starts_with('/'))
}
