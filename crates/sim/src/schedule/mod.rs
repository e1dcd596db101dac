//! How long everything takes.
//!
//! A [`Schedule`] draws a short delay for each [`Hop`], and passes it through one [`Scheduler`] for
//! each tactic in use. Every delay is finite, as the asynchronous model demands; "until the others
//! have done all they can" is just a very long one. Only the attacks look at what peers read.

mod delays;

use bucketline_protocol::{BitRange, PeerId};

use self::delays::{Erratic, LateStart, Shifting, SlowSet, SlowSource, Stall, Timers};
use crate::{
    Rates, Scenario, Tactic,
    dice::{Dice, Stream},
};

/// Virtual time.
pub(crate) type Micros = u64;

pub(crate) const MILLISECOND: Micros = 1000;
pub(crate) const SECOND: Micros = 1000 * MILLISECOND;
/// The longest ordinary delay, and every delay in lockstep.
pub(crate) const UNIT: Micros = 10 * MILLISECOND;
/// Above this, events always arrive in batches: a peer's step costs time in proportion to the
/// cluster, and a step for every frame would make a run cubic.
const MOST_PEERS_UNBATCHED: usize = 24;

/// Something that takes time.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Hop {
    Start(PeerId),
    Frame {
        from: PeerId,
        to: PeerId,
    },
    /// The news that a link is up or down.
    Link,
    Source(PeerId),
    Timer,
}

/// One tactic's say in the delays.
pub(crate) trait Scheduler {
    /// How long `hop` takes, if it begins `now` and would otherwise take `usual`.
    fn delay(&mut self, dice: &mut Dice, now: Micros, hop: Hop, usual: Micros) -> Micros;

    /// A peer entered a phase.
    fn on_phase(&mut self, _dice: &mut Dice, _peer: PeerId) {}

    /// A peer asked the source for a range.
    fn on_read(&mut self, _peer: PeerId, _range: BitRange) {}
}

pub(crate) struct Schedule {
    dice: Dice,
    schedulers: Vec<Box<dyn Scheduler>>,
    lockstep: bool,
    rates: Option<Rates>,
    /// Arrivals are rounded up to a multiple of this, and those that coincide form a batch.
    grain: Micros,
}

impl Schedule {
    pub(crate) fn new(scenario: &Scenario) -> Self {
        let mut dice = Dice::new(scenario.seed, Stream::Schedule);
        let settings = &scenario.settings;
        let scheduler = |tactic: &Tactic| -> Option<Box<dyn Scheduler>> {
            Some(match tactic {
                Tactic::Random => Box::new(Erratic),
                Tactic::SlowSet => Box::new(SlowSet::new(&mut dice, scenario)),
                Tactic::Shifting => Box::new(Shifting::new(&mut dice, scenario)),
                Tactic::Stall => Box::new(Stall::new(&mut dice, settings)),
                Tactic::LateStart => Box::new(LateStart::new(&mut dice, settings)),
                Tactic::SlowSource => Box::new(SlowSource::new(&mut dice, scenario)),
                Tactic::Timers => Box::new(Timers),
                _ => return None,
            })
        };
        let schedulers = scenario.adversary.0.iter().filter_map(scheduler).collect();
        let batched = settings.peers() > MOST_PEERS_UNBATCHED || dice.one_in(3);
        let grain = if batched && scenario.rates.is_none() { UNIT / 4 } else { 1 };
        let lockstep = scenario.adversary.uses(Tactic::Lockstep);
        Self { dice, schedulers, lockstep, rates: scenario.rates.clone(), grain }
    }

    pub(crate) fn add(&mut self, scheduler: impl Scheduler + 'static) {
        self.schedulers.push(Box::new(scheduler));
    }

    /// Whether a link carries one frame at a time.
    pub(crate) fn is_lockstep(&self) -> bool {
        self.lockstep
    }

    /// When `hop` ends, if it begins `now`.
    pub(crate) fn arrival(&mut self, now: Micros, hop: Hop) -> Micros {
        let usual = match (hop, &self.rates, self.lockstep) {
            (Hop::Start(peer), Some(rates), _) => rates.starts[peer.index()].as_micros() as Micros,
            (Hop::Source(_), Some(rates), _) => rates.source_latency.as_micros() as Micros,
            (_, Some(rates), _) => rates.link_latency.as_micros() as Micros,
            (Hop::Start(_) | Hop::Link, None, true) => 0,
            (_, None, true) => UNIT,
            (_, None, false) => self.dice.within(1..=UNIT),
        };
        self.adjust(now, hop, usual)
    }

    /// When a timer fires, if it is set `now` for `wait`.
    pub(crate) fn alarm(&mut self, now: Micros, wait: Micros) -> Micros {
        self.adjust(now, Hop::Timer, wait)
    }

    fn adjust(&mut self, now: Micros, hop: Hop, mut delay: Micros) -> Micros {
        for scheduler in &mut self.schedulers {
            delay = scheduler.delay(&mut self.dice, now, hop, delay);
        }
        (now + delay).next_multiple_of(self.grain)
    }

    pub(crate) fn on_phase(&mut self, peer: PeerId) {
        self.schedulers.iter_mut().for_each(|scheduler| scheduler.on_phase(&mut self.dice, peer));
    }

    pub(crate) fn on_read(&mut self, peer: PeerId, range: BitRange) {
        self.schedulers.iter_mut().for_each(|scheduler| scheduler.on_read(peer, range));
    }
}
