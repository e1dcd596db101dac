//! A loopback relay that can be cut.
//!
//! While either end is cut off nothing passes, not even the end of a connection, and nothing is
//! refused: that is how a network which drops every packet looks. After a heal, a connection that
//! both ends have kept goes on where it stopped.

use std::{
    collections::BTreeSet,
    io,
    net::{Ipv4Addr, SocketAddr},
};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};

use crate::scenario::Node;

/// As much as a loopback socket hands over at once.
const BUFFER_BYTES: usize = 64 << 10;

/// A non-blocking listener on a free loopback port.
pub(super) fn bind() -> io::Result<std::net::TcpListener> {
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    // Everyone may dial before the child is up, and a dropped SYN costs a second.
    socket.listen(4096)?.into_std()
}

/// The relays of a cluster. Dropping it closes them.
#[derive(Debug, Default)]
pub(super) struct Relays {
    cut: watch::Sender<BTreeSet<Node>>,
    tasks: JoinSet<()>,
}

impl Relays {
    /// Opens a relay between two nodes, which leads to `target`, and gives its address.
    pub(super) fn open(&mut self, ends: [Node; 2], target: SocketAddr) -> io::Result<SocketAddr> {
        let listener = bind()?;
        let address = listener.local_addr()?;
        let gate = Gate { cut: self.cut.subscribe(), ends };
        self.tasks.spawn(serve(TcpListener::from_std(listener)?, target, gate));
        Ok(address)
    }

    pub(super) fn set_cut(&self, node: Node, is_cut: bool) {
        self.cut.send_if_modified(|cut| if is_cut { cut.insert(node) } else { cut.remove(&node) });
    }
}

#[derive(Clone)]
struct Gate {
    cut: watch::Receiver<BTreeSet<Node>>,
    ends: [Node; 2],
}

impl Gate {
    async fn until(&mut self, open: bool) -> io::Result<()> {
        let is_open = |cut: &BTreeSet<Node>| self.ends.iter().all(|end| !cut.contains(end));
        self.cut.wait_for(|cut| is_open(cut) == open).await.map(drop).map_err(io::Error::other)
    }
}

async fn serve(listener: TcpListener, target: SocketAddr, gate: Gate) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((near, _)) => drop(connections.spawn(carry(near, target, gate.clone()))),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => return tracing::warn!("the relay to {} broke: {error}", gate.ends[1]),
        }
        while connections.try_join_next().is_some() {}
    }
}

async fn carry(mut near: TcpStream, target: SocketAddr, mut gate: Gate) -> io::Result<()> {
    gate.until(true).await?;
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let copy =
        tokio::io::copy_bidirectional_with_sizes(&mut near, &mut far, BUFFER_BYTES, BUFFER_BYTES);
    tokio::pin!(copy);
    loop {
        tokio::select! {
            biased;
            closed = gate.until(false) => closed?,
            copied = &mut copy => return copied.map(drop),
        }
        gate.until(true).await?;
    }
}
