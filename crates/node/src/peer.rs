//! A member of a cluster: its identity and its links, which any number of downloads share.

use std::{net::TcpListener, num::NonZeroU64, sync::Arc, time::Duration};

use bucketline_net::{Connection, Mesh, MeshConfig, RateLimiter, SecretKey};
use bucketline_protocol::PeerId;
use bucketline_source::{Source, SourceOptions};
use tokio::sync::mpsc;

use crate::{
    Error,
    cluster::{Cluster, Role},
    provider::ProviderClients,
    status::{Ledger, Status},
};

/// Time for last words to reach peers that are reading. One that is not cannot hold up the exit.
const SHUTDOWN_LIMIT: Duration = Duration::from_millis(500);

/// How to start a [`Peer`]. Start from the default and set fields.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct PeerOptions {
    /// Its secret key. By default, `keys/peer-ID.key` beside the cluster file.
    pub key: Option<SecretKey>,
    /// Its listening socket. By default, the one that the cluster file describes.
    pub listener: Option<TcpListener>,
    /// The most bytes a second that it sends to all peers together.
    pub upload_rate: Option<NonZeroU64>,
    /// How many ports after its address's own another peer may be listening on. Each is dialed.
    pub spare_ports: u16,
}

/// A running peer. Cheap to clone; its links last until the last clone and download are gone.
#[derive(Clone, Debug)]
pub struct Peer {
    id: PeerId,
    pub(crate) key: Arc<SecretKey>,
    cluster: Arc<Cluster>,
    pub(crate) mesh: Mesh,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) providers: Arc<ProviderClients>,
}

impl Peer {
    /// Starts linking to the other peers as peer `id`, counted from 1. Needs a tokio runtime.
    pub fn start(cluster: Cluster, id: usize, options: PeerOptions) -> Result<Self, Error> {
        Self::start_with_operator(cluster, id, options, None)
    }

    /// Also hands the operator's connections to `operator`.
    pub fn start_with_operator(
        cluster: Cluster,
        id: usize,
        options: PeerOptions,
        operator: Option<mpsc::Sender<Connection>>,
    ) -> Result<Self, Error> {
        let member = cluster.member(Role::Peer, id)?;
        let id = PeerId::from_index(id - 1);
        let key =
            options.key.map_or_else(|| member.load_key(&cluster.key_path(&member.name())), Ok);
        let key = key?;
        let listener = options.listener.map_or_else(|| member.bind(None), Ok)?;
        let members = cluster.peers().iter().map(|peer| bucketline_net::Member {
            address: peer.address().to_string(),
            key: peer.public_key(),
        });
        let mut config = MeshConfig::new(id, key.clone(), members.collect(), listener);
        config.max_frame = cluster.settings().max_message_bytes();
        config.upload = options.upload_rate.map(|rate| Arc::new(RateLimiter::new(rate)));
        config.spare_ports = options.spare_ports;
        config.operator = cluster.operator().zip(operator);
        let mesh = Mesh::start(config).map_err(Error::settings)?;
        let ledger = Ledger::new(cluster.peers().len());
        let providers = Arc::default();
        Ok(Self { id, key: Arc::new(key), cluster: Arc::new(cluster), mesh, ledger, providers })
    }

    /// Which peer this is.
    pub fn id(&self) -> PeerId {
        self.id
    }

    /// Its cluster.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The cluster's source server `id`, counted from 1, to be read as this peer.
    pub fn source_server(&self, id: usize, options: &SourceOptions) -> Result<Source, Error> {
        let server = self.cluster.member(Role::Source, id)?;
        Ok(Source::native(&server.address().to_string(), server.public_key(), &self.key, options))
    }

    /// Its links, on which a daemon opens channels of its own.
    pub fn mesh(&self) -> &Mesh {
        &self.mesh
    }

    /// A snapshot of this peer.
    pub fn status(&self) -> Status {
        self.ledger.status(self.id, &self.mesh, self.cluster.settings().max_faults())
    }

    /// Sends the messages that are still queued, briefly, and closes every link. A download that has
    /// not left may lose data that it had yet to read from its file.
    pub async fn shutdown(&self) {
        self.mesh.shutdown(SHUTDOWN_LIMIT).await;
    }
}
