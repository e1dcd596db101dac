//! One download, as a task that drives the protocol's state machine with real I/O.
//!
//! `task` takes it from start to end, and `driver` is its event loop.

mod driver;
mod linger;
mod options;
mod outbound;
mod publish;
mod reporter;
mod steering;
mod task;
mod timers;

use std::sync::Arc;

use bucketline_source::Source;
use tokio::{sync::watch, task::JoinHandle};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Instrument;

pub use self::options::DownloadOptions;
use self::reporter::Reporter;
pub(crate) use self::{
    options::{Observer, Target},
    publish::sha256,
    reporter::peak_memory_bytes,
    steering::Steering,
    task::blocking,
};
use crate::{Error, ErrorKind, Peer, Report, store::DataFile};

/// How a download ended for this peer, which may go on serving others.
pub(crate) type Outcome = Result<(Report, Arc<DataFile>), Error>;

/// A download in progress. Dropping it stops it.
#[derive(Debug)]
pub struct Download {
    outcome: watch::Receiver<Option<Outcome>>,
    task: JoinHandle<Report>,
    stop: DropGuard,
}

impl Download {
    pub(crate) fn spawn(peer: Peer, source: Source, options: DownloadOptions) -> Self {
        Self::of_task(|outcome, stop| {
            let reporter = Reporter::new(&peer, &options, outcome);
            task::run(peer, source, options, reporter, stop)
        })
    }

    /// Spawns a task that tells its outcome once, obeys the token, and ends with its last report.
    pub(crate) fn of_task<T: Future<Output = Report> + Send + 'static>(
        task: impl FnOnce(watch::Sender<Option<Outcome>>, CancellationToken) -> T,
    ) -> Self {
        let (sender, outcome) = watch::channel(None);
        let stop = CancellationToken::new();
        let task = task(sender, stop.clone());
        Self { outcome, task: tokio::spawn(task.in_current_span()), stop: stop.drop_guard() }
    }

    /// Waits until the output is in place, or the download has failed. Cancel safe.
    ///
    /// The others may still need this peer, so follow it with [`Download::leave`].
    pub async fn finished(&self) -> Result<Report, Error> {
        self.outcome().await.map(|(report, _)| report)
    }

    /// Like [`Download::finished`], with the file that holds the array.
    pub(crate) async fn outcome(&self) -> Outcome {
        let mut outcome = self.outcome.clone();
        let outcome = outcome.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        outcome.unwrap_or_else(|| Err(stopped()))
    }

    /// Waits until the download is over and no peer needs this one, or it has lingered enough.
    /// Cancel safe.
    pub async fn left(&self) {
        let mut outcome = self.outcome.clone();
        while outcome.changed().await.is_ok() {}
    }

    /// Waits for [`Download::left`], and returns the last report.
    pub async fn leave(self) -> Report {
        self.task.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }

    /// Makes the download leave promptly. What it has settled is kept for the next attempt.
    pub fn stop(&self) {
        self.stop.token().cancel();
    }
}

pub(crate) fn stopped() -> Error {
    Error::new(ErrorKind::Stopped, "stopped before the end; run it again to resume")
}
