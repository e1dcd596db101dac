//! Walking a served directory, a batch at a time.
//!
//! Nothing is followed or opened. What is not a regular file is listed as such, so that a peer
//! refuses the tree rather than take a part of it for the whole.

use std::fs::{self, ReadDir};
use std::io;
use std::path::PathBuf;

use super::file::version_of;
use crate::wire::{self, Listed};
use crate::{ErrorKind, ObjectName, SourceError};

/// A batch is cut once it may be this long, which leaves room in a frame for one more entry.
const BATCH_BYTES: usize = wire::MAX_FRAME_BYTES / 2;

/// What an entry takes besides its path, at most.
const ENTRY_BYTES: usize = 128;

pub(super) struct Walk {
    root: PathBuf,
    /// Directories that have yet to be read, under the root.
    waiting: Vec<PathBuf>,
    reading: Option<(PathBuf, ReadDir)>,
}

impl Walk {
    /// A walk of `dir` under `served`, or of all of it. May block.
    pub(super) fn new(served: PathBuf, dir: Option<&ObjectName>) -> Result<Self, SourceError> {
        let shown = PathBuf::from(dir.map_or("", ObjectName::as_str));
        let root = dir.map_or(Ok(served.clone()), |dir| dir.under(&served));
        let root = root.and_then(|root| fs::read_dir(&root).map(|_| root));
        let root = root.map_err(|error| unlisted(shown, &error))?;
        Ok(Self { root, waiting: vec![PathBuf::new()], reading: None })
    }

    /// The next entries, or none at the end. May block.
    pub(super) fn batch(&mut self) -> Result<Vec<Listed>, SourceError> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES {
            let Some((dir, entries)) = &mut self.reading else {
                let Some(dir) = self.waiting.pop() else { break };
                let entries = fs::read_dir(self.root.join(&dir));
                self.reading = Some((dir.clone(), entries.map_err(|error| unlisted(dir, &error))?));
                continue;
            };
            let Some(entry) = entries.next() else {
                self.reading = None;
                continue;
            };
            let found =
                entry.and_then(|entry| Ok((dir.join(entry.file_name()), entry.metadata()?)));
            let (path, metadata) = match found {
                // It was removed just now.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found.map_err(|error| unlisted(dir.clone(), &error))?,
            };
            if metadata.is_dir() {
                self.waiting.push(path);
                continue;
            }
            let text = path.to_string_lossy().into_owned();
            bytes += text.len() + ENTRY_BYTES;
            batch.push(match path.to_str() {
                Some(_) if metadata.is_file() => Listed::File {
                    path: text,
                    bytes: metadata.len(),
                    version: version_of(&metadata),
                    sha256: None,
                },
                Some(_) if metadata.is_symlink() => Listed::Link(text),
                _ => Listed::Other(text),
            });
        }
        Ok(batch)
    }
}

/// The message goes to a peer, so it holds no path of the server's.
fn unlisted(dir: PathBuf, error: &io::Error) -> SourceError {
    let kind = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => ErrorKind::NotFound,
        io::ErrorKind::PermissionDenied => ErrorKind::Denied,
        _ => ErrorKind::Io,
    };
    SourceError::new(kind, format_args!("cannot list the directory {dir:?}: {error}"))
}
