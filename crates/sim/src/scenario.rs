//! One run, written out in full: the cluster, who is faulty and how, and the tactics in use.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

use bucketline_protocol::{
    Fault, Patience, PeerId, ProtocolKind, Settings, cost,
    machine::{Params, Pieces},
};

use crate::{
    Adversary, Outage, Rates, Tactic, Withholding,
    dice::{Dice, Stream},
    digests::{Digests, Trust},
};

/// Links take memory by the square of this: some 2 GiB at the limit.
const MAX_PEERS: usize = 2048;
/// Every peer's copy of the data is in memory: 2 GiB at the limit.
const MAX_TOTAL_BITS: u64 = 1 << 34;

/// The daemon's defaults.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
const LINGER: Duration = Duration::from_secs(10);

/// A run that would not fit in memory.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "the simulator holds every link and every peer's copy in memory, so it takes at most \
     {MAX_PEERS} peers and {MAX_TOTAL_BITS} bits over all of them; lower --peers or --bits"
)]
#[non_exhaustive]
pub struct TooLarge;

/// Refuses a run that would not fit in memory.
pub fn check_size(settings: &Settings, bits: u64) -> Result<(), TooLarge> {
    let peers = settings.peers();
    (peers <= MAX_PEERS && bits <= MAX_TOTAL_BITS / peers as u64).then_some(()).ok_or(TooLarge)
}

/// All that decides a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    /// Picks the data, the delays and the peers' own seeds.
    pub seed: u64,
    /// The protocol and its budget.
    pub settings: Settings,
    /// The size of the data.
    pub bits: u64,
    /// The least that the source can be asked for.
    pub unit_bits: u64,
    /// The most requests outstanding on a link.
    pub max_window: u64,
    /// How long peers wait for late ones.
    pub patience: Patience,
    /// How long a stall lasts before a peer reads the rest. Runs without it show hangs.
    pub give_up_after: Option<Duration>,
    /// How long a finished peer stays for the others; `None` for ever.
    pub linger: Option<Duration>,
    /// The tactics in use, with any mix spelled out.
    pub adversary: Adversary,
    /// Each peer's faults.
    pub faults: Vec<Vec<Fault>>,
    /// What the first peer of each pair keeps from the second. That makes the first faulty.
    pub withholding: BTreeMap<(PeerId, PeerId), Withholding>,
    /// The peers whose source fails.
    pub outages: BTreeMap<PeerId, Outage>,
    /// The peers that speak only wire version 1.
    pub wire_v1: BTreeSet<PeerId>,
    /// Fixed latencies and rates, in place of short random delays.
    pub rates: Option<Rates>,
    /// Who has a digest, if anyone has.
    pub digests: Option<Digests>,
}

impl Scenario {
    /// The run that `seed` picks for this cluster and adversary.
    ///
    /// A named fault goes to as many peers as its budget allows. A named lie goes to one peer even
    /// if the budget allows none, which shows what the protocol does not withstand.
    pub fn new(settings: Settings, bits: u64, adversary: &Adversary, seed: u64) -> Self {
        let mut scenario = Self {
            seed,
            settings,
            bits,
            unit_bits: 1,
            max_window: Params::MAX_WINDOW,
            patience: Patience::Auto,
            give_up_after: None,
            linger: None,
            withholding: BTreeMap::new(),
            outages: BTreeMap::new(),
            wire_v1: BTreeSet::new(),
            rates: None,
            adversary: adversary.clone(),
            faults: vec![Vec::new(); settings.peers()],
            digests: None,
        };
        let mut dice = Dice::new(seed, Stream::Cast);
        if adversary.uses(Tactic::Mixed) {
            scenario.mix(&mut dice);
        }
        scenario.cast(&mut dice, adversary.uses(Tactic::Mixed));
        if scenario.has_digest() {
            scenario.cast_digests(&mut dice);
        }
        scenario
    }

    fn cast_digests(&mut self, dice: &mut Dice) {
        let peers = PeerId::all(self.settings.peers());
        let lies = |&peer: &PeerId| {
            let injected = self.faults[peer.index()].iter().any(|fault| fault.is_lie());
            injected || self.withholds(peer, Withholding::is_lie)
        };
        let is_sound = |peer: PeerId| {
            let has_source = !self.outages.contains_key(&peer);
            has_source && self.faults[peer.index()].is_empty() && !self.withholds(peer, |_| true)
        };
        let (liars, sound) = (peers.clone().filter(lies).count(), peers.clone().map(is_sound));
        let digests =
            Digests::cast(&self.settings, &self.adversary, liars, &Vec::from_iter(sound), dice);
        self.wire_v1 =
            peers.filter(|peer| digests.roles[peer.index()].trust == Trust::Released).collect();
        // Peers whose budget is broken may stop.
        if digests.is_past_budget(&self.settings) {
            self.give_up_after = Some(GIVE_UP_AFTER);
        }
        self.digests = Some(digests);
    }

    /// The other protocols only check a digest at the end, so there it changes nothing.
    fn has_digest(&self) -> bool {
        self.adversary.has_digest() && self.settings.protocol() == ProtocolKind::Witness
    }

    fn liar_budget(&self) -> usize {
        match self.has_digest() {
            true => Digests::liar_budget(&self.settings, &self.adversary, self.seed),
            false => self.settings.max_liars(),
        }
    }

    /// The most that an honest peer may draw from the source, between one start and the next.
    /// There is no bound if more peers are made to stop than the budget allows.
    pub fn query_bound_bits(&self) -> Option<u64> {
        let bounds = PeerId::all(self.settings.peers()).map(|peer| self.bound_bits_of(peer));
        bounds.max().filter(|_| !self.adversary.uses(Tactic::TooMany))
    }

    /// The bound on Q for `peer`, unless it gives up.
    pub(crate) fn bound_bits_of(&self, peer: PeerId) -> u64 {
        let bound =
            self.digests.as_ref().and_then(|digests| digests.bound_bits(&self.params(peer, 0)));
        bound.unwrap_or_else(|| self.protocol_bound_bits())
    }

    /// The same run with only injected faults, among peers that never leave or give up.
    pub(crate) fn with_injected_faults_only(self) -> Self {
        Self {
            give_up_after: None,
            linger: None,
            outages: BTreeMap::new(),
            withholding: BTreeMap::new(),
            ..self
        }
    }

    /// Whether `peer` withholds anything that `counts`.
    pub(crate) fn withholds(&self, peer: PeerId, counts: fn(Withholding) -> bool) -> bool {
        let own = self.withholding.range((peer, PeerId::from_index(0))..);
        own.take_while(|((by, _), _)| *by == peer).any(|(_, &what)| counts(what))
    }

    /// The same for a peer with no digest.
    fn protocol_bound_bits(&self) -> u64 {
        type Cluster = (Settings, u64, u64);
        thread_local! {
            /// The last answer. It can take longer to find than a run, and a batch needs only one.
            static LAST: Cell<Option<(Cluster, u64)>> = const { Cell::new(None) };
        }
        let cluster = (self.settings, self.bits, self.unit_bits);
        let bound = match LAST.get() {
            Some((last, bound)) if last == cluster => bound,
            _ => cost::max_query_bits(&self.params(PeerId::from_index(0), 0)),
        };
        LAST.set(Some((cluster, bound)));
        bound
    }

    pub(crate) fn params(&self, me: PeerId, seed: u64) -> Params {
        let Self { unit_bits, patience, give_up_after, max_window, .. } = *self;
        let usual = Params::new(self.settings, me, self.bits, seed);
        Params { unit_bits, patience, give_up_after, max_window, ..usual }
    }

    /// Leaves most tactics out of each run: one that is always on can mask what another would find.
    fn mix(&mut self, dice: &mut Dice) {
        use Tactic::*;
        if self.has_digest() {
            Digests::mix(&mut self.adversary.0, dice);
        }
        let (liar_budget, tactics) = (self.liar_budget(), &mut self.adversary.0);
        tactics.retain(|&tactic| tactic != Mixed);
        let leave = dice.one_in(2);
        tactics.extend(leave.then_some(Leave));
        tactics.extend((leave && dice.one_in(4)).then_some(Outage));
        let brief = [SlowSet, Shifting, SlowSource, ResetLinks, Withhold, WireV1];
        tactics.extend(brief.into_iter().filter(|_| dice.one_in(4)));
        // These excuse giving up, so they would leave little to check among peers that leave.
        let odds = if leave { 16 } else { 4 };
        let long = [Random, Stall, LateStart, Timers, Restart];
        tactics.extend(long.into_iter().filter(|_| dice.one_in(odds)));
        tactics.extend(dice.one_in(16).then_some(Lockstep));
        if liar_budget > 0 && !dice.one_in(4) {
            let same_lie = Fault(dice.pick(bucketline_protocol::Fault::LIES));
            tactics.push(dice.pick(&[Lies, same_lie]));
        }
        tactics.extend(dice.one_in(2).then_some(Crash));
        tactics.extend(dice.one_in(4).then(|| Fault(nuisance(dice))));
        tactics.extend(tactics.is_empty().then_some(None));
        let brief = Patience::Fixed(Duration::from_millis(dice.within(1..=30)));
        let zero = Patience::Fixed(Duration::ZERO);
        let launched = dice.pick(&[Patience::Auto, Patience::Staggered(Duration::from_secs(5))]);
        self.patience =
            dice.pick(&[zero, if leave { Patience::Auto } else { zero }, brief, launched]);
        // A tiny window on many pieces only makes the run long.
        let least_window = (self.bits / self.settings.peers() as u64 / 16).clamp(1, 128);
        if dice.one_in(2) {
            self.max_window = least_window + dice.magnitude(16);
        }
    }

    /// Hands out the faults that the tactics call for.
    fn cast(&mut self, dice: &mut Dice, may_hold_back: bool) {
        let (peers, max_faults) = (self.settings.peers(), self.settings.max_faults());
        let tactics = self.adversary.0.iter().copied();
        let faulty =
            tactics.filter(|t| matches!(t, Tactic::Crash | Tactic::Lies | Tactic::Fault(_)));
        let (lies, stops): (Vec<_>, Vec<_>) = faulty.partition(|tactic| tactic.is_lie());
        let mut spend = |budget| match may_hold_back && dice.one_in(4) {
            true => dice.count(0..=budget),
            false => budget,
        };
        let liars = if lies.is_empty() { 0 } else { spend(self.liar_budget().max(1)) };
        let liars = liars.min(peers - 1);
        let stoppers = if stops.is_empty() { 0 } else { spend(max_faults.saturating_sub(liars)) };
        let order = dice.order(peers);
        for (rank, &peer) in order[..liars + stoppers].iter().enumerate() {
            let own = if rank < liars { &lies } else { &stops };
            let mut faults = vec![self.fault_for(own[rank % own.len()], dice)];
            // A liar may also stop, or tell a second lie.
            if rank < liars && !stops.is_empty() && dice.one_in(3) {
                faults.push(self.fault_for(dice.pick(&stops), dice));
            } else if rank < liars && lies.contains(&Tactic::Lies) && dice.one_in(4) {
                faults.push(dice.pick(Fault::LIES));
            }
            self.faults[peer] = faults;
        }
        self.cast_conditions(dice, &order[..max_faults]);
        if self.adversary.uses(Tactic::TooMany) && max_faults + 1 < peers {
            self.give_up_after = Some(GIVE_UP_AFTER);
            let faulty = dice.count(max_faults + 1..=peers - 1);
            for &peer in &order[liars + stoppers..faulty.max(liars + stoppers)] {
                let crash = self.fault_for(Tactic::Crash, dice);
                self.faults[peer] = vec![dice.pick(&[crash, Fault::Silent])];
            }
        }
    }

    /// Hands out what is not injected, to peers that may be `faulty`. The first of them may lie.
    fn cast_conditions(&mut self, dice: &mut Dice, faulty: &[usize]) {
        use Withholding::*;
        let peers = PeerId::all(self.settings.peers());
        if self.adversary.uses(Tactic::Leave) || self.adversary.uses(Tactic::Outage) {
            (self.give_up_after, self.linger) = (Some(GIVE_UP_AFTER), Some(LINGER));
        }
        if self.adversary.uses(Tactic::WireV1) {
            self.wire_v1.extend(peers.clone().filter(|_| dice.one_in(2)));
        }
        let mut faulty = faulty.iter().copied().map(PeerId::from_index);
        if self.adversary.uses(Tactic::Outage)
            && let Some(peer) = faulty.next_back()
        {
            let after_bits = dice.magnitude(self.settings.floor_bits(self.bits));
            let noticed_after = dice.pick(&[0, 1, 30]) * Duration::from_secs(1);
            self.outages.insert(peer, Outage { after_bits, noticed_after });
        }
        if !self.adversary.uses(Tactic::Withhold) {
            return;
        }
        // Swarm mode may coarsen the unit later, and every cut has this many pieces.
        let fewest = Params { unit_bits: 8, ..self.params(PeerId::from_index(0), 0) };
        let bait = BodyBehindFalseDigest(dice.within(0..=Pieces::new(&fewest).count() - 1));
        let drip = AllButDrips(GIVE_UP_AFTER - Duration::from_secs(1));
        let choices = [NoLink, CutLink, Everything, Bodies, bait, bait, drip];
        for (rank, by) in faulty.enumerate() {
            let choices = &choices[..if rank < self.liar_budget() { 7 } else { 4 }];
            for from in peers.clone().filter(|&from| from != by) {
                if dice.one_in(2) {
                    self.withholding.insert((by, from), dice.pick(choices));
                }
            }
        }
    }

    fn fault_for(&self, tactic: Tactic, dice: &mut Dice) -> Fault {
        match (tactic, dice.within(0..=5)) {
            (Tactic::Fault(fault), _) => fault,
            (Tactic::Lies, _) => dice.pick(Fault::LIES),
            (_, 0) => Fault::Crash,
            (_, 1) => Fault::CrashAtPhase(dice.magnitude(4) as u32),
            (_, 2) => Fault::CrashAfter(dice.magnitude(32 * self.settings.peers() as u64)),
            _ => Fault::CrashAfter(dice.within(0..=4 * self.settings.peers() as u64)),
        }
    }
}

/// A fault that is neither a crash nor a lie.
fn nuisance(dice: &mut Dice) -> Fault {
    let time = Duration::from_millis(5 + dice.magnitude(4000));
    dice.pick(&[Fault::Silent, Fault::Drip, Fault::Slow(time), Fault::ResetLinks(time)])
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, settings, bits, unit_bits, max_window, patience, adversary, .. } = self;
        write!(
            f,
            "seed {seed}: {}, {} peers, {} faults, {} liars, {bits} bits in units of {unit_bits}, \
             messages of {} bytes, window {max_window}, patience {patience:?}, against {adversary}",
            settings.protocol(),
            settings.peers(),
            settings.max_faults(),
            settings.max_liars(),
            settings.max_message_bytes(),
        )?;
        for (peer, faults) in PeerId::all(settings.peers()).zip(&self.faults) {
            faults.iter().try_for_each(|fault| write!(f, " {peer}={fault}"))?;
        }
        for ((by, from), what) in &self.withholding {
            write!(f, " {by}>{from}={what:?}")?;
        }
        self.outages.iter().try_for_each(|(peer, outage)| write!(f, " {peer}={outage:?}"))
    }
}
