//! One object's bill, its spending cap, its pace and its clock.
//!
//! The cap is checked when work is queued, before any of it is sent. A retry asks only for what has
//! not arrived, or commits again what it had to discard, so the cap holds for what arrives too.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bucketline_net::RateLimiter;

use super::Shared;
use super::clock::Clock;
use crate::usage::Tally;
use crate::{ErrorKind, SourceError, Usage, wire};

#[derive(Debug)]
pub(super) struct Meter {
    pub(super) source: Arc<Shared>,
    pub(super) clock: Clock,
    paid: Tally,
    committed_bits: AtomicU64,
    /// The whole object is on a local disk, so reading it is free.
    prepaid: AtomicBool,
    /// Data of another version has been accepted, because a digest is going to check it.
    mixed: AtomicBool,
}

impl Meter {
    pub(super) fn new(source: Arc<Shared>) -> Self {
        let clock = Clock::new(source.timeout);
        Self {
            source,
            clock,
            paid: Tally::default(),
            committed_bits: 0.into(),
            prepaid: false.into(),
            mixed: false.into(),
        }
    }

    pub(super) fn usage(&self) -> Usage {
        self.paid.get()
    }

    /// Records what has arrived, and requests that were made.
    pub(super) fn pay(&self, bits: u64, requests: u64) {
        self.paid.add(bits, requests);
        self.source.total.add(bits, requests);
    }

    /// Sets `bits` of the cap aside.
    pub(super) fn commit(&self, bits: u64) -> Result<(), SourceError> {
        if self.prepaid.load(Relaxed) {
            return Ok(());
        }
        self.within_cap(self.committed_bits.fetch_add(bits, Relaxed).saturating_add(bits))
    }

    /// Gives back `bits` that were set aside and will not be drawn.
    pub(super) fn release(&self, bits: u64) {
        let less = |committed: u64| Some(committed.saturating_sub(bits));
        let _ = self.committed_bits.fetch_update(Relaxed, Relaxed, less);
    }

    /// Fails if `bits` on top of what has been paid would pass the cap.
    pub(super) fn afford(&self, bits: u64) -> Result<(), SourceError> {
        self.within_cap(self.usage().bits.saturating_add(bits))
    }

    pub(super) fn mark_prepaid(&self) {
        self.prepaid.store(true, Relaxed);
    }

    pub(super) fn mark_mixed(&self) {
        self.mixed.store(true, Relaxed);
    }

    pub(super) fn is_mixed(&self) -> bool {
        self.mixed.load(Relaxed)
    }

    fn within_cap(&self, bits: u64) -> Result<(), SourceError> {
        let needed = bits.div_ceil(8);
        let Some(cap) = self.source.max_bytes.filter(|&cap| needed > cap) else { return Ok(()) };
        let message = format!(
            "going on would draw {needed} bytes in all, and --max-source-bytes allows {cap}; \
             raise it, or bring up more peers"
        );
        Err(SourceError::new(ErrorKind::OverBudget, message))
    }

    fn limiter(&self) -> Option<&RateLimiter> {
        self.source.limiter.as_ref().filter(|_| !self.prepaid.load(Relaxed))
    }

    /// The most bytes to hand over at once.
    pub(super) fn part_bytes(&self) -> u64 {
        wire::part_bytes(self.limiter().map(RateLimiter::bytes_per_second))
    }

    /// Waits until the rate limit allows `bytes` more.
    pub(super) async fn pace(&self, bytes: usize) {
        if let Some(limiter) = self.limiter() {
            limiter.acquire(bytes).await;
        }
    }
}
