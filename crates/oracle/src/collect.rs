//! One peer's per-cell medians over sources of which at most t are bad.
//!
//! Of 2t+1 or more values, at least t+1 lie on each side of the median, counting itself, so it
//! is between two honest ones. A cell with fewer values has no median, ever.
//!
//! The collector waits exactly as long as waiting can help: while some cell lacks 2t+1 values and
//! the unfinished downloads could still bring it there. Counting per cell, not per source, means
//! that a bad source gains nothing by finishing first with holes. And a key that the honest
//! sources lack does not hold the round for a silent one, whose value could not be enough.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cell::median;
use crate::{Cells, FeedDigest};

/// Gathers one round's downloads. Sources are numbered from 0, in the order of their names.
#[derive(Clone, Debug)]
pub struct Collector {
    sources: Vec<SourceFate>,
    /// By source.
    arrays: Vec<Option<Cells>>,
    /// How many values each cell has.
    counts: Vec<usize>,
    array_bytes: u64,
    needed: usize,
}

/// What a [`Collector`] makes of the downloads so far.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// An unfinished download could still give some cell its median.
    Wait,
    /// Waiting cannot help. Other peers may still need this one to serve its downloads.
    Done(Result<Medians, CollectError>),
}

/// A peer's result for a round.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Medians {
    /// A median for each cell with 2t+1 values. [`crate::KeyList::describe`] names the rest.
    pub cells: Cells,
    /// What became of each source.
    pub sources: Vec<SourceFate>,
    /// For each source that delivered, the furthest that it is from any median, in millionths of it.
    pub deviations_ppm: Vec<Option<u64>>,
}

/// A source, and what became of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceFate {
    /// The source's name.
    pub name: String,
    /// What became of it.
    #[serde(flatten)]
    pub fate: Fate,
}

/// What became of a source's download.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "fate", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fate {
    /// It finished.
    #[non_exhaustive]
    Delivered {
        /// How many of its cells were missing.
        missing_cells: usize,
    },
    /// It ended without an array.
    #[non_exhaustive]
    Failed {
        /// Why.
        reason: String,
    },
    /// It was still going when the result no longer depended on it.
    Unfinished,
    /// It was still going at the deadline.
    TimedOut,
}

impl fmt::Display for SourceFate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "source {} ", self.name)?;
        match &self.fate {
            Fate::Delivered { missing_cells: 0 } => write!(f, "delivered every cell"),
            Fate::Delivered { missing_cells } => write!(f, "lacks {missing_cells} of the cells"),
            Fate::Failed { reason } => write!(f, "failed: {reason}"),
            Fate::Unfinished => write!(f, "was not waited for"),
            Fate::TimedOut => write!(f, "did not finish by the deadline"),
        }
    }
}

/// Why a round has no medians.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum CollectError {
    #[error(
        "outvoting bad sources, up to {max_bad} of them, takes {} sources, not {sources}; add \
         sources, or allow fewer bad ones",
        .max_bad.saturating_mul(2).saturating_add(1)
    )]
    TooFewSources { sources: usize, max_bad: usize },
    #[error("no key has values from the {needed} sources that a median needs: {}", describe_failures(.sources))]
    NoMedians { needed: usize, sources: Vec<SourceFate> },
}

fn describe_failures(sources: &[SourceFate]) -> String {
    let at_fault = |source: &&SourceFate| {
        !matches!(source.fate, Fate::Delivered { missing_cells: 0 } | Fate::Unfinished)
    };
    sources.iter().filter(at_fault).map(ToString::to_string).collect::<Vec<_>>().join("; ")
}

/// Refuses fewer than 2·`max_bad`+1 sources, which could not outvote the bad ones.
pub fn check_sources(sources: usize, max_bad: usize) -> Result<(), CollectError> {
    if sources <= max_bad.saturating_mul(2) {
        return Err(CollectError::TooFewSources { sources, max_bad });
    }
    Ok(())
}

impl Collector {
    /// Starts a round. Refuses fewer than 2·`max_bad`+1 sources.
    pub fn new(
        feed: impl Into<FeedDigest>,
        source_names: impl IntoIterator<Item = impl Into<String>>,
        max_bad: usize,
    ) -> Result<Self, CollectError> {
        let feed = feed.into();
        let unfinished = |name| SourceFate { name, fate: Fate::Unfinished };
        let sources: Vec<_> = source_names.into_iter().map(Into::into).map(unfinished).collect();
        check_sources(sources.len(), max_bad)?;
        Ok(Self {
            arrays: vec![None; sources.len()],
            sources,
            counts: vec![0; feed.cells],
            array_bytes: feed.array_bytes(),
            needed: 2 * max_bad + 1,
        })
    }

    /// Takes a finished download; one of the wrong length has failed. Only the first outcome of
    /// each source counts.
    ///
    /// # Panics
    /// If there is no such source.
    pub fn finished(&mut self, source: usize, bytes: &[u8]) -> Progress {
        if bytes.len() as u64 != self.array_bytes {
            let (served, expected) = (bytes.len(), self.array_bytes);
            return self
                .failed(source, format!("it served {served} bytes, not the feed's {expected}"));
        }
        if self.sources[source].fate == Fate::Unfinished {
            let cells = Cells::from_bytes(bytes);
            for (count, cell) in self.counts.iter_mut().zip(cells.iter()) {
                *count += usize::from(cell.is_some());
            }
            self.sources[source].fate = Fate::Delivered { missing_cells: cells.missing().count() };
            self.arrays[source] = Some(cells);
        }
        self.progress()
    }

    /// Notes a download that will not finish.
    ///
    /// # Panics
    /// If there is no such source.
    pub fn failed(&mut self, source: usize, reason: impl Into<String>) -> Progress {
        if self.sources[source].fate == Fate::Unfinished {
            self.sources[source].fate = Fate::Failed { reason: reason.into() };
        }
        self.progress()
    }

    /// What has become of each source so far.
    pub fn sources(&self) -> &[SourceFate] {
        &self.sources
    }

    /// The result when the caller will wait no longer.
    pub fn deadline(&mut self) -> Result<Medians, CollectError> {
        for source in self.sources.iter_mut().filter(|source| source.fate == Fate::Unfinished) {
            source.fate = Fate::TimedOut;
        }
        self.result()
    }

    fn progress(&self) -> Progress {
        let open = self.sources.iter().filter(|source| source.fate == Fate::Unfinished).count();
        let within_reach = self.needed.saturating_sub(open)..self.needed;
        if self.counts.iter().any(|count| within_reach.contains(count)) {
            Progress::Wait
        } else {
            Progress::Done(self.result())
        }
    }

    fn result(&self) -> Result<Medians, CollectError> {
        let (needed, sources) = (self.needed, self.sources.clone());
        if self.counts.iter().all(|&count| count < needed) {
            return Err(CollectError::NoMedians { needed, sources });
        }
        let arrays: Vec<_> = self.arrays.iter().flatten().collect();
        let cells = Cells::combine(&arrays, self.counts.len(), |sorted| {
            median(sorted).filter(|_| sorted.len() >= needed)
        });
        let deviation = |array: &Option<Cells>| {
            let pairs = array.as_ref()?.iter().zip(cells.iter());
            pairs.filter_map(|(own, &median)| Some((*own)?.distance_ppm(median?, median?))).max()
        };
        let deviations_ppm = self.arrays.iter().map(deviation).collect();
        Ok(Medians { cells, sources, deviations_ppm })
    }
}
