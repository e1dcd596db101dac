//! One peer's side of one round at one provider, as a pure state machine.

use std::collections::VecDeque;
use std::time::Duration;

use bucketline_protocol::{Patience, PeerId, Settings};

use super::assignment::Assignment;
use super::message::{Message, Reading, Violation};
use super::tally::Tally;
use super::wait::Wait;
use crate::{Cells, Value};

/// What an [`Exchange`] starts from.
#[derive(Clone, Copy, Debug)]
pub struct Params {
    /// The number of peers and the fault budget. Their download protocol plays no part.
    pub settings: Settings,
    /// This peer.
    pub me: PeerId,
    /// The number of keys.
    pub keys: usize,
    /// How many readings a median takes. Fewer than 2b + 1 is unsafe.
    pub quorum: usize,
    /// How long to wait for late peers before taking over their keys.
    pub patience: Patience,
    /// How long all its waiting may add up to before the peer reads the rest itself.
    pub give_up_after: Duration,
}

impl Params {
    /// The safe quorum, the default patience, and no giving up.
    pub fn new(settings: Settings, me: PeerId, keys: usize) -> Self {
        let (quorum, patience) = (2 * settings.max_liars() + 1, Patience::Auto);
        Self { settings, me, keys, quorum, patience, give_up_after: Duration::MAX }
    }
}

/// Keys to ask the provider for in one request. It must be handed back to [`Exchange::on_read`].
#[derive(Debug)]
#[must_use]
pub struct Batch(Vec<usize>);

impl Batch {
    /// The keys' positions in the key list.
    pub fn keys(&self) -> &[usize] {
        &self.0
    }
}

/// What is known of another peer.
#[derive(Clone, Copy, Debug, Default)]
struct Other {
    finished_phases: u32,
    /// Readings and other messages since its link came up.
    received: usize,
}

/// One peer's side of one round at one provider.
///
/// After each input, call [`advance`](Self::advance) and send what it returns to every peer whose
/// link is up, in order. Then take batches, set the timer, and look for the result. Times count from
/// the start of the round.
#[derive(Clone, Debug)]
pub struct Exchange {
    params: Params,
    assignment: Assignment,
    tally: Tally,
    wait: Wait,
    others: Vec<Other>,
    phase: usize,
    has_ended: bool,
    can_read: bool,
    /// Keys that this peer is to read, and that are in no batch yet.
    queue: VecDeque<usize>,
    /// For each key that is queued or in a batch, the phase in which its turn came.
    pending: Vec<Option<usize>>,
    pending_by_phase: Vec<usize>,
    /// How many pending keys are unsettled. The other unsettled keys are *open*.
    awaited: usize,
    readings: Vec<Reading>,
    sent_readings: usize,
    sent_phases: u32,
}

impl Exchange {
    /// Starts phase 0.
    ///
    /// # Panics
    /// If the quorum is larger than the cluster.
    pub fn new(params: Params) -> Self {
        let Params { settings, keys, quorum, patience, give_up_after, .. } = params;
        let peers = settings.peers();
        let mut exchange = Self {
            params,
            assignment: Assignment::new(peers, keys),
            tally: Tally::new(keys, quorum, settings.max_liars()),
            wait: Wait::new(peers, settings.max_faults(), patience, give_up_after),
            others: vec![Other::default(); peers],
            phase: 0,
            has_ended: false,
            can_read: true,
            queue: VecDeque::new(),
            pending: vec![None; keys],
            pending_by_phase: vec![0; peers - quorum + 1],
            awaited: 0,
            readings: Vec::new(),
            sent_readings: 0,
            sent_phases: 0,
        };
        (0..quorum).for_each(|position| exchange.take_turn(position));
        exchange
    }

    /// Takes a message. After a violation, pass on no more of that peer's, and call it lost.
    pub fn on_message(&mut self, from: PeerId, message: &Message) -> Result<(), Violation> {
        let other = &mut self.others[from.index()];
        let readings = match message {
            Message::Readings(readings) => &readings[..],
            Message::Finished { phases } => {
                other.finished_phases = other.finished_phases.max(*phases);
                &[]
            }
        };
        // An honest peer sends each key once, each phase once, and that it will read no more.
        other.received += readings.len().max(1);
        if other.received > self.params.keys + self.pending_by_phase.len() + 1 {
            return Err(Violation::Flood);
        }
        if readings.iter().any(|reading| reading.key as usize >= self.params.keys) {
            return Err(Violation::OutOfRange);
        }
        for &reading in readings {
            if self.tally.count(from, reading) && self.pending[reading.key as usize].is_some() {
                self.awaited -= 1;
            }
        }
        Ok(())
    }

    /// Takes a fresh link to `peer`, and returns what to send it first: all that was sent so far.
    pub fn on_link_up(&mut self, peer: PeerId) -> Vec<Message> {
        self.others[peer.index()].received = 0;
        self.wait.set_lost(peer, false);
        messages(&self.readings[..self.sent_readings], self.sent_phases, 0)
    }

    /// Spends no more patience on `peer`, unless its link comes up again.
    pub fn on_link_lost(&mut self, peer: PeerId) {
        self.wait.set_lost(peer, true);
    }

    /// The next keys to ask the provider for, `most` of them if there are that many.
    pub fn next_batch(&mut self, most: usize) -> Option<Batch> {
        let keys: Vec<_> = self.queue.drain(..most.min(self.queue.len())).collect();
        (!keys.is_empty()).then_some(Batch(keys))
    }

    /// Takes the provider's answer for each key of a batch, or `None` if the request failed.
    ///
    /// A failure says nothing about the keys, since it may be this peer's alone, such as a spent
    /// quota. They go to the next peers in their orders.
    pub fn on_read(&mut self, batch: Batch, values: Option<&[Option<Value>]>) {
        for (at, key) in batch.0.into_iter().enumerate() {
            let phase = self.pending[key].take().expect("a key is in one batch");
            self.pending_by_phase[phase] -= 1;
            self.awaited -= usize::from(!self.tally.is_settled(key));
            if let Some(values) = values {
                let reading = Reading { key: key as u32, value: values[at] };
                self.tally.settle(reading);
                self.readings.push(reading);
            }
        }
    }

    /// Gives up on the provider for this round. The peer still counts the others' readings.
    pub fn stop_reading(&mut self) {
        self.can_read = false;
        let queued = Batch(self.queue.drain(..).collect());
        self.on_read(queued, None);
    }

    /// Goes as far as it can at `now`, and returns what to send to all.
    pub fn advance(&mut self, now: Duration) -> Vec<Message> {
        while self.has_open_keys() && !self.wait.holds(now, &self.late(), self.is_reading()) {
            if self.phase + 1 == self.pending_by_phase.len() {
                self.has_ended = true;
            } else {
                self.phase += 1;
                self.take_turn(self.params.quorum - 1 + self.phase);
            }
        }
        let (phases, readings) = (self.finished_phases(), &self.readings[self.sent_readings..]);
        let news = messages(readings, phases, self.sent_phases);
        (self.sent_readings, self.sent_phases) = (self.readings.len(), phases);
        news
    }

    /// When to call [`advance`](Self::advance) if nothing else happens.
    pub fn timer(&self) -> Option<Duration> {
        self.wait.end().filter(|_| self.has_open_keys())
    }

    /// The provider's values, once no more are to come. The peer may still owe others its reads.
    pub fn result(&self) -> Option<Cells> {
        (self.awaited == 0 && !self.has_open_keys()).then(|| self.tally.cells())
    }

    /// How many keys have a value, or are known to have none.
    pub fn settled_keys(&self) -> usize {
        self.params.keys - self.tally.unsettled()
    }

    /// The current phase, counted from 0.
    pub fn phase(&self) -> usize {
        self.phase
    }

    /// Whether the peer has waited as long as it may, and waits for nobody any more.
    pub fn has_given_up(&self) -> bool {
        self.wait.has_given_up()
    }

    /// The peers that have not finished the current phase, if that could matter here.
    pub fn late(&self) -> Vec<PeerId> {
        let is_late = |peer: &PeerId| {
            *peer != self.params.me
                && self.others[peer.index()].finished_phases as usize <= self.phase
        };
        PeerId::all(self.others.len())
            .filter(|peer| self.has_open_keys() && is_late(peer))
            .collect()
    }

    fn has_open_keys(&self) -> bool {
        !self.has_ended && self.tally.unsettled() > self.awaited
    }

    fn is_reading(&self) -> bool {
        self.pending_by_phase.iter().any(|&keys| keys > 0)
    }

    /// Queues the unsettled keys that have this peer at `position`. It has one position for each.
    fn take_turn(&mut self, position: usize) {
        for key in (0..self.params.keys).filter(|_| self.can_read) {
            if !self.tally.is_settled(key)
                && self.assignment.reader(key, position) == self.params.me
            {
                self.queue.push_back(key);
                self.pending[key] = Some(self.phase);
                self.pending_by_phase[self.phase] += 1;
                self.awaited += 1;
            }
        }
    }

    fn finished_phases(&self) -> u32 {
        match self.pending_by_phase.iter().position(|&keys| keys > 0) {
            Some(phase) => phase as u32,
            None if self.can_read && self.has_open_keys() => self.phase as u32 + 1,
            None => u32::MAX,
        }
    }
}

/// Readings go first, so that whoever hears of a finished phase has all of its readings.
fn messages(readings: &[Reading], phases: u32, known_phases: u32) -> Vec<Message> {
    let readings = (!readings.is_empty()).then(|| Message::Readings(readings.into()));
    readings
        .into_iter()
        .chain((phases > known_phases).then_some(Message::Finished { phases }))
        .collect()
}
