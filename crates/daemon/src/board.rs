//! A daemon's jobs, and whose turn it is.
//!
//! Orders reach the daemons in different sequences, and a job starts only when the daemons are
//! ready for it together. So that they cannot wait on each other's queues, all rank jobs by the
//! operator's clock, and a job that has not started never keeps an older one out. The oldest job
//! that waits is then admitted everywhere as the running ones end. And a job that the operator has
//! started elsewhere passes the queue.

use std::{collections::VecDeque, sync::Arc};

use bucketline_node::download::Controls;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Job, JobState, Order, Task};

/// Unfinished jobs. Each has a record, and usually an operator's connection.
pub(super) const MAX_UNFINISHED: usize = 256;
/// Jobs past the queue, whatever brought them there. With [`MAX_SERVING`], it is within the 128
/// downloads that a source server allows one peer.
pub(super) const MAX_ADMITTED: usize = 64;
/// Finished jobs that stay for absent peers. Each holds a few descriptors.
const MAX_STAYING: usize = 16;
/// Finished jobs that stay even for peers that are taking data.
const MAX_SERVING: usize = 48;
/// Ended jobs that are remembered: a screenful or two for `status`.
const MAX_HISTORY: usize = 100;

/// A job, and the means to steer it.
#[derive(Debug)]
pub(super) struct Entry {
    pub(super) job: watch::Sender<Job>,
    pub(super) order: Order,
    /// The operators' connections that have yet to say go. With none, the job waits for nobody.
    pub(super) holders: watch::Sender<usize>,
    /// An operator has said go.
    pub(super) urged: CancellationToken,
    /// An operator has cancelled it.
    pub(super) cancelled: CancellationToken,
    /// Its download is to leave at once, for any reason.
    pub(super) stop: CancellationToken,
    /// It holds nothing any more.
    pub(super) left: CancellationToken,
    pub(super) controls: Controls,
}

impl Entry {
    pub(super) fn state(&self) -> JobState {
        self.job.borrow().state
    }

    pub(super) fn advance(&self, state: JobState) {
        self.job.send_modify(|job| job.state = state);
    }

    pub(super) async fn reached(&self, state: JobState) {
        let _ = self.job.subscribe().wait_for(|job| job.state >= state).await;
    }
}

#[derive(Debug)]
pub(super) struct Board {
    max_running: usize,
    last_number: u64,
    /// In order of rank.
    unfinished: Vec<Arc<Entry>>,
    /// Ended jobs that have not left, oldest first.
    serving: Vec<Arc<Entry>>,
    history: VecDeque<Job>,
    /// How many jobs were done, failed and were cancelled since the start.
    pub(super) endings: [u64; 3],
}

impl Board {
    pub(super) fn new(max_running: usize, last_number: u64, history: Vec<Job>) -> Self {
        let (unfinished, serving) = (Vec::new(), Vec::new());
        Self {
            max_running,
            last_number,
            unfinished,
            serving,
            history: history.into(),
            endings: [0; 3],
        }
    }

    pub(super) fn find(&self, task: &Task) -> Option<&Arc<Entry>> {
        self.unfinished.iter().find(|entry| entry.order.task == *task)
    }

    /// The earlier jobs for `task` that still hold its files.
    pub(super) fn predecessors(&self, task: &Task) -> Vec<Arc<Entry>> {
        self.serving.iter().filter(|entry| entry.order.task == *task).cloned().collect()
    }

    /// The job for a new order, or why there cannot be one.
    pub(super) fn accept(&mut self, order: Order) -> Result<Job, String> {
        if self.unfinished.len() >= MAX_UNFINISHED {
            return Err(format!("{MAX_UNFINISHED} jobs are unfinished; wait, or cancel some"));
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
    pub(super) fn add(&mut self, job: Job, closing: &CancellationToken) -> Arc<Entry> {
        let entry = Arc::new(Entry {
            order: job.order.clone(),
            job: watch::Sender::new(job),
            holders: watch::Sender::new(0),
            urged: CancellationToken::new(),
            cancelled: CancellationToken::new(),
            stop: closing.child_token(),
            left: CancellationToken::new(),
            controls: Controls::default(),
        });
        self.unfinished.push(entry.clone());
        self.unfinished
            .sort_by_cached_key(|it| (it.order.asked_at_micros, it.order.task.to_string()));
        entry
    }

    /// Lets in the jobs whose turn has come.
    pub(super) fn admit(&self) {
        let count = |state| self.unfinished.iter().filter(|entry| entry.state() >= state).count();
        let (mut admitted, mut ahead) = (count(JobState::Checking), count(JobState::Running));
        for entry in self.unfinished.iter().filter(|entry| entry.state() < JobState::Running) {
            let is_due = ahead < self.max_running || entry.urged.is_cancelled();
            if entry.state() == JobState::Queued && is_due && admitted < MAX_ADMITTED {
                entry.advance(JobState::Checking);
                admitted += 1;
            }
            ahead += 1;
        }
    }

    /// Ends the job of `entry` as `ended`. Gives the numbers of the jobs that are now forgotten.
    pub(super) fn end(&mut self, entry: &Arc<Entry>, ended: Job) -> Vec<u64> {
        self.unfinished.retain(|other| !Arc::ptr_eq(other, entry));
        self.serving.push(entry.clone());
        for (younger, entry) in self.serving.iter().rev().enumerate().skip(MAX_STAYING) {
            entry.controls.skip_absent.cancel();
            if younger >= MAX_SERVING {
                entry.stop.cancel();
            }
        }
        self.endings[ended.state as usize - JobState::Done as usize] += 1;
        self.history.push_back(ended.clone());
        entry.job.send_replace(ended);
        self.admit();
        let excess = self.history.len().saturating_sub(MAX_HISTORY);
        self.history.drain(..excess).map(|job| job.number).collect()
    }

    pub(super) fn leave(&mut self, entry: &Arc<Entry>) {
        self.serving.retain(|other| !Arc::ptr_eq(other, entry));
        entry.left.cancel();
    }

    /// Every job, oldest first and without its report.
    pub(super) fn jobs(&self) -> Vec<Job> {
        let unfinished = self.unfinished.iter().map(|entry| entry.job.borrow().clone());
        let jobs = self.history.iter().cloned().chain(unfinished);
        let mut jobs: Vec<_> = jobs.map(|job| Job { report: None, ..job }).collect();
        jobs.sort_by_key(|job| job.number);
        jobs
    }
}

/// Whether `inner` names something under `outer`.
fn nests(outer: &Task, inner: &Task) -> bool {
    let (Task::Object(outer), Task::Object(inner)) = (outer, inner) else { return false };
    inner.as_str().strip_prefix(outer.as_str()).is_some_and(|rest| rest.starts_with('/'))
}
