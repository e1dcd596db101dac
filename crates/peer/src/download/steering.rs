//! How a daemon times a download's start and its leaving.

use tokio_util::sync::CancellationToken;

/// Signals between a download and its job. Each is raised once, by cancelling it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Steering {
    /// From the download: the source is open and the disk is checked.
    pub(crate) ready: CancellationToken,
    /// To it: meet the other peers now.
    pub(crate) go: CancellationToken,
    /// To it: once finished, stay only for peers that are taking part.
    pub(crate) dismissed: CancellationToken,
}
