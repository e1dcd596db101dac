//! The `bucketline-peer` command.

mod args;
mod fetch;
mod metrics;
mod serve;

use std::num::NonZeroU64;

use bucketline_peer::{
    Error, ErrorKind, Peer, PeerOptions,
    cluster::{Cluster, Role},
};

use self::args::Args;
use crate::common::{exit::usage, layers};

/// Runs a peer as the process's arguments, variables and cluster file say.
pub fn main() -> anyhow::Result<()> {
    let (args, cluster) = layers::parse::<Args>(Role::Peer)?;
    match (&args.output, &args.data_dir) {
        (Some(output), _) => args.member.run(fetch::main(&args, output, cluster)),
        (_, Some(data_dir)) => args.member.run(serve::main(&args, data_dir, cluster)),
        (None, None) => unreachable!("clap requires one of them"),
    }
}

fn peer_options(args: &Args, cluster: &Cluster) -> anyhow::Result<PeerOptions> {
    let member = cluster.member(Role::Peer, args.id)?;
    let mut options = PeerOptions::default();
    options.key = Some(args.member.secret_key(cluster, member)?);
    options.listener = Some(args.member.listener(member)?.into_std()?);
    options.upload_rate = args.conduct.upload_rate.and_then(NonZeroU64::new);
    Ok(options)
}

fn start(args: &Args, cluster: Cluster) -> anyhow::Result<Peer> {
    let options = peer_options(args, &cluster)?;
    Peer::start(cluster, args.id, options).map_err(with_exit_code)
}

fn with_exit_code(error: Error) -> anyhow::Error {
    if error.kind() == ErrorKind::Settings { usage(error) } else { error.into() }
}
