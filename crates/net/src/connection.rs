//! A connection on which both ends have proved their keys.

use tokio_rustls::TlsStream;

use crate::socket::Socket;
use crate::{FrameReader, FrameWriter, PublicKey, ReadHalf, WriteHalf, tls};

/// Ciphertext held for one system call: room for 128 KiB of data and its headers.
const TLS_WRITE_BYTES: usize = 132 * 1024;

/// An authenticated, encrypted connection.
#[derive(Debug)]
pub struct Connection {
    stream: Box<TlsStream<Socket>>,
    pub(crate) wire_version: u16,
}

impl Connection {
    pub(crate) fn new(mut stream: TlsStream<Socket>) -> Self {
        match &mut stream {
            TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
            TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BYTES)),
        }
        Self { stream: Box::new(stream), wire_version: 0 }
    }

    /// The key that the other end proved it holds.
    pub fn remote_key(&self) -> PublicKey {
        let presented = self.stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        presented.and_then(tls::key_in).expect("the handshake verified a key")
    }

    /// The newest wire version that both ends speak.
    pub fn wire_version(&self) -> u16 {
        self.wire_version
    }

    /// The two directions, each carrying frames of at most `max_frame` bytes.
    pub fn split(self, max_frame: usize) -> (FrameReader, FrameWriter) {
        let (read, write) = tokio::io::split(self.stream);
        (FrameReader::new(ReadHalf(read), max_frame), FrameWriter::new(WriteHalf(write), max_frame))
    }

    pub(crate) fn protocol(&self) -> Option<&[u8]> {
        self.stream.get_ref().1.alpn_protocol()
    }

    pub(crate) fn dialed(&self) -> bool {
        matches!(*self.stream, TlsStream::Client(_))
    }
}
