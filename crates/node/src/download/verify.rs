//! Hashing the array against its trusted digests, on a thread of its own.
//!
//! A digest is computed in order, so only the settled front of a file can be hashed ahead of the
//! check. That work is thrown away if any body in the store is replaced after it began.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bucketline_protocol::machine::{Check, Runs};
use bucketline_source::{Algorithm, Digest, Hasher};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    Error, ErrorKind, blocking,
    status::lock,
    store::{FileStore, Overlay},
};

const STEP_BYTES: u64 = 256 << 10;
/// A look ahead goes over every file, so it waits for this much more data, or a 64th of the array.
const LEAST_AHEAD_BITS: u64 = (1 << 20) * 8;
/// The most files that are left half hashed by looking ahead.
const MOST_BEGUN: usize = 256;

/// The files in an array that have trusted digests. With what is proved from the start, they cover it.
pub(crate) trait Checklist: Send + Sync {
    /// How many there are.
    fn len(&self) -> usize;

    /// One of them.
    fn entry(&self, index: usize) -> Entry;

    /// Tells the user that a file has the digest `found`, and not its own.
    fn mismatch(&self, index: usize, found: &Digest) -> String;
}

/// What a download's array must match.
#[derive(Clone)]
pub(crate) struct Proof {
    /// Stands for the whole checklist, in reports and towards peers.
    pub(crate) digest: Digest,
    pub(crate) checklist: Arc<dyn Checklist>,
}

impl Proof {
    /// For an array of `bits` that is one file.
    pub(super) fn of_file(digest: Digest, bits: u64) -> Self {
        let bytes = std::iter::once(0..bits.div_ceil(8)).collect();
        Self { digest, checklist: Arc::new(Entry { digest, bytes }) }
    }
}

/// A file and its digest.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) digest: Digest,
    /// Where its bytes are in the array, in the file's order.
    pub(crate) bytes: Vec<Range<u64>>,
}

/// An array that is one file.
impl Checklist for Entry {
    fn len(&self) -> usize {
        1
    }

    fn entry(&self, _: usize) -> Entry {
        self.clone()
    }

    fn mismatch(&self, _: usize, found: &Digest) -> String {
        let from = self.digest.provenance();
        let algorithm = match self.digest.algorithm() {
            Algorithm::Sha256 => "SHA-256".into(),
            other => format!("{other} digest"),
        };
        let (found, trusted) = (hex::encode(found.as_bytes()), hex::encode(self.digest.as_bytes()));
        format!("the data's {algorithm} is {found}, not {trusted} as given by {from}")
    }
}

/// The driver's handle on the hashing. Dropping it stops the work.
pub(super) struct Verifier {
    pub(super) digest: Digest,
    pub(super) longest_check: Duration,
    hashing: Arc<Mutex<Hashing>>,
    /// How much was settled when it last looked ahead; `None` from the first check on.
    looked_at_bits: Option<u64>,
    mismatch: Option<String>,
    _stop: DropGuard,
}

/// What a check found.
pub(super) struct Verdict {
    proved: Runs,
    /// The first file that failed, in words, unless it was a holder's version.
    mismatch: Option<String>,
    took: Duration,
}

impl Verifier {
    pub(super) fn new(proof: &Proof, bits: u64) -> Self {
        let (checklist, stop) = (proof.checklist.clone(), CancellationToken::new());
        let hashing = Hashing {
            checklist,
            bits,
            stop: stop.clone(),
            replacements: 0,
            ahead: Ahead::default(),
        };
        Self {
            digest: proof.digest,
            longest_check: Duration::ZERO,
            hashing: Arc::new(Mutex::new(hashing)),
            looked_at_bits: Some(0),
            mismatch: None,
            _stop: stop.drop_guard(),
        }
    }

    /// Whether enough has settled since the last look ahead for another, and that one is over.
    pub(super) fn is_due(&self, known_bits: u64, bits: u64) -> bool {
        let step = LEAST_AHEAD_BITS.max(bits / 64);
        self.looked_at_bits.is_some_and(|then| known_bits >= then + step)
            && Arc::strong_count(&self.hashing) == 1
    }

    /// Hashes as far into each file as is `known`.
    pub(super) fn look_ahead(&mut self, store: &mut FileStore, known: Runs) {
        self.looked_at_bits = Some(known.count());
        let (hashing, replacements) = (self.hashing.clone(), store.replacements());
        let array = store.overlay(&[]);
        drop(blocking(move || lock(&hashing).since(replacements).look_ahead(&array, &known)));
    }

    /// Starts a check. The store's array must not change until it ends.
    pub(super) fn check(
        &mut self,
        store: &mut FileStore,
        check: Check,
    ) -> impl Future<Output = Verdict> + use<> {
        self.looked_at_bits = None;
        let (hashing, replacements) = (self.hashing.clone(), store.replacements());
        let (view, is_own) = (store.overlay(&check.overlay), check.overlay.is_empty());
        blocking(move || lock(&hashing).since(replacements).check(&view, &check.proved, is_own))
    }

    /// Checks a whole array that is no longer changing, outside the ladder.
    pub(super) fn check_whole(
        &mut self,
        store: &mut FileStore,
    ) -> impl Future<Output = Result<(), Error>> + use<> {
        let data = store.data().clone();
        let verdict = self.check(store, Check { proved: Runs::default(), overlay: Vec::new() });
        async move {
            let mismatch = verdict.await.mismatch;
            data.check()?;
            mismatch.map_or(Ok(()), |mismatch| Err(refusal(&mismatch)))
        }
    }

    /// Takes a check's verdict, and returns the bits that it proved.
    pub(super) fn take(&mut self, verdict: Verdict) -> Runs {
        self.mismatch = verdict.mismatch.or(self.mismatch.take());
        self.longest_check = self.longest_check.max(verdict.took);
        verdict.proved
    }

    /// The error of a download that the ladder has given up on, for the reason `why`.
    pub(super) fn failure(&self, why: &str) -> Error {
        let mismatch = self.mismatch.as_deref().unwrap_or("the data does not match its digest");
        refusal(&format!("{mismatch}: {why}"))
    }
}

fn refusal(why: &str) -> Error {
    Error::new(ErrorKind::Untrusted, format_args!("{why}; the output is left as it was"))
}

struct Hashing {
    checklist: Arc<dyn Checklist>,
    bits: u64,
    stop: CancellationToken,
    /// How many bodies the store had replaced when `ahead` began.
    replacements: u64,
    ahead: Ahead,
}

/// What has been hashed ahead, by the files' places in the checklist.
#[derive(Default)]
struct Ahead {
    matched: Runs,
    failed: Runs,
    begun: HashMap<usize, Progress>,
}

struct Progress {
    hasher: Hasher,
    done_bytes: u64,
}

impl Hashing {
    fn since(&mut self, replacements: u64) -> &mut Self {
        if std::mem::replace(&mut self.replacements, replacements) != replacements {
            self.ahead = Ahead::default();
        }
        self
    }

    fn look_ahead(&mut self, array: &Overlay, known: &Runs) -> Option<()> {
        let mut buffer = vec![0; STEP_BYTES as usize];
        for index in 0..self.checklist.len() {
            let place = index as u64;
            if self.ahead.matched.contains(place) || self.ahead.failed.contains(place) {
                continue;
            }
            let entry = self.checklist.entry(index);
            let (ready, length) = (self.settled_front(&entry, known), entry.length());
            let begun = self.ahead.begun.remove(&index);
            let may_begin = ready >= STEP_BYTES && self.ahead.begun.len() < MOST_BEGUN;
            if begun.is_none() && !may_begin && ready < length {
                continue;
            }
            let mut progress = begun.unwrap_or_else(|| entry.start());
            self.hash(&entry, &mut progress, ready, array, &mut buffer)?;
            if ready < length {
                self.ahead.begun.insert(index, progress);
            } else if progress.hasher.finish().matches(&entry.digest) {
                self.ahead.matched.insert(place..place + 1);
            } else {
                self.ahead.failed.insert(place..place + 1);
            }
        }
        Some(())
    }

    /// Checks the files that are not `proved`. If reading fails, the driver stops on that error.
    fn check(&mut self, view: &Overlay, proved: &Runs, is_own: bool) -> Verdict {
        let mut ahead = std::mem::take(&mut self.ahead);
        if !is_own {
            ahead = Ahead::default();
        }
        let began = Instant::now();
        let mut verdict = Verdict { proved: Runs::default(), mismatch: None, took: Duration::ZERO };
        let mut buffer = vec![0; STEP_BYTES as usize];
        for index in 0..self.checklist.len() {
            let entry = self.checklist.entry(index);
            let extents = || entry.bytes.iter().map(|bytes| self.in_bits(bytes));
            if !proved.is_empty() && extents().all(|bits| proved.covers(bits)) {
                continue;
            }
            if !ahead.matched.contains(index as u64) {
                let mut progress = ahead.begun.remove(&index).unwrap_or_else(|| entry.start());
                if self.hash(&entry, &mut progress, entry.length(), view, &mut buffer).is_none() {
                    verdict.mismatch = Some("the data could not be hashed".into());
                    break;
                }
                let found = progress.hasher.finish();
                if !found.matches(&entry.digest) {
                    if is_own && verdict.mismatch.is_none() {
                        verdict.mismatch = Some(self.checklist.mismatch(index, &found));
                    }
                    continue;
                }
            }
            verdict.proved.extend(extents());
        }
        Verdict { took: began.elapsed(), ..verdict }
    }

    /// Hashes a file on from where `progress` is, until `end_bytes` into it.
    fn hash(
        &self,
        entry: &Entry,
        progress: &mut Progress,
        end_bytes: u64,
        view: &Overlay,
        buffer: &mut [u8],
    ) -> Option<()> {
        let mut extent_start = 0;
        for extent in &entry.bytes {
            let extent_end = extent_start + (extent.end - extent.start);
            while progress.done_bytes < extent_end.min(end_bytes) {
                let length = STEP_BYTES.min(extent_end.min(end_bytes) - progress.done_bytes);
                let part = &mut buffer[..length as usize];
                view.read_at(part, extent.start + progress.done_bytes - extent_start)?;
                progress.hasher.update(part);
                progress.done_bytes += length;
                if self.stop.is_cancelled() {
                    return None;
                }
            }
            extent_start = extent_end;
        }
        Some(())
    }

    /// How many bytes from the start of a file are `known`.
    fn settled_front(&self, entry: &Entry, known: &Runs) -> u64 {
        let mut front = 0;
        for bytes in &entry.bytes {
            let bits = self.in_bits(bytes);
            if !known.covers(bits.clone()) {
                return front + known.around(bits.start).map_or(0, |run| run.end / 8 - bytes.start);
            }
            front += bytes.end - bytes.start;
        }
        front
    }

    /// The array may end inside its last byte.
    fn in_bits(&self, bytes: &Range<u64>) -> Range<u64> {
        8 * bytes.start..self.bits.min(8 * bytes.end)
    }
}

impl Entry {
    fn length(&self) -> u64 {
        self.bytes.iter().map(|extent| extent.end - extent.start).sum()
    }

    fn start(&self) -> Progress {
        Progress { hasher: self.digest.hasher(self.length()), done_bytes: 0 }
    }
}

#[cfg(test)]
mod tests;
