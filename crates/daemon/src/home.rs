//! The data directory: objects under their names, and the daemon's own state beside them.
//!
//! The state is in `..bucketline`. No part of an object's name may start with two dots, so no job
//! can name it. Each job has a record there, which is replaced whole when the job ends.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use bucketline_node::{Error, download::Target, sync_rename};
use bucketline_source::ObjectName;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{Digest, Job};

const STATE_DIR: &str = "..bucketline";
const RECORD_VERSION: u32 = 1;
/// Signed reports that are kept: as many as there are jobs in the history.
const MAX_REPORTS: usize = 100;

#[derive(Serialize, Deserialize)]
struct Record<T> {
    version: u32,
    job: T,
}

/// What every version of a record has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

/// A data directory that no other daemon is using.
#[derive(Debug)]
pub(super) struct Home {
    root: PathBuf,
    lock: File,
}

impl Home {
    /// Makes the directory if need be, and locks it.
    pub(super) fn claim(dir: &Path) -> Result<Self, Error> {
        let refuse = |why: &dyn std::fmt::Display| {
            Error::settings(format_args!("cannot use the data directory {dir:?}: {why}"))
        };
        let open = || {
            let state = dir.join(STATE_DIR);
            for part in ["jobs", "objects", "reports"] {
                fs::create_dir_all(state.join(part))?;
            }
            let lock = File::options().append(true).create(true).open(state.join("lock"))?;
            io::Result::Ok(Self { root: dir.canonicalize()?, lock })
        };
        let home = open().map_err(|error| refuse(&error))?;
        match home.lock.try_lock() {
            Ok(()) => Ok(home),
            Err(TryLockError::WouldBlock) => {
                Err(refuse(&"another daemon is using it; give each peer its own"))
            }
            Err(TryLockError::Error(error)) => Err(refuse(&error)),
        }
    }

    /// Lets another daemon have the directory.
    pub(super) fn release(&self) {
        // Closing the file does the same, a little later.
        let _ = self.lock.unlock();
    }

    pub(super) fn state_dir(&self) -> PathBuf {
        self.root.join(STATE_DIR)
    }

    /// Where the object `name` goes, unless something else is in the way.
    pub(super) fn target(&self, name: &ObjectName) -> Result<Target, Error> {
        let refuse = |why: &dyn std::fmt::Display| {
            Error::settings(format_args!("cannot store {:?}: {why}", name.as_str()))
        };
        let output = name.under(&self.root).map_err(|error| refuse(&error))?;
        let inside = output.strip_prefix(&self.root).map_err(|error| refuse(&error))?;
        if inside.starts_with(STATE_DIR) {
            return Err(refuse(&"a symbolic link on its path leads to the daemon's own state"));
        }
        if output.is_dir() {
            return Err(refuse(&"a directory has that name here, and a job fetches one file"));
        }
        let is_file = |dir: &&Path| self.root.join(dir).metadata().is_ok_and(|it| !it.is_dir());
        if let Some(file) = inside.ancestors().skip(1).find(is_file) {
            return Err(refuse(&format_args!("{file:?} is a file here; remove it first")));
        }
        let stem = blake3::hash(name.as_str().as_bytes()).to_hex();
        Ok(Target::Kept { output, stem: self.state_dir().join("objects").join(stem.as_str()) })
    }

    pub(super) fn report_path(&self, feed: Digest, round: u64) -> PathBuf {
        self.state_dir().join(format!("reports/{feed}-{round}.report"))
    }

    /// Removes all but the latest signed reports. This blocks.
    pub(super) fn forget_old_reports(&self) {
        let entries =
            fs::read_dir(self.state_dir().join("reports")).into_iter().flatten().flatten();
        let paths = entries.map(|entry| entry.path());
        let reports = paths.filter(|path| path.extension().is_some_and(|it| it == "report"));
        let dated = reports.filter_map(|path| Some((path.metadata().ok()?.modified().ok()?, path)));
        let mut dated: Vec<_> = dated.collect();
        dated.sort();
        dated.iter().rev().skip(MAX_REPORTS).for_each(|(_, path)| remove(path));
    }

    fn record_path(&self, number: u64) -> PathBuf {
        self.state_dir().join(format!("jobs/{number}.json"))
    }

    /// The jobs on record, oldest first. A damaged record is set aside.
    pub(super) fn load(&self) -> Result<Vec<Job>, Error> {
        let dir = self.state_dir().join("jobs");
        let unreadable = |error| Error::storage("read", &dir, &error);
        let mut jobs = Vec::new();
        for entry in fs::read_dir(&dir).map_err(unreadable)? {
            let path = entry.map_err(unreadable)?.path();
            if path.extension().is_none_or(|extension| extension != "json") {
                continue;
            }
            let bytes = fs::read(&path).map_err(|error| Error::storage("read", &path, &error))?;
            if let Ok(Versioned { version }) = serde_json::from_slice(&bytes)
                && version != RECORD_VERSION
            {
                return Err(Error::settings(format_args!(
                    "{path:?} has format version {version}, and this release reads \
                     {RECORD_VERSION}; run the release that wrote it, or remove it"
                )));
            }
            match serde_json::from_slice::<Record<Job>>(&bytes) {
                Ok(Record { job, .. }) if self.record_path(job.number) == path => jobs.push(job),
                _ => {
                    let aside = path.with_extension("damaged");
                    warn!("the job record {path:?} is damaged, and moves to {aside:?}");
                    fs::rename(&path, aside).map_err(|why| Error::storage("move", &path, &why))?;
                }
            }
        }
        jobs.sort_by_key(|job| job.number);
        Ok(jobs)
    }

    /// Puts `job` on record, durably. This blocks.
    pub(super) fn save(&self, job: &Job) -> Result<(), Error> {
        let mut text = serde_json::to_vec_pretty(&Record { version: RECORD_VERSION, job })
            .expect("a job is plain data");
        text.push(b'\n');
        replace(&self.record_path(job.number), &text)
    }

    pub(super) fn forget(&self, number: u64) {
        remove(&self.record_path(number));
    }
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
        file.sync_all()?;
        fs::rename(draft, path)
    };
    write().map_err(|error| Error::storage("write", path, &error))?;
    sync_rename(path);
    Ok(())
}
