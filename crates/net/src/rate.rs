//! A limit on bytes per second.
//!
//! The limiter keeps the time at which everything granted so far is paid for. Sleeps aim at that
//! absolute time, so their errors do not add up, and time lost to a late wake-up may be made good.
//! Time spent idle earns only a small burst. Since the first request, it never runs ahead.

use std::num::NonZeroU64;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// What idleness can earn: enough to cover the caller's own work between requests.
const BURST: Duration = Duration::from_millis(20);

/// The most that is made good after a late wake-up.
const MAX_CATCH_UP: Duration = Duration::from_millis(250);

/// Paces any number of tasks to one rate, in the order that they ask.
#[derive(Debug)]
pub struct RateLimiter {
    bytes_per_second: NonZeroU64,
    account: Mutex<Account>,
}

#[derive(Debug, Default)]
struct Account {
    paid_until: Option<Instant>,
    overslept: Duration,
}

impl RateLimiter {
    /// A limiter with nothing saved up.
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self { bytes_per_second, account: Mutex::default() }
    }

    /// The rate.
    pub fn bytes_per_second(&self) -> NonZeroU64 {
        self.bytes_per_second
    }

    /// Waits until `bytes` more may be sent. They stay charged if the wait is cancelled.
    pub async fn acquire(&self, bytes: usize) {
        let due = self.charge(bytes);
        if due > Instant::now() {
            sleep_until(due).await;
            self.account.lock().expect("no holder panics").overslept =
                due.elapsed().min(MAX_CATCH_UP);
        }
    }

    /// Charges for `bytes` without waiting, and says when they are paid for.
    pub(crate) fn charge(&self, bytes: usize) -> Instant {
        let nanos = (bytes as u128 * 1_000_000_000).div_ceil(self.bytes_per_second.get().into());
        let cost = Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX));
        let now = Instant::now();
        let mut account = self.account.lock().expect("no holder panics");
        let earliest = now.checked_sub(BURST + account.overslept).unwrap_or(now);
        let start = account.paid_until.map_or(now, |paid| paid.max(earliest));
        *account.paid_until.insert(start + cost)
    }
}
