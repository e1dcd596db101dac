//! A store that holds its user to the [`Store`] contract.

use bucketline_protocol::{
    BitRange,
    machine::{Digest, Held, MemoryStore, Runs, Store},
};
use bytes::Bytes;

pub(super) struct CheckedStore {
    inner: MemoryStore,
    pub(super) settled: Runs,
    /// How many bodies are put aside.
    pub(super) held: usize,
    /// The first breach of the contract.
    pub(super) breach: Option<String>,
}

impl CheckedStore {
    pub(super) fn new(bits: u64) -> Self {
        Self { inner: MemoryStore::new(bits), settled: Runs::default(), held: 0, breach: None }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.inner.bytes()
    }
}

impl Store for CheckedStore {
    fn write(&mut self, range: BitRange, body: &[u8]) {
        if self.settled.overlaps(range) {
            self.breach.get_or_insert_with(|| format!("it settled bits of {range:?} twice"));
        }
        self.settled.insert(range);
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
