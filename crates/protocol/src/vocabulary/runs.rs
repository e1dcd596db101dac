//! Sets of integers, kept as runs so that their size follows the gaps and not the members.

use std::ops::Range;

use rangemap::RangeSet;

/// A set of bits or of pieces. Unlike the `RangeSet` inside, it takes empty ranges calmly.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs(RangeSet<u64>);

impl Runs {
    /// Adds `run`.
    pub fn insert(&mut self, run: impl Into<Range<u64>>) {
        let run = run.into();
        if !run.is_empty() {
            self.0.insert(run);
        }
    }

    /// Takes `run` out.
    pub fn remove(&mut self, run: impl Into<Range<u64>>) {
        let run = run.into();
        if !run.is_empty() && !self.is_empty() {
            self.0.remove(run);
        }
    }

    /// Whether it has no member.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of members. This walks every run.
    pub fn count(&self) -> u64 {
        self.iter().map(|run| run.end - run.start).sum()
    }

    /// The maximal runs, ascending.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    /// The lowest run.
    pub fn first(&self) -> Option<Range<u64>> {
        self.0.first().cloned()
    }

    /// The maximal run that has `member`.
    pub fn around(&self, member: u64) -> Option<Range<u64>> {
        self.0.get(&member).cloned()
    }

    /// Whether it has `member`.
    pub fn contains(&self, member: u64) -> bool {
        self.0.contains(&member)
    }

    /// Whether it has all of `run`.
    pub fn covers(&self, run: impl Into<Range<u64>>) -> bool {
        let run = run.into();
        run.is_empty() || self.around(run.start).is_some_and(|around| run.end <= around.end)
    }

    /// Whether it has any of `run`.
    pub fn overlaps(&self, run: impl Into<Range<u64>>) -> bool {
        let run = run.into();
        !run.is_empty() && self.0.overlaps(&run)
    }

    /// Whether it shares a member with `shrinking`, a set that never grows. Runs found to share none
    /// are dropped, so asking again and again costs little.
    pub(crate) fn still_meets(&mut self, shrinking: &Self) -> bool {
        while let Some(run) = self.first() {
            if shrinking.overlaps(run.clone()) {
                return true;
            }
            self.remove(run);
        }
        false
    }

    /// The parts of `run` that it has, ascending.
    pub fn within(&self, run: impl Into<Range<u64>>) -> Vec<Range<u64>> {
        let run = run.into();
        if run.is_empty() {
            return Vec::new();
        }
        let clip = |part: &Range<u64>| part.start.max(run.start)..part.end.min(run.end);
        self.0.overlapping(&run).map(clip).collect()
    }

    /// The first part of `run` that it has.
    pub fn first_within(&self, run: Range<u64>) -> Option<Range<u64>> {
        let part = self.0.overlapping(&run).next().filter(|_| !run.is_empty())?;
        Some(part.start.max(run.start)..part.end.min(run.end))
    }

    /// The parts of `run` that it lacks, ascending.
    pub fn gaps(&self, run: impl Into<Range<u64>>) -> Vec<Range<u64>> {
        let run = run.into();
        if run.is_empty() { Vec::new() } else { self.0.gaps(&run).collect() }
    }
}

impl<R: Into<Range<u64>>> Extend<R> for Runs {
    fn extend<I: IntoIterator<Item = R>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl<R: Into<Range<u64>>> FromIterator<R> for Runs {
    fn from_iter<I: IntoIterator<Item = R>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_splits_into_members_and_gaps() {
        let runs: Runs = [2..4, 4..6, 9..12, 7..7].into_iter().collect();
        assert_eq!(runs.within(3..10), [3..6, 9..10]);
        assert_eq!(runs.gaps(0..10), [0..2, 6..9]);
        assert_eq!(runs.count(), 7);
        assert!(runs.covers(2..6) && runs.covers(7..7) && !runs.covers(2..7));
        assert!(runs.overlaps(5..7) && !runs.overlaps(6..9) && !runs.overlaps(3..3));
    }
}
