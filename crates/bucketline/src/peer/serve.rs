//! A peer that stays up and takes jobs, and starts afresh with each new cluster file.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use bucketline_console::{output, runtime};
use bucketline_daemon::{Daemon, DaemonOptions};
use bucketline_node::cluster::{Cluster, Role};
use tokio::sync::watch;
use tracing::{info, warn};

use super::{args::Args, metrics::PeerStatus, start::with_exit_code};
use crate::{
    member_args::MemberArgs,
    reload::{self, Setup, Watcher},
    systemd,
};

/// How long the last daemon may take to let go of its data directory, if its disk is slow.
const RESTART_LIMIT: Duration = Duration::from_secs(10);
const RESTART_PAUSE: Duration = Duration::from_millis(200);

impl reload::Flags for Args {
    const ROLE: Role = Role::Peer;

    fn member(&self) -> (usize, &MemberArgs) {
        (self.id, &self.member)
    }
}

pub(super) async fn main(args: Args, cluster: Cluster, id: usize) -> anyhow::Result<()> {
    let mut signal = std::pin::pin!(runtime::shutdown_signal()?);
    let status_server = args.member.process.status_server().await?;
    let (mut watcher, mut setup) = (Watcher::new(&cluster), Setup::new(args, cluster, id)?);
    let (daemon, watched) = watch::channel(start(&setup)?);
    let _status_server =
        status_server.map(|it| it.serve(move || PeerStatus(watched.borrow().status())));
    loop {
        let (member, peers) = (setup.member(), setup.cluster.peers().len());
        systemd::notify(&format!("READY=1\nSTATUS={member} of {peers}"));
        let next = tokio::select! {
            () = &mut signal => Ok(None),
            next = watcher.next(&setup) => next,
        };
        let running = daemon.borrow().clone();
        running.shutdown().await;
        let Some(next) = next? else {
            info!("stopped");
            return Ok(());
        };
        match restart(&next).await {
            Ok(started) => (_, setup) = (daemon.send_replace(started), next),
            Err(error) => {
                warn!("keeping the last cluster file, since the new one does not work: {error:#}");
                daemon.send_replace(start(&setup)?);
            }
        }
    }
}

async fn restart(setup: &Setup<Args>) -> anyhow::Result<Arc<Daemon>> {
    let began = Instant::now();
    loop {
        match start(setup) {
            Err(_) if began.elapsed() < RESTART_LIMIT => tokio::time::sleep(RESTART_PAUSE).await,
            started => return started,
        }
    }
}

fn start(setup: &Setup<Args>) -> anyhow::Result<Arc<Daemon>> {
    let Setup { args, cluster, id, key } = setup;
    let (source, sharing) = (&args.download.source, &args.download.sharing);
    let data_dir = args.data_dir.as_ref().context("it sets no data-dir")?;
    let mut options = DaemonOptions::new(data_dir);
    options.base = source.address()?;
    options.source = source.options(None)?;
    options.peer = sharing.peer_options();
    options.peer.key = Some(key.clone());
    options.peer.listener = Some(args.member.listener(setup.member())?.into_std()?);
    (options.max_jobs, options.max_data_bytes) = (args.max_jobs, args.max_data_size);
    sharing.apply(&mut options.download);
    let daemon = Daemon::start(cluster.clone(), *id, options).map_err(with_exit_code)?;
    info!("peer {id} takes jobs, and keeps objects in {data_dir:?}");
    if !sharing.fault.is_empty() {
        warn!("misbehaving, as told by --fault: {}", output::list(&sharing.fault));
    }
    Ok(Arc::new(daemon))
}
