//! A peer that stays up and takes jobs, and the operator who gives them.
//!
//! Only the operator's key starts or cancels a job, and it asks each daemon itself, so no peer can
//! make another spend. A job starts in two steps. Each daemon first opens the source and checks
//! what it has on disk, which may take long. When all are ready the [`Operator`] says go, so they
//! meet within a round trip: those that have the object are serving it before the others look.
//! A job whose operator has gone, or that a restart found on record, starts by itself.
//!
//! This crate is internal and may change in any release.

mod board;
mod home;
mod job;
mod operator;
mod session;
mod status;
mod supervise;
#[cfg(test)]
mod tests;
mod wire;
mod work;

use std::{
    num::NonZeroUsize,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bucketline_node::{DownloadOptions, Error, Peer, PeerOptions, cluster::Cluster, status::lock};
use bucketline_source::{Source, SourceOptions, SourceUrl};
use tokio::sync::mpsc;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};
use tracing::{Instrument, info, info_span};

use self::{
    board::{Board, Entry},
    home::Home,
    session::Hold,
};
pub use self::{
    job::{Digest, Job, JobState, Order, Task},
    operator::Operator,
    status::Status,
    supervise::{Answer, Answers},
};

/// Time for downloads to write their journals. One that is stuck on its disk loses only a little.
const STOP_LIMIT: Duration = Duration::from_secs(2);

/// How to start a [`Daemon`]. Start from [`DaemonOptions::new`] and set fields.
#[derive(Debug)]
#[non_exhaustive]
pub struct DaemonOptions {
    /// Where objects appear, each under its name.
    pub data_dir: PathBuf,
    /// How to start its peer.
    pub peer: PeerOptions,
    /// The base URL of the objects. By default they come from the cluster's first source server.
    pub url: Option<SourceUrl>,
    /// How to read the source.
    pub source: SourceOptions,
    /// How its downloads behave. Each job sets the output, object, digest and observer.
    pub download: DownloadOptions,
    /// How many jobs run at once, up to 64; 8 by default. Give every daemon the same number.
    pub max_jobs: NonZeroUsize,
}

impl DaemonOptions {
    /// The defaults, for objects that are to appear under `data_dir`.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            peer: PeerOptions::default(),
            url: None,
            source: SourceOptions::default(),
            download: DownloadOptions::new(""),
            max_jobs: NonZeroUsize::new(8).expect("8 is not zero"),
        }
    }
}

/// A running daemon. Dropping it stops it; [`Daemon::shutdown`] also waits for that.
#[derive(Debug)]
pub struct Daemon {
    shared: Arc<Shared>,
    _close_on_drop: DropGuard,
}

#[derive(Debug)]
struct Shared {
    peer: Peer,
    home: Home,
    source: Source,
    source_options: SourceOptions,
    /// Whether `source` is the cluster's source server.
    is_counted: bool,
    template: DownloadOptions,
    board: Mutex<Board>,
    tasks: TaskTracker,
    closing: CancellationToken,
}

impl Daemon {
    /// Starts as peer `id`, counted from 1, and takes up the unfinished jobs in the data directory.
    /// Needs a tokio runtime.
    pub fn start(cluster: Cluster, id: usize, mut options: DaemonOptions) -> Result<Self, Error> {
        operator::operator_of(&cluster)?;
        let home = Home::claim(&options.data_dir)?;
        let jobs = home.load()?;
        let last_number = jobs.last().map_or(0, |job| job.number);
        let (history, unfinished): (_, Vec<_>) =
            jobs.into_iter().partition(|job| job.state.is_over());
        let (door, arrivals) = mpsc::channel(session::MAX_SESSIONS);
        let peer = Peer::start_with_operator(cluster, id, options.peer, Some(door))?;
        options.source.spool_dir.get_or_insert_with(|| home.state_dir());
        let source = match &options.url {
            Some(url) => Source::http(url, &options.source)?,
            None => peer.source_server(1, &options.source).map_err(|error| {
                Error::settings(format_args!("the daemon has no source URL, and {error}"))
            })?,
        };
        let shared = Arc::new(Shared {
            peer,
            home,
            source,
            source_options: options.source,
            is_counted: options.url.is_none(),
            template: options.download,
            board: Mutex::new(Board::new(options.max_jobs.get(), last_number, history)),
            tasks: TaskTracker::new(),
            closing: CancellationToken::new(),
        });
        let mut board = shared.board();
        for job in unfinished {
            info!("taking up job {}: {}", job.number, job.order.task);
            shared.spawn(board.add(job, &shared.closing));
        }
        board.admit();
        drop(board);
        let listening = session::listen(shared.clone(), arrivals);
        shared.tasks.spawn(shared.closing.clone().run_until_cancelled_owned(listening));
        Ok(Self { _close_on_drop: shared.closing.clone().drop_guard(), shared })
    }

    /// A snapshot of its peer and its jobs.
    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Stops promptly. Unfinished jobs stay on record, with the data that they have settled.
    pub async fn shutdown(&self) {
        let Shared { peer, home, tasks, closing, .. } = &*self.shared;
        closing.cancel();
        tasks.close();
        if tokio::time::timeout(STOP_LIMIT, tasks.wait()).await.is_ok() {
            home.release();
        }
        peer.shutdown().await;
    }
}

impl Shared {
    fn board(&self) -> MutexGuard<'_, Board> {
        lock(&self.board)
    }

    fn status(&self) -> Status {
        let (board, mut peer) = (self.board(), self.peer.status());
        let totals = &mut peer.totals;
        [totals.jobs_done, totals.jobs_failed, totals.jobs_cancelled] = board.endings;
        Status { peer, jobs: board.jobs() }
    }

    /// Starts a job for `order`, or joins the unfinished one and says so.
    fn submit(self: &Arc<Self>, order: Order) -> Result<(Hold, bool), String> {
        let mut board = self.board();
        if let Some(entry) = board.find(&order.task) {
            if order.sha256.is_some() && order.sha256 != entry.order.sha256 {
                return Err("it is already being fetched, without that SHA-256; wait for that \
                            job, or cancel it"
                    .into());
            }
            return Ok((Hold::new(entry.clone()), true));
        }
        let job = board.accept(order)?;
        let entry = board.add(job, &self.closing);
        let hold = Hold::new(entry.clone());
        self.spawn(entry);
        board.admit();
        Ok((hold, false))
    }

    fn spawn(self: &Arc<Self>, entry: Arc<Entry>) {
        let span = info_span!("job", name = entry.order.task.to_string());
        self.tasks.spawn(work::run(self.clone(), entry).instrument(span));
    }
}
