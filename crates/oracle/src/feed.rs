//! What sources, peers and the publisher must agree on for a cell to mean the same to them all.

use crate::keys::scan;
use crate::text::Text;
use crate::{CELL_BYTES, KeyList, KeyListError, Precision};

/// Names the cell format too: a new width or encoding needs a new context.
const DIGEST_CONTEXT: &str = "bucketline oracle feed v1: 8-byte offset-binary cells";

/// A named list of keys whose values have one precision.
#[derive(Clone, Debug)]
pub struct Feed {
    name: String,
    keys: KeyList,
    precision: Precision,
    digest: FeedDigest,
}

impl Feed {
    /// Defines a feed.
    pub fn new(name: impl Into<String>, keys: KeyList, precision: Precision) -> Self {
        let name = name.into();
        let mut digester = Digester::new(&name, precision);
        keys.iter().for_each(|key| digester.push(key));
        Self { name, keys, precision, digest: digester.finish() }
    }

    /// The name, which keeps apart feeds with the same keys.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The keys.
    pub fn keys(&self) -> &KeyList {
        &self.keys
    }

    /// The decimal places of every value.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// The length of what each source serves.
    pub fn array_bytes(&self) -> u64 {
        self.digest.array_bytes()
    }

    /// Binds the name, the keys, their order, the precision and the cell format.
    pub fn digest(&self) -> &[u8; 32] {
        &self.digest.hash
    }

    /// The digest in hexadecimal. Cells carry no keys, so a source should serve its array under
    /// this id: a peer with another key list then finds nothing, instead of misplaced values.
    pub fn id(&self) -> String {
        self.digest.id()
    }
}

/// A feed without its keys: all that it takes to download, combine and sign its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeedDigest {
    pub(crate) hash: [u8; 32],
    pub(crate) cells: usize,
}

impl FeedDigest {
    /// The digest of the feed whose key list is `keys`, in one pass that keeps no key.
    ///
    /// A duplicate key goes unnoticed here. No source or publisher accepts such a list.
    #[doc(hidden)]
    pub fn scan(name: &str, keys: &Text, precision: Precision) -> Result<Self, KeyListError> {
        let mut digester = Digester::new(name, precision);
        scan(keys, |_, key| {
            digester.push(key);
            Ok(())
        })?;
        let digest = digester.finish();
        if digest.cells == 0 {
            return Err(KeyListError::Empty { path: keys.path().into() });
        }
        Ok(digest)
    }

    /// See [`Feed::array_bytes`].
    pub fn array_bytes(&self) -> u64 {
        self.cells as u64 * CELL_BYTES as u64
    }

    /// See [`Feed::id`].
    pub fn id(&self) -> String {
        hex::encode(self.hash)
    }
}

impl From<&Feed> for FeedDigest {
    fn from(feed: &Feed) -> Self {
        feed.digest
    }
}

struct Digester {
    hasher: blake3::Hasher,
    pending: Vec<u8>,
    keys: usize,
}

impl Digester {
    /// BLAKE3 is several times faster on long inputs than on a key at a time.
    const BATCH_BYTES: usize = 64 << 10;

    fn new(name: &str, precision: Precision) -> Self {
        let hasher = blake3::Hasher::new_derive_key(DIGEST_CONTEXT);
        let mut digester = Self { hasher, pending: vec![precision.places()], keys: 0 };
        digester.write(name);
        digester
    }

    fn push(&mut self, key: &str) {
        self.keys += 1;
        self.write(key);
    }

    fn write(&mut self, text: &str) {
        self.pending.extend_from_slice(&(text.len() as u64).to_be_bytes());
        self.pending.extend_from_slice(text.as_bytes());
        if self.pending.len() >= Self::BATCH_BYTES {
            self.hasher.update(&self.pending);
            self.pending.clear();
        }
    }

    fn finish(mut self) -> FeedDigest {
        FeedDigest { hash: self.hasher.update(&self.pending).finalize().into(), cells: self.keys }
    }
}
