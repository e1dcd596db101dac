//! A peer that stays up and takes jobs.

use std::{path::Path, sync::Arc};

use bucketline_console::{output, runtime};
use bucketline_daemon::{Daemon, DaemonOptions};
use bucketline_node::cluster::Cluster;
use tracing::{info, warn};

use super::{
    args::Args,
    metrics,
    start::{peer_options, with_exit_code},
};

pub(super) async fn main(args: &Args, data_dir: &Path, cluster: Cluster) -> anyhow::Result<()> {
    let signal = runtime::shutdown_signal()?;
    let status_server = args.member.process.status_server().await?;
    let mut options = DaemonOptions::new(data_dir);
    options.url = args.download.source.url()?;
    options.source = args.download.source.options(None)?;
    options.peer = peer_options(args, &cluster)?;
    options.max_jobs = args.max_jobs;
    args.download.sharing.apply(&mut options.download);
    let daemon = Arc::new(Daemon::start(cluster, args.id, options).map_err(with_exit_code)?);
    let watched = daemon.clone();
    let _status_server = status_server
        .map(|status_server| status_server.serve(move || metrics::PeerStatus(watched.status())));
    info!("peer {} takes jobs, and keeps objects in {data_dir:?}", args.id);
    if !args.download.sharing.fault.is_empty() {
        warn!("misbehaving, as told by --fault: {}", output::list(&args.download.sharing.fault));
    }
    signal.await;
    daemon.shutdown().await;
    info!("stopped");
    Ok(())
}
