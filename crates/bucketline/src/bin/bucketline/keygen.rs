//! `bucketline keygen`: a key made where it will be used, so that only its public half travels.

use std::{fs::DirBuilder, os::unix::fs::DirBuilderExt, path::PathBuf};

use anyhow::Context;
use bucketline_console::{exit::OrUsage, output};
use bucketline_net::SecretKey;

const EXAMPLE: &str = "\
Example:
  On peer 2's machine:   bucketline keygen keys/peer-2.key > peer-2.pub
  Wherever init is run:  bucketline init --dir . --peers 3 --public-key 2=peer-2.pub";

/// Make a secret key, and print its public half
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// Where to write the secret key; a file there is never replaced
    path: PathBuf,
    /// Make nothing: print the public half of the key at PATH
    #[arg(long)]
    show: bool,
}

pub(crate) fn main(Args { path, show }: Args) -> anyhow::Result<()> {
    if show {
        return output::print(SecretKey::load(path).or_usage()?.public());
    }
    if let Some(dir) = path.parent() {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
        made.with_context(|| format!("cannot create {}", dir.display())).or_usage()?;
    }
    let key = SecretKey::generate();
    key.save(path).or_usage()?;
    output::print(key.public())
}
