//! Where the data lives. The state machines keep only ranges and digests.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::vocabulary::{BitRange, Digest};

/// A claim ticket for an unconfirmed body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held {
    /// The store's name for it.
    pub id: u64,
    /// The bits that it claims to be.
    pub range: BitRange,
}

/// One download's array, and the unconfirmed bodies that wait beside it.
///
/// The calls cannot fail, which keeps error paths out of every protocol. A store that can fail
/// remembers its first error, and its driver checks for one before carrying out any action.
pub trait Store {
    /// Settles `range`. Bits outside it stay as they are. Only a download with a digest writes bits
    /// that it has written before, or began with.
    fn write(&mut self, range: BitRange, body: &[u8]);

    /// The body of a settled range.
    fn read(&mut self, range: BitRange) -> Bytes;

    /// Keeps a body that may be wrong, whose hash is `digest`. No later write changes it.
    fn hold(&mut self, range: BitRange, body: Bytes, digest: &Digest) -> Held;

    /// A held body.
    fn read_held(&mut self, held: &Held) -> Bytes;

    /// Forgets a held body.
    fn release(&mut self, held: Held);

    /// Settles a held body, none of whose range was settled before.
    fn accept(&mut self, held: Held) {
        let body = self.read_held(&held);
        self.write(held.range, &body);
        self.release(held);
    }
}

/// A store in memory, for the simulator and for tests.
#[derive(Clone, Debug)]
pub struct MemoryStore {
    array: Vec<u8>,
    held: BTreeMap<u64, Bytes>,
    next_id: u64,
}

impl MemoryStore {
    /// An array of `bits` zeros.
    pub fn new(bits: u64) -> Self {
        Self { array: vec![0; bits.div_ceil(8) as usize], held: BTreeMap::new(), next_id: 0 }
    }

    /// The array. Bits that were never written are zero.
    pub fn bytes(&self) -> &[u8] {
        &self.array
    }

    fn covering(&mut self, range: BitRange) -> &mut [u8] {
        &mut self.array[range.first_byte() as usize..][..range.byte_len() as usize]
    }
}

impl Store for MemoryStore {
    fn write(&mut self, range: BitRange, body: &[u8]) {
        range.merge(body, self.covering(range));
    }

    fn read(&mut self, range: BitRange) -> Bytes {
        let mut body = self.covering(range).to_vec();
        range.mask(&mut body);
        body.into()
    }

    fn hold(&mut self, range: BitRange, body: Bytes, _: &Digest) -> Held {
        self.next_id += 1;
        self.held.insert(self.next_id, body);
        Held { id: self.next_id, range }
    }

    fn read_held(&mut self, held: &Held) -> Bytes {
        self.held[&held.id].clone()
    }

    fn release(&mut self, held: Held) {
        self.held.remove(&held.id);
    }
}
