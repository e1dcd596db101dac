//! How far a daemon has come with an order.
//!
//! A [`Job`] is the same JSON on the wire, on disk and in `/status`, so fields are only ever added.

use std::fmt;

use bucketline_node::{Report, Throughput};
use bucketline_protocol::PeerId;
use serde::{Deserialize, Serialize};

use crate::order::{Digest, Order};

/// The stages of a job, in order. The last three are its endings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// Waiting for its turn.
    Queued,
    /// Opening the source, and checking what is on disk already.
    Checking,
    /// Waiting for the other daemons to be ready too.
    Ready,
    /// At work.
    Running,
    /// Its output is in place.
    Done,
    /// It ended in an error.
    Failed,
    /// The operator ended it.
    Cancelled,
}

impl JobState {
    /// Whether the job has ended.
    pub fn is_over(self) -> bool {
        self >= Self::Done
    }
}

impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Queued => "queued",
            Self::Checking => "checking",
            Self::Ready => "ready",
            Self::Running => "running",
            Self::Done => "done",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        })
    }
}

/// One daemon's work on one [`Order`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// Counts this daemon's jobs, from 1.
    pub number: u64,
    /// What was asked.
    pub order: Order,
    /// How far it has come.
    pub state: JobState,
    /// Bits settled here.
    pub known_bits: u64,
    /// The size of the data, once the source has told it.
    pub bits: u64,
    /// The peers that it is waiting for.
    pub waiting_for: Vec<PeerId>,
    /// Why it failed.
    pub error: Option<String>,
    /// The SHA-256 of its object, once that is in place.
    pub sha256: Option<Digest>,
    /// What it cost, once it has ended.
    pub report: Option<Report>,
    /// How fast it is going, and what holds it back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub throughput: Option<Throughput>,
    /// The source, while the job waits for its first answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_for_source: Option<String>,
    /// Whether the daemon learned of the order from its peers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub catch_up: bool,
}

impl Job {
    pub(crate) fn new(number: u64, order: Order) -> Self {
        Self {
            number,
            order,
            state: JobState::Queued,
            known_bits: 0,
            bits: 0,
            waiting_for: Vec::new(),
            error: None,
            sha256: None,
            report: None,
            throughput: None,
            waiting_for_source: None,
            catch_up: false,
        }
    }
}
