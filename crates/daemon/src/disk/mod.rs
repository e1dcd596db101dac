//! The data directory: objects under their names, and the daemon's own state beside them.
//!
//! The state is in `..bucketline`. No part of an object's name may start with two dots, so no job
//! can name it. Everything here blocks.

mod objects;
mod records;

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Mutex,
};

use bucketline_node::{
    Error, FileLock, cluster::format_size, status::lock, sync_file, sync_rename,
};
use tracing::warn;

use crate::order::Digest;

const STATE_DIR: &str = "..bucketline";
const STATE_PARTS: [&str; 4] = ["catalog", "jobs", "objects", "reports"];
/// Signed reports that are kept: as many as there are jobs in the history.
const MAX_REPORTS: usize = 100;
/// Space that no object may take, so that records can still be written.
const RESERVE_BYTES: u64 = 256 << 10;

/// A data directory that no other daemon is using.
#[derive(Debug)]
pub(crate) struct DataDir {
    root: PathBuf,
    device: u64,
    lock: Mutex<FileLock>,
}

impl DataDir {
    /// Makes the directory if need be, and locks it.
    pub(crate) fn claim(dir: &Path) -> Result<Self, Error> {
        let claim = || {
            let lock = Mutex::new(make_and_lock(dir)?);
            io::Result::Ok(Self { root: dir.canonicalize()?, device: dir.metadata()?.dev(), lock })
        };
        claim().map_err(|why| {
            Error::settings(format_args!("cannot use the data directory {dir:?}: {why}"))
        })
    }

    /// Lets another daemon have the directory.
    pub(crate) fn release(&self) {
        lock(&self.lock).release();
    }

    /// Makes the state directory again if it has been deleted, and says whether it had.
    pub(crate) fn restore(&self) -> Result<bool, Error> {
        let restore = || {
            let (mut held, state) = (lock(&self.lock), self.state_dir());
            let nearest = self.root.ancestors().find_map(|dir| dir.metadata().ok());
            // Writing on would fill the disk under the mount point.
            if nearest.is_none_or(|it| it.dev() != self.device) {
                return Err(io::Error::other("its file system is no longer mounted"));
            }
            let (found, ours) = (state.join("lock").metadata(), held.file().metadata()?);
            if !found.is_ok_and(|found| found.ino() == ours.ino()) {
                *held = make_and_lock(&self.root)?;
                return Ok(true);
            }
            held.check()?;
            let is_whole = STATE_PARTS.iter().all(|part| state.join(part).is_dir());
            if is_whole { Ok(false) } else { make_parts(&state).map(|()| true) }
        };
        restore().map_err(|error| Error::storage("use the data directory", &self.root, &error))
    }

    /// Fails unless a file can be written here, with room to spare.
    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        let probe = self.state_dir().join("probe");
        let written = fs::write(&probe, [0]);
        let _ = fs::remove_file(&probe);
        let written = written.and_then(|()| match self.free_bytes() {
            0 => Err(io::Error::other(format!("under {} is free", format_size(RESERVE_BYTES)))),
            _ => Ok(()),
        });
        written.map_err(|error| Error::storage("write in", &self.root, &error))
    }

    /// The space that objects may still take.
    pub(crate) fn free_bytes(&self) -> u64 {
        // Some file systems cannot tell, or say that they have no blocks at all.
        let known = rustix::fs::statvfs(&self.root).ok().filter(|it| it.f_blocks > 0);
        let free = known.map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        free.saturating_sub(RESERVE_BYTES)
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.root.join(STATE_DIR)
    }

    pub(crate) fn report_path(&self, feed: Digest, round: u64) -> PathBuf {
        self.state_dir().join(format!("reports/{feed}-{round}.report"))
    }

    /// Removes all but the latest signed reports.
    pub(crate) fn forget_old_reports(&self) {
        let entries =
            fs::read_dir(self.state_dir().join("reports")).into_iter().flatten().flatten();
        let paths = entries.map(|entry| entry.path());
        let reports = paths.filter(|path| path.extension().is_some_and(|it| it == "report"));
        let dated = reports.filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)));
        let mut dated: Vec<_> = dated.collect();
        dated.sort();
        dated.iter().rev().skip(MAX_REPORTS).for_each(|(_, path)| remove(path));
    }
}

fn make_parts(state: &Path) -> io::Result<()> {
    STATE_PARTS.iter().try_for_each(|part| fs::create_dir_all(state.join(part)))
}

fn make_and_lock(dir: &Path) -> io::Result<FileLock> {
    let state = dir.join(STATE_DIR);
    make_parts(&state)?;
    FileLock::acquire(&state.join("lock")).map_err(|error| match error {
        TryLockError::WouldBlock => {
            io::Error::other("another daemon is using it; give each peer its own")
        }
        TryLockError::Error(error) => error,
    })
}

fn remove(path: &Path) {
    if let Some(error) =
        fs::remove_file(path).err().filter(|it| it.kind() != io::ErrorKind::NotFound)
    {
        warn!("cannot remove {path:?}: {error}");
    }
}

/// The draft has a fixed name, so a kill leaves nothing that the next attempt does not reuse.
fn replace(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let write = || {
        let draft = path.with_extension("draft");
        let mut file = File::create(&draft)?;
        file.write_all(bytes)?;
        sync_file(&file)?;
        fs::rename(draft, path)
    };
    write().map_err(|error| Error::storage("write", path, &error))?;
    sync_rename(path);
    Ok(())
}
