//! Starting the peer of a one-off download.

use bucketline_console::exit::usage;
use bucketline_node::{
    Error, ErrorKind, Peer, PeerOptions,
    cluster::{Cluster, Role},
};

use super::args::Args;

fn peer_options(args: &Args, cluster: &Cluster) -> anyhow::Result<PeerOptions> {
    let member = cluster.member(Role::Peer, args.id)?;
    let mut options = args.download.sharing.peer_options();
    options.key = Some(args.member.secret_key(cluster, member)?);
    options.listener = Some(args.member.listener(member)?.into_std()?);
    Ok(options)
}

pub(super) fn start(args: &Args, cluster: Cluster) -> anyhow::Result<Peer> {
    let options = peer_options(args, &cluster)?;
    Peer::start(cluster, args.id, options).map_err(with_exit_code)
}

pub(crate) fn with_exit_code(error: Error) -> anyhow::Error {
    if error.kind() == ErrorKind::Settings { usage(error) } else { error.into() }
}
