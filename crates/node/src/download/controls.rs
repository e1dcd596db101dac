//! How a caller times a download's start and its leaving.

use tokio_util::sync::CancellationToken;

/// Signals between a download and its caller. Each is raised once, by cancelling it.
#[derive(Clone, Debug, Default)]
pub struct Controls {
    /// From the download: the source is open and the disk is checked.
    pub prepared: CancellationToken,
    /// To it: meet the other peers now.
    pub start: CancellationToken,
    /// To it: once finished, stay only for peers that are taking part.
    pub skip_absent: CancellationToken,
}
