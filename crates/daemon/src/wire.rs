//! The control protocol: one request a connection, in frames of JSON.
//!
//! The operator sends a [`Greeting`], and the daemon answers with one [`Reply`]. For a job it goes
//! on to send the job whenever that changes, and the operator sends [`Cue`]s. Each end sends
//! something every [`HEARTBEAT`], so each notices when the other has vanished.

use std::time::Duration;

use bucketline_net::{FrameWriter, NetError};
use serde::{Deserialize, Serialize};

use super::{Digest, Job, Order, Task};
use crate::Status;

pub(super) const VERSION: u32 = 1;
/// Room for the longest name, with every character escaped.
pub(super) const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Room for a status with every job that a daemon keeps, each with a long name and error.
pub(super) const MAX_REPLY_BYTES: usize = 4 << 20;
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// As long as a link between peers may be silent.
pub(super) const SILENCE: Duration = Duration::from_secs(16);

/// The first frame. Its `version` is read first, and stays where it is in every version.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Greeting<T> {
    pub(super) version: u32,
    #[serde(default)]
    pub(super) request: T,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    Status,
    /// Start a job, or join the unfinished one for the same task.
    Run(Order),
    Cancel(Task),
    SignedReport {
        feed: Digest,
        round: u64,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Cue {
    /// The operator is still there.
    Wait,
    /// The other daemons are starting the job.
    Go,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reply {
    /// This too is the same in every version.
    Refused(String),
    Status(Box<Status>),
    Accepted {
        /// Whether the job was there before this request.
        joined: bool,
        /// Whether the daemon reads the cluster's source server, which keeps counts.
        counted: bool,
    },
    Job(Box<Job>),
    /// There is no unfinished job to cancel.
    NoJob,
    /// This many bytes follow, in plain frames.
    SignedReport {
        bytes: u64,
    },
}

pub(super) async fn send(writer: &mut FrameWriter, value: &impl Serialize) -> Result<(), NetError> {
    send_frame(writer, &serde_json::to_vec(value).expect("messages are plain data")).await
}

pub(super) async fn send_frame(writer: &mut FrameWriter, frame: &[u8]) -> Result<(), NetError> {
    let sent = tokio::time::timeout(SILENCE, writer.send(frame)).await;
    sent.unwrap_or(Err(NetError::TimedOut(SILENCE)))
}

/// The request in a first frame, or the words with which to refuse it.
pub(super) fn read_request(frame: &[u8]) -> Result<Request, String> {
    let malformed = |error| format!("cannot read the request: {error}");
    let greeting: Greeting<serde_json::Value> = serde_json::from_slice(frame).map_err(malformed)?;
    if greeting.version != VERSION {
        return Err(format!(
            "the daemon speaks control version {VERSION} and the operator {}; run the same \
             release on both",
            greeting.version
        ));
    }
    serde_json::from_value(greeting.request).map_err(malformed)
}
