//! Agreement on the wire version and the service, at no cost in round trips.
//!
//! Both travel as a TLS application protocol name, `bucketline/VERSION/SERVICE`. Each end lists
//! the versions that it speaks, newest first, and the bare name `bucketline`, last. If TLS settles on that, the two have nothing in common:
//! each then sends one frame that lists its oldest version's names, so that both can say what
//! differs, and closes. That fallback must never change between versions.

use std::fmt;
use std::ops::RangeInclusive;

use crate::{Connection, NetError};

/// The newest version of what travels on a [`Connection`].
pub const WIRE_VERSION: u16 = 2;
const OLDEST_VERSION: u16 = 1;

const FAMILY: &str = "bucketline";
const MAX_OFFER_BYTES: usize = 256;

/// What a connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Service {
    /// A link between two peers.
    Mesh,
    /// A peer reading from the source server.
    Source,
    /// An operator talking to a peer.
    Control,
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mesh => "mesh",
            Self::Source => "source",
            Self::Control => "control",
        })
    }
}

/// What one end is willing to speak.
#[derive(Clone, Debug)]
pub(crate) struct Offer {
    versions: RangeInclusive<u16>,
    services: Vec<Service>,
}

impl Offer {
    pub(crate) fn new(services: &[Service]) -> Self {
        Self { versions: OLDEST_VERSION..=WIRE_VERSION, services: services.into() }
    }

    /// Speaks no version past `newest`, as an earlier release would.
    pub(crate) fn limit(&mut self, newest: u16) {
        self.versions = *self.versions.start()..=newest;
    }

    fn names(&self, version: u16) -> impl Iterator<Item = (String, Service)> {
        self.services.iter().map(move |&service| (format!("{FAMILY}/{version}/{service}"), service))
    }

    /// Each protocol name in order of preference, with its service. The fallback has none.
    pub(crate) fn protocols(&self) -> impl Iterator<Item = (Vec<u8>, Option<Service>)> {
        let names = self.versions.clone().rev().flat_map(|version| self.names(version));
        names.map(|(name, service)| (name.into(), Some(service))).chain([(FAMILY.into(), None)])
    }

    /// The service that TLS settled on, or the reason why there is none.
    pub(crate) async fn settle(
        &self,
        mut connection: Connection,
    ) -> Result<(Service, Connection), NetError> {
        let chosen = connection.protocol().ok_or_else(|| foreign("it named no protocol"))?;
        let settled = self.versions.clone().find_map(|version| {
            let (_, service) = self.names(version).find(|(name, _)| name.as_bytes() == chosen)?;
            Some((version, service))
        });
        if let Some((version, service)) = settled {
            connection.wire_version = version;
            return Ok((service, connection));
        }
        let dialed = connection.dialed();
        let (mut reader, mut writer) = connection.split(MAX_OFFER_BYTES);
        let names: Vec<_> = self.names(*self.versions.start()).map(|(name, _)| name).collect();
        writer.send(names.join(" ").as_bytes()).await?;
        let theirs = reader.recv().await?.ok_or(NetError::Truncated)?;
        Err(self.difference(&theirs, dialed).unwrap_or_else(|| foreign("its offer is malformed")))
    }

    fn difference(&self, theirs: &[u8], dialed: bool) -> Option<NetError> {
        let mut services = Vec::new();
        for name in str::from_utf8(theirs).ok()?.split(' ') {
            let (version, service) =
                name.strip_prefix(FAMILY)?.strip_prefix('/')?.split_once('/')?;
            let theirs = version.parse().ok()?;
            if !self.versions.contains(&theirs) {
                return Some(NetError::Version { ours: *self.versions.end(), theirs });
            }
            services.push(service.escape_debug().to_string());
        }
        let theirs = services.join(" and ");
        let ours = self.services.iter().map(Service::to_string).collect::<Vec<_>>().join(" and ");
        let (wanted, offered) = if dialed { (ours, theirs) } else { (theirs, ours) };
        Some(NetError::Service { wanted, offered })
    }
}

fn foreign(why: &str) -> NetError {
    NetError::Foreign(why.into())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::io::AsyncReadExt;
    use tokio::net::{TcpListener, TcpStream};
    use tokio_rustls::TlsConnector;

    use super::*;
    use crate::Dialer;
    use crate::socket::Socket;
    use crate::testing::{key, pinned, refusing_listener};
    use crate::tls::Identity;

    #[tokio::test]
    async fn another_version_is_named_in_the_error() {
        let (address, accepted) = refusing_listener();
        let mut dialer = Dialer::new(&key(2), Service::Mesh);
        dialer.offer.versions = 7..=7;
        let error = dialer.dial(&address, key(1).public()).await.unwrap_err();
        assert!(matches!(error, NetError::Version { ours: 7, theirs: OLDEST_VERSION }), "{error}");
        assert!(error.is_permanent() && !accepted.is_finished());
    }

    #[test]
    fn a_malformed_offer_is_not_explained() {
        for offer in [&b""[..], b"\xff", b"bucketline", b"bucketline/x/mesh", b"other/1/mesh"] {
            assert!(Offer::new(&[Service::Mesh]).difference(offer, true).is_none());
        }
    }

    #[tokio::test]
    async fn the_protocol_names_of_a_client_hello_are_pinned() {
        for (newest, label) in [(1, "protocol-names"), (2, "protocol-names-2")] {
            let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = socket.local_addr().unwrap().to_string();
            let mut dialer = Dialer::new(&key(2), Service::Mesh);
            dialer.offer.limit(newest);
            tokio::spawn(async move { dialer.dial(&address, key(1).public()).await });
            let (mut stream, _) = socket.accept().await.unwrap();
            stream.read_exact(&mut [0; 3]).await.unwrap();
            let mut hello = vec![0; stream.read_u16().await.unwrap().into()];
            stream.read_exact(&mut hello).await.unwrap();
            let names = pinned(label);
            assert!(hello.windows(names.len()).any(|window| window == names), "{label}");
        }
    }

    #[tokio::test]
    async fn the_fallback_offer_is_pinned() {
        let (address, _) = refusing_listener();
        let stream = TcpStream::connect(address).await.unwrap();
        let server = stream.peer_addr().unwrap().ip().into();
        let config = Identity::new(&key(2)).client(key(1).public(), vec![b"bucketline".into()]);
        let connect =
            TlsConnector::from(Arc::new(config)).connect(server, Socket::new(stream).unwrap());
        let mut stream = connect.await.unwrap();
        assert_eq!(*stream.get_ref().1.peer_certificates().unwrap()[0], pinned("raw-public-key"));
        let mut offer = vec![0; pinned("fallback-offer").len()];
        stream.read_exact(&mut offer).await.unwrap();
        assert_eq!(offer, pinned("fallback-offer"));
    }
}
