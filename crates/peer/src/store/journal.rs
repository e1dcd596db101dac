//! The resume state: which ranges of the array are settled.
//!
//! A header says what is being fetched, and a record follows for each settled range. A record has a
//! checksum of its range's data and counts only if the data still matches. So the order in which
//! the disk keeps writes does not matter, and damage to either file costs only the ranges it hits.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use bucketline_protocol::{BitRange, Settings, machine::Runs};
use twox_hash::XxHash3_128;

use super::DataFile;

const MAGIC: &[u8; 16] = b"bucketline state";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 16 + 4 + 32;
const RECORD_BYTES: usize = 8 + 8 + 16;
/// No write is longer than a frame, so a record that claims more is damaged.
const LONGEST_BYTES: u64 = Settings::MAX_MESSAGE_BYTES as u64;
/// The most settled data that a kill can leave unrecorded.
const BATCH_BYTES: u64 = 1 << 20;

/// What a download fetches and how far it trusts others: state is kept only if all of it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity([u8; 32]);

impl Identity {
    pub(crate) fn new(parts: &[&str]) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
        }
        Self(hasher.finalize().into())
    }

    fn header(self) -> Vec<u8> {
        [&MAGIC[..], &VERSION.to_le_bytes(), &self.0].concat()
    }
}

pub(super) fn checksum(range: BitRange, body: &[u8]) -> u128 {
    XxHash3_128::oneshot(body) ^ (u128::from(range.start) << 64 | u128::from(range.end))
}

/// What an earlier attempt left.
#[derive(Debug, Default)]
pub(super) struct Replay {
    pub(super) settled: Runs,
    pub(super) damaged_records: u64,
}

pub(super) struct Journal {
    file: Arc<File>,
    length: u64,
    unwritten: Vec<u8>,
    unrecorded_bytes: u64,
}

impl Journal {
    pub(super) fn new(file: Arc<File>) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self { file, length, unwritten: Vec::new(), unrecorded_bytes: 0 })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// Why this journal is of no use to the download `identity`, if it is not.
    pub(super) fn objection(&self, identity: Identity) -> Option<&'static str> {
        let (mut header, wanted) = ([0; HEADER_BYTES], identity.header());
        if self.file.read_exact_at(&mut header, 0).is_err() || !header.starts_with(MAGIC) {
            Some("it is damaged")
        } else if header[..20] != wanted[..20] {
            Some("it has another format version, or is damaged")
        } else if header[..] != wanted[..] {
            Some("it is for another version of the source, or another protocol or liar budget")
        } else {
            None
        }
    }

    /// Empties it, and starts it for `identity`.
    pub(super) fn reset(&mut self, identity: Identity) -> io::Result<()> {
        self.file.set_len(0)?;
        if !self.is_empty() {
            // Old records must not come back under the new header after a power cut.
            self.file.sync_all()?;
        }
        self.length = 0;
        self.unwritten = identity.header();
        self.flush()
    }

    /// Checks every record against `data`, an array of `bits`.
    pub(super) fn replay(&mut self, data: &DataFile, bits: u64) -> io::Result<Replay> {
        let records = self.length.saturating_sub(HEADER_BYTES as u64) / RECORD_BYTES as u64;
        // A kill may have cut the last record short; the next one overwrites it.
        self.length = HEADER_BYTES as u64 + records * RECORD_BYTES as u64;
        let mut reader = BufReader::new(&*self.file);
        io::Seek::seek(&mut reader, io::SeekFrom::Start(HEADER_BYTES as u64))?;
        let mut replay = Replay::default();
        for _ in 0..records {
            let start = u64::from_le_bytes(take(&mut reader)?);
            let range = BitRange::new(start, u64::from_le_bytes(take(&mut reader)?));
            let sum = u128::from_le_bytes(take(&mut reader)?);
            let plausible = range.fits(bits) && range.byte_len() <= LONGEST_BYTES;
            if plausible && data.body(range).is_ok_and(|body| checksum(range, &body) == sum) {
                replay.settled.insert(range);
            } else {
                replay.damaged_records += 1;
            }
        }
        Ok(replay)
    }

    /// Notes that `range` is settled, and has been written.
    pub(super) fn record(&mut self, range: BitRange, checksum: u128) -> io::Result<()> {
        self.unwritten.extend(range.start.to_le_bytes());
        self.unwritten.extend(range.end.to_le_bytes());
        self.unwritten.extend(checksum.to_le_bytes());
        self.unrecorded_bytes += range.byte_len();
        if self.unrecorded_bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.unwritten, self.length)?;
        self.length += self.unwritten.len() as u64;
        self.unwritten.clear();
        self.unrecorded_bytes = 0;
        Ok(())
    }
}

fn take<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}
