//! What a scenario's author expects. `outcome` holds a run to it.

use std::{collections::BTreeSet, fmt};

use bucketline_console::units::parse_bits;
use bucketline_node::cluster::{ConfigError, Table, parse_count, parse_switch};
use bucketline_protocol::PeerId;
use serde::Serialize;

use super::script::peer_list;

/// How a run went, in one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Every honest peer has the exact data.
    #[default]
    Exact,
    /// Some peer that does not lie wrote a wrong output.
    Wrong,
    /// No output is wrong, but the run did not succeed.
    Failed,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Exact => "exact",
            Self::Wrong => "wrong",
            Self::Failed => "failed",
        })
    }
}

fn parse_verdict(text: &str) -> Result<Verdict, String> {
    let mut all = [Verdict::Exact, Verdict::Wrong, Verdict::Failed].into_iter();
    all.find(|verdict| text.eq_ignore_ascii_case(&verdict.to_string()))
        .ok_or_else(|| format!("expected exact, wrong or failed, not {text:?}"))
}

/// A bound on the query cost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound {
    Bits(u64),
    /// Of the data.
    Percent(f64),
    TimesFloor(f64),
}

impl Bound {
    fn parse(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let number = |text: &str| {
            let digits = text.trim_end_matches([' ', '*', 'x', '×']);
            digits.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
        };
        let bound = match (lower.strip_suffix("floor"), lower.strip_suffix('%')) {
            (Some(""), _) => Some(Self::TimesFloor(1.0)),
            (Some(factor), _) => number(factor).map(Self::TimesFloor),
            (_, Some(percent)) => number(percent).map(Self::Percent),
            _ => parse_bits(text).ok().map(Self::Bits),
        };
        bound.ok_or_else(|| format!("{text:?} is no bound; write it like 1.1 floor, 25% or 2MiB"))
    }

    /// In bits, for data of `bits` and this floor.
    pub fn bits(self, bits: u64, floor_bits: u64) -> f64 {
        match self {
            Self::Bits(bits) => bits as f64,
            Self::Percent(percent) => bits as f64 * percent / 100.0,
            Self::TimesFloor(factor) => floor_bits as f64 * factor,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bits(bits) => f.write_str(&bucketline_console::units::bits(bits)),
            Self::Percent(percent) => write!(f, "{percent}% of n"),
            Self::TimesFloor(factor) => write!(f, "{factor} times the floor"),
        }
    }
}

/// The `[expect]` table. Only the verdict is checked when it is left out.
#[derive(Clone, Debug, Default)]
pub struct Expect {
    pub verdict: Verdict,
    /// Peers that end with the exact data.
    pub finish: Option<BTreeSet<PeerId>>,
    /// Peers that end with no output.
    pub unfinished: Option<BTreeSet<PeerId>>,
    /// All the peers that honest ones convict.
    pub convicted: Option<BTreeSet<PeerId>>,
    pub max_query: Option<Bound>,
    pub min_query: Option<Bound>,
    /// Whether some honest peer gives up waiting.
    pub gave_up: Option<bool>,
    /// The highest rung that an honest peer reaches.
    pub rung: Option<usize>,
    /// Words in the reason for a failure.
    pub error: Option<String>,
}

impl Expect {
    pub(super) fn read(mut table: Table, peers: usize) -> Result<Self, ConfigError> {
        let mut list = |key| table.take(key).map(|entry| peer_list(&entry, peers)).transpose();
        let expect = Self {
            finish: list("finish")?,
            unfinished: list("unfinished")?,
            convicted: list("convicted")?,
            verdict: table.value_with("outcome", parse_verdict)?.unwrap_or_default(),
            max_query: table.value_with("max-query", Bound::parse)?,
            min_query: table.value_with("min-query", Bound::parse)?,
            gave_up: table.value_with("gave-up", parse_switch)?,
            rung: table.value_with("rung", parse_count)?,
            error: table.value("error")?,
        };
        table.finish().map(|()| expect)
    }
}
