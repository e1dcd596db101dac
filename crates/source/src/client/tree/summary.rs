//! Saying how two listings differ, without sending either.
//!
//! Files fall into buckets by their path. For each bucket a summary has two sums modulo a prime: of
//! the files' fingerprints, and of each fingerprint times the hash of its path. If one file of a
//! bucket differs, the second sums differ by the difference of the first times that path's hash,
//! which picks the file out. A summary is only ever used to word a warning.

use serde::{Deserialize, Serialize};

use super::listing::{Entry, Listing};
use crate::error::printable;

const BUCKETS: usize = 32;
const PRIME: u64 = (1 << 61) - 1;

/// More would bury the warning.
const MAX_NAMED: usize = 3;

/// A listing in about 600 bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    files: u64,
    bytes: u64,
    revision: Option<String>,
    sums: [[u64; 2]; BUCKETS],
}

impl Summary {
    /// The summary of `listing`.
    pub fn of(listing: &Listing) -> Self {
        let mut sums = [[0; 2]; BUCKETS];
        for entry in listing.entries() {
            let (path, content) = (path_hash(entry), number(entry.fingerprint()));
            let [plain, weighted] = &mut sums[path as usize % BUCKETS];
            *plain = (*plain + content) % PRIME;
            *weighted = (*weighted + times(content, path)) % PRIME;
        }
        let (files, bytes) = (listing.entries().len() as u64, listing.bytes());
        Self { files, bytes, revision: listing.revision().map(Into::into), sums }
    }

    /// How `theirs` differs from this summary of `listing`, if it does, in words safe to print.
    pub fn difference(&self, listing: &Listing, theirs: &Self) -> Option<String> {
        if self == theirs {
            return None;
        }
        let gap = |bucket: usize, sum: usize| {
            (self.sums[bucket][sum] + PRIME - theirs.sums[bucket][sum] % PRIME) % PRIME
        };
        let differs = |entry: &&Entry| {
            let path = path_hash(entry);
            let bucket = path as usize % BUCKETS;
            gap(bucket, 0) != 0 && times(gap(bucket, 0), path) == gap(bucket, 1)
        };
        let mut text = format!("it has {} there, and {} here", theirs.totals(), self.totals());
        for entry in listing.entries().iter().filter(differs).take(MAX_NAMED) {
            let is_absent =
                gap(path_hash(entry) as usize % BUCKETS, 0) == number(entry.fingerprint());
            let how = if is_absent { "is not listed there" } else { "differs" };
            text += &format!("; {:?} {how}", entry.path.as_str());
        }
        Some(text)
    }

    fn totals(&self) -> String {
        let revision = self.revision.as_ref().map(|it| format!(" at {:.64}", printable(it)));
        format!("{} files of {} bytes{}", self.files, self.bytes, revision.unwrap_or_default())
    }
}

fn number(hash: blake3::Hash) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at])) % PRIME
}

fn path_hash(entry: &Entry) -> u64 {
    number(blake3::hash(entry.path.as_str().as_bytes()))
}

fn times(one: u64, other: u64) -> u64 {
    (u128::from(one) * u128::from(other) % u128::from(PRIME)) as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::tree::listing::tests::listing;

    #[test]
    fn a_changed_and_a_missing_file_are_named_among_a_thousand() {
        let paths: Vec<_> = (0..1000).map(|index| format!("part-{index}")).collect();
        let mut files: Vec<_> = paths.iter().map(|path| (path.as_str(), "1")).collect();
        let ours = listing(&files).unwrap();
        files[17].1 = "2";
        files.remove(640);
        let (here, there) = (Summary::of(&ours), Summary::of(&listing(&files).unwrap()));
        assert_eq!(here.difference(&ours, &here), None);
        assert_eq!(
            here.difference(&ours, &there).unwrap(),
            "it has 999 files of 9990 bytes there, and 1000 files of 10000 bytes here; \
             \"part-17\" differs; \"part-640\" is not listed there"
        );
        let hostile = Summary { sums: [[u64::MAX; 2]; BUCKETS], ..there };
        assert!(here.difference(&ours, &hostile).unwrap().ends_with("bytes here"));
    }
}
