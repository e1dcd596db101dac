//! A breach of the wire format or of a limit.

use std::fmt;

/// Something that no honest peer sends. The sender is dropped, which unlike a conviction lowers
/// no threshold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(String);

impl Violation {
    /// Says what the peer sent.
    pub fn new(what: impl fmt::Display) -> Self {
        Self(what.to_string())
    }

    /// A message that belongs to another protocol.
    pub fn foreign() -> Self {
        Self::new("a message of another protocol")
    }
}
