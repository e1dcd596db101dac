//! Sending to one peer. Data stays in the file until the link can take it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bucketline_net::{Bulk, Sender};
use bucketline_protocol::machine::DataSend;
use bytes::Bytes;

use crate::store::DataFile;

/// One connection to one peer.
pub(super) struct Outbound {
    sender: Sender,
    data: Arc<DataFile>,
    moot: Arc<AtomicBool>,
}

impl Outbound {
    pub(super) fn new(sender: Sender, data: Arc<DataFile>) -> Self {
        Self { sender, data, moot: Arc::default() }
    }

    pub(super) fn send(&self, frame: Bytes) {
        self.sender.send(frame);
    }

    pub(super) fn send_data(&self, send: DataSend) {
        let (data, moot) = (self.data.clone(), self.moot.clone());
        self.sender.send_bulk(Box::new(LazyData { send, data, moot }));
    }

    /// Withdraws all data, queued or to come: the peer does not need it, or may not have it.
    pub(super) fn stop_data(&self) {
        self.moot.store(true, Relaxed);
    }
}

struct LazyData {
    send: DataSend,
    data: Arc<DataFile>,
    moot: Arc<AtomicBool>,
}

impl Bulk for LazyData {
    fn next_frame(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let Some(frame) = self.send.next_frame().filter(|_| !self.moot.load(Relaxed)) else {
            return Ok(false);
        };
        buffer.extend_from_slice(&frame.head());
        let (range, start) = (frame.range(), buffer.len());
        append_zeros(buffer, range.byte_len() as usize);
        let read = self.data.read_at(&mut buffer[start..], range.first_byte());
        frame.finish(&mut buffer[start..]);
        // The driver ends this download on the error. Others on the link are none the worse.
        Ok(self.data.latch("read", read).is_some())
    }
}

/// `Vec::resize`, which in a debug build goes byte by byte and takes most of a download's time.
fn append_zeros(buffer: &mut Vec<u8>, count: usize) {
    const ZEROS: &[u8] = &[0; 4096];
    buffer.reserve(count);
    for start in (0..count).step_by(ZEROS.len()) {
        buffer.extend_from_slice(&ZEROS[..ZEROS.len().min(count - start)]);
    }
}
