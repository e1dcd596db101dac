//! A job that takes part in a round of the oracle.

use bucketline_node::{
    Error,
    download::{Controls, Target},
};

use super::turn::{Finished, Turn};

pub(super) async fn sign(turn: &Turn<'_>, round: u64) -> Result<Finished, Error> {
    let shared = turn.shared;
    let feed = shared.blocking(|shared| shared.peer.cluster().load_feed_digest()).await?;
    let path = shared.data_dir.report_path(feed.id().parse()?, round);
    // Two different reports for one round would make this peer look like a liar.
    if path.exists() {
        return Ok(Finished { held: None, download: None, is_open: false });
    }
    tokio::select! {
        biased;
        () = turn.interrupted() => return Err(Error::stopped()),
        () = turn.wait_for_go() => {}
    }
    let mut options = turn.options();
    options.target = Target::Output(path);
    let download = shared.peer.round(feed, round, &shared.source_options, options);
    tokio::select! {
        _ = download.finished() => {}
        () = turn.entry.stop.cancelled() => download.stop(),
    }
    if let Err(error) = download.finished().await {
        // The others may still need its downloads.
        let closing = shared.closing.clone();
        shared.tasks.spawn(async move { closing.run_until_cancelled(download.left()).await });
        return Err(error);
    }
    shared.blocking(|shared| shared.data_dir.forget_old_reports()).await;
    Ok(Finished { held: None, download: Some((download, Controls::default())), is_open: false })
}
