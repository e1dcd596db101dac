//! Peers that leave when they have finished, and give up when they are stalled, as daemons do.
//!
//! Both rest on clocks, so both can cost source bits in a run that is slow enough. A run is
//! *timely* while no more peers are faulty than allowed, and the honest ones start together, stay
//! up and see no long delay. In a timely run nothing excuses a peer from its bound on Q.

use std::time::Duration;

use bucketline_protocol::{PeerId, ProtocolKind, machine::Linger};

use super::{World, agenda::What};
use crate::{
    Failure, Withholding,
    digests::Role,
    schedule::{Micros, SECOND},
};

/// The longest delay in a timely run: a little over the default patience.
const TIMELY: Micros = 3 * SECOND;
/// The longest that a link may take, one window at a time, to carry what a peer needs of it. Peers
/// give up on a slower one.
const LONGEST_TRANSFER: Micros = 30 * SECOND;
/// How often a finished peer thinks of leaving.
const LOOK_EVERY: Micros = SECOND;

impl World<'_> {
    /// Something that concerns only honest peers took this long.
    pub(super) fn note_lateness(&mut self, delay: Micros) {
        self.timely &= delay <= TIMELY && 2 * delay * self.limits.round_trips <= LONGEST_TRANSFER;
    }

    pub(super) fn begin_to_linger(&mut self, peer: PeerId) {
        // A liar that holds others up on purpose is not going to stop because it has finished.
        let stays = self.scenario.withholds(peer, Withholding::is_lie);
        let Some(stay) = self.scenario.linger.filter(|_| !stays) else { return };
        let node = &mut self.nodes[peer.index()];
        let now = Duration::from_micros(self.now - node.started_at);
        node.linger = Some(Linger::new(stay, now, node.sent_bytes));
        self.plan(self.now + LOOK_EVERY, peer, false, What::MayLeave);
    }

    pub(super) fn leave_if_stay_is_over(&mut self, peer: PeerId) {
        let node = &mut self.nodes[peer.index()];
        let now = Duration::from_micros(self.now - node.started_at);
        let stay = node.linger.as_mut().zip(node.actor.as_mut());
        match stay.map(|(linger, actor)| linger.lets_go(actor.download(), now, node.sent_bytes)) {
            Some(true) => self.leave(peer),
            Some(false) => self.plan(self.now + LOOK_EVERY, peer, false, What::MayLeave),
            None => {}
        }
    }

    pub(super) fn leave_if_others_are_done(&mut self, peer: PeerId) {
        let node = &mut self.nodes[peer.index()];
        let actor = node.actor.as_mut().filter(|_| node.linger.is_some());
        if actor.is_some_and(|actor| actor.download().others_are_done()) {
            self.leave(peer);
        }
    }

    /// A peer with no source fails. That is right only if it could not count on the others.
    pub(super) fn on_stranded(&mut self, peer: PeerId) {
        let settings = &self.scenario.settings;
        // To a peer without the digest, a bad reader is a liar.
        let has_digest = self.role(peer).is_some_and(Role::has_digest);
        let misleads = |other| !has_digest && self.is_bad_reader(other);
        let sound =
            |&other: &PeerId| self.is_honest(other) && !self.has_outage(other) && !misleads(other);
        let helpers = PeerId::all(self.nodes.len()).filter(sound).count();
        let protocol = settings.protocol();
        let may_take = protocol != ProtocolKind::Naive && !protocol.is_randomized();
        if self.timely && may_take && helpers > settings.max_liars() && self.is_honest(peer) {
            let reason = format!("its source failed, though {helpers} honest peers could help");
            self.fail(Failure::Failed { peer, reason });
        }
        self.nodes[peer.index()].outcome.end.get_or_insert((self.now, None));
        self.leave(peer);
    }

    fn has_outage(&self, peer: PeerId) -> bool {
        self.scenario.outages.contains_key(&peer)
    }

    fn leave(&mut self, peer: PeerId) {
        self.note(peer, format_args!("leaves"));
        let node = &mut self.nodes[peer.index()];
        (node.actor, node.linger, node.timers_set) = (None, None, 0);
        PeerId::all(self.nodes.len()).for_each(|other| self.hang_up(other, peer));
    }
}
