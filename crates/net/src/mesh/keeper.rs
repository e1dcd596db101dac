//! Keeps one link to one peer.
//!
//! The peer with the higher id dials at once. The lower one dials too, but only after a
//! [`standby`](super::standby), so a pair usually shakes hands once. Whoever dialed, the higher
//! then sends `Hello` and the lower decides: `Duplicate` if it has a link from the same attempt,
//! otherwise `Welcome`, which replaces any older link. With one judge, crossed dials cannot leave
//! the two ends on different connections, and no link that is in use is dropped for a twin.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::Member;
use super::error::LinkError;
use super::link::decode;
use super::lock::lock;
use super::outbox::Outbox;
use super::shared::Remote;
use super::wire::{DATA_HEADER_BYTES, Hello, MAX_OPEN_BYTES, Message};
use crate::key::random;
use crate::{Connection, FrameReader, FrameWriter, NetError};

/// The pause after the first failed dial. It doubles with each failure.
const FIRST_BACKOFF: Duration = Duration::from_millis(4);

/// A peer that starts later dials us, so this matters only after a partition.
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// The most that a run of short-lived links delays the next dial.
const MAX_FLAP_BACKOFF: Duration = Duration::from_millis(64);

/// For the greeting after TLS. As long as a dial's own, and for the same reason.
const GREETING_DEADLINE: Duration = Duration::from_secs(20);

/// A peer that keeps breaking its link earns one warning in this time.
const WARNING_GAP: Duration = Duration::from_secs(30);

/// An authenticated connection and where it came from.
pub(super) type Arrival = (Connection, String);

pub(super) struct Keeper<'a> {
    remote: &'a Remote,
    member: &'a Member,
    /// Whether we have the lower id.
    judge: bool,
    ours: Hello,
    /// The greeting of the current link, if we are the judge.
    theirs: Option<Hello>,
    link: Option<BoxFuture<'a, LinkError>>,
    linked_at: Instant,
    dial: Option<BoxFuture<'a, Greeted>>,
    incoming: Option<BoxFuture<'a, Greeted>>,
    backoff: Duration,
    warned_of_dial: bool,
    warned_of_drop: Option<Instant>,
}

type Greeted = Result<Candidate, Failure>;

struct Candidate {
    reader: FrameReader,
    writer: FrameWriter,
    origin: Option<String>,
    wire_version: u16,
    /// The first message from the other end.
    greeting: Message,
}

struct Failure {
    why: LinkError,
    /// Whether it came after TLS, so that the judge may have taken the connection for the link.
    greeted: bool,
}

impl<'a> Keeper<'a> {
    pub(super) fn new(remote: &'a Remote, member: &'a Member) -> Self {
        Self {
            remote,
            member,
            judge: remote.shared.id < remote.id,
            ours: Hello { incarnation: u64::from_be_bytes(random()), attempt: 0 },
            theirs: None,
            link: None,
            linked_at: Instant::now(),
            dial: None,
            incoming: None,
            backoff: Duration::ZERO,
            warned_of_dial: false,
            warned_of_drop: None,
        }
    }

    /// Runs until the mesh is closing and the link has been flushed.
    pub(super) async fn run(mut self, mut arrivals: mpsc::Receiver<Arrival>) {
        loop {
            if self.link.is_none() && self.dial.is_none() {
                self.dial = Some(self.next_dial());
            }
            tokio::select! {
                () = self.remote.shared.closing.cancelled() => break,
                why = finish(&mut self.link) => self.lose(&why),
                Some((connection, origin)) = arrivals.recv() => {
                    self.remote.shared.standby.note_progress();
                    let greeting = greet(self.remote, connection, self.hello(), Some(origin));
                    self.incoming = Some(greeting.boxed());
                }
                greeted = finish(&mut self.incoming) => match greeted {
                    Ok(candidate) => self.consider(candidate),
                    Err(failure) => {
                        self.ours.attempt += 1;
                        self.report(&failure.why);
                    }
                },
                greeted = finish(&mut self.dial) => {
                    self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
                    match greeted {
                        Ok(candidate) => self.consider(candidate),
                        Err(failure) => self.dial_failed(&failure),
                    }
                }
            }
        }
        (self.dial, self.incoming) = (None, None);
        if let Some(link) = self.link.take() {
            self.lose(&link.await);
        }
    }

    fn hello(&self) -> Option<Hello> {
        (!self.judge).then_some(self.ours)
    }

    fn next_dial(&self) -> BoxFuture<'a, Greeted> {
        let Self { remote, member, judge, backoff, .. } = *self;
        let (shared, hello) = (&remote.shared, self.hello());
        // Peers that lost their links together should not come back in step.
        let pause = backoff.mul_f32(0.75 + f32::from(random::<1>()[0]) / 1024.0);
        Box::pin(async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            if judge {
                shared.standby.wait().await;
            }
            let dialed = shared.dialer.dial(&member.address, member.key).await;
            let connection = dialed.map_err(|why| Failure { why: why.into(), greeted: false })?;
            greet(remote, connection, hello, None).await
        })
    }

    fn consider(&mut self, candidate: Candidate) {
        let Candidate { reader, mut writer, origin, wire_version, greeting } = candidate;
        let outbox = Arc::<Outbox>::default();
        match (self.judge, greeting) {
            (true, Message::Hello(hello)) => {
                let stale = |current: Hello| {
                    current.incarnation == hello.incarnation && current.attempt >= hello.attempt
                };
                if self.theirs.is_some_and(stale) {
                    // A fresh socket has room; if not, the close says as much.
                    let _ = writer.send(&Message::Duplicate.to_vec()).now_or_never();
                    return;
                }
                self.displace();
                self.theirs = Some(hello);
                outbox.announce(Message::Welcome);
            }
            (false, Message::Welcome) => self.displace(),
            (false, Message::Duplicate) => return,
            _ => return self.report(&LinkError::Violation("did not begin with a greeting")),
        }
        let (id, shared) = (self.remote.id, &self.remote.shared);
        debug!("the link to peer {id} is up");
        (self.dial, self.warned_of_dial, self.linked_at) = (None, false, Instant::now());
        shared.standby.note_progress();
        lock(&shared.registry).link_up(id, outbox.clone(), origin, wire_version);
        self.link = Some(self.remote.run(reader, writer, outbox).boxed());
    }

    fn displace(&mut self) {
        if self.link.take().is_some() {
            self.lose(&LinkError::Replaced);
        }
    }

    fn lose(&mut self, why: &LinkError) {
        self.theirs = None;
        self.ours.attempt += 1;
        self.backoff = if self.linked_at.elapsed() > MAX_FLAP_BACKOFF {
            Duration::ZERO
        } else {
            (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_FLAP_BACKOFF)
        };
        self.report(why);
        lock(&self.remote.shared.registry).link_down(self.remote.id, why);
    }

    fn report(&mut self, why: &LinkError) {
        let id = self.remote.id;
        let recent = self.warned_of_drop.is_some_and(|at| at.elapsed() < WARNING_GAP);
        if why.deserves_warning() && !recent {
            self.warned_of_drop = Some(Instant::now());
            warn!("dropped the link to peer {id}: {why}");
        } else {
            debug!("a connection to peer {id} ended: {why}");
        }
    }

    fn dial_failed(&mut self, Failure { why, greeted }: &Failure) {
        self.ours.attempt += u64::from(*greeted);
        let (id, address) = (self.remote.id, &self.member.address);
        if why.deserves_warning() && !self.warned_of_dial {
            warn!("cannot link to peer {id} at {address}: {why}");
            self.warned_of_dial = true;
        } else {
            debug!("cannot link to peer {id} at {address}: {why}");
        }
        lock(&self.remote.shared.registry).dial_failed(id, why);
    }
}

impl Drop for Keeper<'_> {
    fn drop(&mut self) {
        lock(&self.remote.shared.registry).link_down(self.remote.id, &LinkError::Reset);
    }
}

/// Sends our `Hello`, if we owe one, and reads the other end's first message.
async fn greet(
    remote: &Remote,
    connection: Connection,
    hello: Option<Hello>,
    origin: Option<String>,
) -> Greeted {
    let max_frame = (remote.shared.max_frame + DATA_HEADER_BYTES).max(MAX_OPEN_BYTES);
    let wire_version = connection.wire_version();
    let (mut reader, mut writer) = connection.split(max_frame);
    let exchange = async {
        if let Some(hello) = hello {
            writer.send(&Message::Hello(hello).to_vec()).await?;
        }
        // No allowance covers this frame, so it must be short.
        let length = reader.next_length().await?.ok_or(LinkError::Closed)?;
        crate::frame::within(length, MAX_OPEN_BYTES)?;
        decode(reader.recv().await?.ok_or(LinkError::Closed)?)
    };
    let greeting = timeout(GREETING_DEADLINE, exchange)
        .await
        .unwrap_or(Err(NetError::TimedOut(GREETING_DEADLINE).into()))
        .map_err(|why| Failure { why, greeted: true })?;
    Ok(Candidate { reader, writer, origin, wire_version, greeting })
}

/// Waits for the future in `slot` and empties it; an empty slot waits for ever. Cancel safe.
async fn finish<T>(slot: &mut Option<BoxFuture<'_, T>>) -> T {
    let Some(future) = slot else { return std::future::pending().await };
    let output = future.await;
    *slot = None;
    output
}
