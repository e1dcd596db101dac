//! What a cluster agrees on before it knows what it will fetch: the protocol and its fault budget.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::id::PeerId;

/// A download protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&'static str")]
#[non_exhaustive]
pub enum ProtocolKind {
    /// Everyone reads everything.
    Naive,
    /// The paper's Algorithm 1: one crash.
    SingleCrash,
    /// The paper's Algorithm 2: any number of crashes.
    MultiCrash,
    /// The paper's deterministic Byzantine protocol.
    Committee,
    /// The paper's 2-cycle randomized protocol.
    TwoCycle,
    /// The paper's multi-cycle randomized protocol.
    MultiCycle,
    /// Any mix of crashes and lies, at close to the least possible cost.
    #[default]
    Witness,
}

impl ProtocolKind {
    /// Every protocol.
    pub const ALL: &[Self] = &[
        Self::Naive,
        Self::SingleCrash,
        Self::MultiCrash,
        Self::Committee,
        Self::TwoCycle,
        Self::MultiCycle,
        Self::Witness,
    ];

    /// The name that users type.
    pub fn name(self) -> &'static str {
        match self {
            Self::Naive => "naive",
            Self::SingleCrash => "single-crash",
            Self::MultiCrash => "multi-crash",
            Self::Committee => "committee",
            Self::TwoCycle => "two-cycle",
            Self::MultiCycle => "multi-cycle",
            Self::Witness => "witness",
        }
    }

    /// Whether it is one of the paper's Byzantine protocols, for which any faulty peer may lie.
    #[doc(hidden)]
    pub fn needs_honest_majority(self) -> bool {
        self == Self::Committee || self.is_randomized()
    }

    /// Whether it is right only with high probability, and only if delays ignore its picks.
    pub fn is_randomized(self) -> bool {
        matches!(self, Self::TwoCycle | Self::MultiCycle)
    }
}

impl fmt::Display for ProtocolKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for ProtocolKind {
    type Err = SettingsError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim().to_lowercase().replace('_', "-");
        Self::ALL.iter().copied().find(|kind| kind.name() == name).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|kind| kind.name()).collect();
            SettingsError(format!("unknown protocol {text:?}; choose from {}", names.join(", ")))
        })
    }
}

impl TryFrom<String> for ProtocolKind {
    type Error = SettingsError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ProtocolKind> for &'static str {
    fn from(kind: ProtocolKind) -> Self {
        kind.name()
    }
}

/// How the randomized protocols choose their segment count and threshold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Segmenting {
    /// The cheapest choice whose chance of a wrong output is at most `epsilon`.
    ExactTails {
        /// The chance allowed.
        epsilon: f64,
    },
    /// The constants printed in the paper.
    Paper,
    /// This many segments, whatever the risk.
    Count(usize),
}

impl Segmenting {
    pub(crate) const DEFAULT_EPSILON: f64 = 1e-9;
}

impl Default for Segmenting {
    fn default() -> Self {
        Self::ExactTails { epsilon: Self::DEFAULT_EPSILON }
    }
}

/// Settings that cannot work. The message says why, and what would.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub(crate) String);

/// A protocol, with a fault budget that it can meet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    protocol: ProtocolKind,
    peers: usize,
    max_faults: usize,
    max_liars: usize,
    max_message_bytes: usize,
    segmenting: Segmenting,
    scaled_chunks: bool,
}

impl Settings {
    /// Room kept in each message for everything but its body, the link's own header included.
    pub const HEADER_BYTES: usize = 64;
    /// A body of 256 KiB: system calls are amortized, and 30 links still buffer only a few MiB.
    pub const DEFAULT_MESSAGE_BYTES: usize = (256 << 10) + Self::HEADER_BYTES;
    /// Enough for a header and a few digests.
    pub const MIN_MESSAGE_BYTES: usize = 256;
    /// A body of 1 MiB, which is what bounds a link's memory.
    pub const MAX_MESSAGE_BYTES: usize = (1 << 20) + Self::HEADER_BYTES;

    /// Fills in the default budgets, and refuses one that `protocol` cannot meet.
    pub fn new(
        protocol: ProtocolKind,
        peers: usize,
        max_faults: Option<usize>,
        max_liars: Option<usize>,
    ) -> Result<Self, SettingsError> {
        if !(1..=PeerId::MAX_PEERS).contains(&peers) {
            let most = PeerId::MAX_PEERS;
            return Err(SettingsError(format!("a cluster has 1 to {most} peers, not {peers}")));
        }
        let usual_faults = match protocol {
            ProtocolKind::SingleCrash => 1.min(peers - 1),
            _ => (peers - 1) / 3,
        };
        let max_faults = max_faults.unwrap_or(usual_faults.max(max_liars.unwrap_or(0)));
        let usual_liars = if protocol.needs_honest_majority() { max_faults } else { 0 };
        let settings = Self {
            protocol,
            peers,
            max_faults,
            max_liars: max_liars.unwrap_or(usual_liars),
            max_message_bytes: Self::DEFAULT_MESSAGE_BYTES,
            segmenting: Segmenting::default(),
            scaled_chunks: false,
        };
        settings.refusal().map_or(Ok(settings), |reason| Err(SettingsError(reason)))
    }

    fn refusal(&self) -> Option<String> {
        let Self { protocol, peers, max_faults, max_liars, .. } = *self;
        Some(match protocol {
            _ if max_faults >= peers => format!(
                "{max_faults} faults among {peers} peers leave nobody honest; allow at most {}",
                peers - 1
            ),
            _ if max_liars > max_faults => format!(
                "liars count among the faults, so {max_liars} liars need at least {max_liars} \
                 faults, not {max_faults}"
            ),
            ProtocolKind::SingleCrash | ProtocolKind::MultiCrash if max_liars > 0 => {
                format!("{protocol} believes every peer, so it tolerates no liars; use witness")
            }
            ProtocolKind::SingleCrash if max_faults > 1 => {
                format!(
                    "{protocol} tolerates 1 crash, not {max_faults}; use witness or multi-crash"
                )
            }
            _ if protocol.needs_honest_majority() && 2 * max_faults >= peers => format!(
                "{protocol} needs an honest majority, and {max_faults} of {peers} peers is half or \
                 more; use witness, which may then have to read everything"
            ),
            _ => return None,
        })
    }

    /// Sets the largest message between peers: the paper's φ.
    pub fn with_max_message_bytes(self, bytes: usize) -> Result<Self, SettingsError> {
        let (least, most) = (Self::MIN_MESSAGE_BYTES, Self::MAX_MESSAGE_BYTES);
        if !(least..=most).contains(&bytes) {
            return Err(SettingsError(format!(
                "the largest message must be {least} to {most} bytes, not {bytes}"
            )));
        }
        Ok(Self { max_message_bytes: bytes, ..self })
    }

    /// Sets how the randomized protocols choose their parameters.
    pub fn with_segmenting(self, segmenting: Segmenting) -> Result<Self, SettingsError> {
        match segmenting {
            Segmenting::ExactTails { epsilon } if !(epsilon > 0.0 && epsilon < 1.0) => {
                Err(SettingsError(format!("epsilon must lie between 0 and 1, not {epsilon}")))
            }
            Segmenting::Count(count) if !(1..=self.peers).contains(&count) => Err(SettingsError(
                format!("{} peers can cover 1 to {0} segments, not {count}", self.peers),
            )),
            Segmenting::Count(count)
                if self.protocol == ProtocolKind::MultiCycle && !count.is_power_of_two() =>
            {
                Err(SettingsError(format!(
                    "multi-cycle joins segments in pairs, so it needs a power of two, not {count}"
                )))
            }
            _ => Ok(Self { segmenting, ..self }),
        }
    }

    /// Lets `witness` cut small data into fewer chunks as the liar budget grows, which saves digests
    /// and source requests but spreads the cost of faults less evenly. All peers must agree on it.
    #[must_use]
    pub fn with_scaled_chunks(self, scaled_chunks: bool) -> Self {
        Self { scaled_chunks, ..self }
    }

    /// See [`Self::with_scaled_chunks`].
    pub fn scaled_chunks(&self) -> bool {
        self.scaled_chunks
    }

    /// The protocol.
    pub fn protocol(&self) -> ProtocolKind {
        self.protocol
    }

    /// The size of the cluster: the paper's k.
    pub fn peers(&self) -> usize {
        self.peers
    }

    /// How many peers may be faulty in any way: the paper's f.
    pub fn max_faults(&self) -> usize {
        self.max_faults
    }

    /// How many of the faulty peers may lie.
    pub fn max_liars(&self) -> usize {
        self.max_liars
    }

    /// The highest liar budget that a download with a digest tries: enough for f liars, or for one
    /// peer whose source misleads it.
    pub fn top_rung(&self) -> usize {
        self.max_faults.max(1).min(self.peers - 1)
    }

    /// The largest message between peers, header included.
    pub fn max_message_bytes(&self) -> usize {
        self.max_message_bytes
    }

    /// How the randomized protocols choose their parameters.
    pub fn segmenting(&self) -> Segmenting {
        self.segmenting
    }

    /// The cost that no deterministic protocol can beat in every run: min(n, (b+1)n/(k−f)).
    pub fn floor_bits(&self, bits: u64) -> u64 {
        self.floor_bits_with(self.max_liars, bits)
    }

    /// The same, with this many `liars` in place of the budget.
    #[doc(hidden)]
    pub fn floor_bits_with(&self, liars: usize, bits: u64) -> u64 {
        let readers = (liars + 1) as u128;
        let survivors = (self.peers - self.max_faults) as u128;
        (u128::from(bits) * readers).div_ceil(survivors).min(bits.into()) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::{ProtocolKind::*, *};

    fn budget(kind: ProtocolKind, faults: Option<usize>, liars: Option<usize>) -> (usize, usize) {
        let settings = Settings::new(kind, 8, faults, liars).unwrap();
        (settings.max_faults(), settings.max_liars())
    }

    #[test]
    fn budgets_have_defaults() {
        assert_eq!(budget(Witness, None, None), (2, 0));
        assert_eq!(budget(Witness, None, Some(5)), (5, 5));
        assert_eq!(budget(SingleCrash, None, None), (1, 0));
        assert_eq!(budget(Committee, Some(3), None), (3, 3));
    }

    #[test]
    fn a_refusal_names_a_protocol_that_would_do() {
        for (kind, faults, liars) in [(Committee, 4, 4), (SingleCrash, 2, 0), (MultiCrash, 2, 1)] {
            let error = Settings::new(kind, 8, Some(faults), Some(liars)).unwrap_err();
            assert!(error.to_string().contains("use witness"), "{error}");
        }
        assert!(Settings::new(Witness, 8, Some(8), None).is_err());
        assert!(Settings::new(Witness, 8, Some(1), Some(2)).is_err());
    }

    #[test]
    fn the_floor_rounds_up_and_stops_at_everything() {
        let floor = |liars| Settings::new(Witness, 8, None, liars).unwrap().floor_bits(1 << 29);
        assert_eq!(floor(None), 89_478_486);
        assert_eq!(floor(Some(4)), 1 << 29);
    }
}
