//! The source server: it serves ranges and bits to a cluster's peers, and keeps the score.
//!
//! Each connection is one task that answers one request at a time. So the server queues nothing: a
//! client that asks faster than it reads is held back by TCP, and blocks only itself.

mod content;
mod counters;
mod digests;
mod fault;
mod file;
mod listing;
mod session;

use std::net::{SocketAddr, TcpListener};
use std::{io, num::NonZeroU64, sync::Arc};

use bucketline_net::{Listener, PublicKey, RateLimiter, SecretKey, Service};
use bucketline_protocol::PeerId;
use tokio::{sync::Semaphore, task::JoinSet};
use tracing::debug;

use self::digests::Digests;
pub use self::{content::Content, counters::Counters, fault::SourceFault};

/// Connections that one key may hold: two each for 128 downloads at once, in about 128 MiB at worst.
const MAX_CONNECTIONS: usize = 256;

/// Connections over that limit that are told so. Further ones are just closed.
const MAX_REFUSALS: usize = 16;

/// Whom a [`Server`] serves, and how. Start from the default and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The keys that may read, in order of peer id.
    pub peers: Vec<PublicKey>,
    /// The key that may fetch the counts.
    pub operator: Option<PublicKey>,
    /// The most bytes a second for each peer, over all its connections.
    pub rate: Option<NonZeroU64>,
    /// Ways to misbehave.
    pub faults: Vec<SourceFault>,
    /// Whether to offer the SHA-256 of each object, computed once for each version.
    pub digests: bool,
}

/// A source server that is listening.
pub struct Server {
    listener: Listener<Arc<Client>>,
    shared: Arc<Shared>,
}

struct Shared {
    content: Content,
    counters: Counters,
    faults: Vec<SourceFault>,
    digests: Option<Digests>,
}

/// The holder of one key.
struct Client {
    /// `None` for the operator.
    peer: Option<PeerId>,
    limiter: Option<RateLimiter>,
    connections: Arc<Semaphore>,
}

impl Server {
    /// Serves `content` on a bound socket as the holder of `key`. Needs a tokio runtime.
    pub fn new(
        socket: TcpListener,
        key: &SecretKey,
        content: Content,
        options: ServerOptions,
    ) -> io::Result<Self> {
        let ServerOptions { peers, operator, rate, faults, digests } = options;
        let digests = digests.then(Digests::default);
        let shared =
            Arc::new(Shared { content, counters: Counters::new(peers.len()), faults, digests });
        let peers = peers.into_iter().zip(PeerId::all(PeerId::MAX_PEERS).map(Some));
        let clients = peers.chain(operator.map(|key| (key, None))).map(|(key, peer)| {
            let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS + MAX_REFUSALS));
            (key, Arc::new(Client { peer, limiter: rate.map(RateLimiter::new), connections }))
        });
        Ok(Self { listener: Listener::new(socket, key, clients, &[Service::Source])?, shared })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// A live view of its counts.
    pub fn counters(&self) -> Counters {
        self.shared.counters.clone()
    }

    /// Serves until `stop` resolves or the future is dropped, then closes every connection.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let mut sessions = JoinSet::new();
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => return sessions.shutdown().await,
                Some(_) = sessions.join_next() => {}
                accepted = self.listener.accept() => {
                    let (client, shared) = (accepted.who, self.shared.clone());
                    let crowded = client.connections.available_permits() <= MAX_REFUSALS;
                    let Ok(permit) = client.connections.clone().try_acquire_owned() else {
                        debug!("closed one of too many connections from {}", accepted.address);
                        continue;
                    };
                    sessions.spawn(async move {
                        session::serve(accepted.connection, &client, &shared, crowded).await;
                        drop(permit);
                    });
                }
            }
        }
    }
}
