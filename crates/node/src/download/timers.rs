//! A download's clock, and the timers that its state machine has set.

use std::{cmp::Reverse, collections::BinaryHeap, pin::Pin, time::Duration};

use bucketline_protocol::machine::TimerId;
use tokio::time::{Instant, Sleep, sleep_until};

pub(super) struct Timers {
    began: Instant,
    due: BinaryHeap<Reverse<(Instant, TimerId)>>,
    sleep: Pin<Box<Sleep>>,
}

impl Timers {
    pub(super) fn new() -> Self {
        let began = Instant::now();
        Self { began, due: BinaryHeap::new(), sleep: Box::pin(sleep_until(began)) }
    }

    /// The time since the download began.
    pub(super) fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub(super) fn set(&mut self, id: TimerId, after: Duration) {
        self.due.extend(Instant::now().checked_add(after).map(|due| Reverse((due, id))));
    }

    /// The next timer to fire. Cancel safe.
    pub(super) async fn next(&mut self) -> TimerId {
        let Some(&Reverse((due, id))) = self.due.peek() else {
            return std::future::pending().await;
        };
        if self.sleep.deadline() != due {
            self.sleep.as_mut().reset(due);
        }
        self.sleep.as_mut().await;
        self.due.pop();
        id
    }
}
