//! The operator's connection to one daemon.

use bucketline_net::{FrameReader, FrameWriter, NetError};
use bucketline_node::{Error, ErrorKind};

use crate::wire::Reply;

/// A connection to one daemon.
pub(super) struct Line {
    pub(super) reader: FrameReader,
    pub(super) writer: FrameWriter,
}

impl Line {
    /// The next reply that is not a refusal. Cancel safe.
    pub(super) async fn recv(&mut self) -> Result<Reply, Error> {
        let frame = self.reader.recv().await.and_then(|frame| frame.ok_or(NetError::Truncated));
        match serde_json::from_slice(&frame.map_err(lost)?) {
            Ok(Reply::Refused(why)) => Err(Error::settings(why)),
            Ok(reply) => Ok(reply),
            Err(error) => Err(Error::settings(format_args!("cannot read its reply: {error}"))),
        }
    }
}

pub(super) fn lost(error: NetError) -> Error {
    match error {
        NetError::Truncated => Error::new(ErrorKind::Unreachable, "it closed the connection"),
        NetError::KeyRefused => Error::settings(
            "it refused the operator's key; check that it runs with --data-dir, and that its \
             cluster file names this operator",
        ),
        error if error.is_permanent() => Error::settings(error),
        error => Error::new(ErrorKind::Unreachable, error),
    }
}

pub(super) fn out_of_turn() -> Error {
    Error::settings("it answered something that was not asked")
}
