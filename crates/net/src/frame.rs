//! Frames: a 32-bit big-endian length, then that many bytes.
//!
//! The reader fills each frame in an allocation of its exact size, so a frame that is kept pins no
//! other memory and an idle reader holds none. The writer lets its caller build frames in place,
//! sends all that have gathered in one write, and holds no buffer between writes.

use std::{cell::Cell, io, mem};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{NetError, ReadHalf, WriteHalf};

pub(crate) const PREFIX_BYTES: usize = 4;

thread_local! {
    /// The write buffer that this thread emptied last. Its writers take turns at it, which keeps it
    /// in the processor's cache, where a buffer for each would not fit.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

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
        if self.buffer.capacity() == 0 {
            self.buffer = SPARE.take();
        }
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

    /// Forgets the frames pushed since the last flush, which must have finished.
    pub fn discard(&mut self) {
        assert_eq!(self.written, 0, "part of a frame has left");
        self.buffer.clear();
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
        if self.buffer.capacity() > 0 {
            SPARE.set(mem::take(&mut self.buffer));
        }
        Ok(self.stream.flush().await?)
    }

    /// Pushes one frame and flushes.
    pub async fn send(&mut self, frame: &[u8]) -> Result<(), NetError> {
        self.push(frame)?;
        self.flush().await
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

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const MAX: usize = 40;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn frames_survive_any_split_and_cancelled_reads(
            frames in vec(vec(any::<u8>(), 0..=MAX), 0..8),
            pipe in 1..50usize,
        ) {
            let (near, far) = tokio::io::duplex(pipe);
            let (mut writer, mut reader) = (FrameWriter::new(near, MAX), FrameReader::new(far, MAX));
            frames.iter().for_each(|frame| writer.push(frame).unwrap());
            let mut received = Vec::new();
            while writer.buffered() > 0 {
                writer.flush().now_or_never();
                while let Some(frame) = reader.recv().now_or_never() {
                    received.push(frame.unwrap().unwrap());
                }
            }
            prop_assert_eq!(received, frames);
        }

        #[test]
        fn any_stream_is_frames_then_an_end_or_the_right_error(
            bytes in vec(prop_oneof![6 => Just(0), 2 => 0..8u8, 1 => any::<u8>()], 0..60),
        ) {
            let mut reader = FrameReader::new(&bytes[..], MAX);
            let mut rest = &bytes[..];
            loop {
                let claimed = rest.first_chunk().map(|prefix| u32::from_be_bytes(*prefix) as usize);
                let outcome = reader.recv().now_or_never().unwrap();
                prop_assert!(reader.body.capacity() <= MAX);
                match outcome {
                    Ok(Some(frame)) => {
                        prop_assert_eq!(&frame, &rest[4..][..claimed.unwrap()]);
                        rest = &rest[4 + frame.len()..];
                        continue;
                    }
                    Ok(None) => prop_assert!(rest.is_empty()),
                    Err(NetError::FrameTooLarge { .. }) => prop_assert!(claimed > Some(MAX)),
                    Err(NetError::Truncated) => prop_assert!(rest.len() < 4 + claimed.unwrap_or(0)),
                    Err(other) => prop_assert!(false, "{other}"),
                }
                break;
            }
        }
    }

    #[tokio::test]
    async fn a_frame_that_fails_leaves_nothing_behind() {
        let mut bytes = Vec::new();
        let mut writer = FrameWriter::new(&mut bytes, 2);
        assert!(matches!(writer.push(b"abc"), Err(NetError::FrameTooLarge { length: 3, max: 2 })));
        let failing = writer.push_with(|buffer| {
            buffer.push(1);
            io::Result::<()>::Err(io::ErrorKind::Other.into())
        });
        assert!(failing.is_err());
        writer.send(b"ok").await.unwrap();
        assert_eq!(bytes, b"\0\0\0\x02ok");
    }
}
