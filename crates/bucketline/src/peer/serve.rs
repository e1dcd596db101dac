//! A peer that stays up and takes jobs.

use std::{path::Path, sync::Arc};

use bucketline_peer::{
    cluster::Cluster,
    daemon::{Daemon, DaemonOptions},
};
use tracing::{info, warn};

use super::{Args, metrics, peer_options, with_exit_code};
use crate::common::{output, runtime};

pub(super) async fn main(args: &Args, data_dir: &Path, cluster: Cluster) -> anyhow::Result<()> {
    let signal = runtime::shutdown_signal()?;
    let monitor = args.member.monitor().await?;
    let mut options = DaemonOptions::new(data_dir);
    options.url = args.source.url()?;
    options.source = args.source.options(None)?;
    options.peer = peer_options(args, &cluster)?;
    options.max_jobs = args.max_jobs;
    args.conduct.apply(&mut options.download);
    let daemon = Arc::new(Daemon::start(cluster, args.id, options).map_err(with_exit_code)?);
    let watched = daemon.clone();
    let _monitor = monitor.map(|monitor| monitor.serve(move || metrics::Watched(watched.status())));
    info!("peer {} takes jobs, and keeps objects in {data_dir:?}", args.id);
    if !args.conduct.fault.is_empty() {
        warn!("misbehaving, as told by --fault: {}", output::list(&args.conduct.fault));
    }
    signal.await;
    daemon.shutdown().await;
    info!("stopped");
    Ok(())
}
