//! What the operator asks for, and how far a daemon has come with it.
//!
//! A [`Job`] is the same JSON on the wire, on disk and in `/status`, so fields are only ever added.

use std::{fmt, str::FromStr};

use bucketline_node::{Error, Report};
use bucketline_protocol::PeerId;
use bucketline_source::ObjectName;
use serde::{Deserialize, Serialize};

/// What a job does. A daemon has at most one unfinished job for each task.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Task {
    /// Fetch this object into the data directory.
    Object(ObjectName),
    /// Take part in this round of the cluster's oracle, and keep the signed report.
    Round(u64),
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Object(name) => name.fmt(f),
            Self::Round(round) => write!(f, "round {round}"),
        }
    }
}

/// A SHA-256, which reads and prints as hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Digest(pub [u8; 32]);

impl FromStr for Digest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut hash = [0; 32];
        hex::decode_to_slice(text.trim(), &mut hash)
            .map_err(|_| Error::settings("expected 64 hexadecimal digits"))?;
        Ok(Self(hash))
    }
}

impl TryFrom<String> for Digest {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        hex::encode(digest.0)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}

/// One request of the operator's, the same for every daemon.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Order {
    /// What to do.
    pub task: Task,
    /// The SHA-256 without which the output is not published.
    pub sha256: Option<Digest>,
    /// Microseconds since 1970 on the operator's clock. Every daemon queues its jobs by this.
    pub asked_at_micros: u64,
}

impl Order {
    /// An order for `task`, given now.
    pub fn new(task: Task) -> Self {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { task, sha256: None, asked_at_micros: now.as_micros() as u64 }
    }
}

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
}

impl Job {
    pub(super) fn new(number: u64, order: Order) -> Self {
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
        }
    }
}
