//! The writing half of a link.
//!
//! It gathers a batch, writes it, and only then asks for more, so a short frame waits behind one
//! batch at most. Under an upload limit a bulk frame is built aside and held until it is paid for;
//! short frames are charged too but pass it, as do heartbeats, so a low limit cannot kill a link.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{io, mem};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::sleep;

use super::error::LinkError;
use super::outbox::{Outbox, Work};
use super::shared::Remote;
use super::wire::{FRAME_HEADER_BYTES, Message};
use super::{Bulk, Sender};
use crate::{FrameWriter, NetError};

/// A batch ends with the frame that takes it past this: enough to make a system call worthwhile.
const BATCH_BYTES: usize = 64 * 1024;

/// Queues give up their spare room after this long without work.
const IDLE: Duration = Duration::from_millis(100);

pub(super) struct Writer<'a> {
    remote: &'a Remote,
    frames: FrameWriter,
    outbox: &'a Outbox,
    /// To be counted once the batch is written.
    receipts: Vec<Receipt>,
    held: Option<Held<'a>>,
}

enum Receipt {
    Link { bytes: usize },
    Short { sender: Sender, bytes: usize },
    BulkFrame { sender: Sender, bytes: usize },
    BulkEnd { sender: Sender },
}

/// A bulk frame that waits for the upload limit.
struct Held<'a> {
    sender: Sender,
    payload: Bytes,
    paid: BoxFuture<'a, ()>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(remote: &'a Remote, frames: FrameWriter, outbox: &'a Outbox) -> Self {
        Self { remote, frames, outbox, receipts: Vec::new(), held: None }
    }

    /// Writes until the mesh is closing and nothing is left.
    pub(super) async fn run(mut self) -> Result<(), LinkError> {
        let shared = &self.remote.shared;
        let mut idle = false;
        loop {
            let closing = shared.closing.is_cancelled();
            self.gather().map_err(LinkError::Unsendable)?;
            if !self.receipts.is_empty() {
                let full = self.frames.buffered() >= BATCH_BYTES;
                self.frames.flush().await?;
                self.settle();
                idle = false;
                if full {
                    // Other links, and this one's reader, share the thread.
                    tokio::task::yield_now().await;
                }
                continue;
            }
            if closing && self.held.is_none() {
                return Ok(self.frames.close().await?);
            }
            let pause = if idle { shared.heartbeat } else { IDLE.min(shared.heartbeat) };
            tokio::select! {
                biased;
                Some(()) = OptionFuture::from(self.held.as_mut().map(|held| &mut held.paid)) => {
                    self.release().map_err(LinkError::Unsendable)?;
                }
                () = self.outbox.filled.notified() => {}
                () = shared.closing.cancelled(), if !closing => {}
                () = sleep(pause) => {
                    if mem::replace(&mut idle, true) {
                        self.frames.send(&Message::Heartbeat.to_vec()).await?;
                        self.remote.meter.sent.add_frame(crate::frame::PREFIX_BYTES + 1);
                    }
                    self.outbox.shrink();
                    self.receipts.shrink_to_fit();
                }
            }
        }
    }

    fn gather(&mut self) -> Result<(), NetError> {
        while self.frames.buffered() < BATCH_BYTES {
            match self.outbox.take(self.held.is_none()) {
                Some(Work::Ready(message, sender)) => {
                    let bytes = self.push(&message)?;
                    if let Some(limit) = &self.remote.shared.upload {
                        limit.charge(bytes);
                    }
                    self.receipts.push(match sender {
                        Some(sender) => Receipt::Short { sender, bytes },
                        None => Receipt::Link { bytes },
                    });
                }
                Some(Work::Bulk(sender, mut item)) => {
                    let more = self.draw(&sender, &mut *item)?;
                    self.outbox.end_turn(&sender, more.then_some(item));
                    if !more {
                        self.receipts.push(Receipt::BulkEnd { sender });
                    }
                }
                None => break,
            }
        }
        Ok(())
    }

    fn push(&mut self, message: &Message) -> Result<usize, NetError> {
        if let Message::Data { payload, .. } = message {
            crate::frame::within(payload.len(), self.remote.shared.max_frame)?;
        }
        let before = self.frames.buffered();
        self.frames.push_with(|buffer| {
            message.encode(buffer);
            io::Result::Ok(())
        })?;
        Ok(self.frames.buffered() - before)
    }

    /// Takes the item's next frame, if it has one.
    fn draw(&mut self, sender: &Sender, item: &mut dyn Bulk) -> Result<bool, NetError> {
        let shared = &self.remote.shared;
        if let Some(limit) = &shared.upload {
            let mut payload = Vec::new();
            if !item.next_frame(&mut payload).map_err(NetError::Io)? {
                return Ok(false);
            }
            let mut paid = limit.acquire(FRAME_HEADER_BYTES + payload.len()).boxed();
            let at_once = (&mut paid).now_or_never().is_some();
            self.held = Some(Held { sender: sender.clone(), payload: payload.into(), paid });
            if at_once {
                self.release()?;
            }
            return Ok(true);
        }
        let before = self.frames.buffered();
        let more = self.frames.push_with(|buffer| {
            Message::Data { number: sender.0.theirs.number, payload: Bytes::new() }.encode(buffer);
            item.next_frame(buffer)
        })?;
        if more {
            let bytes = self.frames.buffered() - before;
            crate::frame::within(bytes - FRAME_HEADER_BYTES, shared.max_frame)?;
            self.receipts.push(Receipt::BulkFrame { sender: sender.clone(), bytes });
        } else {
            self.frames.truncate(before);
        }
        Ok(more)
    }

    fn release(&mut self) -> Result<(), NetError> {
        // If the session has ended, its `Close` may have passed the frame.
        if let Some(Held { sender, payload, .. }) = self.held.take()
            && sender.is_up()
        {
            let bytes = self.push(&Message::Data { number: sender.0.theirs.number, payload })?;
            self.receipts.push(Receipt::BulkFrame { sender, bytes });
        }
        Ok(())
    }

    fn settle(&mut self) {
        let link = &self.remote.meter.sent;
        for receipt in self.receipts.drain(..) {
            match receipt {
                Receipt::Link { bytes } => link.add_frame(bytes),
                Receipt::Short { sender: Sender(session), bytes } => {
                    link.add_frame(bytes);
                    session.meter.sent.add_frame(bytes);
                    session.short.written.fetch_add(1, SeqCst);
                    session.progress.notify_waiters();
                }
                Receipt::BulkFrame { sender: Sender(session), bytes } => {
                    link.add_frame(bytes);
                    session.meter.sent.add_frame(bytes);
                }
                Receipt::BulkEnd { sender: Sender(session) } => {
                    session.bulk.written.fetch_add(1, SeqCst);
                    session.progress.notify_waiters();
                }
            }
        }
    }
}
