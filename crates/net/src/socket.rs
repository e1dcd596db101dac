//! The TCP stream under TLS, with a read buffer that exists only while data flows.
//!
//! rustls asks for 4 KiB at a time, which would cost several system calls for each record.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Four TLS records a system call, and below the size at which allocators map fresh pages.
const READ_BYTES: usize = 66 * 1024;

/// Unsent bytes that the kernel may hold. Its default is megabytes, which a short frame would wait
/// behind. Bytes in flight do not count, so a long path stays full.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 256 * 1024;

#[derive(Debug)]
pub(crate) struct Socket {
    stream: TcpStream,
    buffer: Vec<u8>,
    taken: usize,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        // Only latency suffers where a sandbox lacks the option.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES);
        Ok(Self { stream, buffer: Vec::new(), taken: 0 })
    }

    fn poll_refill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.buffer.clear();
        self.taken = 0;
        ready!(self.stream.poll_read_ready(cx))?;
        self.buffer.reserve_exact(READ_BYTES);
        pin!(self.stream.read_buf(&mut self.buffer)).poll(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.taken == this.buffer.len() && this.poll_refill(cx)?.is_pending() {
            this.buffer = Vec::new();
            return Poll::Pending;
        }
        let count = out.remaining().min(this.buffer.len() - this.taken);
        out.put_slice(&this.buffer[this.taken..][..count]);
        this.taken += count;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
