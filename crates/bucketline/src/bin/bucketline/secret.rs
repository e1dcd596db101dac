//! `bucketline secret`: the one secret that the machines of a `fetch` share.

use std::{fs::File, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::{Context, anyhow};
use bucketline_console::{exit::OrUsage, output};
use ring::rand::{SystemRandom, generate};

const EXAMPLES: &str = "\
Examples:
  export BUCKETLINE_SECRET=$(bucketline secret)
  bucketline secret ~/.bucketline-secret

Whoever holds the secret can read the data from any machine of a fetch, and can pose as any of them.";

/// Make a secret for the machines of a fetch to share
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Write it to this new file, which only its owner can read [default: print it]
    file: Option<PathBuf>,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let random = generate::<[u8; 32]>(&SystemRandom::new());
    let secret =
        hex::encode(random.map_err(|_| anyhow!("the system's random generator failed"))?.expose());
    let Some(path) = args.file else { return output::print(secret) };
    let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
    let written =
        file.and_then(|mut file| writeln!(file, "{secret}").and_then(|()| file.sync_all()));
    written.with_context(|| format!("cannot write a new secret to {}", path.display())).or_usage()
}
