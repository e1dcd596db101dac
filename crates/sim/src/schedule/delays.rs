//! The schedulers that know nothing of what peers pick or say.

use bucketline_protocol::{PeerId, Settings};

use super::{Hop, MILLISECOND, Micros, SECOND, Scheduler, UNIT};
use crate::{Scenario, dice::Dice};

/// Longer than a small run takes, with every wait that the default patience allows.
const AGE: Micros = 60 * SECOND;

/// What "slow" means in one run: a few hops, about the default patience, or an age.
fn slowness(dice: &mut Dice, scenario: &Scenario) -> Micros {
    // An age excuses giving up, so it would leave little to check among peers that leave.
    let long = if scenario.linger.is_some() && !dice.one_in(4) { SECOND } else { AGE };
    dice.pick(&[5 * UNIT, 2 * SECOND, long, long])
}

/// Delays of every order of magnitude.
pub(super) struct Erratic;

impl Scheduler for Erratic {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        if matches!(hop, Hop::Timer) { usual } else { usual + dice.magnitude(4000) * MILLISECOND }
    }
}

/// As many honest peers as may be faulty are slow, so they pass for the faulty ones.
pub(super) struct SlowSet {
    slow: Vec<bool>,
    by: Micros,
}

impl SlowSet {
    pub(super) fn new(dice: &mut Dice, scenario: &Scenario) -> Self {
        let mut slow = vec![false; scenario.settings.peers()];
        let order = dice.order(slow.len()).into_iter();
        let honest = order.filter(|&peer| scenario.faults[peer].is_empty());
        honest.take(scenario.settings.max_faults()).for_each(|peer| slow[peer] = true);
        Self { slow, by: slowness(dice, scenario) }
    }
}

impl Scheduler for SlowSet {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        match hop {
            Hop::Frame { from, .. } if self.slow[from.index()] => {
                usual + dice.within(self.by / 2..=self.by)
            }
            _ => usual,
        }
    }
}

/// Each receiver has its own slow peers, drawn anew in each of its phases and now and then between.
pub(super) struct Shifting {
    /// By receiver, then sender.
    slow: Vec<Vec<bool>>,
    count: usize,
    by: Micros,
}

impl Shifting {
    pub(super) fn new(dice: &mut Dice, scenario: &Scenario) -> Self {
        let settings = &scenario.settings;
        let (peers, count) = (settings.peers(), settings.max_faults().max(1));
        let slow = (0..peers).map(|_| dice.subset(count, peers)).collect();
        Self { slow, count, by: slowness(dice, scenario) }
    }
}

impl Scheduler for Shifting {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        let Hop::Frame { from, to } = hop else { return usual };
        if dice.one_in(8 * self.slow.len() as u32) {
            self.on_phase(dice, to);
        }
        usual + if self.slow[to.index()][from.index()] { dice.within(0..=self.by) } else { 0 }
    }

    fn on_phase(&mut self, dice: &mut Dice, peer: PeerId) {
        self.slow[peer.index()] = dice.subset(self.count, self.slow.len());
    }
}

/// Each peer goes quiet at a random frame, perhaps in mid-broadcast, for a random number of ages.
pub(super) struct Stall {
    frames_left: Vec<u64>,
    until: Vec<Micros>,
    /// Whether a stalled peer also hears nothing.
    deaf: bool,
}

impl Stall {
    pub(super) fn new(dice: &mut Dice, settings: &Settings) -> Self {
        let peers = settings.peers();
        let frames_left = (0..peers).map(|_| dice.within(0..=8 * peers as u64)).collect();
        Self { frames_left, until: vec![0; peers], deaf: dice.one_in(2) }
    }
}

impl Scheduler for Stall {
    fn delay(&mut self, dice: &mut Dice, now: Micros, hop: Hop, usual: Micros) -> Micros {
        let Hop::Frame { from, to } = hop else { return usual };
        let (from, peers) = (from.index(), self.until.len() as u64);
        if self.until[from] <= now {
            if self.frames_left[from] == 0 {
                self.until[from] = now + dice.within(1..=peers) * AGE;
                self.frames_left[from] = dice.within(1..=16 * peers);
            }
            self.frames_left[from] -= 1;
        }
        let until = self.until[from].max(if self.deaf { self.until[to.index()] } else { 0 });
        usual + until.saturating_sub(now)
    }
}

/// Some peers start so late that the rest may have finished, and the others a little late.
pub(super) struct LateStart {
    very_late: Vec<bool>,
}

impl LateStart {
    pub(super) fn new(dice: &mut Dice, settings: &Settings) -> Self {
        let count = dice.count(1..=settings.max_faults() + 1);
        Self { very_late: dice.subset(count, settings.peers()) }
    }
}

impl Scheduler for LateStart {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        match hop {
            Hop::Start(peer) if self.very_late[peer.index()] => usual + dice.within(1..=3) * AGE,
            Hop::Start(_) => usual + dice.magnitude(200) * MILLISECOND,
            _ => usual,
        }
    }
}

/// The source is slow for some peers, and now and then for any.
pub(super) struct SlowSource {
    slow: Vec<bool>,
    by: Micros,
}

impl SlowSource {
    pub(super) fn new(dice: &mut Dice, scenario: &Scenario) -> Self {
        let settings = &scenario.settings;
        let count = dice.count(1..=settings.peers());
        Self { slow: dice.subset(count, settings.peers()), by: slowness(dice, scenario) }
    }
}

impl Scheduler for SlowSource {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        match hop {
            Hop::Source(peer) if self.slow[peer.index()] || dice.one_in(8) => {
                usual + dice.within(0..=self.by)
            }
            _ => usual,
        }
    }
}

/// Timers fire at once, in the thick of things, on time or long after.
pub(super) struct Timers;

impl Scheduler for Timers {
    fn delay(&mut self, dice: &mut Dice, _: Micros, hop: Hop, usual: Micros) -> Micros {
        if !matches!(hop, Hop::Timer) {
            return usual;
        }
        let (soon, late) = (dice.within(0..=4 * UNIT), usual + dice.magnitude(AGE));
        dice.pick(&[0, soon, soon, usual, late])
    }
}
