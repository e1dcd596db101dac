//! Where a download's files are, and how the output comes to appear.
//!
//! The array grows in a hidden *part* file, with its journal in a hidden *state* file, whose lock
//! keeps other processes out. When the array is whole it is synced and renamed, so a file at the
//! output path is never partial. The journal outlives the rename: a peer that is killed just after
//! it finds that the output matches, and pays nothing.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bucketline_protocol::{BitRange, machine::Runs};
use tracing::warn;

use super::{DataFile, FileStore, Identity, journal::Journal};
use crate::{
    Error, FileLock,
    files::{directory_of, inherit_access, is_mount_point, sync_file, sync_rename},
    lock::private_file,
};

/// Leaves room for our prefix and suffix within the usual limit of 255 bytes.
const LONGEST_NAME_BYTES: usize = 230;

/// What a part file needs in its mode, so that the next attempt can open it.
const READ_AND_WRITE: u32 = 0o600;

#[derive(Debug)]
pub(crate) struct OutputFiles {
    output: PathBuf,
    part: PathBuf,
    state: PathBuf,
    lock: FileLock,
    /// Whether the output's directory is made when the output appears, and not before.
    makes_dir: bool,
}

impl OutputFiles {
    /// Claims `output`. The hidden files are at `stem` with suffixes, or else beside the output.
    /// This blocks.
    pub(crate) fn claim(output: &Path, stem: Option<&Path>) -> Result<Self, Error> {
        let refuse = |why: &dyn std::fmt::Display| {
            Error::settings(format_args!("cannot write the output {output:?}: {why}"))
        };
        // A rename would replace a link or a device, rather than write to it.
        let target = if output.is_symlink() { output.canonicalize() } else { Ok(output.into()) };
        let target = target.map_err(|error| refuse(&error))?;
        let is_other = target.metadata().is_ok_and(|metadata| !metadata.is_file());
        let name = target.file_name().filter(|_| !target.as_os_str().as_bytes().ends_with(b"/"));
        let (Some(name), false) = (name, is_other) else {
            return Err(refuse(&"it is not a regular file; name one"));
        };
        if is_mount_point(&target) {
            return Err(refuse(&"a file is mounted there; mount its directory instead"));
        }
        let name = match name.to_str().filter(|name| name.len() <= LONGEST_NAME_BYTES) {
            Some(name) => format!(".{name}.bucketline"),
            None => format!(".{}.bucketline", blake3::hash(name.as_bytes())),
        };
        let makes_dir = stem.is_some();
        let stem = stem.map_or_else(|| target.with_file_name(name), Path::to_owned);
        let (part, state) = (stem.with_added_extension("part"), stem.with_added_extension("state"));
        match FileLock::acquire(&state) {
            Ok(lock) => {
                lock.fence(&part).map_err(|error| refuse(&error))?;
                Ok(Self { output: target, part, state, lock, makes_dir })
            }
            Err(TryLockError::WouldBlock) => {
                Err(refuse(&"another peer is writing it; give each peer its own"))
            }
            Err(TryLockError::Error(error)) => Err(refuse(&error)),
        }
    }

    /// A store for `bits`, with what earlier attempts at the same `identity` had settled.
    pub(crate) fn open(&self, identity: Identity, bits: u64) -> Result<(FileStore, Runs), Error> {
        let on_state = |error| Error::storage("use the resume state", &self.state, &error);
        let mut journal = Journal::new(self.lock.file().clone(), identity).map_err(on_state)?;
        let mut objection = journal.objection();
        if objection.is_none() && !self.part.exists() {
            if let Some(data) = self.finished_output(&mut journal, bits) {
                let settled: Runs = [BitRange::new(0, bits)].into_iter().collect();
                return Ok((FileStore::new(data, None, self.dir(), &settled), settled));
            }
            objection = Some("its data has been moved or changed");
        }
        if let Some(objection) = objection {
            if !journal.is_empty() {
                warn!("discarding the resume state {:?}: {objection}", self.state);
            }
            journal.reset().map_err(on_state)?;
        } else {
            journal.adopt().map_err(on_state)?;
        }
        let part = private_file().truncate(objection.is_some()).open(&self.part);
        let part = part.map_err(|error| Error::storage("write", &self.part, &error))?;
        // Data that is to be private must be so while it arrives.
        inherit_access(&part, &self.output, READ_AND_WRITE);
        let data = DataFile::new(part, self.output.clone());
        data.blame("write", data.file().set_len(bits.div_ceil(8)))?;
        if !bits.is_multiple_of(8) {
            data.blame("write", data.put(padding(bits), &[0]))?;
        }
        let replay = journal.replay(&data, bits).map_err(on_state)?;
        if replay.damaged_records > 0 {
            let count = replay.damaged_records;
            warn!("discarding {count} damaged ranges of the resume state {:?}", self.state);
        }
        Ok((FileStore::new(data, Some(journal), self.dir(), &replay.settled), replay.settled))
    }

    /// The file at the output path, if it is exactly what the journal describes.
    fn finished_output(&self, journal: &mut Journal, bits: u64) -> Option<Arc<DataFile>> {
        let data = DataFile::new(File::open(&self.output).ok()?, self.output.clone());
        data.seal().ok()?;
        let whole = data.file().metadata().ok()?.len() == bits.div_ceil(8)
            && data.body(padding(bits)).ok()?.iter().all(|&byte| byte == 0)
            && journal.replay(&data, bits).ok()?.settled.covers(0..bits);
        whole.then_some(data)
    }

    /// Bounds what a power cut can lose.
    pub(crate) fn sync(&self, data: &DataFile) {
        data.latch("sync", sync_file(data.file()).and_then(|()| sync_file(self.lock.file())));
    }

    /// Puts the whole array at the output path, durably.
    pub(crate) fn publish(&self, data: &DataFile) -> Result<(), Error> {
        data.blame("sync", sync_file(data.file()))?;
        data.blame("sync", data.seal())?;
        // An earlier sync may have been told of a lost write, which is reported only once.
        data.check()?;
        if self.makes_dir {
            data.blame("make the directory of", fs::create_dir_all(directory_of(&self.output)))?;
        }
        let mode = inherit_access(data.file(), &self.output, READ_AND_WRITE);
        data.blame("write", self.lock.check().and_then(|()| fs::rename(&self.part, &self.output)))?;
        mode.map(|mode| data.file().set_permissions(mode));
        sync_rename(&self.output);
        Ok(())
    }

    /// Empties the resume state, so that the next [`OutputFiles::open`] starts from nothing.
    pub(crate) fn forget(&self) -> Result<(), Error> {
        self.lock.file().set_len(0).map_err(|error| Error::storage("write", &self.state, &error))
    }

    /// Removes the hidden files.
    pub(crate) fn clear(&self) {
        for path in [&self.part, &self.state].into_iter().filter(|_| self.lock.check().is_ok()) {
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    warn!("cannot remove {path:?}: {error}");
                }
                _ => {}
            }
        }
    }

    /// Whether the state file describes nothing, as when it was made only to be locked.
    pub(crate) fn is_blank(&self) -> bool {
        self.lock.file().metadata().is_ok_and(|metadata| metadata.len() == 0)
    }

    /// Where the output goes.
    pub(crate) fn output(&self) -> &Path {
        &self.output
    }

    /// Where the hidden files are.
    pub(crate) fn dir(&self) -> PathBuf {
        directory_of(&self.part).to_owned()
    }
}

/// The bits after the array's end in its last byte.
fn padding(bits: u64) -> BitRange {
    BitRange::new(bits, bits.next_multiple_of(8))
}
