//! Holds back the dials of the lower id, whose peer should be dialing it.
//!
//! They wait for a lull: no handshake under way at our listener, and none finished for a moment. A
//! busy machine thus gets more time by itself, and an idle one loses little.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::lock;

/// Strangers can keep the listener busy for ever, so a dial waits this many lulls at most.
const MAX_LULLS: u32 = 25;

pub(super) struct Standby {
    lull: Duration,
    listener_busy: Arc<AtomicBool>,
    last_progress: Mutex<Instant>,
}

impl Standby {
    pub(super) fn new(peers: usize, listener_busy: Arc<AtomicBool>) -> Self {
        // Larger clusters take longer to start.
        let lull = Duration::from_millis(30 + 3 * peers as u64);
        Self { lull, listener_busy, last_progress: Mutex::new(Instant::now()) }
    }

    pub(super) fn note_progress(&self) {
        *lock(&self.last_progress) = Instant::now();
    }

    pub(super) async fn wait(&self) {
        for _ in 0..MAX_LULLS {
            let began = Instant::now();
            sleep(self.lull).await;
            // After a pause of this process, the listener must see its backlog first.
            tokio::task::yield_now().await;
            if !self.listener_busy.load(Relaxed) && *lock(&self.last_progress) <= began {
                return;
            }
        }
    }
}
