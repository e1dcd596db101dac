//! A seeded network that delivers everything in random order.

use std::{collections::BTreeSet, time::Duration};

use bucketline_protocol::{
    BitRange, Conviction, Fault, Patience, PeerId, ProtocolKind, Settings, cost,
    machine::{Action, Actor, Event, MemoryStore, Notice, Params, Runs, Store},
};
use bytes::Bytes;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Far more events than any run here needs.
const MOST_STEPS: u64 = 1_000_000;

/// Settings with the smallest messages, so that small arrays take many frames.
pub fn settings(kind: ProtocolKind, peers: usize, faults: usize, liars: usize) -> Settings {
    let settings = Settings::new(kind, peers, Some(faults), Some(liars)).unwrap();
    settings.with_max_message_bytes(Settings::MIN_MESSAGE_BYTES).unwrap()
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub settings: Settings,
    pub bits: u64,
    pub unit_bits: u64,
    pub max_window: u64,
    pub seed: u64,
    /// By peer index.
    pub faults: Vec<(usize, Fault)>,
    pub patience: Patience,
    /// Whether timers may fire while other events are waiting.
    pub hasty: bool,
    /// How many times a link breaks.
    pub resets: u32,
    /// How many times an honest peer restarts, keeping none, some or all of what it knew.
    pub restarts: u32,
}

impl Scenario {
    /// A run in which all are well.
    pub fn new(settings: Settings, bits: u64) -> Self {
        Self {
            settings,
            bits,
            unit_bits: 1,
            max_window: Params::MAX_WINDOW,
            seed: 0,
            faults: Vec::new(),
            patience: Patience::Auto,
            hasty: false,
            resets: 0,
            restarts: 0,
        }
    }

    /// A run whose faults and troubles the seed picks, with `lies` for the liars to choose from.
    pub fn troubled(settings: Settings, bits: u64, seed: u64, lies: &[Fault]) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(!seed);
        let (peers, first) = (settings.peers(), rng.random_range(0..settings.peers()));
        let mut faults = Vec::new();
        for nth in 0..settings.max_faults() {
            let fault = match rng.random_range(0..6) {
                _ if nth < settings.max_liars() => lies[rng.random_range(0..lies.len())],
                0 => Fault::Crash,
                1 => Fault::Silent,
                2 => Fault::CrashAtPhase(rng.random_range(0..3)),
                3 => continue,
                _ => Fault::CrashAfter(rng.random_range(0..8 * peers as u64)),
            };
            faults.push(((first + nth) % peers, fault));
        }
        Self {
            unit_bits: if bits.is_multiple_of(8) && rng.random() { 8 } else { 1 },
            max_window: [2, 40, Params::MAX_WINDOW][rng.random_range(usize::from(bits > 999)..3)],
            seed,
            faults,
            patience: if rng.random() { Patience::Auto } else { Patience::Fixed(Duration::ZERO) },
            hasty: rng.random(),
            resets: rng.random_range(0..2) * 8,
            restarts: rng.random_range(0..2) * 3,
            ..Self::new(settings, bits)
        }
    }

    pub fn params(&self, peer: usize, seed: u64) -> Params {
        let usual = Params::new(self.settings, PeerId::from_index(peer), self.bits, seed);
        let Self { unit_bits, max_window, patience, .. } = *self;
        Params { unit_bits, max_window, patience, ..usual }
    }

    fn faults_of(&self, peer: usize) -> Vec<Fault> {
        self.faults.iter().filter(|(of, _)| *of == peer).map(|&(_, fault)| fault).collect()
    }

    fn is_liar(&self, peer: PeerId) -> bool {
        self.faults_of(peer.index()).iter().any(|fault| fault.is_lie())
    }

    /// Runs until every honest peer is complete, and returns those.
    pub fn run(&self) -> Vec<Peer> {
        Network::new(self).run()
    }

    /// Runs, and asserts that the honest peers are right, within the bound and blame only liars.
    pub fn check(&self) -> Vec<Peer> {
        let (honest, bound) = (self.run(), cost::max_query_bits(&self.params(0, 0)));
        for peer in &honest {
            assert!(peer.is_right, "a wrong output in {self:?}");
            assert!(peer.query_bits <= bound, "{} > {bound} in {self:?}", peer.query_bits);
            let convicts = peer.convictions.iter().map(|conviction| conviction.peer);
            let mut blamed = convicts.chain(peer.dropped.iter().map(|(peer, _)| *peer));
            assert!(blamed.all(|peer| self.is_liar(peer)), "{:?} in {self:?}", peer.dropped);
        }
        honest
    }
}

/// The largest Q.
pub fn most_read(peers: &[Peer]) -> u64 {
    peers.iter().map(|peer| peer.query_bits).max().unwrap()
}

/// One life of a peer.
pub struct Peer {
    actor: Actor<MemoryStore>,
    crashed: bool,
    complete: bool,
    pub is_right: bool,
    pub query_bits: u64,
    /// Reads and probes.
    pub queries: u64,
    pub bytes_received: u64,
    pub convictions: Vec<Conviction>,
    pub dropped: Vec<(PeerId, String)>,
}

struct Network<'a> {
    scenario: &'a Scenario,
    rng: ChaCha8Rng,
    source: MemoryStore,
    peers: Vec<Peer>,
    /// Each with its receiver.
    events: Vec<(usize, Event)>,
    timers: Vec<(usize, Event)>,
    links: BTreeSet<(usize, usize)>,
    /// Links that are going to come up.
    dialling: Vec<(usize, usize)>,
    /// Events for this peer usually go back in the queue.
    laggard: usize,
    /// How many more timers may fire early. Without a limit, a flood would outrun the network.
    early_timers: u32,
    now: Duration,
}

impl<'a> Network<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(scenario.seed);
        let (mut source, whole) =
            (MemoryStore::new(scenario.bits), BitRange::new(0, scenario.bits));
        let mut data = vec![0; whole.byte_len() as usize];
        rng.fill_bytes(&mut data);
        source.write(whole, &data);
        let count = scenario.settings.peers();
        Self {
            scenario,
            rng,
            source,
            peers: Vec::new(),
            events: Vec::new(),
            timers: Vec::new(),
            links: BTreeSet::new(),
            dialling: (0..count).flat_map(|high| (0..high).map(move |low| (low, high))).collect(),
            laggard: 0,
            early_timers: if scenario.hasty { 60 } else { 0 },
            now: Duration::ZERO,
        }
    }

    fn run(mut self) -> Vec<Peer> {
        let (scenario, count) = (self.scenario, self.scenario.settings.peers());
        self.peers = (0..count).map(|peer| self.boot(peer, Runs::default())).collect();
        (0..count).for_each(|peer| self.drain(peer));
        let honest: Vec<_> = (0..count).filter(|&p| scenario.faults_of(p).is_empty()).collect();
        let (mut resets, mut restarts) = (scenario.resets, scenario.restarts);
        for step in 0.. {
            assert!(step < MOST_STEPS, "no end to {scenario:?}");
            let done = honest.iter().all(|&peer| self.peers[peer].complete);
            let trouble = done || self.rng.random_ratio(1, 12 * count as u32);
            let victim = honest[self.rng.random_range(0..honest.len())];
            if trouble && restarts > 0 && self.rng.random() {
                restarts -= 1;
                self.restart(victim);
            } else if done {
                break;
            } else if trouble && resets > 0 {
                resets -= 1;
                let other = self.rng.random_range(0..count);
                self.cut(victim, other);
            } else {
                self.laggard = if trouble { victim } else { self.laggard };
                self.step();
            }
        }
        let mut peers = self.peers;
        for peer in &mut peers {
            peer.is_right = peer.actor.download().store().bytes() == self.source.bytes();
        }
        let peers = peers.into_iter().enumerate();
        peers.filter_map(|(index, peer)| honest.contains(&index).then_some(peer)).collect()
    }

    fn boot(&mut self, peer: usize, known: Runs) -> Peer {
        let mut store = MemoryStore::new(self.scenario.bits);
        known.iter().for_each(|run| store.write(run.clone().into(), &self.source.read(run.into())));
        let params = self.scenario.params(peer, self.rng.next_u64());
        Peer {
            actor: Actor::new(params, store, known, &self.scenario.faults_of(peer)),
            crashed: false,
            complete: false,
            is_right: false,
            query_bits: 0,
            queries: 0,
            bytes_received: 0,
            convictions: Vec::new(),
            dropped: Vec::new(),
        }
    }

    fn restart(&mut self, peer: usize) {
        (0..self.peers.len()).for_each(|other| self.cut(peer, other));
        self.events.retain(|(to, _)| *to != peer);
        self.timers.retain(|(to, _)| *to != peer);
        let mut known = self.peers[peer].actor.download().known().clone();
        let (units, unit) = (self.scenario.bits / self.scenario.unit_bits, self.scenario.unit_bits);
        match self.rng.random_range(0..3) {
            0 => known = Runs::default(),
            1 => {
                let [start, end] = [(); 2].map(|()| self.rng.random_range(0..=units) * unit);
                known.remove(start..end);
            }
            _ => {}
        }
        self.peers[peer] = self.boot(peer, known);
        self.drain(peer);
    }

    /// Breaks a link, losing the frames on it.
    fn cut(&mut self, one: usize, other: usize) {
        let link = (one.min(other), one.max(other));
        if self.links.remove(&link) {
            self.events.retain(|(to, event)| {
                !matches!(event, Event::Frame(from, _) if [(one, other), (other, one)].contains(&(*to, from.index())))
            });
            self.dialling.push(link);
            self.tell_both(link, Event::LinkDown);
        }
    }

    fn tell_both(&mut self, (one, other): (usize, usize), event: fn(PeerId) -> Event) {
        self.peers[one].actor.handle(self.now, event(PeerId::from_index(other)));
        self.peers[other].actor.handle(self.now, event(PeerId::from_index(one)));
        self.drain(one);
        self.drain(other);
    }

    fn step(&mut self) {
        self.now += Duration::from_micros(10);
        let waiting = self.events.len() + self.dialling.len();
        let early =
            self.early_timers > 0 && !self.timers.is_empty() && self.rng.random_ratio(1, 64);
        let (to, event) = if waiting == 0 || early {
            assert!(!self.timers.is_empty(), "a hang in {:?}", self.scenario);
            self.early_timers -= u32::from(early);
            self.timers.remove(0)
        } else {
            let lot = self.rng.random_range(0..waiting);
            if let Some(lot) = lot.checked_sub(self.events.len()) {
                let link = self.dialling.swap_remove(lot);
                if !self.peers[link.0].crashed && !self.peers[link.1].crashed {
                    self.links.insert(link);
                    self.tell_both(link, Event::LinkUp);
                }
                return;
            }
            let (to, event) = &self.events[lot];
            let slow = matches!(event, Event::Frame(from, _) if from.index() == self.laggard);
            if (slow || *to == self.laggard) && self.rng.random_ratio(7, 8) {
                return;
            }
            self.events.swap_remove(lot)
        };
        if let Event::Frame(_, frame) = &event {
            self.peers[to].bytes_received += frame.len() as u64;
        }
        self.peers[to].actor.handle(self.now, event);
        self.drain(to);
    }

    fn drain(&mut self, index: usize) {
        while let Some(action) = self.peers[index].actor.poll() {
            let peer = &mut self.peers[index];
            match action {
                Action::Send(to, frame) => self.send(index, to, frame),
                Action::SendData(to, mut send) => {
                    while let Some(part) = send.next_frame() {
                        let store = self.peers[index].actor.download().store();
                        let frame = part.encode(|range| store.read(range));
                        self.send(index, to, frame);
                    }
                }
                Action::Read(range) => {
                    peer.query_bits += range.len();
                    peer.queries += 1;
                    let unit = self.scenario.unit_bits;
                    for part in range.cut(range.len().div_ceil(3).next_multiple_of(unit)) {
                        self.events.push((index, Event::SourceData(part, self.source.read(part))));
                    }
                }
                Action::Probe(id, bits) => {
                    peer.query_bits += bits.len() as u64 * self.scenario.unit_bits;
                    peer.queries += 1;
                    let value = |bit| BitRange::new(0, bit + 1).bit(self.source.bytes(), bit);
                    let values = bits.into_iter().map(value).collect();
                    self.events.push((index, Event::Probed(id, values)));
                }
                Action::SetTimer(id, _) => self.timers.push((index, Event::Timer(id))),
                Action::Notice(Notice::Convicted(conviction)) => peer.convictions.push(conviction),
                Action::Notice(Notice::Dropped(other, why)) => peer.dropped.push((other, why)),
                Action::Notice(_) | Action::Withdraw(_) | Action::ResetLinks => {}
                Action::Stranded => unreachable!("no source fails here"),
                Action::Complete => peer.complete = true,
                Action::Crash => peer.crashed = true,
                Action::Failed(why) => panic!("{why} in {:?}", self.scenario),
                Action::Check(_) => unreachable!("there is no digest"),
            }
        }
    }

    fn send(&mut self, from: usize, to: PeerId, frame: Bytes) {
        if self.links.contains(&(from.min(to.index()), from.max(to.index()))) {
            self.events.push((to.index(), Event::Frame(PeerId::from_index(from), frame)));
        }
    }
}
