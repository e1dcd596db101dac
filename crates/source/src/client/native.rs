//! The client of a source server.
//!
//! Ranges are sent in batches as soon as they are asked for, without waiting for answers, so only
//! the first costs a round trip. Nothing that the server says is trusted: each part must be the
//! very next thing owed.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use bucketline_net::{Dialer, FrameReader, FrameWriter, NetError, PublicKey, SecretKey, Service};
use bucketline_protocol::{BitRange, codec};
use bytes::Bytes;
use tokio::time::{sleep_until, timeout};

use super::retry::{Failure, Retry};
use super::work::{Probes, Reads, Sink, Work};
use super::{Meter, ObjectInfo, Reader, Shared};
use crate::error::printable;
use crate::wire::{self, Reply, Request};
use crate::{Counts, ErrorKind, ObjectName, SourceError};

/// How to reach one server.
#[derive(Debug)]
pub(super) struct Native {
    address: String,
    server_key: PublicKey,
    dialer: Dialer,
}

impl Native {
    pub(super) fn new(address: &str, server_key: PublicKey, key: &SecretKey) -> Self {
        Self { address: address.into(), server_key, dialer: Dialer::new(key, Service::Source) }
    }

    pub(super) async fn open(
        self: Arc<Self>,
        name: Option<ObjectName>,
        meter: Arc<Meter>,
    ) -> Result<Reader, SourceError> {
        let (link, reply) = self.insist(&Request::Open(name.clone()), &meter.source).await?;
        let info = opened(reply)?;
        let object = Object { native: self, name, info: info.clone(), meter: meter.clone() };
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
        source: &Shared,
    ) -> Result<Counts, SourceError> {
        match self.insist(&Request::Counts(object.cloned()), source).await? {
            (_, Reply::Counts(counts)) => Ok(counts),
            _ => Err(unasked()),
        }
    }

    /// Like `call`, but tries until the timeout.
    async fn insist(&self, first: &Request, source: &Shared) -> Result<(Link, Reply), SourceError> {
        let mut retry = Retry::new(source);
        loop {
            match self.call(first, &retry).await {
                Ok(answered) => return Ok(answered),
                Err(failure) => retry.after(failure).await?,
            }
        }
    }

    /// Makes a connection and its first request.
    async fn call(&self, first: &Request, retry: &Retry<'_>) -> Result<(Link, Reply), Failure> {
        let connection = retry.within(self.dialer.dial(&self.address, self.server_key)).await??;
        let (reader, writer) = connection.split(wire::MAX_FRAME_BYTES);
        let mut link = Link { reader, writer };
        let (reply, _) = retry.within(link.ask(first)).await??;
        Ok((link, reply))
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

fn opened(reply: Reply) -> Result<ObjectInfo, SourceError> {
    match reply {
        Reply::Opened { bits, version }
            if bits <= wire::MAX_BITS
                && version.len() <= wire::MAX_VERSION_BYTES
                && version.bytes().all(|byte| matches!(byte, b' '..=b'~')) =>
        {
            Ok(ObjectInfo { bits, unit_bits: 1, version })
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

struct Object {
    native: Arc<Native>,
    name: Option<ObjectName>,
    info: ObjectInfo,
    meter: Arc<Meter>,
}

impl Object {
    /// `link`, or else a new connection to the same version.
    async fn reuse(&self, link: Option<Link>, retry: &Retry<'_>) -> Result<Link, Failure> {
        if let Some(link) = link {
            return Ok(link);
        }
        let open = Request::Open(self.name.clone());
        let (link, reply) = self.native.call(&open, retry).await.map_err(Failure::once_opened)?;
        let (then, now) = (&self.info, opened(reply)?);
        if now != *then {
            return Err(Failure::Fatal(SourceError::changed(format_args!(
                "it was {} bits of version {}, and is {} bits of version {}",
                then.bits, then.version, now.bits, now.version
            ))));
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
            let mut retry = Retry::new(&self.meter.source);
            while link.is_none() || !reads.waiting.0.is_empty() {
                let mut owed = VecDeque::new();
                match self.stream(link.take(), &mut reads, &mut owed, &sink, &mut retry).await {
                    Ok(kept) => link = Some(kept),
                    Err(failure) => {
                        owed.into_iter().rev().for_each(|it| reads.waiting.0.push_front(it.range));
                        retry.after(failure).await?;
                    }
                }
            }
        }
    }

    /// Sends and receives on one connection until nothing is waiting or owed.
    async fn stream(
        &self,
        link: Option<Link>,
        reads: &mut Reads,
        owed: &mut VecDeque<Owed>,
        sink: &Sink,
        retry: &mut Retry<'_>,
    ) -> Result<Link, Failure> {
        let Link { mut reader, mut writer } = self.reuse(link, retry).await?;
        let (mut flushed, mut heard, mut deadline) = (true, reader.bytes_read(), retry.deadline());
        while !(owed.is_empty() && reads.waiting.0.is_empty()) {
            if flushed && !reads.waiting.0.is_empty() {
                let count = reads.waiting.0.len().min(wire::MAX_RANGES);
                let batch: Vec<_> = reads.waiting.0.drain(..count).collect();
                let ranges = batch.iter().enumerate();
                owed.extend(ranges.map(|(at, &range)| Owed { range, starts_request: at == 0 }));
                writer.push(&codec::encode(&Request::Read(batch)))?;
                flushed = false;
            }
            tokio::select! {
                biased;
                written = writer.flush(), if !flushed => {
                    written?;
                    flushed = true;
                    continue;
                }
                () = reads.more() => continue,
                reply = receive(&mut reader) => {
                    let (range, body) = self.settle(reply?, owed)?;
                    sink.deliver(range, body).await;
                }
                () = sleep_until(deadline) => {
                    // On a slow line, part of a frame is progress too.
                    if reader.bytes_read() == heard {
                        return Err(Failure::Silent);
                    }
                }
            }
            retry.progressed();
            (heard, deadline) = (reader.bytes_read(), retry.deadline());
        }
        Ok(Link { reader, writer })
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
                let mut retry = Retry::new(&self.meter.source);
                while let Err(failure) = self.probe(&mut link, batch, &mut values, &retry).await {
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
        retry: &Retry<'_>,
    ) -> Result<(), Failure> {
        let mut link = self.reuse(kept.take(), retry).await?;
        let (reply, packed) = retry.within(link.ask(&Request::Probe(bits.into()))).await??;
        let all = BitRange::new(0, bits.len() as u64);
        if reply != Reply::Bits || packed.len() as u64 != all.byte_len() {
            return Err(unasked().into());
        }
        self.meter.pay(all.len(), 1);
        values.extend((0..all.end).map(|bit| all.bit(&packed, bit)));
        *kept = Some(link);
        Ok(())
    }
}
