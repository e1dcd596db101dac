//! Timing this peer's own source.
//!
//! Only the reader can tell a slow source from a slow link or a busy processor, so it tells the
//! others, who may then relieve it without waiting out their patience. It also decides when this
//! peer should look to the others for what it has asked the source for.

use std::time::Duration;

use crate::{
    contract::Context,
    vocabulary::{Message, Pace, Patience, PeerId},
};

/// The time between looks, which grows with the length of the read.
const LOOK_EVERY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// A rate measured over less says more about scheduling than about the source.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(200);
/// A source lags if it needs this much longer, or has given nothing for this long.
const LAG: Duration = Duration::from_secs(1);
/// How often the others are told, unless the outlook improves.
const TELL_EVERY: Duration = Duration::from_secs(2);

/// An unbroken stretch of waiting on the source.
struct Spell {
    began: Duration,
    bits: u64,
    /// The time and size of the first delivery. The wait for it is latency, not rate.
    first: Option<(Duration, u64)>,
    last_delivery: Duration,
    next_look: Duration,
    /// When the others were last told, and when they were told that it would end.
    told: Option<(Duration, Duration)>,
}

#[derive(Default)]
pub(super) struct PaceMeter {
    spell: Option<Spell>,
}

impl PaceMeter {
    /// The source delivered `bits`.
    pub(super) fn on_delivery(&mut self, cx: &mut Context, bits: u64) {
        let Some(spell) = &mut self.spell else { return };
        (spell.bits, spell.last_delivery) = (spell.bits + bits, cx.now());
        spell.first.get_or_insert((cx.now(), bits));
        cx.state.source_rate = rate(spell.bits, cx.now() - spell.began);
    }

    pub(super) fn on_failure(&mut self, cx: &mut Context) {
        (self.spell, cx.state.source_failed, cx.state.source_lags) = (None, true, true);
        cx.broadcast(&Message::Pace(Pace::Failed));
    }

    /// A fresh connection that takes wire version 2.
    pub(super) fn on_link_up(cx: &mut Context, peer: PeerId) {
        if cx.source_has_failed() {
            cx.send(peer, &Message::Pace(Pace::Failed));
        }
    }

    /// Brings [`Context::source_lags`] up to date, and tells the others if there is news.
    pub(super) fn look(&mut self, cx: &mut Context) {
        let now = cx.now();
        let Some(spell) = self.spell.as_mut().filter(|spell| now >= spell.next_look) else {
            return;
        };
        // A look that comes late shows a busy machine, which taking over would not relieve.
        let punctual = now - spell.next_look < LOOK_EVERY.0;
        spell.next_look = now + ((now - spell.began) / 4).clamp(LOOK_EVERY.0, LOOK_EVERY.1);
        // What the others have taken off a slow source makes it no faster for the rest.
        let is_being_relieved = cx.state.source_lags && cx.state.relieved;
        cx.state.source_lags = is_being_relieved || now - spell.last_delivery >= LAG;
        let Some((since, first_bits)) = spell.first else { return };
        if now - since < SHORTEST_SAMPLE || spell.bits == first_bits {
            return;
        }
        let bits_per_second = rate(spell.bits - first_bits, now - since).max(1);
        let millis_left = cx.state.pending.count().saturating_mul(1000) / bits_per_second;
        let left = Duration::from_millis(millis_left);
        cx.state.source_lags |= left > LAG;
        let is_news = match spell.told {
            None => punctual && left > Patience::BASE,
            Some((at, end)) => {
                spell.last_delivery > at
                    && (now - at >= TELL_EVERY || left < end.saturating_sub(now) / 2)
            }
        };
        if is_news && !cx.params().patience.is_zero() {
            spell.told = Some((now, now + left));
            cx.broadcast(&Message::Pace(Pace::Reading { bits_per_second, millis_left }));
        }
    }

    /// Starts or ends a spell, once the download has decided what to read.
    pub(super) fn follow(&mut self, cx: &mut Context) {
        if cx.source_has_failed() {
            return;
        }
        if cx.is_reading() && !cx.is_complete() {
            let now = cx.now();
            let spell = self.spell.get_or_insert(Spell {
                began: now,
                bits: 0,
                first: None,
                last_delivery: now,
                next_look: now + LOOK_EVERY.0,
                told: None,
            });
            cx.wake_at(spell.next_look);
        } else if let Some(spell) = self.spell.take() {
            cx.state.source_lags = false;
            if spell.told.is_some() {
                cx.broadcast(&Message::Pace(Pace::Idle));
            }
        }
    }
}

/// In bits a second.
fn rate(bits: u64, time: Duration) -> u64 {
    (u128::from(bits) * 1000 / time.as_millis().max(1)).try_into().unwrap_or(u64::MAX)
}
