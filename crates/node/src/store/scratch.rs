//! Room on disk for unconfirmed bodies that cannot wait in the array itself.

use std::{collections::HashMap, fs::File, io, os::unix::fs::FileExt, path::PathBuf};

/// A file with no name, made when first needed, so a crash leaves nothing behind.
pub(super) struct Scratch {
    dir: PathBuf,
    file: Option<File>,
    end: u64,
    /// Freed slots by length. Bodies come in very few lengths.
    free: HashMap<usize, Vec<u64>>,
}

impl Scratch {
    pub(super) fn new(dir: PathBuf) -> Self {
        Self { dir, file: None, end: 0, free: HashMap::new() }
    }

    /// Keeps `body`, and returns its offset.
    pub(super) fn put(&mut self, body: &[u8]) -> io::Result<u64> {
        let offset = self.free.get_mut(&body.len()).and_then(Vec::pop).unwrap_or(self.end);
        self.end = self.end.max(offset + body.len() as u64);
        self.file()?.write_all_at(body, offset)?;
        Ok(offset)
    }

    pub(super) fn get(&mut self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut body = vec![0; length];
        self.file()?.read_exact_at(&mut body, offset)?;
        Ok(body)
    }

    /// A handle of its own, for another thread to read through.
    pub(super) fn share(&self) -> io::Result<Option<File>> {
        self.file.as_ref().map(File::try_clone).transpose()
    }

    pub(super) fn free(&mut self, offset: u64, length: usize) {
        self.free.entry(length).or_default().push(offset);
    }

    fn file(&mut self) -> io::Result<&File> {
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.dir), Ok)?;
        Ok(self.file.insert(file))
    }
}
