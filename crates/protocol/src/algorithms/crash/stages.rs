//! The three stages of a phase.
//!
//! 1. Read your own chunks, and ask each other owner for its chunks.
//! 2. Wait until at most f owners are *missing*, that is, have a chunk that you lack. Then ask
//!    everyone about those.
//! 3. For each missing owner, get its chunks from a peer that has *heard* it, or collect k − f
//!    answers of "me neither", your own among them.
//!
//! A question is answered once the peer's own stage 2 of that phase is over. Answers are short, and
//! data follows only on request. All peers give a chunk the same owner, so one that has heard an
//! owner knows every chunk of that owner's, whichever of them the asker lacks.
//!
//! Stage 3 ends because the k − f peers that stay up all answer: either each says "me neither", or
//! one of them has the chunks.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::{
    contract::{Context, Protocol, TimerId},
    shared::{pieces::Collector, wait::Wait},
    vocabulary::{BitRange, Form, Message, PeerId, Runs, Violation},
};

/// Each owner's pieces in one phase.
pub(super) type Assignment = BTreeMap<PeerId, Runs>;

/// The chunks still lacking at the end of a phase, ascending, for each missing owner.
pub(super) type Orphans = Vec<(PeerId, Vec<u64>)>;

/// Makes the assignment of a phase out of the orphans of the one before.
pub(super) type Succession = Box<dyn FnMut(u32, Orphans) -> Assignment + Send>;

/// What the others have said about one missing owner.
#[derive(Default)]
struct Inquiry {
    me_neither: BTreeSet<PeerId>,
    /// Peers that have heard it, and whether each was asked for its chunks.
    relays: BTreeMap<PeerId, bool>,
}

pub(super) struct Stages {
    collector: Collector,
    wait: Wait,
    /// The phase that has only a stage 1.
    last_phase: u32,
    succession: Succession,
    /// By phase, up to the current one. Owners drop out as they are heard.
    assignments: Vec<Assignment>,
    /// `Some` in stage 3.
    inquiries: Option<BTreeMap<PeerId, Inquiry>>,
    /// Questions that cannot be answered yet, by phase and asker.
    parked: BTreeMap<(u32, PeerId), BTreeSet<PeerId>>,
}

impl Stages {
    /// Enters phase 0, in which every peer owns one block.
    pub(super) fn start(cx: &mut Context, last_phase: u32, succession: Succession) -> Self {
        let mut stages = Self {
            collector: Collector::resume(cx),
            wait: Wait::new(cx),
            last_phase,
            succession,
            assignments: Vec::new(),
            inquiries: None,
            parked: BTreeMap::new(),
        };
        let pieces = stages.collector.pieces();
        let block = |peer| (peer, Runs::from_iter([pieces.block(peer)]));
        stages.stage_1(cx, PeerId::all(cx.settings().peers()).map(block).collect());
        stages
    }

    fn phase(&self) -> u32 {
        self.assignments.len() as u32 - 1
    }

    /// Whether there are stages 2 and 3 to go through.
    fn is_active(&self, cx: &Context) -> bool {
        self.phase() < self.last_phase && !cx.is_complete() && !cx.gave_up()
    }

    /// Enters the next phase.
    fn stage_1(&mut self, cx: &mut Context, mut assignment: Assignment) {
        cx.enter_phase(self.assignments.len() as u32);
        for run in assignment.remove(&cx.me()).unwrap_or_default().iter() {
            self.collector.read(cx, run);
        }
        for (&owner, pieces) in &assignment {
            pieces.iter().for_each(|run| self.collector.ask(cx, owner, Form::Body, run));
        }
        self.assignments.push(assignment);
        self.inquiries = None;
        self.wait.restart(cx);
    }

    /// Says whether stage 2 is over.
    fn stage_2(&mut self, cx: &mut Context) -> bool {
        if self.inquiries.is_some() {
            return true;
        }
        if cx.is_reading() {
            return false;
        }
        let missing = self.missing();
        if missing.len() > cx.settings().max_faults() || self.wait.holds(cx, &missing) {
            return false;
        }
        self.inquiries = Some(missing.iter().map(|&owner| (owner, Inquiry::default())).collect());
        for peers in missing.chunks(list_length(cx)) {
            cx.broadcast(&Message::Missing { phase: self.phase(), peers: peers.to_vec() });
        }
        true
    }

    /// Says whether stage 3 is over.
    fn stage_3(&mut self, cx: &mut Context) -> bool {
        let undecided = self.undecided(cx);
        let (Some(inquiries), Some(assignment)) = (&mut self.inquiries, self.assignments.last())
        else {
            return false;
        };
        // One relay at a time saves traffic, for as long as there is patience for it.
        for owner in &undecided {
            let Some(Inquiry { relays, .. }) = inquiries.get_mut(owner) else { continue };
            let hopeful = |relay| !self.wait.is_spent_on(cx, relay);
            if relays.iter().any(|(&relay, &asked)| asked && hopeful(relay)) {
                continue;
            }
            for (&relay, asked) in relays.iter_mut().filter(|(_, asked)| !**asked) {
                *asked = true;
                let pieces = assignment[owner].iter();
                pieces.for_each(|run| self.collector.ask(cx, relay, Form::Body, run));
                if hopeful(relay) {
                    break;
                }
            }
        }
        let relays = self.asked_relays(cx);
        self.wait.holds(cx, &relays);
        undecided.is_empty()
    }

    fn orphans(&mut self) -> Orphans {
        let missing = self.missing();
        let (pieces, open) = (self.collector.pieces(), self.collector.open());
        let assignment = &self.assignments[self.phase() as usize];
        let lacking = |owner| {
            let runs = assignment[&owner].iter().flat_map(|run| open.within(run));
            let chunks: Runs = runs.map(|run| pieces.chunks_of(run)).collect();
            (owner, chunks.iter().flatten().collect())
        };
        missing.into_iter().map(lacking).collect()
    }

    /// Sends the requests and answers that are due.
    fn flush(&mut self, cx: &mut Context) {
        self.collector.flush(cx);
        self.collector.relay(cx);
        let due = if cx.is_complete() {
            self.last_phase
        } else {
            self.phase() + u32::from(self.inquiries.is_some())
        };
        while let Some(entry) = self.parked.first_entry().filter(|entry| entry.key().0 < due) {
            let ((phase, asker), owners) = entry.remove_entry();
            let answers: Vec<_> =
                owners.into_iter().map(|owner| (owner, self.has_heard(phase, owner))).collect();
            for peers in answers.chunks(list_length(cx)) {
                cx.send(asker, &Message::Heard { phase, peers: peers.to_vec() });
            }
        }
    }

    fn on_question(
        &mut self,
        cx: &Context,
        from: PeerId,
        phase: u32,
        owners: Vec<PeerId>,
    ) -> Result<(), Violation> {
        let (peers, max_faults) = (cx.settings().peers(), cx.settings().max_faults());
        if phase >= self.last_phase {
            return Err(Violation::new(format_args!("a question about phase {phase}")));
        }
        if let Some(owner) = owners.iter().find(|owner| owner.index() >= peers) {
            return Err(Violation::new(format_args!("a question about peer {owner}")));
        }
        let parked = self.parked.entry((phase, from)).or_default();
        parked.extend(owners);
        if parked.len() > max_faults {
            return Err(Violation::new(format_args!("more than {max_faults} missing peers")));
        }
        Ok(())
    }

    fn has_heard(&mut self, phase: u32, owner: PeerId) -> bool {
        let pieces = self.assignments.get_mut(phase as usize).and_then(|a| a.get_mut(&owner));
        pieces.is_none_or(|pieces| !pieces.still_meets(self.collector.open()))
    }

    /// The owners not yet heard in this phase.
    fn missing(&mut self) -> Vec<PeerId> {
        let phase = self.phase() as usize;
        self.assignments[phase].retain(|_, pieces| pieces.still_meets(self.collector.open()));
        self.assignments[phase].keys().copied().collect()
    }

    /// The missing owners that keep stage 3 from ending; none in the other stages.
    fn undecided(&mut self, cx: &Context) -> Vec<PeerId> {
        if self.inquiries.is_none() {
            return Vec::new();
        }
        let others_needed = cx.settings().peers() - cx.settings().max_faults() - 1;
        let mut owners = self.missing();
        owners.retain(|owner| {
            self.inquiry(*owner).is_some_and(|i| i.me_neither.len() < others_needed)
        });
        owners
    }

    fn inquiry(&self, owner: PeerId) -> Option<&Inquiry> {
        self.inquiries.as_ref()?.get(&owner)
    }

    fn asked_relays(&mut self, cx: &Context) -> Vec<PeerId> {
        let undecided = self.undecided(cx);
        let inquiries = undecided.into_iter().filter_map(|owner| self.inquiry(owner));
        let relays = inquiries.flat_map(|inquiry| &inquiry.relays);
        relays.filter_map(|(&relay, &asked)| asked.then_some(relay)).collect()
    }
}

impl Protocol for Stages {
    fn on_link_up(&mut self, cx: &mut Context, peer: PeerId) {
        for peers in self.undecided(cx).chunks(list_length(cx)) {
            cx.send(peer, &Message::Missing { phase: self.phase(), peers: peers.to_vec() });
        }
    }

    /// The peer may come back without what it had heard, so it now owes only its own chunks.
    fn on_link_down(&mut self, cx: &mut Context, peer: PeerId) {
        self.parked.retain(|&(_, asker), _| asker != peer);
        for inquiry in self.inquiries.iter_mut().flat_map(BTreeMap::values_mut) {
            inquiry.relays.remove(&peer);
        }
        self.collector.forgive(peer);
        for pieces in self.assignments.iter().filter_map(|assignment| assignment.get(&peer)) {
            pieces.iter().for_each(|run| self.collector.ask(cx, peer, Form::Body, run));
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation> {
        match message {
            Message::Missing { phase, peers } => self.on_question(cx, from, phase, peers),
            Message::Heard { phase, peers } => {
                let current = phase == self.phase();
                let Some(inquiries) = self.inquiries.as_mut().filter(|_| current) else {
                    return Ok(());
                };
                for (owner, heard) in peers {
                    match inquiries.get_mut(&owner) {
                        Some(inquiry) if heard => drop(inquiry.relays.entry(from).or_default()),
                        Some(inquiry) => drop(inquiry.me_neither.insert(from)),
                        None => {}
                    }
                }
                Ok(())
            }
            message => self.collector.on_message(cx, from, message, &body),
        }
    }

    fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        self.collector.on_learned(cx, range);
    }

    fn on_timer(&mut self, cx: &mut Context, id: TimerId) {
        if self.wait.ends_with(id) {
            let late =
                if self.inquiries.is_some() { self.asked_relays(cx) } else { self.missing() };
            self.wait.end(late);
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        while self.is_active(cx) && self.stage_2(cx) && self.stage_3(cx) {
            let (phase, orphans) = (self.phase() + 1, self.orphans());
            let assignment = (self.succession)(phase, orphans);
            self.stage_1(cx, assignment);
        }
        self.flush(cx);
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        let undecided = self.undecided(cx);
        let Some(inquiries) = &self.inquiries else { return self.missing() };
        let could_help = |peer: &PeerId| {
            undecided.iter().any(|owner| !inquiries[owner].me_neither.contains(peer))
        };
        cx.params().others().filter(could_help).collect()
    }

    fn is_patient(&self) -> bool {
        self.wait.is_running()
    }
}

/// How many peers one question or answer may name: each takes up to three bytes, and a flag.
fn list_length(cx: &Context) -> usize {
    cx.params().room_bytes() / 4
}
