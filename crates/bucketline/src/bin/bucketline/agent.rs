//! `bucketline station`: the agent in each container of a run.

use std::path::PathBuf;

use anyhow::Context;
use bucketline_console::exit::OrUsage;

/// Run one member of a cluster for `run --compose` or `run --stations`
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The directory that this agent shares with the launcher, and with no other agent
    dir: PathBuf,
    /// Take orders on standard input, and not on a socket in the directory
    #[arg(long)]
    stdio: bool,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let entered = std::env::set_current_dir(&args.dir);
    entered.with_context(|| format!("cannot enter {}", args.dir.display())).or_usage()?;
    bucketline_lab::launch::agent::run(&args.dir, args.stdio)
}
