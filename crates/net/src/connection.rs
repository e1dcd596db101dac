//! A connection on which both ends have proved their keys.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;

use crate::socket::Socket;
use crate::{FrameReader, FrameWriter, PublicKey, tls};

/// Ciphertext held for one system call: room for 128 KiB of data and its headers.
const TLS_WRITE_BYTES: usize = 132 * 1024;

/// An authenticated, encrypted connection.
#[derive(Debug)]
pub struct Connection(Box<TlsStream<Socket>>);

impl Connection {
    pub(crate) fn new(mut stream: TlsStream<Socket>) -> Self {
        match &mut stream {
            TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
            TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
        }
        Self(Box::new(stream))
    }

    /// The key that the other end proved it holds.
    pub fn remote_key(&self) -> PublicKey {
        let presented = self.0.get_ref().1.peer_certificates().and_then(<[_]>::first);
        presented.and_then(tls::key_in).expect("the handshake verified a key")
    }

    /// The two directions, each carrying frames of at most `max_frame` bytes.
    pub fn split(self, max_frame: usize) -> (FrameReader, FrameWriter) {
        let (read, write) = tokio::io::split(self.0);
        (FrameReader::new(ReadHalf(read), max_frame), FrameWriter::new(WriteHalf(write), max_frame))
    }

    pub(crate) fn protocol(&self) -> Option<&[u8]> {
        self.0.get_ref().1.alpn_protocol()
    }

    pub(crate) fn dialed(&self) -> bool {
        matches!(*self.0, TlsStream::Client(_))
    }
}

/// The incoming bytes of a [`Connection`].
#[derive(Debug)]
pub struct ReadHalf(tokio::io::ReadHalf<Box<TlsStream<Socket>>>);

impl AsyncRead for ReadHalf {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, out)
    }
}

/// The outgoing bytes of a [`Connection`].
#[derive(Debug)]
pub struct WriteHalf(tokio::io::WriteHalf<Box<TlsStream<Socket>>>);

impl AsyncWrite for WriteHalf {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
