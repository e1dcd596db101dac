//! One job from its record to its end, and its stay for the other peers afterwards.

use std::sync::Arc;

use bucketline_source::ObjectName;
use tracing::{info, warn};

use super::{Digest, Job, JobState, Shared, Task, board::Entry};
use crate::{
    Download, Error, ErrorKind, Event,
    download::{blocking, sha256, stopped},
};

pub(super) async fn run(shared: Arc<Shared>, entry: Arc<Entry>) {
    let mut download = None;
    let result = async {
        let job = entry.job.borrow().clone();
        save(&shared, Job::new(job.number, job.order)).await?;
        entry.stop.run_until_cancelled(wait_for_turn(&shared, &entry)).await.ok_or_else(stopped)?;
        match &entry.order.task {
            Task::Object(name) => {
                fetch(&shared, &entry, download.insert(start(&shared, &entry, name)?)).await
            }
        }
    };
    let result = result.await;
    end(&shared, &entry, result).await;
    if let Some(download) = download {
        entry.stop.run_until_cancelled(download.left()).await;
        download.stop();
        download.leave().await;
    }
    shared.board().leave(&entry);
}

async fn save(shared: &Arc<Shared>, job: Job) -> Result<(), Error> {
    let shared = shared.clone();
    blocking(move || shared.home.save(&job)).await
}

async fn wait_for_turn(shared: &Shared, entry: &Entry) {
    entry.reached(JobState::Checking).await;
    let predecessors = shared.board().predecessors(&entry.order.task);
    for predecessor in predecessors {
        predecessor.steering.dismissed.cancel();
        predecessor.left.cancelled().await;
    }
}

/// Says that the job is ready, and waits until it is to start.
async fn wait_for_go(shared: &Shared, entry: &Entry) {
    entry.advance(JobState::Ready);
    let mut holders = entry.holders.subscribe();
    entry.urged.run_until_cancelled(holders.wait_for(|&count| count == 0)).await;
    let board = shared.board();
    entry.advance(JobState::Running);
    board.admit();
}

fn start(shared: &Shared, entry: &Arc<Entry>, name: &ObjectName) -> Result<Download, Error> {
    let job = entry.job.clone();
    let mut options = shared.template.clone().on_event(move |event| match event {
        Event::Progress { known_bits, bits, waiting_for } => job.send_modify(|job| {
            (job.known_bits, job.bits) = (*known_bits, *bits);
            job.waiting_for.clone_from(waiting_for);
        }),
        Event::Finished(report) => job.send_modify(|job| job.report = Some(*report.clone())),
        _ => {}
    });
    options.target = shared.home.target(name)?;
    options.object = Some(name.clone());
    options.sha256 = entry.order.sha256.map(|digest| digest.0);
    options.steering = Some(entry.steering.clone());
    Ok(shared.peer.download(&shared.source, options))
}

/// Steers `download` until its output is in place, and gives that output's digest.
async fn fetch(shared: &Shared, entry: &Entry, download: &Download) -> Result<Digest, Error> {
    let steer = async {
        let start = async {
            entry.steering.ready.cancelled().await;
            wait_for_go(shared, entry).await;
            entry.steering.go.cancel();
        };
        entry.stop.run_until_cancelled(start).await;
        entry.stop.cancelled().await;
        download.stop();
        std::future::pending().await
    };
    let (report, data) = tokio::select! {
        outcome = download.outcome() => outcome?,
        never = steer => never,
    };
    if let Some(checked) = entry.order.sha256 {
        return Ok(checked);
    }
    // The output is in place, so it is too late to cancel.
    let hashing = blocking(move || sha256(&data, report.bits.div_ceil(8)));
    shared.closing.run_until_cancelled(hashing).await.ok_or_else(stopped)?.map(Digest)
}

async fn end(shared: &Arc<Shared>, entry: &Arc<Entry>, result: Result<Digest, Error>) {
    let mut job = entry.job.borrow().clone();
    job.waiting_for.clear();
    let ledger = &shared.peer.ledger;
    match result {
        Ok(digest) => {
            (job.state, job.sha256) = (JobState::Done, Some(digest));
            ledger.count(|totals| totals.jobs_done += 1);
        }
        Err(_) if entry.cancelled.is_cancelled() => {
            info!("cancelled by the operator");
            job.state = JobState::Cancelled;
            ledger.count(|totals| totals.jobs_cancelled += 1);
        }
        // The daemon is stopping. The record stands, so the next start takes the job up again.
        Err(error) if error.kind() == ErrorKind::Stopped => return,
        Err(error) => {
            warn!("failed: {error}");
            (job.state, job.error) = (JobState::Failed, Some(error.to_string()));
            ledger.count(|totals| totals.jobs_failed += 1);
        }
    }
    if let Err(error) = save(shared, job.clone()).await {
        warn!("the job may run again after a restart: {error}");
    }
    let forgotten = shared.board().end(entry, job);
    forgotten.into_iter().for_each(|number| shared.home.forget(number));
}
