//! What a contract would do with a round's reports, of which at most b are lies.
//!
//! An honest peer's median lies in the honest sources' range. So does any value with b+1 reports
//! at or below it and b+1 at or above it, since each side then has an honest one. A cell's median
//! is published only if it passes that test. It always does when 2b+1 reports have the cell; with
//! fewer, it does when b+1 of them agree on it. A missing cell is evidence of nothing, because
//! honest peers lack cells too.
//!
//! Nothing that a liar sends is fatal: a bad report is set aside, and only a verified one can
//! take a peer's place. The result does not depend on the order in which reports arrive.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::Path;
use std::{fmt, mem};

use bucketline_net::PublicKey;
use bucketline_protocol::{PeerId, Settings};

use crate::cell::median;
use crate::{Cells, Feed, Report, ReportError, text::printable};

/// Why nothing can be published.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum PublishError {
    #[error(
        "the oracle needs {needed} reports to outvote the liars, but with {max_faults} of {peers} \
         peers faulty only {} are sure to come; use at least {} peers, or allow fewer faults or \
         liars",
        .peers - .max_faults, .needed + .max_faults
    )]
    Budget { peers: usize, max_faults: usize, needed: usize },
    #[error(
        "too few reports for round {round}: {needed} are needed and {counted} count; there is no \
         valid one from these peers: {}{}",
        .absent.iter().map(PeerId::to_string).collect::<Vec<_>>().join(", "),
        .set_aside.iter().map(|report| format!("\n  {report}")).collect::<String>()
    )]
    TooFewReports {
        round: u64,
        needed: usize,
        counted: usize,
        absent: Vec<PeerId>,
        set_aside: Vec<SetAside>,
    },
    #[error("no key has a value in enough of round {round}'s reports; gather more reports")]
    NoValues { round: u64 },
}

/// Refuses a fault budget under which 2b+1 reports may never come: it needs k−f ≥ 2b+1.
pub fn check_budget(settings: &Settings) -> Result<(), PublishError> {
    let (peers, max_faults) = (settings.peers(), settings.max_faults());
    let needed = 2 * settings.max_liars() + 1;
    if peers - max_faults < needed {
        return Err(PublishError::Budget { peers, max_faults, needed });
    }
    Ok(())
}

/// A report that does not count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetAside {
    /// Where it came from, such as its file.
    pub origin: String,
    /// Why it does not count.
    pub reason: ReportError,
}

impl fmt::Display for SetAside {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A liar may choose its file's name, which must not steer a terminal.
        write!(f, "{} was set aside: {}", printable(&self.origin), self.reason)
    }
}

/// Gathers one round's reports. It holds at most one array for each peer.
#[derive(Debug)]
pub struct Publisher<'a> {
    feed: &'a Feed,
    round: u64,
    peer_keys: &'a [PublicKey],
    max_liars: usize,
    counted: BTreeMap<PeerId, (Cells, String)>,
    set_aside: Vec<SetAside>,
}

/// A round's final values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Publication<'a> {
    /// The feed.
    pub feed: &'a Feed,
    /// The round.
    pub round: u64,
    /// Each value that is provably in the honest range. The other cells are missing.
    pub cells: Cells,
    /// The widest that the reports of one key differ, in millionths of its value. The b lowest and
    /// the b highest are left out, so liars cannot widen it.
    pub spread_ppm: u64,
    /// The peers whose reports counted.
    pub signers: Vec<PeerId>,
    /// The reports that did not.
    pub set_aside: Vec<SetAside>,
}

impl<'a> Publisher<'a> {
    /// Starts a round. `peer_keys` are the cluster's public keys, in the order of its peers.
    pub fn new(feed: &'a Feed, round: u64, peer_keys: &'a [PublicKey], max_liars: usize) -> Self {
        Self { feed, round, peer_keys, max_liars, counted: BTreeMap::new(), set_aside: Vec::new() }
    }

    /// Counts a report or sets it aside. `origin` names it in messages.
    pub fn add(&mut self, origin: impl Into<String>, bytes: &[u8]) {
        self.judge(origin.into(), Report::verify(bytes, self.feed, self.peer_keys));
    }

    /// Counts the report in a file or sets it aside, also if the file cannot be read.
    pub fn add_file(&mut self, path: &Path) {
        self.judge(path.display().to_string(), Report::read(path, self.feed, self.peer_keys));
    }

    fn judge(&mut self, mut origin: String, report: Result<Report, ReportError>) {
        let reason = match report {
            Err(reason) => reason,
            Ok(Report { signer, round, .. }) if round != self.round => {
                ReportError::OtherRound { signer, round, expected: self.round }
            }
            Ok(Report { signer, cells, .. }) => match self.counted.entry(signer) {
                Entry::Vacant(place) => {
                    place.insert((cells, origin));
                    return;
                }
                Entry::Occupied(held) if held.get().0 == cells => ReportError::Duplicate(signer),
                // An honest peer that restarts may sign twice, and one vote is safe whoever casts
                // it. The fuller report counts; the cells break a tie, so that order does not.
                Entry::Occupied(mut held) => {
                    let (held_cells, held_origin) = held.get_mut();
                    if (cells.missing().count(), &*cells)
                        < (held_cells.missing().count(), &**held_cells)
                    {
                        *held_cells = cells;
                        mem::swap(held_origin, &mut origin);
                    }
                    ReportError::Conflicting(signer)
                }
            },
        };
        self.set_aside.push(SetAside { origin, reason });
    }

    /// The final values from the reports so far, which must number 2b+1.
    ///
    /// More reports may fill missing cells: a liar's holes stop mattering once the honest ones
    /// are in.
    pub fn publish(&self) -> Result<Publication<'a>, PublishError> {
        let (feed, round, set_aside) = (self.feed, self.round, self.set_aside.clone());
        let (needed, counted) = (self.max_liars.saturating_mul(2) | 1, self.counted.len());
        if counted < needed {
            let peers = PeerId::all(self.peer_keys.len());
            let absent = peers.filter(|peer| !self.counted.contains_key(peer)).collect();
            return Err(PublishError::TooFewReports { round, needed, counted, absent, set_aside });
        }
        let arrays: Vec<_> = self.counted.values().map(|(cells, _)| cells).collect();
        let mut spread_ppm = 0;
        let cells = Cells::combine(&arrays, feed.keys().count(), |sorted| {
            let (low, high) =
                (*sorted.get(self.max_liars)?, *sorted.iter().nth_back(self.max_liars)?);
            let median = median(sorted).filter(|median| (low..=high).contains(median))?;
            spread_ppm = spread_ppm.max(high.distance_ppm(low, median));
            Some(median)
        });
        if cells.iter().all(Option::is_none) {
            return Err(PublishError::NoValues { round });
        }
        let signers = self.counted.keys().copied().collect();
        Ok(Publication { feed, round, cells, spread_ppm, signers, set_aside })
    }
}
