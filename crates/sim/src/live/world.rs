//! All peers' exchanges for one live provider, in virtual time.
//!
//! Links keep their order within a session. A reset or a crash ends the session and loses what was
//! on its way, so a crash can leave a message with only some of the peers.

use std::{collections::BTreeMap, fmt, mem, time::Duration};

use bucketline_oracle::{
    CELL_BYTES, Cells, Value, fault,
    live::{Batch, Exchange, Message, Params, Reading},
};
use bucketline_protocol::{Fault, PeerId};

use super::cast::{LiveRound, PeerKind, ProviderKind};
use crate::{Failure, Measures, dice::Dice};

/// The longest delay of a timely run, in milliseconds. A whole phase then fits in the patience.
const TIMELY: u64 = 20;
/// The longest of any other: several times the patience.
const WILD: u64 = 20_000;
const FAR_OFF: i64 = 1_000_000;
/// Far more than the largest round needs.
const MAX_EVENTS: u64 = 1_000_000;

#[derive(Debug)]
enum Event {
    Start(PeerId),
    Stop(PeerId),
    /// Both ends lose their session, and get a new one if both are running.
    Reset(PeerId, PeerId),
    Frame {
        from: PeerId,
        to: PeerId,
        session: u32,
        message: Message,
    },
    Reply {
        to: PeerId,
        life: u32,
        batch: Batch,
    },
    Timer(PeerId),
}

#[derive(Clone, Copy, Default)]
struct Link {
    session: u32,
    is_up: bool,
    is_banned: bool,
    last_arrival: u64,
}

#[derive(Default)]
struct Node {
    exchange: Option<Exchange>,
    life: u32,
    started: u64,
    timer: Option<Duration>,
    keys_read: u64,
}

/// What happened at one provider.
pub(super) struct Record {
    /// By peer: its last result, and when it came.
    pub(super) results: Vec<Option<(u64, Cells)>>,
    /// By key: the values given to peers that do not lie.
    pub(super) given: Vec<Vec<i64>>,
    /// By peer and key: whether it was asked for in the peer's last life.
    pub(super) asked: Vec<Vec<bool>>,
    pub(super) failure: Option<Failure>,
    pub(super) measures: Measures,
    pub(super) fingerprint: u64,
}

pub(super) struct World<'a> {
    round: &'a LiveRound,
    provider: ProviderKind,
    dice: &'a mut Dice,
    say: &'a mut dyn FnMut(fmt::Arguments),
    now: u64,
    scheduled: u64,
    agenda: BTreeMap<(u64, u64), Event>,
    nodes: Vec<Node>,
    /// By sender, then recipient.
    links: Vec<Vec<Link>>,
    prices: Vec<i64>,
    record: Record,
}

impl<'a> World<'a> {
    pub(super) fn new(
        round: &'a LiveRound,
        provider: ProviderKind,
        dice: &'a mut Dice,
        say: &'a mut dyn FnMut(fmt::Arguments),
    ) -> Self {
        let (peers, keys) = (round.peers.len(), round.keys);
        let record = Record {
            results: vec![None; peers],
            given: vec![Vec::new(); keys],
            asked: vec![vec![false; keys]; peers],
            failure: None,
            measures: Measures::default(),
            fingerprint: 0,
        };
        Self {
            prices: (0..keys as i64).map(|key| 1000 * key + dice.within(0..=20) as i64).collect(),
            nodes: (0..peers).map(|_| Node::default()).collect(),
            links: vec![vec![Link::default(); peers]; peers],
            agenda: BTreeMap::new(),
            now: 0,
            scheduled: 0,
            round,
            provider,
            dice,
            say,
            record,
        }
    }

    pub(super) fn run(mut self) -> Record {
        let round = self.round;
        for (peer, kind) in round.peers().filter(|(_, kind)| *kind != PeerKind::Dead) {
            let start = self.delay();
            self.schedule(start, Event::Start(peer));
            if matches!(kind, PeerKind::Crashes | PeerKind::Restarts) {
                let stop = start + self.delay() + self.delay();
                self.schedule(stop, Event::Stop(peer));
            }
            let other = PeerId::from_index(self.dice.count(0..=round.peers.len() - 1));
            if !round.is_timely && other != peer && self.dice.one_in(3) {
                let reset = start + self.delay();
                self.schedule(reset, Event::Reset(peer, other));
            }
        }
        while let Some(((time, _), event)) = self.agenda.pop_first() {
            if self.scheduled > MAX_EVENTS {
                self.record.failure = Some(Failure::Endless { events: MAX_EVENTS });
                break;
            }
            self.now = time;
            self.record.fingerprint =
                (self.record.fingerprint.rotate_left(7) ^ time).wrapping_add(self.scheduled);
            (self.say)(format_args!("{time} ms: {event:?}"));
            self.handle(event);
        }
        self.record
    }

    fn delay(&mut self) -> u64 {
        self.dice.magnitude(if self.round.is_timely { TIMELY } else { WILD })
    }

    fn schedule(&mut self, time: u64, event: Event) {
        self.scheduled += 1;
        self.agenda.insert((time, self.scheduled), event);
    }

    fn kind(&self, peer: PeerId) -> PeerKind {
        self.round.peers[peer.index()]
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Start(peer) => {
                let LiveRound { settings, keys, quorum, patience, .. } = *self.round;
                let params = Params { quorum, patience, ..Params::new(settings, peer, keys) };
                let node = &mut self.nodes[peer.index()];
                (node.exchange, node.started, node.timer) =
                    (Some(Exchange::new(params)), self.now, None);
                self.record.asked[peer.index()].fill(false);
                self.record.results[peer.index()] = None;
                self.links.iter_mut().for_each(|links| links[peer.index()].is_banned = false);
                self.reset_all(peer);
                self.step(peer);
            }
            Event::Stop(peer) => {
                let node = &mut self.nodes[peer.index()];
                (node.exchange, node.life) = (None, node.life + 1);
                self.reset_all(peer);
                if self.kind(peer) == PeerKind::Restarts {
                    let start = self.now + self.delay();
                    self.schedule(start, Event::Start(peer));
                }
            }
            Event::Reset(one, other) => self.reset(one, other),
            Event::Frame { from, to, session, message } => {
                self.deliver(from, to, session, &message)
            }
            Event::Reply { to, life, batch } if self.nodes[to.index()].life == life => {
                let values = self.answer(to, &batch);
                let exchange =
                    self.nodes[to.index()].exchange.as_mut().expect("it is in that life");
                exchange.on_read(batch, values.as_deref());
                if self.round.peers[to.index()] == PeerKind::Refused && self.dice.one_in(2) {
                    exchange.stop_reading();
                }
                self.step(to);
            }
            Event::Reply { .. } => {}
            Event::Timer(peer) => self.step(peer),
        }
    }

    fn reset_all(&mut self, peer: PeerId) {
        PeerId::all(self.nodes.len())
            .filter(|&other| other != peer)
            .for_each(|other| self.reset(peer, other));
    }

    fn reset(&mut self, one: PeerId, other: PeerId) {
        let is_up = [one, other].iter().all(|peer| self.nodes[peer.index()].exchange.is_some());
        let ends = [(one, other), (other, one)];
        for (from, to) in ends {
            let link = &mut self.links[from.index()][to.index()];
            link.session += 1;
            let was_up = mem::replace(&mut link.is_up, is_up);
            let is_banned = self.links[to.index()][from.index()].is_banned;
            let Some(exchange) = &mut self.nodes[from.index()].exchange else { continue };
            if is_up && !is_banned {
                exchange.on_link_up(to).iter().for_each(|message| self.send(from, to, message));
            } else if was_up {
                exchange.on_link_lost(to);
            }
        }
        [one, other].into_iter().for_each(|peer| self.step(peer));
    }

    fn deliver(&mut self, from: PeerId, to: PeerId, session: u32, message: &Message) {
        let link = &mut self.links[from.index()][to.index()];
        let Some(exchange) = &mut self.nodes[to.index()].exchange else { return };
        if link.session != session || link.is_banned {
            return;
        }
        if let Err(violation) = exchange.on_message(from, message) {
            link.is_banned = true;
            exchange.on_link_lost(from);
            if self.kind(from) != PeerKind::Liar {
                let reason = violation.to_string();
                self.record.failure = Some(Failure::Dropped { peer: to, other: from, reason });
            }
        }
        self.step(to);
    }

    /// Drains a peer's outputs.
    fn step(&mut self, peer: PeerId) {
        let (node, is_liar) =
            (&mut self.nodes[peer.index()], self.round.peers[peer.index()] == PeerKind::Liar);
        let Some(exchange) = &mut node.exchange else { return };
        let news = exchange.advance(Duration::from_millis(self.now - node.started));
        let batches: Vec<_> =
            std::iter::from_fn(|| exchange.next_batch(self.round.batch)).collect();
        if let result @ None = &mut self.record.results[peer.index()] {
            *result = exchange.result().map(|cells| (self.now, cells));
        }
        node.keys_read += batches.iter().map(|batch| batch.keys().len() as u64).sum::<u64>();
        if !is_liar {
            let measures = &mut self.record.measures;
            measures.max_query_bits =
                measures.max_query_bits.max(node.keys_read * 8 * CELL_BYTES as u64);
            measures.phases = measures.phases.max(exchange.phase() as u32 + 1);
        }
        // The limit on waiting is for ever here, so a timer beyond any clock is none.
        let timer = exchange.timer().filter(|timer| timer.as_secs() < u32::MAX.into());
        let (life, started) = (node.life, node.started);
        if mem::replace(&mut node.timer, timer) != timer
            && let Some(timer) = timer
        {
            self.schedule(started + timer.as_micros().div_ceil(1000) as u64, Event::Timer(peer));
        }
        for message in &news {
            PeerId::all(self.nodes.len()).for_each(|to| self.send(peer, to, message));
        }
        for batch in batches {
            let asked = &mut self.record.asked[peer.index()];
            if let Some(key) = batch.keys().iter().find(|&&key| mem::replace(&mut asked[key], true))
            {
                let what = format!("it read key {key} twice");
                self.record.failure = Some(Failure::Contract { peer, what });
            }
            if self.provider != ProviderKind::Silent || self.dice.one_in(2) {
                let time = self.now + self.delay();
                self.schedule(time, Event::Reply { to: peer, life, batch });
            }
        }
    }

    fn send(&mut self, from: PeerId, to: PeerId, message: &Message) {
        if !self.links[from.index()][to.index()].is_up {
            return;
        }
        let is_liar = self.kind(from) == PeerKind::Liar;
        for message in if is_liar { self.lie(from, to, message) } else { vec![message.clone()] } {
            self.record.measures.messages += u64::from(!is_liar);
            let earliest = self.now + self.delay();
            let link = &mut self.links[from.index()][to.index()];
            link.last_arrival = link.last_arrival.max(earliest);
            let Link { session, last_arrival, .. } = *link;
            self.schedule(last_arrival, Event::Frame { from, to, session, message });
        }
    }

    fn lie(&mut self, from: PeerId, to: PeerId, message: &Message) -> Vec<Message> {
        use Fault::*;
        match self.dice.count(0..=7) {
            0 => vec![message.clone()],
            1 => vec![Message::Finished { phases: self.dice.pick(&[1, 2, u32::MAX]) }],
            2 => {
                let value = Value::from_units(self.dice.pick(&[-FAR_OFF, FAR_OFF, i64::MIN]));
                let keys = (0..self.round.keys as u32).filter(|_| self.dice.one_in(2));
                vec![Message::Readings(keys.map(|key| Reading { key, value }).collect())]
            }
            3 if self.dice.one_in(10) => {
                fault::falsify(self.dice.pick(&[Flood, Malformed]), from, to, message)
            }
            _ => {
                let fault = self.dice.pick(&[Silent, FlipBit, Garbage, Collude, Equivocate, Bait]);
                fault::falsify(fault, from, to, message)
            }
        }
    }

    /// The provider's reply, after which its prices have moved. `None` is a failed request.
    fn answer(&mut self, peer: PeerId, batch: &Batch) -> Option<Vec<Option<Value>>> {
        let (kind, is_unsteady) = (self.kind(peer), self.provider != ProviderKind::Reliable);
        if kind == PeerKind::Refused || is_unsteady && self.dice.one_in(6) {
            return None;
        }
        let offset = match self.provider {
            ProviderKind::Reliable | ProviderKind::Flaky => 0,
            ProviderKind::Skewed | ProviderKind::Silent => FAR_OFF,
            ProviderKind::Equivocating => self.dice.pick(&[-FAR_OFF, 0, FAR_OFF]),
        };
        let value = |&key: &usize| {
            self.prices[key] += self.dice.within(0..=10) as i64 - 5;
            let price = Some(self.prices[key] + offset)
                .filter(|_| !(is_unsteady && self.dice.one_in(6)))?;
            if kind != PeerKind::Liar {
                self.record.given[key].push(price);
            }
            Value::from_units(price)
        };
        Some(batch.keys().iter().map(value).collect())
    }
}
