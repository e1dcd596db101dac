//! Sending to one peer. Data stays in the file until the link can take it.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bucketline_net::{Bulk, Sender};
use bucketline_protocol::machine::{DataSend, SendQueue};
use bytes::Bytes;

use crate::store::DataFile;

/// One connection to one peer.
pub(super) struct Outbound {
    sender: Sender,
    data: LazyData,
}

impl Outbound {
    pub(super) fn new(sender: Sender, queue: SendQueue, file: Arc<DataFile>) -> Self {
        Self { sender, data: LazyData { queue: Arc::new(Mutex::new(Some(queue))), file } }
    }

    pub(super) fn send(&self, frame: Bytes) {
        self.sender.send(frame);
    }

    pub(super) fn send_data(&self, send: DataSend) {
        let was_empty = self.data.queue().as_mut().is_some_and(|queue| {
            let was_empty = queue.is_empty();
            queue.push(send);
            was_empty
        });
        // Otherwise the link is still drawing on the queue.
        if was_empty {
            self.sender.send_bulk(Box::new(self.data.clone()));
        }
    }

    /// Withdraws all data, queued or to come: the peer does not need it, or may not have it.
    pub(super) fn stop_data(&self) {
        *self.data.queue() = None;
    }
}

/// Gives the link frames until the connection's queue is empty, in the order that the queue picks.
#[derive(Clone)]
struct LazyData {
    queue: Arc<Mutex<Option<SendQueue>>>,
    file: Arc<DataFile>,
}

impl LazyData {
    fn queue(&self) -> MutexGuard<'_, Option<SendQueue>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Bulk for LazyData {
    fn next_frame(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let Some(frame) = self.queue().as_mut().and_then(SendQueue::next_frame) else {
            return Ok(false);
        };
        let mut whole = true;
        frame.write(buffer, |range, covering| {
            let read = self.file.read_at(covering, range.first_byte());
            // The driver ends this download on the error. Others on the link are none the worse.
            whole &= self.file.latch("read", read).is_some();
        });
        Ok(whole)
    }
}
