//! Running a source server, which starts afresh with each new cluster file.

use std::{num::NonZeroU64, time::Instant};

use anyhow::Context;
use bucketline_console::{output, runtime, units};
use bucketline_node::{
    PeerId,
    cluster::{Cluster, Member, Role},
};
use bucketline_source::server::{Content, Counters, Server, ServerOptions};
use tokio::sync::watch;
use tracing::{info, warn};

use super::{args::Args, metrics::SourceStatus};
use crate::{
    member_args::MemberArgs,
    reload::{self, Setup, Watcher, successor},
    systemd,
};

impl reload::Flags for Args {
    const ROLE: Role = Role::Source;

    fn member(&self) -> (usize, &MemberArgs) {
        (self.id, &self.member)
    }
}

/// Serves `content`, which logs call `what`, until a signal comes or the source is removed.
pub(super) async fn serve(
    mut setup: Setup<Args>,
    content: Content,
    what: &str,
) -> anyhow::Result<()> {
    let mut signal = std::pin::pin!(runtime::shutdown_signal()?);
    let (mut watcher, mut server) = (Watcher::new(&setup.cluster), listen(&setup, &content)?);
    let (id, started, (counters, watched)) =
        (setup.id, Instant::now(), watch::channel(server.counters()));
    let status_server = setup.args.member.process.status_server().await?;
    let _status_server =
        status_server.map(|it| it.serve(move || SourceStatus::of(id, started, &watched.borrow())));
    loop {
        info!("{} serves {what} on {}", setup.member(), server.local_addr()?);
        if !setup.args.fault.is_empty() {
            warn!("misbehaving, as told by --fault: {}", output::list(&setup.args.fault));
        }
        systemd::notify("READY=1");
        let mut next = Ok(None);
        let stop = async {
            tokio::select! {
                () = &mut signal => {}
                found = watcher.next(&setup) => next = found,
            }
        };
        server.run(stop).await;
        let Some(next) = next? else { break };
        let before = setup.cluster.clone();
        server = match listen(&next, &content) {
            Ok(server) => {
                setup = next;
                server
            }
            Err(error) => {
                warn!("keeping the last cluster file, since the new one does not work: {error:#}");
                listen(&setup, &content)?
            }
        };
        carry_over(&counters.borrow(), &before, &server.counters(), &setup.cluster);
        counters.send_replace(server.counters());
    }
    for (peer, usage) in counters.borrow().snapshot(None).iter() {
        let drawn = units::bits(usage.bits);
        info!(bits = usage.bits, requests = usage.requests, "peer {peer} drew {drawn}");
    }
    Ok(())
}

fn listen(setup: &Setup<Args>, content: &Content) -> anyhow::Result<Server> {
    let Setup { args, cluster, key, .. } = setup;
    let mut options = ServerOptions::default();
    options.peers = cluster.peers().iter().map(Member::public_key).collect();
    options.operator = cluster.operator();
    options.rate = args.rate.and_then(NonZeroU64::new);
    options.faults = args.server_faults();
    options.digests = args.digests;
    let socket = args.member.listener(setup.member())?.into_std()?;
    Server::new(socket, key, content.clone(), options).context("cannot listen")
}

/// Keeps each peer's counts, whatever its id and key are now.
fn carry_over(earlier: &Counters, before: &Cluster, counters: &Counters, after: &Cluster) {
    let id = |member: &Member| PeerId::from_index(member.id() - 1);
    for was in before.peers() {
        if let Some(is) = successor(was, before, after) {
            counters.carry_over(earlier, id(was), id(is));
        }
    }
}
