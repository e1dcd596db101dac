//! Incoming connections.
//!
//! Handshakes run side by side, each with a deadline, and their number is capped. At the cap a
//! newcomer takes the place of one that has had its fair time: a mute one if there is any, else the
//! oldest. So idle strangers cannot hold the door shut, and a burst of members merely waits in the
//! kernel's backlog. Running out of file descriptors is treated as being at the cap.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustls::ServerConfig;
use rustls::server::Acceptor;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::LazyConfigAcceptor;
use tracing::{debug, warn};

use crate::handshake::Offer;
use crate::socket::Socket;
use crate::tls::Identity;
use crate::{Connection, NetError, PublicKey, SecretKey, Service};

/// How often to look again when there is no room for another connection.
const RETRY: Duration = Duration::from_millis(20);

/// Strangers must not be able to fill the log: further warnings in this time are debug lines.
const WARNING_GAP: Duration = Duration::from_secs(5);

/// Causes of refusal that are remembered, so that each is a warning only once. Enough for every
/// member of a large cluster to be misconfigured; past it, they are forgotten.
const MAX_REFUSALS: usize = 256;

/// Bounds on connections that have not yet proved a key.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ListenLimits {
    /// How many there may be. The default, 512, leaves half of the usual 1024 descriptors.
    pub unauthenticated: usize,
    /// How long each is safe from being displaced by a newcomer. One second by default.
    pub grace: Duration,
    /// How long each may take. 20 seconds by default.
    pub deadline: Duration,
}

impl Default for ListenLimits {
    fn default() -> Self {
        let (grace, deadline) = (Duration::from_secs(1), Duration::from_secs(20));
        Self { unauthenticated: 512, grace, deadline }
    }
}

/// A connection from the holder of a known key.
#[derive(Debug)]
#[non_exhaustive]
pub struct Accepted<T> {
    /// Whose key it was.
    pub who: T,
    /// What it asked for.
    pub service: Service,
    /// Where it came from. For logs only: identity comes from the key.
    pub address: SocketAddr,
    /// The connection itself.
    pub connection: Connection,
}

/// Accepts connections from a set of keys, each labelled with a `T`.
pub struct Listener<T> {
    socket: TcpListener,
    admission: Arc<Admission>,
    known: HashMap<PublicKey, T>,
    limits: ListenLimits,
    handshakes: JoinSet<Result<(Service, Connection), NetError>>,
    strangers: HashMap<Id, Stranger>,
    /// Whether any handshake is under way.
    busy: Arc<AtomicBool>,
    paused_until: Option<Instant>,
    warned: Option<Instant>,
    refusals: HashSet<(IpAddr, String)>,
}

/// Who may ask for what.
struct Admission {
    offer: Offer,
    /// For each protocol name, in order of preference, TLS settings that accept only its keys.
    configs: Vec<(Vec<u8>, Arc<ServerConfig>)>,
}

struct Stranger {
    address: SocketAddr,
    since: Instant,
    spoke: Arc<AtomicBool>,
    task: AbortHandle,
}

impl<T: Clone> Listener<T> {
    /// Serves `services` on a bound socket as `key`, to the `known` keys. Needs a tokio runtime.
    pub fn new(
        socket: std::net::TcpListener,
        key: &SecretKey,
        known: impl IntoIterator<Item = (PublicKey, T)>,
        services: &[Service],
    ) -> io::Result<Self> {
        Self::restricted(socket, key, known, Offer::new(services), |_, _| true)
    }

    /// As [`new`](Self::new), but a key is refused a service unless `may_use` says otherwise.
    pub(crate) fn restricted(
        socket: std::net::TcpListener,
        key: &SecretKey,
        known: impl IntoIterator<Item = (PublicKey, T)>,
        offer: Offer,
        may_use: impl Fn(&T, Service) -> bool,
    ) -> io::Result<Self> {
        let known: HashMap<_, _> = known.into_iter().collect();
        let identity = Identity::new(key);
        let config = |(name, service): (Vec<u8>, Option<Service>)| {
            // Any known key may use the fallback.
            let allowed = |who| service.is_none_or(|service| may_use(who, service));
            let keys = known.iter().filter(|(_, who)| allowed(who)).map(|(key, _)| *key);
            (name.clone(), Arc::new(identity.server(keys.collect(), vec![name])))
        };
        let configs = offer.protocols().map(config).collect();
        Ok(Self {
            socket: adopt(socket)?,
            admission: Arc::new(Admission { offer, configs }),
            known,
            limits: ListenLimits::default(),
            handshakes: JoinSet::new(),
            strangers: HashMap::new(),
            busy: Arc::default(),
            paused_until: None,
            warned: None,
            refusals: HashSet::new(),
        })
    }

    /// Replaces the default limits.
    #[must_use]
    pub fn with_limits(self, limits: ListenLimits) -> Self {
        Self { limits, ..self }
    }

    /// The address that the socket is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// The next authenticated connection. Failures are logged and skipped. Cancel safe.
    pub async fn accept(&mut self) -> Accepted<T> {
        loop {
            self.busy.store(!self.strangers.is_empty(), Relaxed);
            if self.is_full() && self.displaceable().is_none() {
                self.paused_until.get_or_insert_with(|| Instant::now() + RETRY);
            }
            let paused_until = self.paused_until;
            tokio::select! {
                biased;
                Some(joined) = self.handshakes.join_next_with_id() => {
                    // A task that was displaced is already forgotten.
                    let Ok((id, outcome)) = joined else { continue };
                    let Some(Stranger { address, .. }) = self.strangers.remove(&id) else { continue };
                    self.paused_until = None;
                    match outcome {
                        Ok((service, connection)) => {
                            let who = self.known[&connection.remote_key()].clone();
                            return Accepted { who, service, address, connection };
                        }
                        Err(error) if error.is_permanent() => self.refused(address, &error),
                        Err(error) => debug!("a handshake from {address} failed: {error}"),
                    }
                }
                () = async { sleep_until(paused_until.unwrap_or_else(Instant::now)).await },
                    if paused_until.is_some() => self.paused_until = None,
                incoming = self.socket.accept(), if paused_until.is_none() => match incoming {
                    Ok((stream, address)) => self.admit(stream, address),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        self.warn(format_args!("cannot accept a connection, will retry: {error}"));
                        self.displace();
                        self.paused_until = Some(Instant::now() + RETRY);
                    }
                },
            }
        }
    }

    /// A flag that is set while a handshake is under way.
    pub(crate) fn busy(&self) -> Arc<AtomicBool> {
        self.busy.clone()
    }

    fn is_full(&self) -> bool {
        self.strangers.len() >= self.limits.unauthenticated
    }

    fn displaceable(&self) -> Option<Id> {
        let now = Instant::now();
        let overdue = self.strangers.iter().filter(|(_, it)| now - it.since >= self.limits.grace);
        overdue.min_by_key(|(_, it)| (it.spoke.load(Relaxed), it.since)).map(|(id, _)| *id)
    }

    fn displace(&mut self) {
        if let Some(stranger) = self.displaceable().and_then(|id| self.strangers.remove(&id)) {
            stranger.task.abort();
            let address = stranger.address;
            self.warn(format_args!("too many connections have proved no key; dropped {address}"));
        }
    }

    fn admit(&mut self, stream: TcpStream, address: SocketAddr) {
        if self.is_full() {
            self.displace();
        }
        let spoke = Arc::new(AtomicBool::new(false));
        let deadline = self.limits.deadline;
        let work = handshake(stream, self.admission.clone(), spoke.clone());
        let task = self.handshakes.spawn(async move {
            timeout(deadline, work).await.unwrap_or(Err(NetError::TimedOut(deadline)))
        });
        self.strangers.insert(task.id(), Stranger { address, since: Instant::now(), spoke, task });
    }

    fn refused(&mut self, address: SocketAddr, error: &NetError) {
        let cause = (address.ip(), error.to_string());
        if self.refusals.contains(&cause) || self.warned_lately() {
            return debug!("refused a connection from {address}: {error}");
        }
        if self.refusals.len() >= MAX_REFUSALS {
            self.refusals.clear();
        }
        self.refusals.insert(cause);
        self.warn(format_args!("refused a connection from {address}: {error}"));
    }

    fn warned_lately(&self) -> bool {
        self.warned.is_some_and(|at| at.elapsed() < WARNING_GAP)
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.warned_lately() {
            debug!("{message}");
        } else {
            self.warned = Some(Instant::now());
            warn!("{message}");
        }
    }
}

async fn handshake(
    stream: TcpStream,
    admission: Arc<Admission>,
    spoke: Arc<AtomicBool>,
) -> Result<(Service, Connection), NetError> {
    stream.readable().await?;
    spoke.store(true, Relaxed);
    let start = LazyConfigAcceptor::new(Acceptor::default(), Socket::new(stream)?);
    let start = start.await.map_err(NetError::in_handshake)?;
    let asked =
        |name: &[u8]| start.client_hello().alpn().into_iter().flatten().any(|it| it == name);
    let (_, config) = (admission.configs.iter().find(|(name, _)| asked(name)))
        .ok_or_else(|| NetError::Foreign("it asked for another protocol".into()))?;
    match start.into_stream(config.clone()).into_fallible().await {
        Ok(stream) => admission.offer.settle(Connection::new(stream.into())).await,
        Err((error, mut socket)) => {
            let error = NetError::in_handshake(error);
            if matches!(error, NetError::WrongKey(_)) {
                // Closing on unread data would reset the connection and hide the reason from it.
                let mut nowhere = tokio::io::sink();
                let drain = tokio::io::copy(&mut socket, &mut nowhere);
                let _ = timeout(Duration::from_secs(1), drain).await;
            }
            Err(error)
        }
    }
}

/// Listens again with a long backlog: past the standard library's 128, a start-up burst would lose
/// a second to each dropped SYN.
#[cfg(unix)]
fn adopt(socket: std::net::TcpListener) -> io::Result<TcpListener> {
    socket.set_nonblocking(true)?;
    tokio::net::TcpSocket::from_std_stream(std::os::fd::OwnedFd::from(socket).into()).listen(4096)
}

#[cfg(not(unix))]
fn adopt(socket: std::net::TcpListener) -> io::Result<TcpListener> {
    socket.set_nonblocking(true)?;
    TcpListener::from_std(socket)
}
