//! The operator's end of the control protocol.

use std::time::Duration;

use bucketline_net::{Dialer, FrameReader, FrameWriter, NetError, PublicKey, SecretKey, Service};
use bucketline_node::{Error, ErrorKind, cluster::Cluster};
use bucketline_oracle::{Feed, Report};
use bucketline_protocol::PeerId;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Digest, Job, Status, Task,
    wire::{self, Greeting, Reply, Request},
};

/// Slower than any usable link, so that only a daemon that trickles its report runs out of time.
const LEAST_BYTES_PER_SECOND: u64 = 128 << 10;

/// Talks to the daemons of a cluster, as the holder of its operator's key.
#[derive(Debug)]
pub struct Operator {
    pub(super) cluster: Cluster,
    pub(super) key: SecretKey,
    pub(super) timeout: Duration,
    dialer: Dialer,
}

impl Operator {
    /// Refuses a `key` that is not the operator's. A daemon that has not answered within
    /// `timeout` counts as down.
    pub fn new(cluster: Cluster, key: SecretKey, timeout: Duration) -> Result<Self, Error> {
        if key.public() != operator_of(&cluster)? {
            let mut members = cluster.peers().iter().chain(cluster.sources());
            let owner = members.find(|member| member.public_key() == key.public());
            let whose = owner.map_or("not the operator's".into(), |member| format!("{member}'s"));
            return Err(Error::settings(format_args!(
                "this key is {whose}, and daemons obey only the operator's key of {}",
                cluster.path().display()
            )));
        }
        Ok(Self { dialer: Dialer::new(&key, Service::Control), cluster, key, timeout })
    }

    /// Its cluster.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// What each daemon says of itself, starting with peer 1.
    pub async fn status(&self) -> Vec<Result<Status, Error>> {
        let replies = self.ask_all(&Request::Status).await;
        let read = |reply| match reply? {
            Reply::Status(status) => Ok(*status),
            _ => Err(out_of_turn()),
        };
        replies.into_iter().map(read).collect()
    }

    /// Cancels the unfinished job for `task` at every daemon. Gives each one's job, if it had one.
    pub async fn cancel(&self, task: Task) -> Vec<Result<Option<Job>, Error>> {
        let replies = self.ask_all(&Request::Cancel(task)).await;
        let read = |reply| match reply? {
            Reply::Job(job) => Ok(Some(*job)),
            Reply::NoJob => Ok(None),
            _ => Err(out_of_turn()),
        };
        replies.into_iter().map(read).collect()
    }

    /// The report that `peer` signed for `round` of `feed`, not yet verified.
    pub async fn signed_report(
        &self,
        peer: PeerId,
        feed: &Feed,
        round: u64,
    ) -> Result<Vec<u8>, Error> {
        let request = Request::SignedReport { feed: Digest(*feed.digest()), round };
        let (mut line, Reply::SignedReport { bytes }) = self.call(peer, &request).await? else {
            return Err(out_of_turn());
        };
        if bytes != Report::signed_bytes(feed) {
            return Err(Error::settings(format_args!("its report has the wrong length, {bytes}")));
        }
        let mut report = Vec::new();
        let receive = async {
            while (report.len() as u64) < bytes {
                report.extend_from_slice(&line.reader.recv().await?.ok_or(NetError::Truncated)?);
            }
            Ok(())
        };
        let limit = wire::SILENCE + Duration::from_secs(bytes / LEAST_BYTES_PER_SECOND);
        timeout(limit, receive).await.unwrap_or(Err(NetError::TimedOut(limit))).map_err(lost)?;
        Ok(report)
    }

    async fn ask_all(&self, request: &Request) -> Vec<Result<Reply, Error>> {
        let ask = async |peer| Ok(self.call(peer, request).await?.1);
        join_all(PeerId::all(self.cluster.peers().len()).map(ask)).await
    }

    /// Sends `request` to `peer`, and waits for the first reply.
    pub(super) async fn call(
        &self,
        peer: PeerId,
        request: &Request,
    ) -> Result<(Line, Reply), Error> {
        let member = self.cluster.peer(peer);
        let call = async {
            let address = member.address().to_string();
            let connection = self.dialer.dial(&address, member.public_key()).await.map_err(lost)?;
            let (reader, writer) = connection.split(wire::MAX_REPLY_BYTES);
            let mut line = Line { reader, writer };
            // If this fails, reading says why: a refused key, for one.
            let _ =
                wire::send(&mut line.writer, &Greeting { version: wire::VERSION, request }).await;
            let reply = line.recv().await?;
            Ok((line, reply))
        };
        let answered = timeout(self.timeout, call).await;
        answered.unwrap_or_else(|_| Err(lost(NetError::TimedOut(self.timeout))))
    }
}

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

pub(super) fn operator_of(cluster: &Cluster) -> Result<PublicKey, Error> {
    cluster.operator().ok_or_else(|| {
        Error::settings(format_args!(
            "{} names no operator, so nobody can give a daemon a job; `bucketline init` makes one",
            cluster.path().display()
        ))
    })
}
