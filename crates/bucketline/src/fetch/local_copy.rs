//! Gives a follower its own DEST, from what its machine's member has fetched.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use bucketline_console::{exit::usage, files, output};
use bucketline_node::blocking;
use bucketline_source::tree::STATE_DIR;

use crate::peer::DownloadArgs;

/// Makes `dest` the same as the member's output, which `answer` names, unless they are one.
pub(super) async fn take_copy(
    args: &DownloadArgs,
    answer: Result<PathBuf, String>,
    dest: &Path,
) -> anyhow::Result<()> {
    let fetched =
        answer.map_err(|why| anyhow!("this machine's peer failed: {}", output::printable(&why)))?;
    if files::are_one(&fetched, dest) {
        // There is nothing to copy.
    } else if !args.is_tree()? {
        copy(fetched, dest.into(), None).await?;
    } else if args.tree.delete || args.tree.hf_cache {
        return Err(usage("with --delete or --hf-cache, the tasks on one machine need one DEST"));
    } else {
        // The member's directory may hold other files too.
        let listed = args.open_tree(|_| None)?.list().await?;
        let marker = Path::new(STATE_DIR).join("complete");
        // If it is not there, good; if it cannot be removed, writing the files fails too.
        let _ = std::fs::remove_file(dest.join(&marker));
        for file in listed.listing().entries() {
            let path = file.path.as_str();
            copy(fetched.join(path), dest.join(path), Some(file.bytes)).await?;
        }
        copy(fetched.join(&marker), dest.join(&marker), None).await?;
    }
    let dest = output::printable(&dest.to_string_lossy());
    output::print(format_args!("{dest}: fetched by another task on this machine"))
}

/// Where the file system can, the two files share their blocks.
async fn copy(from: PathBuf, to: PathBuf, listed_bytes: Option<u64>) -> anyhow::Result<()> {
    let failed = format!("cannot copy {from:?} to {to:?}");
    let work = move || {
        let mut from = File::open(from)?;
        let bytes = from.metadata()?.len();
        ensure!(listed_bytes.is_none_or(|listed| listed == bytes), "it has changed at the source");
        Ok(files::replace(&to, |mut file| io::copy(&mut from, &mut file).map(drop))?)
    };
    blocking(work).await.context(failed)
}
