//! How far each bit of the array can be trusted, in a download that has a digest.
//!
//! A peer leaves a rung only when every bit has settled on it, so grades need no table. Each of
//! these sets holds the one after it: the bits with a body, those settled on the current rung
//! (the download's *known* bits), those that are sure, and those that are proved.

use std::collections::BTreeMap;

use super::{store::Held, testimony::Testimony};
use crate::vocabulary::{BitRange, Params, Runs};

/// What the store holds when a download with a digest starts, in bits. The sets may overlap.
#[derive(Clone, Debug, Default)]
pub struct Holdings {
    /// Bits of unknown origin, such as a damaged copy's. They spare traffic if they turn out to be
    /// right, and until then are given to nobody.
    pub kept: Runs,
    /// Bits that an earlier attempt had settled. How is not recorded, so they have the lowest grade.
    pub settled: Runs,
    /// Bits that are known to match their digest.
    pub proved: Runs,
}

impl Holdings {
    /// These `bits` are proved, and so settled too.
    pub fn proved(bits: Runs) -> Self {
        Self { kept: Runs::default(), settled: bits.clone(), proved: bits }
    }
}

/// What a body is worth. It replaces only a body that is worth less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Worth {
    /// It is better than nothing.
    Kept,
    /// The rung was lost before it had enough reports.
    Conceded,
    /// It has enough reports for the current rung.
    Settled,
    /// This peer read it from the source.
    Read,
    /// It matches the trusted digest.
    Proved,
}

pub(crate) struct Grades {
    pub(crate) rung: u16,
    /// Every bit has settled on the rung before this one. It is below `rung` after a skip.
    pub(crate) passed: u16,
    /// Whether more peers have been set aside than the rung allows for.
    pub(crate) is_lost: bool,
    pub(crate) whole: Runs,
    pub(crate) filled: Runs,
    pub(crate) sure: Runs,
    pub(crate) proved: Runs,
    /// The bits that are right if the cluster's liar budget is: all that a peer without the digest
    /// may be given.
    pub(crate) within_budget: Runs,
    /// Whether the array may have data of another version than this peer's source named. A peer
    /// without the digest would take that for its own version, so it is given nothing more.
    pub(crate) may_mix_versions: bool,
    /// Bits whose body has been replaced since the ladder last looked.
    pub(crate) replaced: Runs,
    /// Whether the array has changed since it was last checked.
    pub(crate) is_unchecked: bool,
    /// While the driver hashes the array, the writes that wait for it to finish.
    pub(super) deferred: Option<Vec<(Held, Worth)>>,
    /// The ranges whose body in the array stands in for a report's, by their first bit. A copy is
    /// made only if the array changes meanwhile.
    pub(super) lent: BTreeMap<u64, (BitRange, Option<Held>)>,
    pub(crate) testimony: Testimony,
}

impl Grades {
    /// The grades at the start, and the bits that count as settled on rung 0.
    pub(crate) fn new(params: &Params, holdings: Holdings) -> (Self, Runs) {
        let Holdings { kept: mut filled, settled: mut known, proved } = holdings;
        known.extend(proved.iter());
        filled.extend(known.iter());
        let within_budget = if params.settings.max_liars() == 0 { &known } else { &proved };
        let grades = Self {
            rung: 0,
            passed: 0,
            is_lost: false,
            whole: [params.whole()].into_iter().collect(),
            filled,
            sure: proved.clone(),
            within_budget: within_budget.clone(),
            may_mix_versions: false,
            proved,
            replaced: Runs::default(),
            is_unchecked: true,
            deferred: None,
            lent: BTreeMap::new(),
            testimony: Testimony::new(params.settings.peers()),
        };
        (grades, known)
    }
}
