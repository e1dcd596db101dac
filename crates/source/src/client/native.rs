//! The client of a source server.
//!
//! Ranges are sent in batches as soon as they are asked for, without waiting for answers, so only
//! the first costs a round trip. Nothing that the server says is trusted: each part must be the
//! very next thing owed.

mod files;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bucketline_net::{Dialer, FrameReader, FrameWriter, NetError, PublicKey, SecretKey, Service};
use bucketline_protocol::{BitRange, codec};
use bytes::Bytes;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

pub(super) use self::files::Directory;
use super::info::{ObjectInfo, short_identity};
use super::ledger::Ledger;
use super::meter::Meter;
use super::mirrors::Mirrors;
use super::reader::Reader;
use super::retry::{Failure, Retry};
use super::work::{Probes, Reads, Sink, Work};
use crate::error::printable;
use crate::wire::{self, Offer, Reply, Request};
use crate::{Counts, Digest, ErrorKind, ObjectName, Provenance, SourceError};

/// A request cannot be taken back, so withdrawn bits are escaped by a new connection. That loses
/// what was on its way behind them, so a gap of up to this many parts is read through, if each comes
/// within this time.
const SHORT_GAP: (u64, Duration) = (4, Duration::from_millis(100));

/// How to reach one server.
#[derive(Clone, Debug)]
pub(super) struct Native {
    address: String,
    server_key: PublicKey,
    dialer: Dialer,
    /// The round of an oracle that objects are opened for.
    pub(super) round: Option<u64>,
}

impl Native {
    pub(super) fn new(address: &str, server_key: PublicKey, key: &SecretKey) -> Self {
        Self {
            address: address.into(),
            server_key,
            dialer: Dialer::new(key, Service::Source),
            round: None,
        }
    }

    pub(super) async fn open(
        self: Arc<Self>,
        name: Option<ObjectName>,
        digest: Option<Digest>,
        meter: Arc<Meter>,
    ) -> Result<Reader, SourceError> {
        let (open, mut retry) = (Request::Open(name.clone()), Retry::new(&meter));
        let mut hashed_bytes = None;
        let (link, mut info, latency) = loop {
            let asked_at = Instant::now();
            let (link, reply, rest) = self.insist(&open, &mut retry).await?;
            let mut info = opened(reply, &rest)?;
            let (None, Ok(Offer::Hashing { done_bytes })) = (digest, codec::decode(&rest)) else {
                info.digest = digest.or(info.digest);
                break (link, info, asked_at.elapsed());
            };
            if hashed_bytes.is_none() {
                info!("waiting for {} to compute the object's digest", meter.source.label);
            }
            if hashed_bytes < Some(done_bytes) && done_bytes <= info.bits / 8 {
                hashed_bytes = Some(done_bytes);
                retry.progressed();
            }
            drop(link);
            retry.after(Failure::Broken("it is computing the object's digest".into())).await?;
        };
        info.identity = short_identity(name.as_ref().map_or("", ObjectName::as_str));
        let expected = latency * 2;
        let object =
            Object { native: self, name, info: info.clone(), meter: meter.clone(), expected };
        Ok(Reader::spawn(info, meter, |Work { reads, sink, probes }| async move {
            tokio::select! {
                failed = object.probe_lane(probes) => failed,
                failed = object.read_lane(link, reads, sink) => failed,
            }
        }))
    }

    pub(super) async fn counts(
        &self,
        object: Option<&ObjectName>,
        meter: &Meter,
    ) -> Result<Counts, SourceError> {
        match self.insist(&Request::Counts(object.cloned()), &mut Retry::new(meter)).await? {
            (_, Reply::Counts(counts), _) => Ok(counts),
            _ => Err(unasked()),
        }
    }

    /// Like `call`, but tries until the timeout.
    async fn insist(
        &self,
        first: &Request,
        retry: &mut Retry<'_>,
    ) -> Result<(Link, Reply, Bytes), SourceError> {
        Mirrors::single().insist(retry, |_| self.call(first)).await
    }

    /// Makes a connection and its first request. Gives the reply and what follows it in its frame.
    async fn call(&self, first: &Request) -> Result<(Link, Reply, Bytes), Failure> {
        let connection = self.dialer.dial(&self.address, self.server_key).await?;
        let first = match (first, self.round) {
            // An older server has one version of its table, whatever the round.
            (Request::Open(name), Some(round)) if connection.wire_version() >= 2 => {
                &Request::OpenForRound(name.clone(), round)
            }
            _ => first,
        };
        let (reader, writer) = connection.split(wire::MAX_FRAME_BYTES);
        let mut link = Link { reader, writer };
        let (reply, rest) = link.ask(first).await?;
        Ok((link, reply, rest))
    }
}

struct Link {
    reader: FrameReader,
    writer: FrameWriter,
}

impl Link {
    async fn ask(&mut self, request: &Request) -> Result<(Reply, Bytes), Failure> {
        let sent = self.writer.send(&codec::encode(request)).await;
        // If the server has hung up, its last words say more than our failed write.
        let reply = receive(&mut self.reader).await?;
        sent?;
        Ok(reply)
    }
}

/// Cancel safe.
async fn receive(reader: &mut FrameReader) -> Result<(Reply, Bytes), Failure> {
    let closed = || Failure::Broken("it closed the connection".into());
    let frame = reader.recv().await?.ok_or_else(closed)?;
    match Reply::decode(&frame).map_err(|error| Failure::fatal(ErrorKind::Protocol, error))? {
        (Reply::Refused { kind: ErrorKind::Unavailable, reason }, _) => {
            Err(Failure::Busy(printable(&reason), None))
        }
        (Reply::Refused { kind, reason }, _) => Err(Failure::fatal(kind, printable(&reason))),
        reply => Ok(reply),
    }
}

fn opened(reply: Reply, rest: &[u8]) -> Result<ObjectInfo, SourceError> {
    match reply {
        Reply::Opened { bits, version }
            if bits <= wire::MAX_BITS
                && version.len() <= wire::MAX_VERSION_BYTES
                && version.bytes().all(|byte| matches!(byte, b' '..=b'~')) =>
        {
            let mut info = ObjectInfo::new(bits, 1, version);
            if let Ok(Offer::Sha256(bytes)) = codec::decode(rest) {
                info.digest = Some(Digest::sha256(bytes, Provenance::Server));
            }
            Ok(info)
        }
        _ => Err(unasked()),
    }
}

fn unasked() -> SourceError {
    SourceError::new(ErrorKind::Protocol, "its reply does not fit the request, so it is faulty")
}

impl From<NetError> for Failure {
    fn from(error: NetError) -> Self {
        match error {
            NetError::WrongKey(_) | NetError::KeyRefused => Self::fatal(ErrorKind::Denied, error),
            NetError::FrameTooLarge { .. } => Self::fatal(ErrorKind::Protocol, error),
            _ if error.is_permanent() => Self::fatal(ErrorKind::Settings, error),
            _ => Self::Broken(error.to_string()),
        }
    }
}

/// A range that has been requested, less what has arrived.
struct Owed {
    range: BitRange,
    /// Its first part shows that the server has taken up a request, which is when that is counted.
    starts_request: bool,
}

/// Resolves once the next bits on a connection have been withdrawn, and are not worth reading through.
async fn withdrawn(ledger: &Ledger, owed: &VecDeque<Owed>, longest_part: u64) {
    ledger.withdrawn(owed[0].range.start).await;
    let mut gap = 0;
    for Owed { range, .. } in owed {
        let wanted = ledger.first_within(*range);
        gap += wanted.map_or(range.end, |wanted| wanted.start) - range.start;
        if gap > SHORT_GAP.0 * longest_part {
            return;
        }
        if wanted.is_some() {
            return sleep(SHORT_GAP.1).await;
        }
    }
}

struct Object {
    native: Arc<Native>,
    name: Option<ObjectName>,
    info: ObjectInfo,
    meter: Arc<Meter>,
    /// How long an answer may well take, to judge by the first.
    expected: Duration,
}

impl Object {
    /// `link`, or else a new connection to the same version.
    async fn reuse(&self, link: Option<Link>, retry: &mut Retry<'_>) -> Result<Link, Failure> {
        if let Some(link) = link {
            return Ok(link);
        }
        let open = Request::Open(self.name.clone());
        let answer = self.native.insist(&open, retry).await;
        let (link, reply, rest) = answer.map_err(|error| Failure::from(error).once_opened())?;
        let (then, now) = (&self.info, opened(reply, &rest)?);
        let has_same_digest = then.digest.is_some_and(|digest| {
            digest.provenance() == Provenance::User || now.digest == Some(digest)
        });
        if now.bits != then.bits || (now.version != then.version && !has_same_digest) {
            return Err(Failure::Fatal(SourceError::changed(format_args!(
                "it was {} bits of version {}, and is {} bits of version {}",
                then.bits, then.version, now.bits, now.version
            ))));
        }
        if now.version != then.version && now.digest != then.digest {
            self.meter.mark_mixed();
        }
        Ok(link)
    }

    async fn read_lane(
        &self,
        link: Link,
        mut reads: Reads,
        sink: Sink,
    ) -> Result<Infallible, SourceError> {
        let mut link = Some(link);
        loop {
            while timeout(wire::IDLE_LIMIT / 2, reads.more()).await.is_err() {
                link = None;
            }
            let mut retry = Retry::new(&self.meter);
            while let Some(first) = reads.pop() {
                reads.put_back(first);
                let mut owed = VecDeque::new();
                let ended =
                    self.stream(link.take(), &mut reads, &mut owed, &sink, &mut retry).await;
                owed.into_iter().rev().for_each(|it| reads.put_back(it.range));
                match ended {
                    Ok(kept) => link = kept,
                    Err(failure) => retry.after(failure).await?,
                }
            }
        }
    }

    /// Sends and receives on one connection, and returns it once nothing is waiting or owed. Drops
    /// it on reaching bits that have been withdrawn.
    async fn stream(
        &self,
        link: Option<Link>,
        reads: &mut Reads,
        owed: &mut VecDeque<Owed>,
        sink: &Sink,
        retry: &mut Retry<'_>,
    ) -> Result<Option<Link>, Failure> {
        let ledger = reads.ledger.clone();
        let first = reads.waiting.0.front().map_or(0, |range| range.start);
        let Link { mut reader, mut writer } = tokio::select! {
            biased;
            link = self.reuse(link, retry) => link?,
            () = ledger.withdrawn(first) => return Ok(None),
        };
        retry.allow(self.expected);
        let (mut heard, mut deadline) = (reader.bytes_read(), retry.deadline(self.expected));
        let (mut flushed, mut longest_part, mut warned) = (true, 0, false);
        loop {
            if flushed {
                let batch: Vec<_> =
                    std::iter::from_fn(|| reads.pop()).take(wire::MAX_RANGES).collect();
                let ranges = batch.iter().enumerate();
                owed.extend(ranges.map(|(at, &range)| Owed { range, starts_request: at == 0 }));
                if !batch.is_empty() {
                    writer.push(&codec::encode(&Request::Read(batch)))?;
                    flushed = false;
                }
            }
            if owed.is_empty() {
                return Ok(Some(Link { reader, writer }));
            }
            tokio::select! {
                biased;
                written = writer.flush(), if !flushed => {
                    written?;
                    flushed = true;
                    continue;
                }
                () = reads.more() => continue,
                () = withdrawn(&ledger, owed, longest_part) => return Ok(None),
                reply = receive(&mut reader) => {
                    let (range, body) = self.settle(reply?, owed)?;
                    longest_part = longest_part.max(range.len());
                    sink.deliver(range, body).await;
                }
                () = sleep_until(deadline) => {
                    // On a slow line, part of a frame is progress too.
                    if reader.bytes_read() == heard {
                        return Err(Failure::Silent);
                    }
                    if !std::mem::replace(&mut warned, true) {
                        warn!("the connection to {} is very slow", self.meter.source.label);
                    }
                }
            }
            retry.progressed();
            (heard, deadline) = (reader.bytes_read(), retry.deadline(self.expected));
        }
    }

    /// Checks a part against what is owed, strikes it off and pays for it.
    fn settle(
        &self,
        reply: (Reply, Bytes),
        owed: &mut VecDeque<Owed>,
    ) -> Result<(BitRange, Bytes), SourceError> {
        let ((Reply::Data(part), body), Some(next)) = (reply, owed.front_mut()) else {
            return Err(unasked());
        };
        let is_next = part.start == next.range.start && part.fits(next.range.end);
        if !is_next || body.len() as u64 != part.byte_len() {
            return Err(unasked());
        }
        self.meter.pay(part.len(), std::mem::take(&mut next.starts_request).into());
        next.range.start = part.end;
        if next.range.is_empty() {
            owed.pop_front();
        }
        Ok((part, body))
    }

    async fn probe_lane(&self, mut probes: Probes) -> Result<Infallible, SourceError> {
        let mut link = None;
        loop {
            let Ok(asked) = timeout(wire::IDLE_LIMIT / 2, probes.take()).await else {
                link = None;
                continue;
            };
            let mut values = Vec::new();
            for batch in asked.concat().chunks(wire::MAX_PROBES) {
                let mut retry = Retry::new(&self.meter);
                while let Err(failure) = self.probe(&mut link, batch, &mut values, &mut retry).await
                {
                    retry.after(failure).await?;
                }
            }
            probes.answer(asked, values).await;
        }
    }

    async fn probe(
        &self,
        kept: &mut Option<Link>,
        bits: &[u64],
        values: &mut Vec<bool>,
        retry: &mut Retry<'_>,
    ) -> Result<(), Failure> {
        let mut link = self.reuse(kept.take(), retry).await?;
        retry.allow(self.expected);
        let (reply, packed) =
            retry.within(self.expected, link.ask(&Request::Probe(bits.into()))).await??;
        let all = BitRange::new(0, bits.len() as u64);
        if reply != Reply::Bits || packed.len() as u64 != all.byte_len() {
            return Err(unasked().into());
        }
        self.meter.pay(all.len(), 1);
        retry.progressed();
        values.extend((0..all.end).map(|bit| all.bit(&packed, bit)));
        *kept = Some(link);
        Ok(())
    }
}
