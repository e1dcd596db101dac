//! Misbehaviour for tests and demonstrations: bad sources' arrays, and lying peers' readings and
//! reports.
//!
//! Each wraps an honest result from outside, and none uses randomness, so runs replay exactly.

use bucketline_net::SecretKey;
use bucketline_protocol::{Fault, PeerId};

use crate::live::{Message, Reading};
use crate::{Cells, FeedDigest, Value, sign_report};

/// The least that a false value is off by: 10,000 at the default precision.
const FAR_UNITS: i128 = 1_000_000_000_000;

/// Moves a value far up (`steps` > 0) or down, or the other way if a cell has no room there.
fn displace(value: Value, steps: i128) -> Option<Value> {
    let (units, limit) = (i128::from(value.units()), i128::from(Value::MAX.units()));
    let distance =
        ((units.abs() + FAR_UNITS) * steps.abs()).min(limit - steps.abs()) * steps.signum();
    let moved = if (units + distance).abs() <= limit { units + distance } else { units - distance };
    Value::from_units(moved as i64)
}

fn displace_all(cells: &Cells, steps: i128) -> Cells {
    cells.iter().map(|cell| displace((*cell)?, steps)).collect()
}

/// Even-numbered peers go down and odd ones up, each by its own distance.
fn own_steps(peer: PeerId) -> i128 {
    let number = peer.number() as i128;
    if number % 2 == 0 { -number } else { number }
}

/// What a skewed source serves: every value far off, and the same for all peers.
pub fn skew(cells: &Cells) -> Cells {
    displace_all(cells, 9)
}

/// What an equivocating source serves to `peer`: far-off values that no other peer gets.
pub fn equivocate(cells: &Cells, peer: PeerId) -> Cells {
    displace_all(cells, own_steps(peer))
}

/// What peer `from`, which has `fault`, sends to peer `to` in place of a `message` about a live
/// provider. One that is to crash is silent, and faults of timing change nothing.
pub fn falsify(fault: Fault, from: PeerId, to: PeerId, message: &Message) -> Vec<Message> {
    if matches!(fault, Fault::Silent | Fault::Crash | Fault::CrashAfter(_) | Fault::CrashAtPhase(_))
    {
        return Vec::new();
    }
    let Message::Readings(readings) = message else { return vec![message.clone()] };
    let lie = |&Reading { key, value }: &Reading| {
        let far_off = |steps| displace(value.or(Value::from_units(0))?, steps);
        let value = match fault {
            Fault::FlipBit if key == readings[0].key => far_off(1),
            Fault::Garbage | Fault::Flood => far_off(own_steps(from)),
            Fault::Collude => Some(Value::MAX),
            Fault::Equivocate if !to.number().is_multiple_of(3) => far_off(own_steps(to)),
            Fault::Bait => None,
            _ => value,
        };
        Reading { key: if fault == Fault::Malformed { u32::MAX } else { key }, value }
    };
    // Enough copies to pass the limit, whatever share of the keys the liar reads.
    let copies = if fault == Fault::Flood { 64 } else { 1 };
    vec![Message::Readings(readings.iter().map(lie).collect()); copies]
}

/// A way for a peer to lie in its report. All but [`Self::Malformed`] are well signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReportLie {
    /// Far-off values of its own in every cell.
    FarOff,
    /// The largest value in every cell, as every other colluder says.
    Collude,
    /// The truth, but for one far-off cell, which all such liars share.
    OneCell,
    /// Every cell missing.
    Withhold,
    /// Far-off values, signed for another round.
    OtherRound,
    /// A report that is cut short.
    Malformed,
}

impl ReportLie {
    /// Every lie.
    pub const ALL: &[Self] = &[
        Self::FarOff,
        Self::Collude,
        Self::OneCell,
        Self::Withhold,
        Self::OtherRound,
        Self::Malformed,
    ];

    /// How a peer with this fault lies in its report, if the fault is a lie.
    pub fn for_fault(fault: Fault) -> Option<Self> {
        fault.is_lie().then_some(match fault {
            Fault::Collude => Self::Collude,
            Fault::FlipBit => Self::OneCell,
            Fault::Bait => Self::Withhold,
            Fault::Malformed => Self::Malformed,
            _ => Self::FarOff,
        })
    }

    /// The false report, in place of [`sign_report`]'s. A liar needs no `medians` to lie.
    pub fn sign(
        self,
        feed: impl Into<FeedDigest>,
        round: u64,
        signer: PeerId,
        key: &SecretKey,
        medians: Option<&Cells>,
    ) -> Vec<u8> {
        let feed = feed.into();
        let count = feed.cells;
        let cell = |index: usize| {
            let truth = medians.and_then(|cells| cells[index]);
            let far_off = |steps| displace(truth.or(Value::from_units(0))?, steps);
            match self {
                Self::FarOff | Self::OtherRound | Self::Malformed => far_off(own_steps(signer)),
                Self::Collude => Some(Value::MAX),
                Self::OneCell if index == count / 2 => far_off(1),
                Self::OneCell => truth,
                Self::Withhold => None,
            }
        };
        let round = if self == Self::OtherRound { round.wrapping_sub(1) } else { round };
        let mut bytes = sign_report(feed, round, signer, key, &(0..count).map(cell).collect());
        if self == Self::Malformed {
            bytes.truncate(bytes.len() / 2);
        }
        bytes
    }
}
