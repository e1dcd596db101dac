//! Keeps requests within a provider's rate limit, and obeys the waits that it asks for.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard},
    time::Duration,
};

use bucketline_oracle::provider::RateLimit;
use tokio::time::{Instant, sleep_until};

/// A daily quota may ask for more. Asking once an hour costs little, and ends a mistaken wait.
const LONGEST_HOLD: Duration = Duration::from_secs(3600);

#[derive(Debug)]
pub(super) struct Pace {
    limit: Option<RateLimit>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    held_until: Instant,
    /// When each request stops counting, in the order in which they began.
    counted: VecDeque<Instant>,
    /// How many have left the front of `counted`.
    expired: usize,
}

/// Leave to make one request. The provider counts it at some moment up to its end, so here it
/// counts from when this is dropped.
pub(super) struct Turn<'a> {
    pace: &'a Pace,
    number: usize,
}

impl Pace {
    pub(super) fn new(limit: Option<RateLimit>) -> Self {
        let state = State { held_until: Instant::now(), counted: VecDeque::new(), expired: 0 };
        Self { limit, state: Mutex::new(state) }
    }

    /// Lets nothing through for `wait`.
    pub(super) fn hold(&self, wait: Duration) {
        let mut state = self.state();
        state.held_until = state.held_until.max(Instant::now() + wait.min(LONGEST_HOLD));
    }

    /// Waits for leave to make a request, unless that cannot come by `deadline`. Cancel safe.
    pub(super) async fn turn(&self, deadline: Instant) -> Result<Turn<'_>, String> {
        loop {
            let (time, cause) = match self.try_turn() {
                Ok(turn) => return Ok(turn),
                Err(wait) => wait,
            };
            if time > deadline {
                let seconds = time.duration_since(Instant::now()).as_secs_f64();
                return Err(format!("{cause} allows no request for another {seconds:.0} s"));
            }
            sleep_until(time).await;
        }
    }

    fn try_turn(&self) -> Result<Turn<'_>, (Instant, &'static str)> {
        let (mut state, now) = (self.state(), Instant::now());
        if state.held_until > now {
            return Err((state.held_until, "the wait that it asked for"));
        }
        while state.counted.pop_front_if(|until| *until <= now).is_some() {
            state.expired += 1;
        }
        let number = state.expired + state.counted.len();
        if let Some(RateLimit { requests, per }) = self.limit {
            if state.counted.len() == requests.get() {
                return Err((state.counted[0], "its rate limit"));
            }
            state.counted.push_back(now + per);
        }
        Ok(Turn { pace: self, number })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.pace.state();
        let at = self.number.checked_sub(state.expired);
        if let (Some(limit), Some(until)) =
            (self.pace.limit, at.and_then(|at| state.counted.get_mut(at)))
        {
            *until = Instant::now() + limit.per;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn requests_keep_to_the_limit_and_to_a_stated_wait() {
        let (per, deadline) = (Duration::from_millis(30), Instant::now() + LONGEST_HOLD / 2);
        let pace = Pace::new(Some(RateLimit { requests: 2.try_into().unwrap(), per }));
        let mut ends = Vec::<Instant>::new();
        for number in 0..5_usize {
            let _turn = pace.turn(deadline).await.unwrap();
            assert!(number.checked_sub(2).is_none_or(|earlier| ends[earlier].elapsed() >= per));
            tokio::time::sleep(per / 6).await;
            ends.push(Instant::now());
        }
        pace.hold(LONGEST_HOLD);
        let refusal = pace.turn(deadline).await.err().unwrap();
        assert!(refusal.starts_with("the wait that it asked for allows no request"), "{refusal}");
    }
}
