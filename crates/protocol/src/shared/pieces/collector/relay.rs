//! Taking pieces from whoever holds them, when those who should deliver them do not.
//!
//! Three kinds of piece are *wanted*:
//!
//! - those owed only by peers with no link to this one, which others may still reach;
//! - all that are open, once this peer has been *overtaken* for a while: at most f peers are late,
//!   or one has finished and owes nothing. That covers a slow uplink, and finished peers do not
//!   stay for ever;
//! - those that this peer is reading, if it is overtaken and its source lags.
//!
//! The requests are *favours*. They go only to a peer that says it holds the piece, so they are
//! never parked, and nobody becomes late by them, so they can neither block a phase nor loosen the
//! bound on Q. The answers are weighed like any others. Every holder is asked for digests, and one
//! for the body; a second is asked when the first has taken too long.

use std::{collections::BTreeMap, mem, ops::Range, time::Duration};

use super::Collector;
use crate::{
    contract::{Context, Reach},
    shared::pieces::Pieces,
    vocabulary::{Form, Message, PeerId, Runs, Tag},
};

/// The least time between rounds of asking who holds what: a 128th of the time so far, within these
/// limits. Rounds grow rarer while nothing comes of them, down to [`RAREST_ROUNDS`].
const ROUND_EVERY: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(250));
const RAREST_ROUNDS: Duration = Duration::from_secs(3600);
/// Planning walks every run of pieces, so answers between rounds are gathered for a few plans.
const PLANS_A_ROUND: u32 = 8;
/// After this long in vain, only a peer's claim to be complete starts anything.
const ASK_AROUND_FOR: Duration = Duration::from_secs(16);
/// Peers asked in a round, besides two for each liar. All of a small cluster, and a bounded cost
/// in a large one.
const ASKED_A_ROUND: usize = 8;
/// How long a peer is overtaken before all is wanted: a quarter of the time so far, within these
/// limits. In a healthy run the last answers are on their way, and would only come twice.
const GRACE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(1));
/// The pure asynchronous protocol takes no detour until finished peers might leave.
const GRACE_WITHOUT_PATIENCE: Duration = Duration::from_secs(4);
/// One batch at a time keeps a helper busy across a 50 ms round trip at 80 MiB/s.
const BATCH_BITS: u64 = (4 << 20) * 8;
/// A batch that has taken this long is offered to other helpers too.
const OVERDUE: Duration = Duration::from_secs(1);
/// For how many rounds a relayed piece shows that its reader is at work.
const PROOF_OF_LIFE: u32 = 5;
/// The most runs in a `Want` or a `Have`, which bounds what a peer can make this one keep.
const MOST_RUNS: usize = 256;

#[derive(Default)]
pub(super) struct Relay {
    helpers: BTreeMap<PeerId, Helper>,
    situation: Situation,
    overtaken_since: Option<Duration>,
    /// When the situation last changed, or a favour was asked.
    news_at: Duration,
    /// `None` while nothing is wanted.
    next_round: Option<Duration>,
    /// Whether a helper has offered more, or become free, since the last plan.
    has_offer: bool,
    /// The soonest that the next plan may be made, but for a round.
    next_plan: Duration,
    /// Where the next round starts among the other peers.
    turn: usize,
}

#[derive(Default)]
struct Helper {
    /// What it last said it holds, and on which connection.
    holds: Option<(u64, Runs)>,
    /// The bodies that it has been asked for, and when.
    batch: Option<(Runs, Duration)>,
    /// Whether it has lost a batch with its connection. A liar could do that again and again.
    dropped_a_batch: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Situation {
    cut_off: bool,
    overtaken: bool,
    source_lags: bool,
    finished_peers: usize,
}

impl Collector {
    /// Asks the favours that are due. Call it after [`Collector::flush`], since what is owed
    /// comes first in a window.
    pub(crate) fn relay(&mut self, cx: &mut Context) {
        // During a check, a piece may have its body and not be known yet.
        if cx.is_complete() || cx.has_failed() || cx.is_checking() {
            return;
        }
        if cx.source_lags() {
            self.settle_disputes_by_vote(cx);
        }
        let (late, now) = (self.late(cx), cx.now());
        let situation = self.situation(cx, &late);
        let freed = self.reap_batches(cx);
        let relay = &mut self.relay;
        let changed = mem::replace(&mut relay.situation, situation) != situation;
        relay.overtaken_since = situation.overtaken.then(|| relay.overtaken_since.unwrap_or(now));
        if !situation.cut_off && !situation.overtaken {
            relay.next_round = None;
            return;
        }
        let soon = now + round_time(now);
        let next_round = relay.next_round.get_or_insert(soon);
        if changed {
            (relay.news_at, *next_round) = (now, soon.min(*next_round));
        }
        let round_is_due = now >= *next_round;
        relay.has_offer |= freed;
        if round_is_due || (relay.has_offer && now >= relay.next_plan) {
            (relay.has_offer, relay.next_plan) = (false, now + round_time(now) / PLANS_A_ROUND);
            let (orphans, wanted) = self.wanted(cx, &late);
            // A peer that is late itself has enough to do, unless there is no other way.
            let scope = |peer| if late.binary_search(&peer).is_ok() { &orphans } else { &wanted };
            if !wanted.is_empty() {
                self.ask_favours(cx, &late, scope);
            }
            let quiet = now - self.relay.news_at;
            let round = now + (quiet / 4).clamp(round_time(now), RAREST_ROUNDS);
            let planned = self.relay.next_round.filter(|_| !round_is_due);
            self.relay.next_round = Some(planned.map_or(round, |planned| planned.min(round)));
            if round_is_due && quiet < ASK_AROUND_FOR && !cx.params().patience.is_zero() {
                self.ask_around(cx, scope);
            }
        }
        let plan = self.relay.has_offer.then_some(self.relay.next_plan);
        plan.into_iter().chain(self.relay.next_round).for_each(|time| cx.wake_at(time));
    }

    /// Takes a `Have`.
    pub(super) fn on_have(&mut self, cx: &Context, from: PeerId, runs: Vec<Range<u64>>) {
        let holds: Runs = runs.into_iter().take(MOST_RUNS).collect();
        let holds = cx.session(from).map(|session| (session, holds));
        let helper = self.relay.helpers.entry(from).or_default();
        self.relay.has_offer |= helper.holds != holds;
        helper.holds = holds;
    }

    fn situation(&self, cx: &Context, late: &[PeerId]) -> Situation {
        let finished = cx.params().others().filter(|&peer| is_finished(cx, peer));
        let finished_peers = finished.clone().count();
        let one_is_idle = finished.into_iter().any(|peer| late.binary_search(&peer).is_err());
        // A quorum is reached while its members are still reading, and they are not late for that.
        let may_hurry = self.quorum.is_none() || self.has_open();
        let few_are_late = may_hurry && late.len() <= cx.settings().max_faults();
        let eager = !cx.params().patience.is_zero();
        Situation {
            cut_off: eager && late.iter().any(|&peer| is_cut_off(cx, peer)),
            overtaken: one_is_idle || (few_are_late && (eager || cx.source_lags())),
            source_lags: cx.source_lags(),
            finished_peers,
        }
    }

    /// Forgets the batches that have been answered or lost, and says whether there were any.
    fn reap_batches(&mut self, cx: &Context) -> bool {
        let mut freed = false;
        for (&peer, helper) in &mut self.relay.helpers {
            let Some((batch, _)) = &helper.batch else { continue };
            let requests = &self.requests[peer.index()];
            let lost = !requests.is_current(cx, peer);
            if lost || !batch.iter().any(|run| requests.awaits(Form::Body, run)) {
                helper.dropped_a_batch |= lost;
                (helper.batch, freed) = (None, true);
            }
        }
        freed
    }

    /// The pieces that only peers with no link owe, and all that are wanted.
    fn wanted(&self, cx: &Context, late: &[PeerId]) -> (Runs, Runs) {
        let Relay { situation, overtaken_since, .. } = self.relay;
        let owed = |peer: &PeerId| self.requests[peer.index()].owed_runs();
        let mut orphans = Runs::default();
        if situation.cut_off {
            let (cut_off, linked): (Vec<_>, Vec<_>) =
                late.iter().copied().partition(|&peer| is_cut_off(cx, peer));
            orphans.extend(cut_off.iter().flat_map(owed).flat_map(|run| self.open.within(run)));
            let linked = linked.iter().filter(|&&peer| !cx.is_convicted(peer));
            linked.flat_map(owed).for_each(|run| orphans.remove(run));
        }
        let mut wanted = orphans.clone();
        let grace = match cx.params().patience.is_zero() {
            true => GRACE_WITHOUT_PATIENCE,
            false => (cx.now() / 4).clamp(GRACE.0, GRACE.1),
        };
        if overtaken_since.is_some_and(|since| cx.now() - since >= grace) {
            wanted.extend(self.open.iter());
        }
        if situation.overtaken && situation.source_lags {
            let unknown = cx.known().gaps(cx.params().whole()).into_iter();
            let unsettled = unknown.map(|gap| self.pieces.touching(gap.into()));
            wanted.extend(unsettled.flat_map(|run| self.open.gaps(run)));
            self.pieces.empty_ones().for_each(|piece| wanted.remove(piece..piece + 1));
        }
        (orphans, wanted)
    }

    fn ask_favours<'a>(
        &mut self,
        cx: &mut Context,
        late: &[PeerId],
        scope: impl Fn(PeerId) -> &'a Runs,
    ) {
        let (now, window) = (cx.now(), self.pieces.window());
        let offer = |peer| Some((peer, self.offer(cx, peer, scope(peer))?));
        let offers: Vec<_> = others_from(cx, 0).filter_map(offer).collect();
        let mut taken = Runs::default();
        for helper in self.relay.helpers.values().filter(|helper| !helper.dropped_a_batch) {
            let fresh = helper.batch.iter().filter(|(_, since)| now - *since < OVERDUE);
            taken.extend(fresh.flat_map(|(batch, _)| batch.iter()));
        }
        let on_offer: Runs = offers.iter().flat_map(|(_, offer)| offer.iter()).collect();
        let even_share = on_offer.count().div_ceil(offers.len().max(1) as u64);
        let batch_length = even_share.min(BATCH_BITS / self.pieces.longest_bits()).max(1);
        let mut asked = Runs::default();
        for (peer, offer) in offers {
            if self.relay.helpers.entry(peer).or_default().batch.is_none() {
                // From the end, since whoever should deliver them works from the start.
                let free: Vec<_> = offer.iter().flat_map(|run| taken.gaps(run)).collect();
                let pieces = free.into_iter().rev().flat_map(Iterator::rev);
                let lacking = pieces.filter(|&piece| self.needs_body_from(peer, piece));
                let batch = lacking.take(batch_length as usize).map(|piece| piece..piece + 1);
                let batch: Runs = batch.collect();
                let requests = &mut self.requests[peer.index()];
                let batch = requests.ask_favour(cx, peer, Form::Body, &batch, window);
                asked.extend(batch.iter());
                let helper = self.relay.helpers.entry(peer).or_default();
                taken.extend(batch.iter().filter(|_| !helper.dropped_a_batch));
                helper.batch = (!batch.is_empty()).then_some((batch, now));
            }
            if !self.one_report_suffices(cx) {
                let unheard = self.without_reports_from(peer, offer);
                let requests = &mut self.requests[peer.index()];
                asked.extend(requests.ask_favour(cx, peer, Form::Digest, &unheard, window).iter());
            }
        }
        if !asked.is_empty() {
            self.relay.news_at = now;
            self.note_signs_of_life(cx, late, &asked);
        }
    }

    /// What `peer` holds of `wanted`, if anything.
    fn offer(&self, cx: &Context, peer: PeerId, wanted: &Runs) -> Option<Runs> {
        let session = cx.session(peer).filter(|_| !cx.is_convicted(peer))?;
        let offer = if cx.claims_complete(peer) {
            wanted.clone()
        } else {
            let said = self.relay.helpers.get(&peer)?.holds.as_ref();
            let (_, holds) = said.filter(|(said_on, _)| *said_on == session)?;
            holds.iter().flat_map(|run| wanted.within(run)).collect()
        };
        (!offer.is_empty()).then_some(offer)
    }

    fn needs_body_from(&self, peer: PeerId, piece: u64) -> bool {
        let lacking = self.tallies.get(&piece).is_none_or(|tally| match tally.claim_of(peer) {
            Some(claim) => claim.body.is_none(),
            None => !tally.has_a_body(),
        });
        lacking && !self.requests[peer.index()].awaits(Form::Body, piece..piece + 1)
    }

    fn without_reports_from(&self, peer: PeerId, mut pieces: Runs) -> Runs {
        for run in Vec::from_iter(pieces.iter()) {
            let heard = self.tallies.range(run).filter(|(_, tally)| tally.claim_of(peer).is_some());
            heard.for_each(|(&piece, _)| pieces.remove(piece..piece + 1));
        }
        pieces
    }

    /// Others hold what a peer with no link owes, so it is at work. That proves nothing once they
    /// may have taken over from it, which they do not while they still wait for this peer's reads.
    fn note_signs_of_life(&self, cx: &mut Context, late: &[PeerId], relayed: &Runs) {
        let (now, reading) = (cx.now(), cx.is_reading());
        let proof_lasts = round_time(now) * PROOF_OF_LIFE;
        for &peer in late {
            let link = &mut cx.state.links[peer.index()];
            let mut owed = self.requests[peer.index()].owed_runs();
            if !link.is_up()
                && (reading || now < link.relayed_until)
                && owed.any(|run| relayed.overlaps(run))
            {
                link.relayed_until = now + proof_lasts;
            }
        }
    }

    fn ask_around<'a>(&mut self, cx: &mut Context, scope: impl Fn(PeerId) -> &'a Runs) {
        let may_hold = |&peer: &PeerId| {
            let unsure = cx.speaks_v2(peer) && !cx.claims_complete(peer) && !cx.is_convicted(peer);
            unsure && !scope(peer).is_empty()
        };
        let count = ASKED_A_ROUND + 2 * cx.max_liars();
        let peers: Vec<_> = others_from(cx, self.relay.turn).filter(may_hold).take(count).collect();
        self.relay.turn += count;
        for peer in peers {
            cx.request(peer, &Message::Want(scope(peer).iter().take(most_runs(cx)).collect()));
        }
    }
}

/// Says which of the pieces in a `Want` have the grade in its `tag` here, unless none has.
pub(crate) fn answer_want(cx: &mut Context, from: PeerId, tag: Option<Tag>, runs: &[Range<u64>]) {
    let pieces = Pieces::new(cx.params());
    let runs = runs.iter().take(MOST_RUNS).filter(|run| run.end <= pieces.count());
    let having = cx.having(tag.map(|tag| tag.grade));
    let held =
        runs.filter(|run| !run.is_empty()).flat_map(|run| pieces.wholly_in(having, run.clone()));
    let held: Vec<_> = held.take(most_runs(cx)).collect();
    if !held.is_empty() {
        cx.send_tagged(from, tag.map(|tag| tag.grade.into()), &Message::Have(held));
    }
}

fn round_time(now: Duration) -> Duration {
    (now / 128).clamp(ROUND_EVERY.0, ROUND_EVERY.1)
}

fn most_runs(cx: &Context) -> usize {
    MOST_RUNS.min(cx.params().room_bytes() / (2 * Message::NUMBER_BYTES))
}

/// The other peers, from the `turn`th after this one, so that peers do not all choose alike.
fn others_from(cx: &Context, turn: usize) -> impl Iterator<Item = PeerId> + use<> {
    let (me, peers) = (cx.me().index(), cx.settings().peers());
    (0..peers - 1).map(move |nth| PeerId::from_index((me + 1 + (turn + nth) % (peers - 1)) % peers))
}

fn is_finished(cx: &Context, peer: PeerId) -> bool {
    cx.claims_complete(peer) && cx.session(peer).is_some()
}

fn is_cut_off(cx: &Context, peer: PeerId) -> bool {
    match cx.link(peer).reach {
        Reach::Up => false,
        Reach::Untried | Reach::Starting => cx.now() >= cx.start_is_over_at(),
        Reach::Unreachable | Reach::Lost | Reach::Dropped => true,
    }
}
