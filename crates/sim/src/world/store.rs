//! A store that holds its user to the [`Store`] contract.

use bucketline_protocol::{
    BitRange,
    machine::{Digest, Held, MemoryStore, Runs, Store},
};
use bytes::Bytes;

pub(super) struct CheckedStore {
    inner: MemoryStore,
    pub(super) settled: Runs,
    /// With a digest, bits may be written again until they are proved.
    pub(super) proved: Option<Runs>,
    /// The bits that it began with and has not written, which no restart finds in the journal.
    pub(super) unrecorded: Runs,
    /// Whether a check is under way.
    pub(super) is_frozen: bool,
    /// How many bodies it holds beside the array.
    pub(super) held: usize,
    /// The first breach of the contract.
    pub(super) breach: Option<String>,
}

impl CheckedStore {
    pub(super) fn new(bits: u64) -> Self {
        Self {
            inner: MemoryStore::new(bits),
            settled: Runs::default(),
            proved: None,
            unrecorded: Runs::default(),
            is_frozen: false,
            held: 0,
            breach: None,
        }
    }

    /// Takes these `bits` from `array`, before the download starts.
    pub(super) fn begin_with(&mut self, bits: &Runs, array: &Bytes) {
        let whole = BitRange::new(0, 8 * array.len() as u64);
        bits.iter()
            .map(BitRange::from)
            .for_each(|run| self.inner.write(run, &whole.slice(array, run)));
        self.settled.extend(bits.iter());
        self.unrecorded.extend(bits.iter());
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.inner.bytes()
    }
}

impl Store for CheckedStore {
    fn write(&mut self, range: BitRange, body: &[u8]) {
        if self.is_frozen {
            self.breach.get_or_insert_with(|| format!("it wrote {range:?} during a check"));
        }
        if self.proved.as_ref().unwrap_or(&self.settled).overlaps(range) {
            self.breach.get_or_insert_with(|| format!("it settled bits of {range:?} twice"));
        }
        self.settled.insert(range);
        self.unrecorded.remove(range);
        self.inner.write(range, body);
    }

    fn read(&mut self, range: BitRange) -> Bytes {
        if !self.settled.covers(range) {
            self.breach.get_or_insert_with(|| format!("it used {range:?} before settling it"));
        }
        self.inner.read(range)
    }

    fn hold(&mut self, range: BitRange, body: Bytes, digest: &Digest) -> Held {
        self.held += 1;
        self.inner.hold(range, body, digest)
    }

    fn read_held(&mut self, held: &Held) -> Bytes {
        self.inner.read_held(held)
    }

    fn release(&mut self, held: Held) {
        self.held -= 1;
        self.inner.release(held);
    }
}
