//! Files as objects.
//!
//! A file's version is its length with its times of modification and of change. The kernel moves
//! those before it alters the data, so a read that is followed by the same version saw only that
//! version. Replacing or removing the file moves the time of change too.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{Mode, OFlags, open, openat};

use crate::{ErrorKind, ObjectName, SourceError, wire};

/// Without `NONBLOCK`, opening a named pipe would wait for a writer.
const READ: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC).union(OFlags::NONBLOCK);

#[derive(Debug, PartialEq, Eq)]
struct Stamp {
    bytes: u64,
    times: [i64; 4],
}

impl Stamp {
    fn of(file: &File) -> io::Result<Self> {
        let now = file.metadata()?;
        if !now.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        if now.len() > wire::MAX_BITS / 8 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(Self { bytes: now.len(), times: times(&now) })
    }
}

fn times(file: &Metadata) -> [i64; 4] {
    [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()]
}

fn version(times: [i64; 4]) -> String {
    format!(
        "file-{:.16}",
        blake3::hash(times.map(i64::to_le_bytes).as_flattened()).to_hex().as_str()
    )
}

/// The version that opening this file would find.
pub(super) fn version_of(file: &Metadata) -> String {
    version(times(file))
}

/// A regular file, as it was when opened.
#[derive(Debug)]
pub(super) struct PinnedFile {
    file: File,
    stamp: Stamp,
}

impl PinnedFile {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Self::pin(open(path, READ, Mode::empty())?.into())
    }

    /// Opens `name` under `dir`. Links are resolved first and then refused on the way down, so one
    /// that appears in between cannot lead outside.
    pub(super) fn open_under(dir: &Path, name: &ObjectName) -> io::Result<Self> {
        let root = dir.canonicalize()?;
        let path = name.under(&root)?;
        let mut reached = open(&root, READ, Mode::empty())?;
        for part in path.strip_prefix(&root).map_err(io::Error::other)? {
            reached = openat(&reached, part, READ | OFlags::NOFOLLOW, Mode::empty())?;
        }
        Self::pin(reached.into())
    }

    fn pin(file: File) -> io::Result<Self> {
        Ok(Self { stamp: Stamp::of(&file)?, file })
    }

    pub(super) fn bits(&self) -> u64 {
        self.stamp.bytes * 8
    }

    pub(super) fn version(&self) -> String {
        version(self.stamp.times)
    }

    pub(super) fn fill(&self, first_byte: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, first_byte)
    }

    /// Fails if the file is not as it was. Call it after reading and before sending.
    pub(super) fn check(&self) -> Result<(), SourceError> {
        match Stamp::of(&self.file) {
            Ok(now) if now == self.stamp => Ok(()),
            Ok(_) => Err(SourceError::changed("the file was written, replaced or removed")),
            Err(error) => Err(unreadable(error)),
        }
    }
}

pub(super) fn unreadable(error: impl std::fmt::Display) -> SourceError {
    SourceError::new(ErrorKind::Io, format_args!("the server cannot read its file: {error}"))
}
