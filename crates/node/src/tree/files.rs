//! The files behind a tree's arrays.
//!
//! A file that is being fetched is a *part* in the hidden directory, and is renamed into place at
//! the end, so no byte is on disk twice. One that was already right is read where it is, and never
//! written. Only a few are open at a time.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    time::SystemTime,
};

use bucketline_source::{
    Digest,
    tree::{Entry, Layout, Listing},
};
use tokio_util::sync::CancellationToken;

use super::{
    directory::{Directory, open},
    hub_cache::HubCache,
    index::short,
};
use crate::{store::Backing, sync_file};

/// Enough for the files that are being read from the source and sent to peers at one moment.
const MAX_OPEN: usize = 48;

/// A part of this length is worth a sync of its own while it grows.
const SYNCED_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Files {
    pub(super) directory: Directory,
    pub(super) listing: Arc<Listing>,
    pub(super) hub_cache: Option<HubCache>,
    /// What the versions of files with no digest are versions at, and how far peers were trusted.
    trust: String,
    began: SystemTime,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// For each file that is in place, its time of modification.
    placed: Vec<Option<SystemTime>>,
    /// The one used last is at the front.
    open: VecDeque<(usize, Arc<File>)>,
}

impl Files {
    pub(super) fn new(
        directory: Directory,
        listing: Arc<Listing>,
        hub_cache: Option<HubCache>,
        trust: String,
    ) -> Self {
        let state = State { placed: vec![None; listing.entries().len()], open: VecDeque::new() };
        let (began, state) = (SystemTime::now(), Mutex::new(state));
        Self { directory, listing, hub_cache, trust, began, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    pub(super) fn entry(&self, file: usize) -> &Entry {
        &self.listing.entries()[file]
    }

    /// Where `file` belongs, under the output.
    pub(super) fn name(&self, file: usize) -> PathBuf {
        match self.hub_cache {
            Some(_) => HubCache::blob(self.entry(file)),
            None => self.entry(file).path.as_str().into(),
        }
    }

    pub(super) fn destination(&self, file: usize) -> PathBuf {
        self.directory.root().join(self.name(file))
    }

    /// A hash of what `file` is to hold, which is the same in any listing that has it unchanged.
    pub(super) fn content(&self, file: usize) -> u128 {
        let (entry, mut hasher) = (self.entry(file), blake3::Hasher::new());
        hasher.update(entry.fingerprint().as_bytes());
        if entry.digest.is_none() {
            hasher.update(self.trust.as_bytes());
            if entry.version.is_empty() {
                // Nothing would show that it had been replaced, so no other run's copy may match.
                hasher.update(format!("{:?}", self.began).as_bytes());
            }
        }
        short(hasher.finalize())
    }

    pub(super) fn part(&self, file: usize) -> PathBuf {
        self.directory.parts().join(part_name(self.content(file)))
    }

    pub(super) fn is_placed(&self, file: usize) -> bool {
        self.state().placed[file].is_some()
    }

    /// Notes that `file` was found in place.
    pub(super) fn keep(&self, file: usize, modified: SystemTime) {
        self.state().placed[file] = Some(modified);
    }

    /// Renames the part of `file` into place. Peers go on reading it meanwhile.
    pub(super) fn place(&self, file: usize) -> io::Result<()> {
        let (part, destination) = (self.part(file), self.destination(file));
        let modified = part.symlink_metadata()?.modified()?;
        let mut state = self.state();
        fs::rename(part, destination)?;
        state.placed[file] = Some(modified);
        Ok(())
    }

    /// The open `file`, with its time of modification if it is in place.
    fn open(&self, file: usize) -> io::Result<(Arc<File>, Option<SystemTime>)> {
        let mut state = self.state();
        let placed = state.placed[file];
        let kept = state.open.iter().position(|(open, _)| *open == file);
        let opened = match kept.and_then(|at| state.open.remove(at)) {
            Some((_, opened)) => opened,
            None if placed.is_some() => Arc::new(open(&self.destination(file), false)?),
            None => Arc::new(open(&self.part(file), true)?),
        };
        state.open.truncate(MAX_OPEN - 1);
        state.open.push_front((file, opened.clone()));
        Ok((opened, placed))
    }

    fn read_at(&self, file: usize, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let (opened, placed) = self.open(file)?;
        opened.read_exact_at(bytes, offset)?;
        // Passing on the user's edits as the source's data would make this peer a liar. A blob in a
        // cache is named by its content, and any client may put an equal one in its place.
        match placed.filter(|_| self.hub_cache.is_none()) {
            Some(then) if then != opened.metadata()?.modified()? => {
                Err(io::Error::other("it has been changed"))
            }
            _ => Ok(()),
        }
    }

    fn write_at(&self, file: usize, bytes: &[u8], offset: u64) -> io::Result<()> {
        match self.open(file)? {
            (opened, None) => opened.write_all_at(bytes, offset),
            (_, Some(_)) => Ok(()),
        }
    }

    /// Bounds what a power cut can lose of large parts. Small ones are left to the system, and the
    /// journal shows which of them were lost.
    pub(super) fn sync(&self) -> io::Result<()> {
        let open = self.state().open.clone();
        open.into_iter().try_for_each(|(file, opened)| {
            let is_due = self.entry(file).bytes >= SYNCED_BYTES && !self.is_placed(file);
            if is_due { sync_file(&opened) } else { Ok(()) }
        })
    }

    /// Whether the copy of `file` at `path` can be read, and has the digest that is listed.
    pub(super) fn has_digest(&self, file: usize, path: &Path, stop: &CancellationToken) -> bool {
        let Entry { bytes, digest: Some(digest), .. } = self.entry(file) else { return false };
        let mut hasher = digest.hasher(*bytes);
        let read = read_through(path, stop, |block| hasher.update(block));
        read.is_ok() && digest.matches(&hasher.finish())
    }

    /// Says that `file` came out with the digest `found`.
    pub(super) fn mismatch(&self, file: usize, found: &Digest) -> String {
        let Entry { path, digest, .. } = self.entry(file);
        let listed = digest.as_ref().expect("only a file with a digest is checked");
        format!("{:?} has the digest {found}, where {listed} is listed", path.as_str())
    }

    fn blame(&self, file: usize, error: &io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("{:?}: {error}", self.entry(file).path.as_str()))
    }
}

pub(super) fn part_name(content: u128) -> String {
    format!("{content:032x}")
}

/// Gives `take` all of the file at `path`, a block at a time, unless `stop` is raised.
pub(super) fn read_through(
    path: &Path,
    stop: &CancellationToken,
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let file = open(path, false)?;
    let length = file.metadata()?.len();
    let mut block = vec![0; length.min(256 << 10) as usize];
    let mut offset = 0;
    while offset < length {
        let count = (length - offset).min(block.len() as u64) as usize;
        if stop.is_cancelled() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        file.read_exact_at(&mut block[..count], offset)?;
        take(&block[..count]);
        offset += count as u64;
    }
    Ok(())
}

/// Some of a tree's files, as one array.
#[derive(Debug)]
pub(super) struct Array {
    pub(super) files: Arc<Files>,
    pub(super) layout: Arc<Layout>,
}

impl Backing for Array {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let mut filled = 0;
        for extent in self.layout.within(offset..offset + bytes.len() as u64) {
            let start = (extent.array_offset - offset) as usize;
            bytes[filled..start].fill(0);
            filled = start + extent.bytes as usize;
            let read =
                self.files.read_at(extent.file, &mut bytes[start..filled], extent.file_offset);
            read.map_err(|error| self.files.blame(extent.file, &error))?;
        }
        bytes[filled..].fill(0);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.layout.within(offset..offset + bytes.len() as u64).try_for_each(|extent| {
            let part = &bytes[(extent.array_offset - offset) as usize..][..extent.bytes as usize];
            let written = self.files.write_at(extent.file, part, extent.file_offset);
            written.map_err(|error| self.files.blame(extent.file, &error))
        })
    }
}
