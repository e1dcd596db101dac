//! Peer identifiers.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// One member of a cluster. It prints and serializes as its number, 1 to k.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(u16);

impl PeerId {
    /// The largest cluster that ids can name.
    pub const MAX_PEERS: usize = u16::MAX as usize;

    /// The peer at a position counted from 0.
    ///
    /// # Panics
    /// If `index` is [`Self::MAX_PEERS`] or more.
    pub fn from_index(index: usize) -> Self {
        assert!(index < Self::MAX_PEERS, "peer index {index} is out of range");
        Self(index as u16)
    }

    /// The peer that users call `number`, counted from 1.
    pub fn from_number(number: usize) -> Option<Self> {
        (1..=Self::MAX_PEERS).contains(&number).then(|| Self::from_index(number - 1))
    }

    /// Every member of a cluster of `peers`.
    pub fn all(peers: usize) -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..peers).map(Self::from_index)
    }

    /// The position counted from 0, for indexing.
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The number that users see, counted from 1.
    pub fn number(self) -> usize {
        self.index() + 1
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for PeerId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u16(self.0 + 1)
    }
}

impl<'de> Deserialize<'de> for PeerId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_number(u16::deserialize(deserializer)?.into())
            .ok_or_else(|| de::Error::custom("peers are numbered from 1"))
    }
}
