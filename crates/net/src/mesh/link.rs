//! Running one link, and its reading half.
//!
//! A frame is read only once the peer's allowance covers it, and the allowance returns when the
//! frame is taken from its channel. So a peer that floods is slowed by TCP, on its own link alone.
//! Silence is counted in our own ticks, and only while we are reading, so neither a pause of this
//! process nor our back-pressure is held against the peer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use super::error::LinkError;
use super::lock::lock;
use super::outbox::Outbox;
use super::shared::Remote;
use super::wire::{DATA_HEADER_BYTES, Message};
use super::writer::Writer;
use crate::frame::PREFIX_BYTES;
use crate::{FrameReader, FrameWriter, NetError};

/// Bytes of one peer's frames that may wait for their channels: a frame of the default size and
/// some short ones. A larger frame takes all of it.
pub(super) const ALLOWANCE_BYTES: usize = 320 * 1024;

/// What a waiting event costs besides its frame.
const EVENT_BYTES: usize = 192;

/// Heartbeats that a link may miss in a row. Many, because a busy peer is not a dead one.
const MISSED_HEARTBEATS: u32 = 8;

impl Remote {
    /// Carries messages both ways until the link ends.
    pub(super) async fn run(
        &self,
        reader: FrameReader,
        writer: FrameWriter,
        outbox: Arc<Outbox>,
    ) -> LinkError {
        let write = async {
            if let Err(error @ LinkError::Unsendable(_)) =
                Writer::new(self, writer, &outbox).run().await
            {
                return error;
            }
            // Whether we finished or the socket broke, the peer's last frames are still to be read.
            outbox.broken.cancel();
            std::future::pending().await
        };
        tokio::select! {
            why = outbox.failure() => why,
            Err(why) = self.read(reader) => why,
            why = write => why,
        }
    }

    async fn read(&self, mut reader: FrameReader) -> Result<(), LinkError> {
        let mut watch = Watch::new(self.shared.heartbeat);
        loop {
            let length = loop {
                tokio::select! {
                    biased;
                    length = reader.next_length() => break length?.ok_or(LinkError::Closed)?,
                    _ = watch.ticks.tick() => watch.check(&reader)?,
                }
            };
            let cost = (length + EVENT_BYTES).min(ALLOWANCE_BYTES) as u32;
            let charge = tokio::select! {
                biased;
                charge = self.allowance.clone().acquire_many_owned(cost) => charge.ok(),
                () = self.shared.closing.cancelled() => None,
            };
            let frame = loop {
                tokio::select! {
                    biased;
                    frame = reader.recv() => break frame?.ok_or(LinkError::Closed)?,
                    _ = watch.ticks.tick() => watch.check(&reader)?,
                }
            };
            self.meter.received.add_frame(PREFIX_BYTES + length);
            let message = decode(frame)?;
            let max = self.shared.max_frame;
            if matches!(message, Message::Data { .. }) && length - DATA_HEADER_BYTES > max {
                let length = length - DATA_HEADER_BYTES;
                return Err(NetError::FrameTooLarge { length, max }.into());
            }
            if !self.shared.closing.is_cancelled() {
                lock(&self.shared.registry).receive(self.id, message, charge)?;
            }
        }
    }
}

pub(super) fn decode(frame: bytes::Bytes) -> Result<Message, LinkError> {
    Message::decode(frame).ok_or(LinkError::Violation("sent a frame that cannot be parsed"))
}

struct Watch {
    ticks: Interval,
    bytes_read: u64,
    missed: u32,
}

impl Watch {
    fn new(heartbeat: Duration) -> Self {
        let mut ticks = interval_at(Instant::now() + heartbeat, heartbeat);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { ticks, bytes_read: 0, missed: 0 }
    }

    fn check(&mut self, reader: &FrameReader) -> Result<(), LinkError> {
        self.missed = if reader.bytes_read() == self.bytes_read { self.missed + 1 } else { 0 };
        self.bytes_read = reader.bytes_read();
        if self.missed < MISSED_HEARTBEATS {
            return Ok(());
        }
        Err(LinkError::Silent(self.ticks.period() * MISSED_HEARTBEATS))
    }
}
