//! How a caller times a download's start and its leaving.

use std::sync::{Arc, atomic::AtomicBool};

use bucketline_source::ObjectInfo;
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;

/// Signals between a download and its caller. A token is raised once, by cancelling it.
#[derive(Clone, Debug, Default)]
pub struct Controls {
    /// From the download: what the source says of the object.
    pub opened: Arc<SetOnce<ObjectInfo>>,
    /// From it: the disk is checked, and holds this many settled bits.
    pub prepared: Arc<SetOnce<u64>>,
    /// To it: meet the other peers now.
    pub start: CancellationToken,
    /// To it: once finished, stay only for peers that are taking part.
    pub skip_absent: CancellationToken,
    /// To it: once finished, do not leave while this is set.
    pub stay: Arc<AtomicBool>,
}
