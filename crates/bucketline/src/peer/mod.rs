//! The `bucketline-peer` command.

mod args;
mod fetch;
mod metrics;
mod serve;
mod start;

use bucketline_node::cluster::Role;

use self::args::Args;
pub(crate) use self::{
    args::DownloadArgs,
    fetch::{Run, check_paths},
    metrics::PeerStatus,
    start::with_exit_code,
};
use crate::flag_layers;

/// Runs a peer as the process's arguments, variables and cluster file say.
pub fn main() -> anyhow::Result<()> {
    let (args, cluster) = flag_layers::parse::<Args>(Role::Peer)?;
    match (&args.output, &args.data_dir) {
        (Some(output), _) => args.member.run(fetch::main(&args, output, cluster)),
        (_, Some(data_dir)) => args.member.run(serve::main(&args, data_dir, cluster)),
        (None, None) => unreachable!("clap requires one of them"),
    }
}
