//! What a round was started with, and what its parts tell it.

use std::time::Duration;

use bucketline_oracle::{Cells, FeedDigest};
use bucketline_source::SourceOptions;

use crate::{DownloadOptions, Event, Peer};

/// A stalled source is read alone after at most this part of the deadline, which leaves time to
/// read it.
const STALL_PART: u32 = 4;

pub(super) struct Plan {
    pub(super) peer: Peer,
    pub(super) feed: FeedDigest,
    pub(super) number: u64,
    pub(super) sources: SourceOptions,
    pub(super) options: DownloadOptions,
    pub(super) deadline: Duration,
}

impl Plan {
    pub(super) fn give_up_after(&self) -> Duration {
        self.options.give_up_after.min(self.deadline / STALL_PART)
    }
}

/// News of one source server or provider.
pub(super) enum News {
    Event(Event),
    /// A provider's values, or why there are none.
    Cells(Result<Cells, String>),
}
