//! The `bucketline-peer` command.

mod args;
mod fetch;
mod metrics;
mod progress;
mod serve;
mod start;
mod tree;
mod tree_args;

use bucketline_node::cluster::Role;

use self::args::Args;
pub(crate) use self::{
    args::DownloadArgs,
    fetch::{Run, check_paths},
    metrics::PeerStatus,
    start::with_exit_code,
};
use crate::{flag_layers, reload};

/// Runs a peer as the process's arguments, variables and cluster file say.
pub fn main() -> anyhow::Result<()> {
    let (args, cluster, id) = flag_layers::parse::<Args>(Role::Peer, &reload::present_id)?;
    match args.data_dir {
        None => args.member.run(fetch::main(&args, cluster)),
        Some(_) => args.member.clone().run(serve::main(args, cluster, id)),
    }
}
