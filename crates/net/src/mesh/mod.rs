//! A link to every other peer, kept up, and shared by any number of named channels.
//!
//! One task for each peer dials, accepts and runs its link (`keeper`, `link`, `writer`). The
//! `registry` pairs channels into sessions. Frames wait in a link's `outbox` on the way out and in
//! a channel's `inbox` on the way in; both are bounded for each peer, so none can stall another.

mod channel;
mod error;
mod event;
mod inbox;
mod keeper;
mod link;
mod lock;
mod outbox;
mod registry;
mod shared;
mod standby;
mod status;
mod terms;
mod wire;
mod writer;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use bucketline_protocol::PeerId;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tracing::{Instrument, debug};

pub use channel::Channel;
pub use error::OpenError;
pub use event::{Absence, ChannelEvent};
pub use outbox::{Bulk, Sender};
pub use status::{LinkStatus, Traffic};
pub use terms::{Opening, Terms};
#[cfg(fuzzing)]
pub use wire::reencode_link_message;
pub use wire::{FRAME_HEADER_BYTES, MAX_CHANNELS};

use self::error::LinkError;
use self::keeper::{Arrival, Keeper};
use self::link::ALLOWANCE_BYTES;
use self::lock::lock;
use self::shared::{Remote, Shared};
use self::standby::Standby;
use crate::handshake::Offer;
use crate::{
    Accepted, Connection, Dialer, Listener, PublicKey, RateLimiter, SecretKey, Service,
    WIRE_VERSION,
};

/// The largest `max_frame`: 1 MiB of data and a message's own header. Each link may hold one such
/// frame in each direction.
pub const LARGEST_FRAME: usize = (1 << 20) + 64;

/// One peer of the cluster.
#[derive(Clone, Debug)]
pub struct Member {
    /// Where to dial it, as `host:port`.
    pub address: String,
    /// Who it is.
    pub key: PublicKey,
}

/// What a [`Mesh`] starts from.
#[derive(Debug)]
#[non_exhaustive]
pub struct MeshConfig {
    /// Which member we are.
    pub id: PeerId,
    /// That member's key.
    pub key: SecretKey,
    /// Every peer in order of id, this one included.
    pub members: Vec<Member>,
    /// A bound socket on which the others reach us.
    pub listener: std::net::TcpListener,
    /// The longest frame of a channel, without the link's header. 256 KiB + 64 by default. It is a
    /// term of every channel.
    pub max_frame: usize,
    /// A limit on what all links send together. Only bulk data waits for it.
    pub upload: Option<Arc<RateLimiter>>,
    /// The operator's key, and where to hand its [`Service::Control`] connections. One that finds
    /// the queue full is closed.
    pub operator: Option<(PublicKey, mpsc::Sender<Connection>)>,
    /// How often an idle link shows life; 2 seconds by default. Eight missed in a row end it.
    pub heartbeat: Duration,
    /// The newest wire version to speak. Tests lower it to stand in for an earlier release.
    pub wire_version: u16,
    /// How many ports after its address's own a member may be listening on. None by default.
    pub spare_ports: u16,
}

impl MeshConfig {
    /// The defaults, with no upload limit and no operator.
    pub fn new(
        id: PeerId,
        key: SecretKey,
        members: Vec<Member>,
        listener: std::net::TcpListener,
    ) -> Self {
        let (max_frame, heartbeat) = ((256 << 10) + 64, Duration::from_secs(2));
        Self {
            id,
            key,
            members,
            listener,
            max_frame,
            upload: None,
            operator: None,
            heartbeat,
            wire_version: WIRE_VERSION,
            spare_ports: 0,
        }
    }

    fn check(&self) -> Result<(), String> {
        let (id, peers) = (self.id, self.members.len());
        let Some(member) = self.members.get(id.index()).filter(|_| peers <= PeerId::MAX_PEERS)
        else {
            return Err(format!("there is no peer {id} in a cluster of {peers}"));
        };
        if member.key != self.key.public() {
            return Err(format!("the key is not the one that the cluster lists for peer {id}"));
        }
        let mut keys: HashSet<_> = self.operator.iter().map(|(key, _)| *key).collect();
        if let Some(twice) = self.members.iter().find(|member| !keys.insert(member.key)) {
            return Err(format!("the key {} is listed twice", twice.key));
        }
        if self.max_frame > LARGEST_FRAME {
            return Err(format!("the largest frame may be at most {LARGEST_FRAME} bytes"));
        }
        if self.heartbeat.is_zero() {
            return Err("the heartbeat interval must not be zero".into());
        }
        Ok(())
    }
}

/// Links to all other peers. Cheap to clone; dropping the last clone cuts every link at once.
#[derive(Clone)]
pub struct Mesh {
    shared: Arc<Shared>,
    tasks: TaskTracker,
    stop: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Mesh {
    /// Starts listening and dialing, and returns at once. Needs a tokio runtime.
    pub fn start(config: MeshConfig) -> io::Result<Self> {
        config.check().map_err(|why| io::Error::new(io::ErrorKind::InvalidInput, why))?;
        let MeshConfig {
            id,
            key,
            members,
            listener,
            max_frame,
            upload,
            operator,
            heartbeat,
            wire_version,
            spare_ports,
        } = config;
        let others: Vec<_> =
            PeerId::all(members.len()).zip(members).filter(|(peer, _)| *peer != id).collect();
        let known = others.iter().map(|(peer, member)| (member.key, Some(*peer)));
        let known = known.chain(operator.iter().map(|(key, _)| (*key, None)));
        let mut offer = Offer::new(&[Service::Mesh, Service::Control]);
        let mut dialer = Dialer::new(&key, Service::Mesh);
        offer.limit(wire_version);
        dialer.offer.limit(wire_version);
        dialer.spare_ports = spare_ports;
        let may_use = |who: &Option<PeerId>, service| who.is_some() == (service == Service::Mesh);
        let listener = Listener::restricted(listener, &key, known, offer, may_use)?;
        let shared = Arc::new(Shared {
            id,
            dialer,
            max_frame,
            upload,
            heartbeat,
            standby: Standby::new(others.len() + 1, listener.busy()),
            registry: Mutex::default(),
            closing: CancellationToken::new(),
        });
        keep_freed_memory();

        let stop = CancellationToken::new();
        let _stop_on_drop = Arc::new(stop.clone().drop_guard());
        let mesh = Self { shared, tasks: TaskTracker::new(), stop, _stop_on_drop };
        let doors = others.into_iter().map(|(peer, member)| (peer, mesh.keep(peer, member)));
        let doorman = admit(listener, doors.collect(), operator.map(|(_, queue)| queue));
        mesh.spawn(mesh.shared.closing.clone().run_until_cancelled_owned(doorman));
        mesh.tasks.close();
        Ok(mesh)
    }

    /// Opens the channel `name`. It comes up towards each peer that opens the same name on `terms`
    /// that agree.
    pub fn open(&self, name: &str, terms: impl Into<Terms>) -> Result<Channel, OpenError> {
        let terms = terms.into().required("the largest frame", self.shared.max_frame.to_string());
        let (number, inbox) = lock(&self.shared.registry).open(name, terms)?;
        Ok(Channel { shared: self.shared.clone(), number, inbox })
    }

    /// The channels that other peers have open now, at most [`MAX_CHANNELS`] each, whether or not
    /// they are open here.
    pub fn openings(&self) -> Vec<Opening> {
        lock(&self.shared.registry).openings()
    }

    /// Is marked changed whenever a channel is opened or closed, here or at a peer.
    pub fn watch_openings(&self) -> watch::Receiver<()> {
        lock(&self.shared.registry).changes.subscribe()
    }

    /// Whether the channel `name` is open here.
    pub fn is_open(&self, name: &str) -> bool {
        lock(&self.shared.registry).is_open(name)
    }

    /// The state of the link to each other peer, in order of id.
    pub fn links(&self) -> Vec<LinkStatus> {
        lock(&self.shared.registry).links()
    }

    /// Cuts every link without flushing, as a network fault would. They heal as usual.
    pub fn reset_links(&self) {
        lock(&self.shared.registry).outboxes().for_each(|outbox| outbox.fail(LinkError::Reset));
    }

    /// Stops listening, dialing and delivering frames; writes all that is queued; and waits for
    /// each peer to have read it. Links that are not done within `limit` are cut.
    pub async fn shutdown(&self, limit: Duration) {
        self.shared.closing.cancel();
        if timeout(limit, self.tasks.wait()).await.is_err() {
            debug!("cutting the links that were not flushed within {limit:?}");
            self.stop.cancel();
            self.tasks.wait().await;
        }
    }

    fn keep(&self, id: PeerId, member: Member) -> mpsc::Sender<Arrival> {
        // An honest peer has one dial under way, and perhaps one that it has given up.
        let (door, arrivals) = mpsc::channel(4);
        let meter = lock(&self.shared.registry).add_peer(id, member.address.clone());
        let allowance = Arc::new(Semaphore::new(ALLOWANCE_BYTES));
        let remote = Remote { id, shared: self.shared.clone(), meter, allowance };
        self.spawn(async move { Keeper::new(&remote, &member).run(arrivals).await });
        door
    }

    fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task).in_current_span());
    }
}

impl fmt::Debug for Mesh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mesh").field("id", &self.shared.id).finish_non_exhaustive()
    }
}

/// Hands each connection to the keeper of its peer, or to the owner if it is the operator's.
async fn admit(
    mut listener: Listener<Option<PeerId>>,
    doors: HashMap<PeerId, mpsc::Sender<Arrival>>,
    operator: Option<mpsc::Sender<Connection>>,
) {
    loop {
        let Accepted { who, service, address, connection } = listener.accept().await;
        let taken = match who {
            Some(peer) => doors[&peer].try_send((connection, address.to_string())).is_ok(),
            None => operator.as_ref().is_some_and(|queue| queue.try_send(connection).is_ok()),
        };
        if !taken {
            debug!("closed a {service} connection from {address}: too many are waiting");
        }
    }
}

/// glibc hands the top of its heap back to the kernel once twice the largest block ever freed lies
/// unused there. With frames as the largest, every few would be faulted in anew, so free a larger
/// one. Its pages are never touched.
fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
}
