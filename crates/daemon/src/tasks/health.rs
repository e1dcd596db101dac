//! Whether the data directory and the sources can be used.

use std::{sync::Arc, time::Duration};

use bucketline_node::Error;
use bucketline_source::{ErrorKind, Source};
use futures_util::future::join_all;
use tracing::{info, warn};

use super::sources;
use crate::{order::Task, shared::Shared, status::SourceHealth};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How long a source may take to answer a probe.
const PROBE_LIMIT: Duration = Duration::from_secs(3);

/// Keeps checking the data directory.
pub(crate) async fn watch(shared: Arc<Shared>) {
    loop {
        let checked = shared.blocking(|it| restore(it).and_then(|()| it.data_dir.check_writable()));
        let problem = checked.await.err().map(|error| error.to_string());
        match (std::mem::replace(&mut shared.state().storage_problem, problem.clone()), problem) {
            (None, Some(problem)) => warn!("not ready: {problem}"),
            (Some(_), None) => info!("the data directory can be written to again"),
            _ => {}
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
}

/// If the daemon's state has been deleted, writes it again, and has the objects that went with it
/// copied from the other daemons. This blocks.
pub(super) fn restore(shared: &Shared) -> Result<(), Error> {
    if !shared.data_dir.restore()? {
        return Ok(());
    }
    warn!("the data directory was emptied; getting its objects back from the other daemons");
    let names: Vec<_> = shared.state().catalog.names(None).cloned().collect();
    let jobs: Vec<_> = shared.state().queue.unfinished().map(|entry| entry.as_queued()).collect();
    let saved = names.into_iter().map(|name| {
        let (is_missing, partial) =
            (shared.data_dir.is_missing(&name), shared.data_dir.partial_bytes(&name));
        shared.record(&Task::Object(name), |record| {
            record.held.take_if(|_| is_missing);
            record.partial_bytes = partial;
            // The wipe may have passed for a deletion by hand. A cancellation stands.
            record.declined_micros = record.declined_micros.min(record.withdrawn_micros());
        })
    });
    let saved: Vec<_> = saved.chain(jobs.iter().map(|job| shared.data_dir.save_job(job))).collect();
    shared.state().roster.must_ask_again = true;
    shared.changes.send_replace(());
    saved.into_iter().collect()
}

/// Drops from the catalog the objects that were deleted by hand. This blocks.
pub(super) fn forget_deleted(shared: &Shared) {
    let _ = restore(shared);
    let names: Vec<_> = shared.state().catalog.names(None).cloned().collect();
    for name in names {
        let task = Task::Object(name.clone());
        let held = shared.state().catalog.get(&task).held.clone();
        if held.is_some() && shared.data_dir.is_missing(&name) {
            // If this is not saved, it is found again.
            let _ = shared.record(&task, |record| {
                if record.held == held {
                    record.disown();
                }
            });
        }
    }
}

/// Asks each source for no object in particular. Any answer shows that it is up.
pub(super) async fn probe_sources(shared: &Shared) -> Vec<SourceHealth> {
    let mut options = shared.source_options.clone();
    (options.timeout, options.allow_whole_read) = (PROBE_LIMIT, false);
    let cluster = shared.peer.cluster();
    let sources: Vec<_> = match &shared.base {
        Some(base) => sources::at(base, &options).into_iter().collect(),
        None => {
            let count = if cluster.oracle().is_some() { cluster.sources().len() } else { 1 };
            (1..=count).filter_map(|id| shared.peer.source_server(id, &options).ok()).collect()
        }
    };
    let probe = async |source: Source| {
        let opened = tokio::time::timeout(2 * PROBE_LIMIT, source.open(None)).await;
        let error = opened.ok().and_then(Result::err).filter(|error| match error.kind() {
            // A bucket may well refuse its root, and still serve what is under it.
            ErrorKind::Denied => shared.base.is_none(),
            kind => kind == ErrorKind::Unavailable,
        });
        // The advice that follows is about a job's timeout, not a probe's.
        let cause = |text: String| text.split("; ").next().map(String::from);
        SourceHealth {
            source: source.to_string(),
            problem: error.and_then(|it| cause(it.to_string())),
        }
    };
    join_all(sources.into_iter().map(probe)).await
}
