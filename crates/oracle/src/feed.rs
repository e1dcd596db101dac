//! What sources, peers and the publisher must agree on for a cell to mean the same to them all.

use crate::{CELL_BYTES, KeyList, Precision};

/// Names the cell format too: a new width or encoding needs a new context.
const DIGEST_CONTEXT: &str = "bucketline oracle feed v1: 8-byte offset-binary cells";

/// A named list of keys whose values have one precision.
#[derive(Clone, Debug)]
pub struct Feed {
    name: String,
    keys: KeyList,
    precision: Precision,
    digest: [u8; 32],
}

impl Feed {
    /// Defines a feed.
    pub fn new(name: impl Into<String>, keys: KeyList, precision: Precision) -> Self {
        let name = name.into();
        let mut hasher = blake3::Hasher::new_derive_key(DIGEST_CONTEXT);
        hasher.update(&[precision.places()]);
        for text in [name.as_str()].into_iter().chain(keys.iter()) {
            hasher.update(&(text.len() as u64).to_be_bytes()).update(text.as_bytes());
        }
        Self { name, keys, precision, digest: hasher.finalize().into() }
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
        self.keys.count() as u64 * CELL_BYTES as u64
    }

    /// Binds the name, the keys, their order, the precision and the cell format.
    pub fn digest(&self) -> &[u8; 32] {
        &self.digest
    }

    /// The digest in hexadecimal. Cells carry no keys, so a source should serve its array under
    /// this id: a peer with another key list then finds nothing, instead of misplaced values.
    pub fn id(&self) -> String {
        hex::encode(self.digest)
    }
}
