//! Why a channel cannot be opened, and why a link ends.

use std::time::Duration;

use super::wire::{MAX_CHANNELS, MAX_OPEN_BYTES, MAX_TERMS};
use crate::NetError;

/// Tens of thousands of short frames: a peer this far behind is not reading.
pub(super) const MAX_QUEUED_BYTES: usize = 8 << 20;

/// Why a channel could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant and fields")]
pub enum OpenError {
    #[error("{0:?} is already in progress")]
    InUse(String),
    #[error("{MAX_CHANNELS} downloads are already in progress; wait for one to end")]
    TooMany,
    #[error(
        "the download's name and terms are over the limit of {MAX_OPEN_BYTES} bytes or \
         {MAX_TERMS} terms; use a shorter name"
    )]
    TooLarge,
}

/// Why a link ended, or could not be made.
#[derive(Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("the other end closed the connection")]
    Closed,
    #[error("nothing arrived for {0:?}")]
    Silent(Duration),
    #[error("it {0}")]
    Violation(&'static str),
    #[error("it is not reading, and over {} MiB are queued for it", MAX_QUEUED_BYTES >> 20)]
    Backlog,
    #[error("a frame for it could not be made: {0}")]
    Unsendable(NetError),
    #[error("a newer connection took its place")]
    Replaced,
    #[error("it was reset from this end")]
    Reset,
}

impl LinkError {
    /// Whether this is more than a peer coming and going.
    pub(super) fn deserves_warning(&self) -> bool {
        match self {
            Self::Net(NetError::FrameTooLarge { .. }) => true,
            Self::Net(error) => error.is_permanent(),
            Self::Silent(_) | Self::Violation(_) | Self::Backlog | Self::Unsendable(_) => true,
            Self::Closed | Self::Replaced | Self::Reset => false,
        }
    }
}
