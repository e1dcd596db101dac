//! How long a finished peer stays for those that are not complete.

use std::time::Duration;

/// Sending this much earns a new stay. Less does not, so a trickle of requests holds nobody.
const RENEWAL_BYTES: u64 = 256 << 10;

pub(super) struct Linger {
    stay: Duration,
    since: Duration,
    sent_bytes: u64,
}

impl Linger {
    /// Starts a stay `now`, with `sent_bytes` sent so far.
    pub(super) fn new(stay: Duration, now: Duration, sent_bytes: u64) -> Self {
        Self { stay, since: now, sent_bytes }
    }

    pub(super) fn is_over(&mut self, now: Duration, sent_bytes: u64) -> bool {
        if sent_bytes - self.sent_bytes >= RENEWAL_BYTES {
            *self = Self::new(self.stay, now, sent_bytes);
        }
        now - self.since >= self.stay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_real_service_renews_the_stay() {
        let at = Duration::from_secs;
        let mut linger = Linger::new(at(10), at(0), 0);
        assert!(!linger.is_over(at(9), RENEWAL_BYTES));
        assert!(!linger.is_over(at(18), RENEWAL_BYTES + 1000));
        assert!(linger.is_over(at(19), RENEWAL_BYTES + 2000));
    }
}
