//! The last step of a tree's download: every file into place, and then the sign that all are.
//!
//! Parts are synced before any is renamed, so a file at its path is whole even after a power cut.
//! The index is written before the renames too, so that a peer which is killed among them
//! recognises the files that it has placed.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use bucketline_source::tree::Filter;
use serde::Serialize;
use tokio_util::sync::CancellationToken;
use twox_hash::XxHash3_128;

use super::{
    directory::{COMPLETE, INDEX, make_parents, open},
    files::{Files, read_through},
    index::{Record, stamp},
    prune::prune,
    survey::Survey,
};
use crate::{Error, ErrorKind, inherit_access, sync_file};

/// For more paths than this, one sync of the whole file system is quicker than one for each.
const MAX_SINGLE_SYNCS: usize = 256;

/// What the sign of a whole tree says.
#[derive(Serialize)]
struct Mark<'a> {
    version: u32,
    files: usize,
    bytes: u64,
    listing: &'a str,
    revision: Option<&'a str>,
}

/// Publishes `files`, whose arrays are complete, and counts what it deletes of that which `delete`
/// wants. Digests are checked unless they are `proved`. This blocks.
pub(super) fn publish(
    files: &Files,
    Survey { mut index, protected }: Survey,
    proved: impl Fn(usize) -> bool,
    delete: Option<&Filter>,
) -> Result<u64, Error> {
    let (directory, listing, root) = (&files.directory, &files.listing, files.directory.root());
    let fresh: Vec<_> = (0..listing.entries().len()).filter(|&it| !files.is_placed(it)).collect();
    let on = |action, file| move |error| Error::storage(action, &files.destination(file), &error);
    for &file in &fresh {
        let checksum = examine(files, file, proved(file))?;
        let record = Record { content: files.content(file), stamp: 0, checksum };
        index.insert(&files.name(file), record);
    }
    sync(root, fresh.iter().map(|&file| files.part(file)))?;
    if !fresh.is_empty() {
        directory.replace(&directory.state(INDEX), |to| index.write(to))?;
    }

    let deleted = delete.map_or(Ok(0), |filter| prune(files, filter, &protected))?;
    let mut changed = BTreeSet::new();
    for &file in &fresh {
        let name = files.name(file);
        if !changed.contains(name.parent().expect("a name is not empty")) {
            make_parents(root, &name).map_err(on("make the directory of", file))?;
            changed.extend(name.ancestors().skip(1).map(Path::to_owned));
        }
        if files.destination(file).exists() {
            let part = open(&files.part(file), false).map_err(on("read", file))?;
            inherit_access(&part, &files.destination(file), 0);
        }
        files.place(file).map_err(on("write", file))?;
    }
    for &file in &fresh {
        let (name, now) = (files.name(file), files.destination(file).symlink_metadata());
        let stamp = stamp(&now.map_err(on("look at", file))?);
        index.insert(&name, Record { stamp, ..index.get(&name).expect("it was just recorded") });
    }
    if let Some(cache) = &files.hub_cache {
        cache.link(directory, listing)?;
        let links = listing.entries().iter().map(|it| cache.snapshot().join(it.path.as_str()));
        links.for_each(|link| changed.extend(link.ancestors().skip(1).map(Path::to_owned)));
    }
    // Some file systems cannot sync a directory, and their renames are atomic all the same.
    let _ = sync(root, changed.iter().map(|name| root.join(name)));
    files.hub_cache.as_ref().map_or(Ok(()), |cache| cache.refer(directory))?;

    directory.replace(&directory.state(INDEX), |to| index.write(to))?;
    let mark = Mark {
        version: 1,
        files: listing.entries().len(),
        bytes: listing.bytes(),
        listing: &listing.hash().to_hex(),
        revision: listing.revision(),
    };
    let text = serde_json::to_string(&mark).expect("numbers and text always serialize");
    directory.replace(&directory.state(COMPLETE), |to| writeln!(to, "{text}"))?;
    let _ = fs::remove_dir_all(directory.parts());
    Ok(deleted)
}

/// Checks the part of `file` against any digest that is not `proved`, and gives its checksum.
fn examine(files: &Files, file: usize, proved: bool) -> Result<u128, Error> {
    let (entry, part, never) = (files.entry(file), files.part(file), CancellationToken::new());
    let unreadable = |error| Error::storage("read", &files.destination(file), &error);
    if entry.bytes == 0 {
        open(&part, true).map_err(unreadable)?;
    }
    match &entry.digest {
        Some(_) if proved && entry.bytes > 0 => Ok(0),
        Some(digest) => {
            let mut hasher = digest.hasher(entry.bytes);
            read_through(&part, &never, |block| hasher.update(block)).map_err(unreadable)?;
            let found = hasher.finish();
            if digest.matches(&found) {
                return Ok(0);
            }
            // The journal then no longer matches for this file, so the next run fetches it alone.
            let _ = fs::remove_file(&part);
            Err(Error::new(ErrorKind::Untrusted, files.mismatch(file, &found)))
        }
        None => {
            let mut hasher = XxHash3_128::new();
            read_through(&part, &never, |block| hasher.write(block)).map_err(unreadable)?;
            Ok(hasher.finish_128())
        }
    }
}

/// Makes `paths`, which are on the file system of `root`, durable.
fn sync(root: &Path, mut paths: impl ExactSizeIterator<Item = PathBuf>) -> Result<(), Error> {
    let synced: io::Result<()> = match paths.len() > MAX_SINGLE_SYNCS {
        #[cfg(target_os = "linux")]
        true => File::open(root).and_then(|root| Ok(rustix::fs::syncfs(root)?)),
        _ => paths.try_for_each(|path| sync_file(&File::open(path)?)),
    };
    synced.map_err(|error| Error::storage("sync", root, &error))
}
