//! A snapshot of a daemon, for `bucketline status` and `/status`.

use std::ops::Deref;

use bucketline_node::status::Status as PeerStatus;
use serde::{Deserialize, Serialize};

use crate::job::Job;

/// Its peer's status, and its jobs. Other programs read this JSON, so fields are only ever added.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Its links, downloads and totals.
    #[serde(flatten)]
    pub peer: PeerStatus,
    /// Its unfinished and recent jobs, oldest first and without their reports.
    pub jobs: Vec<Job>,
}

/// The status of a peer that takes no jobs.
impl From<PeerStatus> for Status {
    fn from(peer: PeerStatus) -> Self {
        Self { peer, jobs: Vec::new() }
    }
}

impl Deref for Status {
    type Target = PeerStatus;

    fn deref(&self) -> &PeerStatus {
        &self.peer
    }
}
