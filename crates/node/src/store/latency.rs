//! Keeping a slow disk from holding up the links.
//!
//! A call that the page cache answers is cheaper than a trip to another thread, so file calls are
//! made where they are needed. Once one has been slow, the next few first hand this thread's other
//! tasks to another, and only the task that needs the disk waits for it.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::runtime::{Handle, RuntimeFlavor};

/// Longer than a busy scheduler usually keeps a thread waiting, and far below any link's timeout.
const SLOW: Duration = Duration::from_millis(50);
/// Quick calls in a row after which the disk counts as quick again: 16 MiB of whole frames.
const QUICK_CALLS: u32 = 64;

/// How one file's disk has behaved lately.
#[derive(Debug, Default)]
pub(super) struct Latency {
    /// Calls that are still to be treated as slow.
    wary_calls: AtomicU32,
}

impl Latency {
    /// Makes a file call, out of the way of other tasks if it is likely to be slow.
    pub(super) fn call<T>(&self, call: impl FnOnce() -> T) -> T {
        let is_wary =
            self.wary_calls.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1)).is_ok();
        let has_threads = |runtime: Handle| runtime.runtime_flavor() == RuntimeFlavor::MultiThread;
        let began = Instant::now();
        let result = if is_wary && Handle::try_current().is_ok_and(has_threads) {
            tokio::task::block_in_place(call)
        } else {
            call()
        };
        if began.elapsed() >= SLOW {
            self.wary_calls.store(QUICK_CALLS, Relaxed);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, thread};

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn other_tasks_run_while_a_disk_that_has_been_slow_is_waited_for() {
        let task = tokio::spawn(async {
            let latency = Latency::default();
            latency.call(|| thread::sleep(SLOW));
            let (sender, receiver) = mpsc::channel();
            tokio::spawn(async move { sender.send("a heartbeat") });
            latency.call(|| receiver.recv_timeout(Duration::from_secs(60)))
        });
        assert_eq!(task.await.unwrap(), Ok("a heartbeat"));
    }
}
