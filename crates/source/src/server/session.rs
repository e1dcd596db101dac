//! One connection to the server.
//!
//! Data is read straight into the frame that carries it, on a thread that may block, and nothing is
//! sent until the object is known to be unchanged. Short ranges share one write.

mod files;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bucketline_net::{Connection, FrameReader, FrameWriter, NetError, RateLimiter};
use bucketline_protocol::{BitRange, PeerId, codec};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::content::Object;
use super::counters::Account;
use super::file::unreadable;
use super::{Client, MAX_CONNECTIONS, Shared, SourceFault};
use crate::wire::{self, Reply, Request};
use crate::{ErrorKind, ObjectName, SourceError};

/// A client that takes no data for this long is presumed dead. One that is not simply reconnects.
const STALL_LIMIT: Duration = Duration::from_secs(600);

/// How long a refused client has to read why.
const FAREWELL: Duration = Duration::from_secs(5);

/// Why a session ends.
enum End {
    Gone,
    Refused(SourceError),
}

impl From<SourceError> for End {
    fn from(error: SourceError) -> Self {
        Self::Refused(error)
    }
}

impl From<NetError> for End {
    fn from(error: NetError) -> Self {
        if matches!(error, NetError::FrameTooLarge { .. }) {
            return refuse(ErrorKind::Protocol, error);
        }
        debug!("a connection failed: {error}");
        Self::Gone
    }
}

fn refuse(kind: ErrorKind, why: impl std::fmt::Display) -> End {
    End::Refused(SourceError::new(kind, why))
}

/// Answers requests until the client goes or is refused, as it is at once if it is `crowded`.
pub(super) async fn serve(connection: Connection, client: &Client, shared: &Shared, crowded: bool) {
    let (reader, writer) = connection.split(wire::MAX_FRAME_BYTES);
    let mut session = Session { reader, writer: Some(writer), client, shared, opened: None };
    let end = if crowded {
        let why = format!("it allows one key {MAX_CONNECTIONS} connections at once");
        refuse(ErrorKind::Unavailable, why)
    } else {
        loop {
            if let Err(end) = session.answer_one().await {
                break end;
            }
        }
    };
    if let End::Refused(error) = end {
        let who = client.peer.map_or("the operator".into(), |peer| format!("peer {peer}"));
        info!("refused {who}: {error}");
        let _ = timeout(FAREWELL, session.say_why(&error)).await;
    }
}

struct Session<'a> {
    reader: FrameReader,
    /// Absent while a blocking thread fills it.
    writer: Option<FrameWriter>,
    client: &'a Client,
    shared: &'a Shared,
    opened: Option<Arc<Opened>>,
}

impl Session<'_> {
    async fn answer_one(&mut self) -> Result<(), End> {
        let heard = timeout(wire::IDLE_LIMIT, self.reader.recv()).await;
        let frame = heard.map_err(|_| End::Gone)??.ok_or(End::Gone)?;
        let request = codec::decode(&frame).map_err(|error| refuse(ErrorKind::Protocol, error))?;
        let Some(peer) = self.client.peer else {
            let Request::Counts(object) = request else {
                return Err(refuse(ErrorKind::Denied, "the operator's key may only fetch counts"));
            };
            return self.send(&Reply::Counts(self.shared.counters.snapshot(object.as_ref()))).await;
        };
        for fault in &self.shared.faults {
            match fault {
                SourceFault::Slow(delay) => sleep(*delay).await,
                SourceFault::Silent => return Ok(()),
                SourceFault::Skew | SourceFault::Equivocate => {}
            }
        }
        match (request, self.opened.clone()) {
            (Request::Open(name), None) => self.open(name, peer, None).await,
            (Request::OpenForRound(name, round), None) => self.open(name, peer, Some(round)).await,
            (Request::Read(ranges), Some(opened)) => self.read(ranges, opened).await,
            (Request::Probe(bits), Some(opened)) => self.probe(bits, opened).await,
            (Request::List(dir), None) => self.list(dir, peer).await,
            (Request::ReadListed { dir, path, version, range }, None) => {
                self.read_listed(dir, &path, &version, range, peer).await
            }
            (Request::Counts(_), _) => {
                Err(refuse(ErrorKind::Denied, "only the operator's key may fetch counts"))
            }
            _ => Err(refuse(ErrorKind::Protocol, "a connection opens one object, before all else")),
        }
    }

    async fn open(
        &mut self,
        name: Option<ObjectName>,
        peer: PeerId,
        round: Option<u64>,
    ) -> Result<(), End> {
        let (content, wanted) = (self.shared.content.clone(), name.clone());
        let object = Arc::new(blocking(move || content.open(wanted.as_ref(), peer, round)).await??);
        let mut frame =
            codec::encode(&Reply::Opened { bits: object.bits, version: object.version.clone() });
        if let Some(digests) = &self.shared.digests {
            frame.extend(codec::encode(&digests.offer(name.as_ref(), &object).await?));
        }
        self.opened = Some(self.as_seen_by(peer, object, name));
        self.writer.as_mut().ok_or(End::Gone)?.push(&frame)?;
        self.flush().await
    }

    /// `object` as `peer` is to see it, with its costs counted under `name`.
    fn as_seen_by(
        &self,
        peer: PeerId,
        object: Arc<Object>,
        name: Option<ObjectName>,
    ) -> Arc<Opened> {
        let distortion = self.shared.faults.iter().fold(0, |all, it| all ^ it.distortion(peer));
        Arc::new(Opened { object, distortion, account: self.shared.counters.account(peer, name) })
    }

    async fn read(&mut self, ranges: Vec<BitRange>, opened: Arc<Opened>) -> Result<(), End> {
        check_batch(ranges.len(), wire::MAX_RANGES)?;
        let bits = opened.object.bits;
        if let Some(range) = ranges.iter().find(|range| !range.fits(bits)) {
            return Err(SourceError::out_of_range(format_args!("bits {range:?}"), bits).into());
        }
        let most =
            wire::part_bytes(self.client.limiter.as_ref().map(RateLimiter::bytes_per_second));
        let (mut ranges, mut requests) = (ranges.into_iter().peekable(), 1);
        while ranges.peek().is_some() {
            let (mut parts, mut room, mut bits) = (Vec::new(), most, 0);
            while let Some(range) = ranges.peek_mut().filter(|_| room > 0) {
                let part = wire::front(*range, room);
                range.start = part.end;
                ranges.next_if(|range| range.is_empty());
                (room, bits) = (room - part.byte_len(), bits + part.len());
                parts.push(part);
            }
            self.spend(&opened, bits, std::mem::take(&mut requests), move |opened, writer| {
                parts.into_iter().try_for_each(|part| writer.push_with(|to| opened.data(part, to)))
            })
            .await?;
        }
        Ok(())
    }

    async fn probe(&mut self, bits: Vec<u64>, opened: Arc<Opened>) -> Result<(), End> {
        check_batch(bits.len(), wire::MAX_PROBES)?;
        let length = opened.object.bits;
        if let Some(bit) = bits.iter().find(|&&bit| bit >= length) {
            return Err(SourceError::out_of_range(format_args!("bit {bit}"), length).into());
        }
        self.spend(&opened, bits.len() as u64, 1, move |opened, writer| {
            writer.push_with(|to| opened.bits(&bits, to))
        })
        .await
    }

    /// Sends, at the peer's rate and on its account, the frames of `bits` bits that `build` makes.
    async fn spend(
        &mut self,
        opened: &Arc<Opened>,
        bits: u64,
        requests: u64,
        build: impl FnOnce(&Opened, &mut FrameWriter) -> Result<(), NetError> + Send + 'static,
    ) -> Result<(), End> {
        if let Some(limiter) = &self.client.limiter {
            limiter.acquire(bits.div_ceil(8) as usize).await;
        }
        let (mut writer, object) = (self.writer.take().ok_or(End::Gone)?, opened.clone());
        let (writer, built) = blocking(move || {
            let built = build(&object, &mut writer);
            // A change comes first, since it also explains a short read.
            let built = object.object.check().and(built.map_err(unreadable));
            if built.is_err() {
                writer.discard();
            }
            (writer, built)
        })
        .await?;
        self.writer = Some(writer);
        built?;
        opened.account.add(bits, requests);
        self.flush().await
    }

    async fn send(&mut self, reply: &Reply) -> Result<(), End> {
        self.writer.as_mut().ok_or(End::Gone)?.push(&codec::encode(reply))?;
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), End> {
        let flushed = timeout(STALL_LIMIT, self.writer.as_mut().ok_or(End::Gone)?.flush()).await;
        Ok(flushed.map_err(|_| End::Gone)??)
    }

    async fn say_why(&mut self, error: &SourceError) -> Result<(), End> {
        self.send(&Reply::Refused { kind: error.kind(), reason: error.to_string() }).await?;
        // Closing on unread requests would reset the connection, and the reason could be lost.
        while self.reader.recv().await?.is_some() {}
        Ok(())
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, End> {
    spawn_blocking(work).await.map_err(|_| End::Gone)
}

fn check_batch(length: usize, most: usize) -> Result<(), End> {
    if (1..=most).contains(&length) {
        return Ok(());
    }
    Err(refuse(ErrorKind::Protocol, format_args!("a batch holds 1 to {most} items, not {length}")))
}

/// An object as one peer sees it.
struct Opened {
    object: Arc<Object>,
    distortion: u8,
    account: Account,
}

impl Opened {
    /// Appends the reply that carries `part`.
    fn data(&self, part: BitRange, frame: &mut Vec<u8>) -> io::Result<()> {
        frame.extend(codec::encode(&Reply::Data(part)));
        let body = part.append_covering(frame);
        self.object.fill(part.first_byte(), body)?;
        if self.distortion != 0 {
            body.iter_mut().for_each(|byte| *byte ^= self.distortion);
        }
        part.mask(body);
        Ok(())
    }

    /// Appends the reply that carries the values of `bits`.
    fn bits(&self, bits: &[u64], frame: &mut Vec<u8>) -> io::Result<()> {
        frame.extend(codec::encode(&Reply::Bits));
        for eight in bits.chunks(8) {
            let mut packed = 0;
            for (place, bit) in eight.iter().enumerate() {
                let mut byte = [0];
                self.object.fill(bit / 8, &mut byte)?;
                packed |= (((byte[0] ^ self.distortion) << (bit % 8)) & 0x80) >> place;
            }
            frame.push(packed);
        }
        Ok(())
    }
}
