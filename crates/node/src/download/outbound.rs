//! Sending to one peer. Data stays in the file until the link can take it.
//!
//! A link's task never waits for a disk. It reads a frame in place only if the bytes are in memory.
//! Otherwise it goes on without the frame, which another thread reads and hands back.

use std::{
    collections::VecDeque,
    io, mem,
    sync::{Arc, Mutex, MutexGuard},
};

use bucketline_net::{Bulk, Sender};
use bucketline_protocol::machine::{DataSend, SendQueue};
use bytes::Bytes;

use crate::{blocking, status::lock, store::DataFile};

/// Short frames are read together, up to about this much, to spare trips to another thread.
const LOAD_BYTES: usize = 64 << 10;

/// One connection to one peer.
pub(super) struct Outbound(Arc<Shared>);

struct Shared {
    sender: Sender,
    file: Arc<DataFile>,
    /// `None` once the peer is to get no more data.
    queue: Mutex<Option<Queue>>,
}

struct Queue {
    waiting: SendQueue,
    /// Frames that another thread has read.
    loaded: VecDeque<Vec<u8>>,
    /// Whether the link is drawing on the queue, or will again once a frame is loaded.
    is_sending: bool,
}

impl Outbound {
    pub(super) fn new(sender: Sender, waiting: SendQueue, file: Arc<DataFile>) -> Self {
        let queue = Queue { waiting, loaded: VecDeque::new(), is_sending: false };
        Self(Arc::new(Shared { sender, file, queue: Mutex::new(Some(queue)) }))
    }

    pub(super) fn send(&self, frame: Bytes) {
        self.0.sender.send(frame);
    }

    pub(super) fn send_data(&self, send: DataSend) {
        let was_idle = self.0.queue().as_mut().is_some_and(|queue| {
            queue.waiting.push(send);
            !mem::replace(&mut queue.is_sending, true)
        });
        if was_idle {
            self.0.sender.send_bulk(Box::new(LazyData(self.0.clone())));
        }
    }

    /// Whether data has yet to be handed to the link.
    pub(super) fn is_sending(&self) -> bool {
        self.0.sender.is_up() && self.0.queue().as_ref().is_some_and(|queue| queue.is_sending)
    }

    /// Withdraws all data, queued or to come: the peer does not need it, or may not have it.
    pub(super) fn stop_data(&self) {
        *self.0.queue() = None;
    }
}

impl Shared {
    fn queue(&self) -> MutexGuard<'_, Option<Queue>> {
        lock(&self.queue)
    }

    /// Reads `first` and perhaps some more frames off the runtime, and has the link go on.
    async fn load(self: Arc<Self>, first: DataSend) {
        let _turn = self.file.turn_to_read().await;
        let shared = self.clone();
        if self.sender.is_up() && blocking(move || shared.read_from(first)).await.is_some() {
            self.sender.send_bulk(Box::new(LazyData(self.clone())));
        }
    }

    /// Gives `None` if nothing more is to be sent.
    fn read_from(&self, first: DataSend) -> Option<()> {
        let (mut next, mut bytes) = (Some(first), 0);
        while let Some(send) = next {
            let (mut frame, mut is_whole) = (Vec::new(), true);
            send.write(&mut frame, |range, covering| {
                let read = self.file.read_at(covering, range.first_byte());
                // The driver ends this download on the error. Others on the link are none the worse.
                is_whole &= self.file.latch("read", read).is_some();
            });
            bytes += frame.len();
            let mut queue = self.queue();
            let queue = queue.as_mut().filter(|_| is_whole)?;
            queue.loaded.push_back(frame);
            next = if bytes < LOAD_BYTES { queue.waiting.next_frame() } else { None };
        }
        Some(())
    }
}

/// Gives the link frames, in the order that the queue picks, until none is left or one is on disk.
struct LazyData(Arc<Shared>);

impl Bulk for LazyData {
    fn next_frame(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let mut guard = self.0.queue();
        let Some(queue) = guard.as_mut() else { return Ok(false) };
        if let Some(frame) = queue.loaded.pop_front() {
            buffer.extend_from_slice(&frame);
            return Ok(true);
        }
        let Some(send) = queue.waiting.next_frame() else {
            queue.is_sending = false;
            return Ok(false);
        };
        drop(guard);
        let mut is_whole = self.0.file.may_read_at_once();
        if is_whole {
            send.write(buffer, |range, covering| {
                is_whole = is_whole && self.0.file.read_at_once(covering, range.first_byte());
            });
        }
        if !is_whole {
            tokio::spawn(self.0.clone().load(send));
        }
        Ok(is_whole)
    }
}
