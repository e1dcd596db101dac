//! What earlier runs put in an output, so that a file which has not changed is not fetched again.
//!
//! After a header come records of four 128-bit numbers. A record only ever spares work if it
//! matches both the listing and the file, so a damaged one costs that file and nothing else.

use std::{
    collections::HashMap,
    fs::{File, Metadata},
    io::{self, BufReader, Read, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use twox_hash::XxHash3_128;

const HEADER: &[u8; 20] = b"bucketline index\x01\0\0\0";

/// What is remembered of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// Which content it was fetched as.
    pub(super) content: u128,
    /// Its [`stamp`]. While that stays the same, the file is not read.
    pub(super) stamp: u128,
    /// Its XXH3, if it has no digest. That recognises it after a `chmod`, a copy or a restore.
    pub(super) checksum: u128,
}

/// Records by the hash of their path.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Index(HashMap<u128, Record>);

impl Index {
    /// What `file` holds, as far as that can be read.
    pub(super) fn read(file: File) -> Self {
        let (mut reader, mut index) = (BufReader::new(file), Self::default());
        let (mut header, mut fields) = ([0; HEADER.len()], [[0; 16]; 4]);
        if reader.read_exact(&mut header).is_ok() && header == *HEADER {
            while reader.read_exact(fields.as_flattened_mut()).is_ok() {
                let [path, content, stamp, checksum] = fields.map(u128::from_le_bytes);
                index.0.insert(path, Record { content, stamp, checksum });
            }
        }
        index
    }

    pub(super) fn write(&self, to: &mut dyn Write) -> io::Result<()> {
        to.write_all(HEADER)?;
        self.0.iter().try_for_each(|(&path, record)| {
            let fields = [path, record.content, record.stamp, record.checksum];
            to.write_all(fields.map(u128::to_le_bytes).as_flattened())
        })
    }

    pub(super) fn get(&self, path: &Path) -> Option<Record> {
        self.0.get(&path_hash(path)).copied()
    }

    pub(super) fn insert(&mut self, path: &Path, record: Record) {
        self.0.insert(path_hash(path), record);
    }
}

fn path_hash(path: &Path) -> u128 {
    short(blake3::hash(path.as_os_str().as_encoded_bytes()))
}

/// The first half of `hash`.
pub(super) fn short(hash: blake3::Hash) -> u128 {
    u128::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}

/// Changes whenever the file is written or replaced, even if its time of modification is put back.
pub(super) fn stamp(file: &Metadata) -> u128 {
    let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
    let fields = [times, [file.len() as i64, file.ino() as i64, 0, 0]];
    XxHash3_128::oneshot(
        fields.map(|four| four.map(i64::to_le_bytes)).as_flattened().as_flattened(),
    )
}

#[cfg(test)]
mod tests {
    use std::io::Seek;

    use super::*;

    const FIXTURE: &[u8] = include_bytes!("../../../peer/tests/fixtures/tree-index-v1");

    fn read(bytes: &[u8]) -> Index {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
        Index::read(file)
    }

    #[test]
    fn the_first_format_is_still_read_and_written() {
        let (index, mut written) = (read(FIXTURE), Vec::new());
        let record = Record { content: 1, stamp: 2, checksum: 3 };
        assert_eq!(index.get(Path::new("a/b")), Some(record));
        index.write(&mut written).unwrap();
        assert_eq!(written, FIXTURE);
    }

    #[test]
    fn no_damage_yields_the_record_that_was_written() {
        let found = |bytes: &[u8]| read(bytes).get(Path::new("a/b"));
        for at in 0..FIXTURE.len() {
            let mut damaged = FIXTURE.to_vec();
            damaged[at] ^= 1;
            assert_eq!(found(&FIXTURE[..at]), None);
            assert_ne!(found(&damaged), found(FIXTURE));
        }
    }
}
