//! Frames: a 32-bit big-endian length, then that many bytes.
//!
//! The reader fills each frame in an allocation of its exact size, so a frame that is kept pins no
//! other memory and an idle reader holds none. The writer lets its caller build frames in place,
//! and sends all that have gathered in one write.

use std::{io, mem};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{NetError, ReadHalf, WriteHalf};

pub(crate) const PREFIX_BYTES: usize = 4;

/// Reads frames. After an error the stream is out of step and must be dropped.
#[derive(Debug)]
pub struct FrameReader<R = ReadHalf> {
    stream: R,
    max_frame: usize,
    prefix: [u8; PREFIX_BYTES],
    prefix_filled: usize,
    body: Vec<u8>,
    bytes_read: u64,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    /// Reads frames of at most `max_frame` bytes, the length prefix not counted.
    pub fn new(stream: R, max_frame: usize) -> Self {
        let prefix = [0; PREFIX_BYTES];
        Self { stream, max_frame, prefix, prefix_filled: 0, body: Vec::new(), bytes_read: 0 }
    }

    /// The next frame, or `None` if the stream ended between frames. Cancel safe.
    pub async fn recv(&mut self) -> Result<Option<Bytes>, NetError> {
        let Some(length) = self.next_length().await? else { return Ok(None) };
        self.body.reserve_exact(length - self.body.len());
        while self.body.len() < length {
            let missing = length - self.body.len();
            match self.stream.read_buf(&mut (&mut self.body).limit(missing)).await? {
                0 => return Err(NetError::Truncated),
                count => self.bytes_read += count as u64,
            }
        }
        self.prefix_filled = 0;
        Ok(Some(mem::take(&mut self.body).into()))
    }

    /// Bytes read so far, with prefixes and any unfinished frame: a measure of progress.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// The length of the frame that `recv` will return next. Cancel safe.
    pub(crate) async fn next_length(&mut self) -> Result<Option<usize>, NetError> {
        while self.prefix_filled < PREFIX_BYTES {
            let count = match self.stream.read(&mut self.prefix[self.prefix_filled..]).await {
                // A process that exits sends no TLS farewell; between frames nothing is lost.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
                other => other?,
            };
            if count == 0 {
                return if self.prefix_filled == 0 { Ok(None) } else { Err(NetError::Truncated) };
            }
            self.prefix_filled += count;
            self.bytes_read += count as u64;
        }
        within(u32::from_be_bytes(self.prefix) as usize, self.max_frame).map(Some)
    }
}

/// Gathers frames and writes them together. Nothing leaves before [`flush`](Self::flush).
#[derive(Debug)]
pub struct FrameWriter<W = WriteHalf> {
    stream: W,
    max_frame: usize,
    buffer: Vec<u8>,
    written: usize,
}

impl<W: AsyncWrite + Unpin> FrameWriter<W> {
    /// Writes frames of at most `max_frame` bytes, the length prefix not counted.
    pub fn new(stream: W, max_frame: usize) -> Self {
        Self { stream, max_frame: max_frame.min(u32::MAX as usize), buffer: Vec::new(), written: 0 }
    }

    /// Adds a frame to the buffer.
    pub fn push(&mut self, frame: &[u8]) -> Result<(), NetError> {
        self.push_with(|buffer| {
            buffer.extend_from_slice(frame);
            Ok(())
        })
    }

    /// Adds the frame that `build` appends to the buffer; it must leave earlier bytes alone.
    /// If `build` fails or appends too much, nothing is added and the writer stays usable.
    pub fn push_with<T>(
        &mut self,
        build: impl FnOnce(&mut Vec<u8>) -> io::Result<T>,
    ) -> Result<T, NetError> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; PREFIX_BYTES]);
        let built = build(&mut self.buffer).map_err(NetError::Io).and_then(|value| {
            let length = within(self.buffer.len() - start - PREFIX_BYTES, self.max_frame)?;
            self.buffer[start..][..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
            Ok(value)
        });
        built.inspect_err(|_| self.buffer.truncate(start))
    }

    /// Bytes waiting for a flush.
    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.written
    }

    /// Takes back the frames pushed since [`buffered`](Self::buffered) returned `buffered`.
    pub(crate) fn truncate(&mut self, buffered: usize) {
        self.buffer.truncate(self.written + buffered);
    }

    /// Hands everything in the buffer to the operating system. Cancel safe.
    pub async fn flush(&mut self) -> Result<(), NetError> {
        while self.buffered() > 0 {
            match self.stream.write(&self.buffer[self.written..]).await? {
                0 => return Err(NetError::Io(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        self.buffer.clear();
        self.written = 0;
        Ok(self.stream.flush().await?)
    }

    /// Pushes one frame and flushes.
    pub async fn send(&mut self, frame: &[u8]) -> Result<(), NetError> {
        self.push(frame)?;
        self.flush().await
    }

    /// Frees the buffer's spare memory; for a writer about to go idle.
    pub fn shrink(&mut self) {
        self.buffer.shrink_to_fit();
    }

    /// Flushes and ends this direction. To be sure that the last frames are not lost to a TCP
    /// reset, keep reading until the other end closes too.
    pub async fn close(&mut self) -> Result<(), NetError> {
        self.flush().await?;
        Ok(self.stream.shutdown().await?)
    }
}

pub(crate) fn within(length: usize, max: usize) -> Result<usize, NetError> {
    if length <= max { Ok(length) } else { Err(NetError::FrameTooLarge { length, max }) }
}
