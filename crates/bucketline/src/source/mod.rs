//! The `bucketline-source` command.

mod args;
mod metrics;
mod table;

use std::{num::NonZeroU64, time::Instant};

use anyhow::Context;
use bucketline_console::{output, runtime, units};
use bucketline_node::cluster::{Cluster, Member, Role};
use bucketline_source::server::{Server, ServerOptions};
use tracing::{info, warn};

pub use self::table::explain_table_error;
use self::{args::Args, metrics::SourceStatus};
use crate::flag_layers;

/// Serves what the process's arguments name, until SIGTERM or Ctrl-C.
pub fn main() -> anyhow::Result<()> {
    let (args, cluster) = flag_layers::parse::<Args>(Role::Source)?;
    args.member.run(serve(&args, &cluster))
}

async fn serve(args: &Args, cluster: &Cluster) -> anyhow::Result<()> {
    let member = cluster.member(Role::Source, args.id)?;
    let key = args.member.secret_key(cluster, member)?;
    let (content, what) = args.content(cluster)?;
    // Not before: reading a table takes a while, and a caught signal could not interrupt it.
    let stop = runtime::shutdown_signal()?;

    let mut options = ServerOptions::default();
    options.peers = cluster.peers().iter().map(Member::public_key).collect();
    options.operator = cluster.operator();
    options.rate = args.rate.and_then(NonZeroU64::new);
    options.faults = args.server_faults();
    options.digests = args.digests;

    let socket = args.member.listener(member)?.into_std()?;
    let server = Server::new(socket, &key, content, options).context("cannot listen")?;
    let counters = server.counters();
    let (id, started, watched) = (args.id, Instant::now(), server.counters());
    let status_server = args.member.process.status_server().await?;
    let _status_server = status_server
        .map(|status_server| status_server.serve(move || SourceStatus::of(id, started, &watched)));
    info!("{member} serves {what} on {}", server.local_addr()?);
    if !args.fault.is_empty() {
        warn!("misbehaving, as told by --fault: {}", output::list(&args.fault));
    }
    server.run(stop).await;

    for (peer, usage) in counters.snapshot(None).iter() {
        let drawn = units::bits(usage.bits);
        info!(bits = usage.bits, requests = usage.requests, "peer {peer} drew {drawn}");
    }
    Ok(())
}
