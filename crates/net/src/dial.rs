//! Outgoing connections.
//!
//! A name is resolved on every dial. Its addresses are tried in order, each a moment after the one
//! before and without giving that one up, so a dead or reassigned address costs little.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::handshake::Offer;
use crate::socket::Socket;
use crate::tls::Identity;
use crate::{Connection, NetError, PublicKey, SecretKey, Service};

/// For a whole dial. Long, because hundreds of peers may be starting on a few cores.
const DIAL_DEADLINE: Duration = Duration::from_secs(20);

/// One address's head start over the next, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// Makes connections to one service under one identity. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Dialer {
    pub(crate) identity: Identity,
    pub(crate) offer: Offer,
    /// How many ports after an address's own are tried too.
    pub(crate) spare_ports: u16,
}

impl Dialer {
    /// A dialer that proves `key` and asks for `service`.
    pub fn new(key: &SecretKey, service: Service) -> Self {
        Self { identity: Identity::new(key), offer: Offer::new(&[service]), spare_ports: 0 }
    }

    /// Connects to whoever holds `expected` at `host:port`, in one round trip after TCP's own.
    /// Gives up after 20 seconds.
    ///
    /// The other end checks our key after this returns; if it refuses, the first read fails with
    /// [`NetError::KeyRefused`].
    pub async fn dial(&self, address: &str, expected: PublicKey) -> Result<Connection, NetError> {
        timeout(DIAL_DEADLINE, self.race(address, expected))
            .await
            .unwrap_or(Err(NetError::TimedOut(DIAL_DEADLINE)))
    }

    async fn race(&self, address: &str, expected: PublicKey) -> Result<Connection, NetError> {
        let unresolved = |cause| NetError::Resolve { address: address.into(), cause };
        let found = Vec::from_iter(lookup_host(address).await.map_err(unresolved)?);
        let mut untried = Vec::new();
        for offset in 0..=self.spare_ports {
            for mut to in found.iter().copied() {
                to.set_port(to.port().saturating_add(offset));
                untried.push(to);
            }
        }
        let mut untried = untried.into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut failure = unresolved(io::ErrorKind::NotFound.into());
        loop {
            attempts.extend(untried.next().map(|to| self.attempt(address, to, expected)));
            match timeout(HEAD_START, attempts.next()).await {
                Ok(Some(Ok(connection))) => return Ok(connection),
                // A wrong key at one address says more than a refusal at another.
                Ok(Some(Err(error))) if !failure.is_permanent() => failure = error,
                Ok(None) => return Err(failure),
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
    }

    async fn attempt(
        &self,
        address: &str,
        to: SocketAddr,
        expected: PublicKey,
    ) -> Result<Connection, NetError> {
        let socket = connect(to)
            .await
            .map_err(|cause| NetError::Connect { address: address.into(), cause })?;
        let config =
            self.identity.client(expected, self.offer.protocols().map(|it| it.0).collect());
        let handshake = TlsConnector::from(Arc::new(config)).connect(to.ip().into(), socket);
        let stream = handshake.await.map_err(NetError::in_handshake)?;
        Ok(self.offer.settle(Connection::new(stream.into())).await?.1)
    }
}

async fn connect(to: SocketAddr) -> io::Result<Socket> {
    let stream = TcpStream::connect(to).await?;
    // Dialing a free local port can pick that port as its own and reach itself.
    if stream.local_addr()? == to {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Socket::new(stream)
}
