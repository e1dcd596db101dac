//! Which bits a reader is still owed.
//!
//! The reader alone changes this, and passes on only what is in it. The lanes look here before they
//! ask for anything, and watch it while they wait, so a withdrawal needs no message to them.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use bucketline_protocol::BitRange;
use rangemap::RangeMap;
use tokio::sync::Notify;
use tokio::time::timeout;

#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// How many reads wait for each bit.
    owed: Mutex<RangeMap<u64, u64>>,
    withdrawals: Notify,
}

impl Ledger {
    /// Notes one more read of `range`, which must not be empty.
    pub(super) fn add(&self, range: BitRange) {
        let mut owed = self.owed();
        let before = counts(&owed, range);
        owed.insert(range.into(), 1);
        before.into_iter().for_each(|(part, count)| owed.insert(part.into(), count + 1));
    }

    /// Notes that `range` has been delivered once.
    pub(super) fn settle(&self, range: BitRange) {
        let mut owed = self.owed();
        for (part, count) in counts(&owed, range) {
            if count == 1 { owed.remove(part.into()) } else { owed.insert(part.into(), count - 1) }
        }
    }

    /// Strikes out `range`, which must not be empty, and says how many bits were owed of it.
    pub(super) fn withdraw(&self, range: BitRange) -> u128 {
        let mut owed = self.owed();
        let bits = |(part, count): (BitRange, u64)| u128::from(part.len()) * u128::from(count);
        let struck = counts(&owed, range).into_iter().map(bits).sum();
        if struck > 0 {
            owed.remove(range.into());
            self.withdrawals.notify_waiters();
        }
        struck
    }

    pub(super) fn is_empty(&self) -> bool {
        self.owed().is_empty()
    }

    /// The first run of bits in `range` that is owed.
    pub(super) fn first_within(&self, range: BitRange) -> Option<BitRange> {
        if range.is_empty() {
            return None;
        }
        let (owed, bounds) = (self.owed(), range.into());
        let start = owed.overlapping(&bounds).next()?.0.start.max(range.start);
        let end = owed.gaps(&(start..range.end)).next().map_or(range.end, |gap| gap.start);
        Some(BitRange::new(start, end))
    }

    /// Resolves once `bit` is not owed.
    pub(super) async fn withdrawn(&self, bit: u64) {
        loop {
            let withdrawal = self.withdrawals.notified();
            if !self.owed().contains_key(&bit) {
                return;
            }
            withdrawal.await;
        }
    }

    /// Resolves once nothing has been withdrawn for `time`.
    pub(super) async fn quiet_for(&self, time: Duration) {
        while timeout(time, self.withdrawals.notified()).await.is_ok() {}
    }

    fn owed(&self) -> MutexGuard<'_, RangeMap<u64, u64>> {
        self.owed.lock().expect("no holder panics")
    }
}

fn counts(owed: &RangeMap<u64, u64>, range: BitRange) -> Vec<(BitRange, u64)> {
    let overlapping = owed.overlapping(range.start..range.end);
    overlapping.map(|(part, &count)| (range.intersect(part.clone().into()), count)).collect()
}
