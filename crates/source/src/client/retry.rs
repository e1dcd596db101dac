//! When to try again, and when to give up.
//!
//! The timeout runs from the last progress, and not while the reader holds a lane back. The first
//! silence may last a third of it, so that a dead connection is replaced in good time; later ones
//! may last the rest, so that a source that is only slow gets through.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use humantime::format_duration;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::Shared;
use crate::{ErrorKind, SourceError};

/// Pauses after a failed connection: a source that starts late is noticed within a blink.
const RECONNECT: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(250));

/// Pauses after a source says that it is overloaded.
const RELIEVE: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(5));

/// Shorter waits are normal when a cluster starts, and not worth a warning.
const QUIET: Duration = Duration::from_secs(1);

/// Why one attempt ended.
#[derive(Debug)]
pub(super) enum Failure {
    /// The connection failed.
    Broken(String),
    /// Nothing came in the time allowed.
    Silent,
    /// The source cannot serve now, and may have said for how long.
    Busy(String, Option<Duration>),
    Fatal(SourceError),
}

impl From<SourceError> for Failure {
    fn from(error: SourceError) -> Self {
        Self::Fatal(error)
    }
}

impl Failure {
    pub(super) fn fatal(kind: ErrorKind, message: impl std::fmt::Display) -> Self {
        Self::Fatal(SourceError::new(kind, message))
    }

    /// An object that was opened and is now missing has changed.
    pub(super) fn once_opened(self) -> Self {
        match self {
            Self::Fatal(error) if error.kind() == ErrorKind::NotFound => {
                SourceError::changed(error).into()
            }
            other => other,
        }
    }
}

/// The failures of one lane since its last progress.
pub(super) struct Retry<'a> {
    source: &'a Shared,
    since: Instant,
    failures: u32,
    cause: Option<String>,
    was_silent: bool,
    warned: bool,
}

impl<'a> Retry<'a> {
    pub(super) fn new(source: &'a Shared) -> Self {
        let since = Instant::now();
        Self { source, since, failures: 0, cause: None, was_silent: false, warned: false }
    }

    /// Restarts the timeout.
    pub(super) fn progressed(&mut self) {
        *self = Self::new(self.source);
    }

    /// When the silence that starts now becomes a failure.
    pub(super) fn deadline(&self) -> Instant {
        let last = self.since + self.source.timeout;
        if self.was_silent { last } else { last.min(Instant::now() + self.source.timeout / 3) }
    }

    /// Waits for `step`, but not past the deadline.
    pub(super) async fn within<T>(&self, step: impl Future<Output = T>) -> Result<T, Failure> {
        let allowed = self.deadline().saturating_duration_since(Instant::now());
        timeout(allowed, step).await.map_err(|_| Failure::Silent)
    }

    /// Pauses before the next attempt, or says why there is to be none.
    pub(super) async fn after(&mut self, failure: Failure) -> Result<(), SourceError> {
        let ((shortest, longest), asked) = match failure {
            Failure::Fatal(error) => return Err(error),
            Failure::Broken(cause) => {
                self.cause = Some(cause);
                (RECONNECT, None)
            }
            Failure::Silent => {
                self.was_silent = true;
                (RECONNECT, None)
            }
            Failure::Busy(cause, asked) => {
                self.cause = Some(cause);
                (RELIEVE, asked)
            }
        };
        let cause = self.cause.as_deref().unwrap_or("it does not answer");
        let (label, limit) = (&self.source.label, format_duration(self.source.timeout));
        let left = self.source.timeout.saturating_sub(self.since.elapsed());
        let give_up = |why: String| Err(SourceError::new(ErrorKind::Unavailable, why));
        if let Some(asked) = asked.filter(|&asked| asked > left) {
            let asked = format_duration(Duration::from_secs(asked.as_secs()));
            return give_up(format!(
                "{cause}, and asks for a pause of {asked}, which would pass the timeout of \
                 {limit}; try later, or raise --source-timeout"
            ));
        }
        let backoff = longest.min(shortest * (1 << self.failures.min(10)));
        let pause = left.min(asked.unwrap_or_default().saturating_add(jitter(backoff)));
        self.failures += 1;
        if !self.warned && pause < left && self.since.elapsed() + pause >= QUIET {
            self.warned = true;
            warn!("waiting for {label}: {cause}");
        } else {
            debug!("{label} failed: {cause}");
        }
        sleep(pause).await;
        if pause < left {
            return Ok(());
        }
        give_up(format!(
            "no progress for {limit}: {cause}; check that it is up and reachable, or raise \
             --source-timeout"
        ))
    }
}

/// Between half of `pause` and all of it, so that peers do not return in step.
fn jitter(pause: Duration) -> Duration {
    let random = RandomState::new().hash_one(()) % 1024;
    pause / 2 + pause * random as u32 / 2048
}
