//! What a launcher and an agent say to each other: one JSON value a line.

use std::{io, time::Duration};

use bucketline_source::Usage;
use bytes::BytesMut;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_util::codec::{Decoder, LinesCodec};

use crate::{launch::child::Output, scenario::Node};

/// Every node has an address of its own, so all use one port.
pub(super) const PORT: u16 = 7400;

/// How long a launcher and an agent wait for each other. A busy engine takes seconds a container.
pub(super) const STARTUP: Duration = Duration::from_secs(120);

/// The socket in an agent's directory.
pub(super) const SOCKET: &str = "station.sock";

/// The longest line is a report on 256 peers, of some tens of kilobytes.
const MAX_LINE_BYTES: usize = 1 << 20;

/// An agent's first line. Both ends must be of one release, so nothing else has a version.
pub(super) fn greeting() -> String {
    format!("bucketline {}", env!("CARGO_PKG_VERSION"))
}

/// From the launcher.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Order {
    /// Run this node's program, in the agent's directory.
    Start { node: Node, flags: Vec<String> },
    /// Ask the program to leave, and answer [`Reply::Stopped`] once it has.
    Stop,
    /// Ask the source that runs here for its counts. The operator's key is kept only in memory.
    Count { source_key: String, operator_key: String },
}

/// From an agent.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Ready(String),
    Output(Output),
    Stopped,
    Counts(Result<Vec<Usage>, String>),
}

pub(super) type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub(super) async fn send(to: &mut Writer, message: &impl Serialize) -> io::Result<()> {
    to.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await?;
    to.flush().await
}

/// The receiving half of a connection.
pub(super) struct Reader {
    from: Box<dyn AsyncRead + Send + Unpin>,
    lines: LinesCodec,
    buffer: BytesMut,
}

impl Reader {
    pub(super) fn new(from: impl AsyncRead + Send + Unpin + 'static) -> Self {
        let lines = LinesCodec::new_with_max_length(MAX_LINE_BYTES);
        Self { from: Box::new(from), lines, buffer: BytesMut::new() }
    }

    /// The next message, or none once the other end is gone, even in mid-line. Cancel safe.
    pub(super) async fn next<T: DeserializeOwned>(&mut self) -> anyhow::Result<Option<T>> {
        loop {
            if let Some(line) = self.lines.decode(&mut self.buffer)? {
                return Ok(Some(serde_json::from_str(&line)?));
            }
            let read = self.from.read_buf(&mut self.buffer).await;
            if matches!(read, Ok(0) | Err(_)) {
                return Ok(None);
            }
        }
    }
}
