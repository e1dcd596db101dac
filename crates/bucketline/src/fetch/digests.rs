//! Why `--liars` needs a digest under a shared secret.
//!
//! With keys of their own, liars are outvoted. With one secret, a single liar can cast every vote,
//! and only a digest from the user or the origin stands between it and a wrong output.

use bucketline_console::exit::usage;
use bucketline_node::Peer;

use crate::peer::{DownloadArgs, with_exit_code};

/// Fails unless every byte that `args` select will be checked against a digest.
pub(super) async fn require(args: &DownloadArgs, peer: &Peer) -> anyhow::Result<()> {
    let (lack, remedy) = if args.is_tree()? {
        let listed = args.open_tree(|_| None)?.list().await?;
        let mut files = listed.listing().entries().iter();
        match files.find(|file| file.digest.is_none() && file.bytes > 0) {
            Some(file) => {
                (format!("none for {:?}", file.path.as_str()), "a --manifest with digests")
            }
            None => return Ok(()),
        }
    } else if args.sha256.is_some() {
        return Ok(());
    } else {
        let opened = args.source.source(peer, None)?.open(args.object.as_ref()).await;
        match opened.map_err(|error| with_exit_code(error.into()))?.info().digest {
            Some(_) => return Ok(()),
            None => ("none".into(), "--sha256"),
        }
    };
    Err(usage(format!(
        "--liars needs a digest here, and the origin gives {lack}. Whoever holds the secret can pose \
         as every other machine, so their agreement proves nothing. Give {remedy}, or give each \
         machine a key of its own with `bucketline init`"
    )))
}
