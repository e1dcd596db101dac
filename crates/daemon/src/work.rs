//! One job from its record to its end, and its stay for the other peers afterwards.

use std::sync::Arc;

use bucketline_node::{
    Download, DownloadOptions, Error, ErrorKind, Event, blocking,
    download::{Target, sha256},
};
use bucketline_source::ObjectName;
use tracing::{info, warn};

use super::{Digest, Job, JobState, Shared, Task, board::Entry};

pub(super) async fn run(shared: Arc<Shared>, entry: Arc<Entry>) {
    let mut work = Work { shared: &shared, entry: &entry, download: None };
    let result = work.carry_out().await;
    work.end(result).await;
    if let Some(download) = work.download {
        // A round has many downloads and ends by itself soon, so it gets no grace when dismissed.
        let is_round = matches!(entry.order.task, Task::Round(_));
        tokio::select! {
            () = download.left() => {}
            () = entry.stop.cancelled() => {}
            () = entry.controls.skip_absent.cancelled(), if is_round => {}
        }
        download.stop();
        download.leave().await;
    }
    shared.board().leave(&entry);
}

struct Work<'a> {
    shared: &'a Arc<Shared>,
    entry: &'a Arc<Entry>,
    download: Option<Download>,
}

impl Work<'_> {
    /// Gives the digest of the job's object, if it has one.
    async fn carry_out(&mut self) -> Result<Option<Digest>, Error> {
        let number = self.entry.job.borrow().number;
        self.save(Job::new(number, self.entry.order.clone())).await?;
        self.unless_stopped(self.entry.reached(JobState::Checking)).await?;
        match &self.entry.order.task {
            Task::Object(name) => self.fetch(name).await.map(Some),
            Task::Round(round) => self.sign(*round).await.map(|()| None),
        }
    }

    async fn fetch(&mut self, name: &ObjectName) -> Result<Digest, Error> {
        let (shared, entry) = (self.shared, self.entry);
        self.unless_stopped(self.take_over()).await?;
        let mut options = self.options(shared.home.target(name)?);
        options.object = Some(name.clone());
        options.sha256 = entry.order.sha256.map(|digest| digest.0);
        options.controls = Some(entry.controls.clone());
        let download = shared.peer.download(&shared.source, options);
        let start = async {
            entry.controls.prepared.wait().await;
            self.wait_for_go().await;
            entry.controls.start.cancel();
            std::future::pending::<()>().await;
        };
        tokio::select! {
            _ = download.outcome() => {}
            _ = self.unless_stopped(start) => download.stop(),
        }
        let (report, data) = self.download.insert(download).outcome().await?;
        if let Some(checked) = entry.order.sha256 {
            return Ok(checked);
        }
        // The output is in place, so it is too late to cancel.
        let hashing = blocking(move || sha256(&data, report.bits.div_ceil(8)));
        shared.closing.run_until_cancelled(hashing).await.ok_or_else(Error::stopped)?.map(Digest)
    }

    async fn sign(&mut self, round: u64) -> Result<(), Error> {
        let peer = self.shared.peer.clone();
        let feed =
            self.unless_stopped(blocking(move || peer.cluster().load_feed_digest())).await??;
        let path = self.shared.home.report_path(feed.id().parse()?, round);
        // Two different reports for one round would make this peer look like a liar.
        if path.exists() {
            return Ok(());
        }
        self.unless_stopped(self.take_over()).await?;
        self.unless_stopped(self.wait_for_go()).await?;
        let options = self.options(Target::Output(path));
        let download = self.shared.peer.round(feed, round, &self.shared.source_options, options);
        if self.unless_stopped(download.outcome()).await.is_err() {
            download.stop();
        }
        self.download.insert(download).outcome().await?;
        let shared = self.shared.clone();
        blocking(move || shared.home.forget_old_reports()).await;
        Ok(())
    }

    async fn unless_stopped<T>(&self, step: impl Future<Output = T>) -> Result<T, Error> {
        self.entry.stop.run_until_cancelled(step).await.ok_or_else(Error::stopped)
    }

    /// Waits for the last job with this task to leave, which it does once nobody is using it.
    async fn take_over(&self) {
        let predecessors = self.shared.board().predecessors(&self.entry.order.task);
        for predecessor in predecessors {
            predecessor.controls.skip_absent.cancel();
            predecessor.left.cancelled().await;
        }
    }

    /// Says that the job is ready, and waits until it is to start.
    async fn wait_for_go(&self) {
        self.entry.advance(JobState::Ready);
        let mut holders = self.entry.holders.subscribe();
        self.entry.urged.run_until_cancelled(holders.wait_for(|&count| count == 0)).await;
        let board = self.shared.board();
        self.entry.advance(JobState::Running);
        board.admit();
    }

    fn options(&self, target: Target) -> DownloadOptions {
        let job = self.entry.job.clone();
        let mut options = self.shared.template.clone().on_event(move |event| match event {
            Event::Progress { known_bits, bits, waiting_for, .. } => job.send_modify(|job| {
                (job.known_bits, job.bits) = (*known_bits, *bits);
                job.waiting_for.clone_from(waiting_for);
            }),
            Event::Finished(report) => job.send_modify(|job| job.report = Some(*report.clone())),
            _ => {}
        });
        options.target = target;
        options
    }

    async fn save(&self, job: Job) -> Result<(), Error> {
        let shared = self.shared.clone();
        blocking(move || shared.home.save(&job)).await
    }

    async fn end(&self, result: Result<Option<Digest>, Error>) {
        let mut job = self.entry.job.borrow().clone();
        job.waiting_for.clear();
        match result {
            Ok(digest) => {
                (job.state, job.sha256) = (JobState::Done, digest);
            }
            Err(_) if self.entry.cancelled.is_cancelled() => {
                info!("cancelled by the operator");
                job.state = JobState::Cancelled;
            }
            // The daemon is stopping. The record stands, so the next start takes the job up again.
            Err(error) if error.kind() == ErrorKind::Stopped => return,
            Err(error) => {
                warn!("failed: {error}");
                (job.state, job.error) = (JobState::Failed, Some(error.to_string()));
            }
        }
        if let Err(error) = self.save(job.clone()).await {
            warn!("the job may run again after a restart: {error}");
        }
        let forgotten = self.shared.board().end(self.entry, job);
        forgotten.into_iter().for_each(|number| self.shared.home.forget(number));
    }
}
