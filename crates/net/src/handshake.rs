//! Agreement on the wire version and the service, at no cost in round trips.
//!
//! Both travel as a TLS application protocol name, `bucketline/VERSION/SERVICE`. Each end also
//! lists the bare name `bucketline`, last. If TLS settles on that, the two have nothing in common:
//! each then sends one frame that lists its names, so that both can say what differs, and closes.
//! That fallback must never change between versions.

use std::fmt;

use crate::{Connection, NetError};

/// The version of everything that travels on a [`Connection`].
pub const WIRE_VERSION: u16 = 1;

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
    version: u16,
    services: Vec<Service>,
}

impl Offer {
    pub(crate) fn new(services: &[Service]) -> Self {
        Self { version: WIRE_VERSION, services: services.into() }
    }

    fn names(&self) -> impl Iterator<Item = String> {
        self.services.iter().map(|service| format!("{FAMILY}/{}/{service}", self.version))
    }

    pub(crate) fn protocols(&self) -> Vec<Vec<u8>> {
        self.names().chain([FAMILY.into()]).map(String::into_bytes).collect()
    }

    /// The service that TLS settled on, or the reason why there is none.
    pub(crate) async fn settle(
        &self,
        connection: Connection,
    ) -> Result<(Service, Connection), NetError> {
        let chosen = connection.protocol().ok_or_else(|| foreign("it named no protocol"))?;
        if let Some(index) = self.names().position(|name| name.as_bytes() == chosen) {
            return Ok((self.services[index], connection));
        }
        let dialed = connection.dialed();
        let (mut reader, mut writer) = connection.split(MAX_OFFER_BYTES);
        writer.send(self.names().collect::<Vec<_>>().join(" ").as_bytes()).await?;
        let theirs = reader.recv().await?.ok_or(NetError::Truncated)?;
        Err(self.difference(&theirs, dialed).unwrap_or_else(|| foreign("its offer is malformed")))
    }

    fn difference(&self, theirs: &[u8], dialed: bool) -> Option<NetError> {
        let mut services = Vec::new();
        for name in str::from_utf8(theirs).ok()?.split(' ') {
            let (version, service) =
                name.strip_prefix(FAMILY)?.strip_prefix('/')?.split_once('/')?;
            let theirs = version.parse().ok()?;
            if theirs != self.version {
                return Some(NetError::Version { ours: self.version, theirs });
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
