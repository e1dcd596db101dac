//! The paper's two randomized protocols, which differ only in their [`Schedule`]: see [`two`] and
//! [`multi`].
//!
//! In each cycle a peer picks a segment at random, learns it and broadcasts it. In cycle 0 it reads
//! the segment. In a later one it *waits* for the strings of k − f peers from the cycle before,
//! *constructs* a decision tree over the frequent strings for each part of its pick, and
//! *determines* the trees with one batch of queries. The last pick is the whole array.
//!
//! All this is right only if who is heard first does not depend on the picks. So nothing here lets
//! a pick change a peer's timing: it waits for whole strings, whether or not it needs them, and
//! makes one query before each broadcast, for a dummy bit if it has nothing to ask.
//!
//! For the same reason a peer whose source lags takes the data from finished peers only where that
//! cannot change whom an honest peer hears first: see `may_take_from_peers`.

mod multi;
mod outbox;
mod schedule;
mod strings;
mod two;

use std::{collections::BTreeSet, mem};

use bytes::Bytes;

pub use self::schedule::{Cycle, Schedule};
use self::{outbox::Outbox, strings::Strings};
use crate::{
    contract::{Context, ProbeId, Protocol},
    shared::{decision::Tree, pieces::Collector},
    vocabulary::{BitRange, Conviction, Message, Offence, PeerId, Violation},
};

/// The state of `two-cycle` or `multi-cycle`.
pub struct Cycles {
    schedule: Schedule,
    /// One for each cycle, the last included.
    picks: Vec<BitRange>,
    cycle: usize,
    step: Step,
    /// What has arrived for each cycle, until the next has used it.
    inboxes: Vec<Option<Strings>>,
    outbox: Outbox,
    /// Only after catching up, or once the source has lagged.
    collector: Option<Collector>,
}

enum Step {
    /// For the strings of the cycle before.
    Wait,
    /// For the source to answer on these trees, one for each unknown part of the pick.
    Determine(ProbeId, Vec<(BitRange, Tree)>),
    /// Sending the pick, as far as it is known.
    Broadcast,
    Done,
}

impl Cycles {
    /// Enters cycle 0 of `schedule`.
    pub fn start(cx: &mut Context, schedule: Schedule) -> Self {
        let picks = schedule.picks(cx.params());
        let inbox = |(&cycle, &wanted)| Some(Strings::new(cx.params(), cycle, wanted));
        let mut cycles = Self {
            inboxes: schedule.cycles.iter().zip(&picks[1..]).map(inbox).collect(),
            outbox: Outbox::new(cx.params(), &picks[..schedule.cycles.len()]),
            schedule,
            picks,
            cycle: 0,
            step: Step::Broadcast,
            collector: cx.take_over::<Collector>().map(Collector::forgiving),
        };
        cx.enter_phase(0);
        if !cx.is_complete() {
            cx.read(cycles.picks[0]);
            cycles.query(cx, Vec::new());
        }
        cycles
    }

    fn is_last_cycle(&self) -> bool {
        self.cycle == self.schedule.cycles.len()
    }

    /// The strings of the cycle before.
    fn previous(&self) -> Option<&Strings> {
        self.inboxes[self.cycle.checked_sub(1)?].as_ref()
    }

    fn construct_trees(&mut self, cx: &mut Context) {
        let Some(strings) = &mut self.inboxes[self.cycle - 1] else { return };
        strings.close();
        let mut trees = Vec::new();
        for segment in strings.wanted_segments(cx) {
            match strings.frequent(segment).bodies {
                bodies if bodies.is_empty() => cx.read(segment),
                bodies => trees.push((segment, Tree::construct(cx, &bodies))),
            }
        }
        self.query(cx, trees);
    }

    fn query(&mut self, cx: &mut Context, trees: Vec<(BitRange, Tree)>) {
        let mut bits: Vec<_> = trees.iter().flat_map(|(_, tree)| tree.bits()).collect();
        if bits.is_empty() && !cx.is_reading() && !self.is_last_cycle() {
            bits.push(self.picks[self.cycle].start);
        }
        if bits.is_empty() {
            self.determine(cx, trees, &[]);
        } else {
            self.step = Step::Determine(cx.probe(bits), trees);
        }
    }

    fn determine(&mut self, cx: &mut Context, trees: Vec<(BitRange, Tree)>, mut values: &[bool]) {
        self.step = Step::Broadcast;
        let previous = self.cycle.checked_sub(1);
        let Some(strings) = previous.and_then(|cycle| self.inboxes[cycle].take()) else { return };
        let mut chosen = BTreeSet::new();
        for (segment, tree) in trees {
            let answers;
            (answers, values) = values.split_at(tree.bits().len());
            let frequent = strings.frequent(segment);
            // Only a string from cycle 0 proves a lie: a later one may be an honest peer's mistake.
            for (string, bit) in tree.refuted(answers).filter(|_| previous == Some(0)) {
                for &peer in &frequent.senders[string] {
                    cx.convict(Conviction { peer, offence: Offence::WrongBit, bit });
                }
            }
            match tree.determine(cx, &frequent.bodies, answers) {
                Some(string) => chosen.extend(frequent.bodies[string].iter().map(|body| body.id)),
                None => cx.read(segment),
            }
        }
        if cx.has_failed() {
            chosen.clear();
        }
        strings.settle(cx, &chosen);
    }

    /// Those still at work count on this peer's strings, however it came by them.
    fn finish(&mut self, cx: &mut Context) {
        self.step = Step::Done;
        (0..self.inboxes.len()).for_each(|cycle| self.outbox.broadcast(cx, cycle));
        for strings in self.inboxes.iter_mut().filter_map(Option::take) {
            strings.settle(cx, &BTreeSet::new());
        }
    }

    /// Liars could time their answers by this peer's pick, and so decide when it is heard. That does
    /// no harm if nothing is broadcast, if nobody is listening any more, or if its source has
    /// failed, which makes it one of the faulty peers.
    fn may_take_from_peers(&self, cx: &Context) -> bool {
        let connected = cx.params().others().filter(|&peer| cx.session(peer).is_some());
        let finished = connected.clone().filter(|&peer| cx.claims_complete(peer)).count();
        let harmless = self.schedule.cycles.is_empty() || finished == connected.count();
        finished + cx.convicts() > cx.max_liars() && (harmless || cx.source_has_failed())
    }

    fn inbox(&mut self, cycle: u32) -> Result<Option<&mut Strings>, Violation> {
        let inbox = self.inboxes.get_mut(cycle as usize).map(Option::as_mut);
        inbox.ok_or_else(|| Violation::new(format_args!("a string for cycle {cycle}")))
    }
}

impl Protocol for Cycles {
    fn on_link_up(&mut self, cx: &mut Context, peer: PeerId) {
        self.outbox.on_link_up(cx, peer, &self.schedule);
    }

    fn on_link_down(&mut self, _: &mut Context, peer: PeerId) {
        self.inboxes.iter_mut().flatten().for_each(|strings| strings.on_link_down(peer));
    }

    fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation> {
        match message {
            _ if message.is_about_pieces() => match &mut self.collector {
                Some(collector) => collector.on_message(cx, from, message, &body),
                None => Ok(()),
            },
            Message::Data { label, range } => {
                let inbox = self.inbox(label - Schedule::label(0))?;
                inbox.map_or(Ok(()), |strings| strings.on_slice(cx, from, range, &body))
            }
            Message::Offer { cycle, segment } => {
                if let Some(strings) = self.inbox(cycle)?
                    && let Some(slice) = strings.on_offer(cx, from, segment)?
                {
                    cx.send(from, &Message::Resume { cycle, slice });
                }
                Ok(())
            }
            Message::Resume { cycle, slice } => self.outbox.on_resume(cx, from, cycle, slice),
            _ => Err(Violation::foreign()),
        }
    }

    fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        self.collector.iter_mut().for_each(|collector| collector.on_learned(cx, range));
    }

    fn on_probe(&mut self, cx: &mut Context, id: ProbeId, values: &[bool]) {
        self.collector.iter_mut().for_each(|collector| collector.on_probe(cx, id, values));
        if let Step::Determine(awaited, trees) = &mut self.step
            && *awaited == id
            && !cx.is_complete()
        {
            let trees = mem::take(trees);
            self.determine(cx, trees, values);
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        if cx.source_lags() && !cx.is_complete() && self.may_take_from_peers(cx) {
            let collector = self.collector.get_or_insert_with(|| Collector::new(cx));
            collector.resolve(cx);
            collector.relay(cx);
        }
        let others_needed = cx.settings().peers() - cx.settings().max_faults() - 1;
        while !cx.has_failed() {
            match self.step {
                Step::Done => break,
                _ if cx.is_complete() => self.finish(cx),
                Step::Broadcast if !self.is_last_cycle() => {
                    self.outbox.broadcast(cx, self.cycle);
                    if !cx.knows(self.picks[self.cycle]) {
                        break;
                    }
                    (self.cycle, self.step) = (self.cycle + 1, Step::Wait);
                    cx.enter_phase(self.cycle as u32);
                }
                Step::Wait if self.previous().is_some_and(|s| s.heard() >= others_needed) => {
                    self.construct_trees(cx);
                }
                _ => break,
            }
        }
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        match (&self.step, self.previous()) {
            (Step::Wait, Some(strings)) => {
                cx.params().others().filter(|&peer| !strings.has_heard(peer)).collect()
            }
            _ => Vec::new(),
        }
    }
}
