//! Which channels are open here and at each peer, and so which sessions exist.
//!
//! Every change of session and every delivery happens under the one lock around this, so a channel
//! sees each peer's `Up`, frames and `Down` in order. Frames carry the receiver's number for the
//! channel and numbers are never reused, so a frame for an earlier opening finds no home.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use bucketline_protocol::PeerId;
use tokio::sync::watch;
use tracing::{debug, warn};

use super::error::LinkError;
use super::inbox::{Charge, Inbox};
use super::outbox::Outbox;
use super::status::Meter;
use super::wire::{FRAME_HEADER_BYTES, MAX_CHANNELS, MAX_OPEN_BYTES, MAX_TERMS, Message};
use super::{Absence, ChannelEvent, LinkStatus, OpenError, Opening, Sender, Terms, Traffic};
use crate::NetError;
use crate::WIRE_VERSION;

#[derive(Default)]
pub(super) struct Registry {
    peers: BTreeMap<PeerId, Peer>,
    channels: BTreeMap<u64, Local>,
    last_number: u64,
    pub(super) changes: watch::Sender<()>,
}

struct Peer {
    link: Option<Link>,
    unreachable: bool,
    links_made: u64,
    address: String,
    since: SystemTime,
    problem: Option<String>,
    wrong_key: bool,
    meter: Arc<Meter>,
}

struct Link {
    outbox: Arc<Outbox>,
    origin: Option<String>,
    wire_version: u16,
    /// The channels that the peer has open, by name.
    announced: HashMap<String, Opening>,
}

/// A channel that is open here.
struct Local {
    name: String,
    terms: Terms,
    inbox: Arc<Inbox>,
    /// Only the peers about which there has been an event.
    views: HashMap<PeerId, View>,
}

#[derive(Default)]
struct View {
    session: Option<Sender>,
    /// Whether the last event said that the terms differ.
    differs: bool,
    warned: bool,
    meter: Arc<Meter>,
}

impl Registry {
    pub(super) fn add_peer(&mut self, id: PeerId, address: String) -> Arc<Meter> {
        let meter = Arc::<Meter>::default();
        let peer = Peer {
            link: None,
            unreachable: false,
            links_made: 0,
            address,
            since: SystemTime::now(),
            problem: None,
            wrong_key: false,
            meter: Arc::clone(&meter),
        };
        self.peers.insert(id, peer);
        meter
    }

    pub(super) fn open(
        &mut self,
        name: &str,
        terms: Terms,
    ) -> Result<(u64, Arc<Inbox>), OpenError> {
        if self.is_open(name) {
            return Err(OpenError::InUse(name.into()));
        }
        if self.channels.len() >= MAX_CHANNELS {
            return Err(OpenError::TooMany);
        }
        self.last_number += 1;
        let (number, inbox) = (self.last_number, Arc::<Inbox>::default());
        let mut local =
            Local { name: name.into(), terms, inbox: inbox.clone(), views: HashMap::new() };
        if local.terms.on_wire(WIRE_VERSION).len() > MAX_TERMS
            || local.opening(number, WIRE_VERSION).to_vec().len() > MAX_OPEN_BYTES
        {
            return Err(OpenError::TooLarge);
        }
        for (&id, peer) in &self.peers {
            if let Some(link) = &peer.link {
                link.outbox.announce(local.opening(number, link.wire_version));
                local.pair(id, link, None);
            } else if peer.unreachable {
                local.unreachable(id);
            }
        }
        self.channels.insert(number, local);
        self.changes.send_replace(());
        Ok((number, inbox))
    }

    pub(super) fn is_open(&self, name: &str) -> bool {
        self.channels.values().any(|local| local.name == name)
    }

    pub(super) fn openings(&self) -> Vec<Opening> {
        let links = self.peers.values().filter_map(|peer| peer.link.as_ref());
        links.flat_map(|link| link.announced.values().cloned()).collect()
    }

    pub(super) fn close(&mut self, number: u64) {
        self.senders(number).iter().for_each(|(_, sender)| sender.end());
        self.channels.remove(&number);
        self.outboxes().for_each(|outbox| outbox.announce(Message::Close { number }));
        self.changes.send_replace(());
    }

    pub(super) fn link_up(
        &mut self,
        id: PeerId,
        outbox: Arc<Outbox>,
        origin: Option<String>,
        wire_version: u16,
    ) {
        for (&number, local) in &self.channels {
            outbox.announce(local.opening(number, wire_version));
        }
        let peer = self.peer(id);
        peer.link = Some(Link { outbox, origin, wire_version, announced: HashMap::new() });
        (peer.unreachable, peer.since, peer.problem) = (false, SystemTime::now(), None);
        peer.wrong_key = false;
        peer.links_made += 1;
    }

    pub(super) fn link_down(&mut self, id: PeerId, why: &LinkError) {
        let peer = self.peer(id);
        let Some(link) = peer.link.take() else { return };
        (peer.since, peer.problem) = (SystemTime::now(), Some(why.to_string()));
        for local in self.channels.values_mut() {
            local.end_session(id, Absence::LinkLost, None);
        }
        link.outbox.clear();
        self.changes.send_replace(());
    }

    pub(super) fn dial_failed(&mut self, id: PeerId, why: &LinkError) {
        let peer = self.peer(id);
        (peer.unreachable, peer.problem) = (true, Some(why.to_string()));
        peer.wrong_key =
            matches!(why, LinkError::Net(NetError::WrongKey(_) | NetError::KeyRefused));
        self.channels.values_mut().for_each(|local| local.unreachable(id));
    }

    /// Acts on a message from the current link to `id`.
    pub(super) fn receive(
        &mut self,
        id: PeerId,
        message: Message,
        charge: Charge,
    ) -> Result<(), LinkError> {
        let Some(link) = self.peers.get_mut(&id).and_then(|peer| peer.link.as_mut()) else {
            return Ok(());
        };
        match message {
            Message::Heartbeat => {}
            Message::Data { number, payload } => {
                if let Some(local) = self.channels.get(&number)
                    && let Some(View { session: Some(_), meter, .. }) = local.views.get(&id)
                {
                    meter.received.add_frame(FRAME_HEADER_BYTES + payload.len());
                    local.inbox.push(ChannelEvent::Frame(id, payload), charge);
                }
            }
            Message::Open { number, name, terms } => {
                if link.announced.len() >= MAX_CHANNELS {
                    return Err(LinkError::Violation("opened too many channels"));
                }
                let local = self.channels.values_mut().find(|local| local.name == name);
                let (wire_version, terms) = (link.wire_version, Arc::new(terms));
                let opening =
                    Opening { peer: id, name: name.as_str().into(), wire_version, number, terms };
                if link.announced.insert(name, opening).is_some() {
                    return Err(LinkError::Violation("opened one channel twice"));
                }
                if let Some(local) = local {
                    local.pair(id, link, charge);
                }
                self.changes.send_replace(());
            }
            Message::Close { number } => {
                let closed = link.announced.extract_if(|_, theirs| theirs.number == number).next();
                let (name, _) = closed.ok_or(LinkError::Violation("closed an unknown channel"))?;
                if let Some(local) = self.channels.values_mut().find(|local| local.name == name) {
                    local.end_session(id, Absence::Closed, charge);
                }
                self.changes.send_replace(());
            }
            Message::Hello(_) | Message::Welcome | Message::Duplicate => {
                return Err(LinkError::Violation("sent a second greeting"));
            }
        }
        Ok(())
    }

    pub(super) fn outboxes(&self) -> impl Iterator<Item = &Arc<Outbox>> {
        self.peers.values().filter_map(|peer| Some(&peer.link.as_ref()?.outbox))
    }

    pub(super) fn senders(&self, number: u64) -> Vec<(PeerId, Sender)> {
        let views = self.channels.get(&number).into_iter().flat_map(|local| &local.views);
        views.filter_map(|(id, view)| Some((*id, view.session.clone()?))).collect()
    }

    pub(super) fn traffic(&self, number: u64, id: PeerId) -> Traffic {
        let view = self.channels.get(&number).and_then(|local| local.views.get(&id));
        view.map(|view| view.meter.read()).unwrap_or_default()
    }

    pub(super) fn links(&self) -> Vec<LinkStatus> {
        let status = |(&id, peer): (&PeerId, &Peer)| {
            let origin = peer.link.as_ref().and_then(|link| link.origin.as_ref());
            LinkStatus {
                peer: id,
                up: peer.link.is_some(),
                address: origin.unwrap_or(&peer.address).clone(),
                since: peer.since,
                reconnects: peer.links_made.saturating_sub(1),
                traffic: peer.meter.read(),
                problem: peer.problem.clone(),
                wrong_key: peer.wrong_key,
            }
        };
        self.peers.iter().map(status).collect()
    }

    fn peer(&mut self, id: PeerId) -> &mut Peer {
        self.peers.get_mut(&id).expect("every peer is added at the start")
    }
}

impl Local {
    fn opening(&self, number: u64, wire_version: u16) -> Message {
        Message::Open { number, name: self.name.clone(), terms: self.terms.on_wire(wire_version) }
    }

    /// Begins a session if the peer has this channel open on our terms.
    fn pair(&mut self, id: PeerId, link: &Link, charge: Charge) {
        let Some(theirs) = link.announced.get(&self.name) else { return };
        let view = self.views.entry(id).or_default();
        let Some(how) = self.terms.difference(&theirs.terms) else {
            let sender = link.outbox.begin_session(theirs.clone(), view.meter.clone());
            (view.session, view.differs) = (Some(sender.clone()), false);
            return self.inbox.push(ChannelEvent::Up(id, sender), charge);
        };
        if view.warned {
            debug!("peer {id} is still left out of {:?}: {how}", self.name);
        } else {
            warn!("peer {id} is left out of {:?}: {how}; all peers must agree on it", self.name);
        }
        if !view.differs {
            self.inbox.push(ChannelEvent::Down(id, Absence::TermsDiffer(how)), charge);
        }
        (view.differs, view.warned) = (true, true);
    }

    fn end_session(&mut self, id: PeerId, why: Absence, charge: Charge) {
        if let Some(sender) = self.views.get_mut(&id).and_then(|view| view.session.take()) {
            sender.end();
            self.inbox.push(ChannelEvent::Down(id, why), charge);
        }
    }

    fn unreachable(&mut self, id: PeerId) {
        self.views.entry(id).or_insert_with(|| {
            self.inbox.push(ChannelEvent::Down(id, Absence::Unreachable), None);
            View::default()
        });
    }
}
