//! A download's progress bar.

use std::sync::{Mutex, PoisonError};

use bucketline_console::logging;
use bucketline_node::{Event, PeerId};
use indicatif::ProgressBar;

/// It shows only on a terminal. Elsewhere, the download's own log lines say the same.
pub(super) struct Progress {
    bar: ProgressBar,
    waiting_for: Mutex<Vec<PeerId>>,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self { bar: logging::progress_bar(), waiting_for: Mutex::default() }
    }

    pub(super) fn show(&self, event: &Event) {
        let late = || self.waiting_for.lock().unwrap_or_else(PoisonError::into_inner);
        match event {
            _ if self.bar.is_hidden() => {}
            Event::Progress { known_bits, bits, waiting_for, .. } => {
                self.bar.set_length(bits.div_ceil(8));
                self.bar.set_position(known_bits / 8);
                late().clone_from(waiting_for);
            }
            Event::Throughput(throughput) => self.bar.set_message(throughput.describe(&late())),
            Event::Finished(_) => self.bar.finish_and_clear(),
            _ => {}
        }
    }
}
