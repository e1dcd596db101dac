//! Each daemon's progress: a bar for each on a terminal, and otherwise a log line now and then.

use std::time::{Duration, Instant};

use bucketline_console::{
    logging,
    output::{list, printable},
    units,
};
use bucketline_daemon::{Answer, Job, JobState};
use indicatif::ProgressBar;

/// The first line comes soon, so that a wait is explained; later ones are rarer.
const FIRST_LOG_AFTER: Duration = Duration::from_secs(1);
const LOG_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Progress {
    bars: Vec<ProgressBar>,
    next_log: Instant,
}

impl Progress {
    pub(super) fn new(peers: usize) -> Self {
        let bars = (0..peers).map(|_| logging::progress_bar()).collect();
        Self { bars, next_log: Instant::now() + FIRST_LOG_AFTER }
    }

    pub(super) fn show(&mut self, answers: &[Answer]) {
        let lines = (1..).zip(answers).map(|(id, answer)| {
            let state = match (&answer.error, &answer.job) {
                (Some(error), _) => printable(&error.to_string()),
                (None, Some(job)) => describe(job),
                (None, None) => "connecting".into(),
            };
            format!("peer {id}: {state}")
        });
        if !self.bars[0].is_hidden() {
            for ((bar, answer), line) in self.bars.iter().zip(answers).zip(lines) {
                let job = answer.job.as_ref();
                bar.set_length(job.map_or(0, |job| job.bits.div_ceil(8)).max(1));
                bar.set_position(job.map_or(0, |job| job.known_bits / 8));
                bar.set_message(line);
            }
        } else if Instant::now() >= self.next_log {
            self.next_log = Instant::now() + LOG_EVERY;
            tracing::info!("{}", lines.collect::<Vec<_>>().join("; "));
        }
    }
}

/// A job's state in a few words.
pub(super) fn describe(job: &Job) -> String {
    let done = units::percent(job.known_bits, job.bits);
    if let Some(source) = &job.waiting_for_source {
        return format!("waiting for {} to answer", printable(source));
    }
    let pace = job.throughput.filter(|_| job.state == JobState::Running);
    if let Some(pace) = pace.map(|it| it.describe(&job.waiting_for)).filter(|it| !it.is_empty()) {
        return format!("{pace}; at {done}");
    }
    match (job.state, &job.waiting_for[..]) {
        (JobState::Running, _) if job.bits == 0 => job.state.to_string(),
        (JobState::Running, []) => done,
        (JobState::Running, late) => format!("{done}, waiting for {}", list(late)),
        (JobState::Checking, _) => "checking the disk".into(),
        (state, _) => state.to_string(),
    }
}
