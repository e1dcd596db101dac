//! The state that a mesh's tasks and channels share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bucketline_protocol::PeerId;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::registry::Registry;
use super::standby::Standby;
use super::status::Meter;
use crate::{Dialer, RateLimiter};

/// What the tasks of one mesh have in common.
pub(super) struct Shared {
    pub(super) id: PeerId,
    pub(super) dialer: Dialer,
    pub(super) max_frame: usize,
    pub(super) upload: Option<Arc<RateLimiter>>,
    pub(super) heartbeat: Duration,
    pub(super) standby: Standby,
    pub(super) registry: Mutex<Registry>,
    pub(super) closing: CancellationToken,
}

/// What all links to one peer have in common.
pub(super) struct Remote {
    pub(super) id: PeerId,
    pub(super) shared: Arc<Shared>,
    pub(super) meter: Arc<Meter>,
    /// Outlives a link, so that reconnecting earns a peer no more room.
    pub(super) allowance: Arc<Semaphore>,
}
