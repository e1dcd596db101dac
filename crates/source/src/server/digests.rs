//! The SHA-256 of each object, computed when a version is first opened and then remembered.
//!
//! Hashing runs on a thread of its own and outlives the connection that started it. An opening does
//! not wait for a long one, but is told how far it has come, so no client takes it for a stall.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bucketline_protocol::BitRange;
use tokio::sync::{Semaphore, watch};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::debug;

use super::content::Object;
use super::file::unreadable;
use crate::wire::{self, Offer};
use crate::{Algorithm, Hasher, ObjectName, Provenance, SourceError};

/// Digests that are remembered, in some 30 MiB at usual lengths of name.
const MAX_OBJECTS: usize = 65_536;

/// Objects that are hashed at once: more would only compete for the disk.
const MAX_HASHING: usize = 16;

/// How long an opening waits for a digest: enough for an object of some tens of megabytes.
const PATIENCE: Duration = Duration::from_millis(200);

type Progress = Result<Offer, SourceError>;

pub(super) struct Digests {
    known: Mutex<HashMap<Option<ObjectName>, Entry>>,
    threads: Arc<Semaphore>,
}

struct Entry {
    bits: u64,
    version: String,
    progress: watch::Receiver<Progress>,
}

impl Default for Digests {
    fn default() -> Self {
        Self { known: Mutex::default(), threads: Semaphore::new(MAX_HASHING).into() }
    }
}

impl Digests {
    /// The digest of `object`, or how far it has come after a short wait.
    pub(super) async fn offer(&self, name: Option<&ObjectName>, object: &Arc<Object>) -> Progress {
        let Some(mut progress) = self.progress(name, object) else {
            return Ok(Offer::Hashing { done_bytes: 0 });
        };
        let has_ended = |now: &Progress| !matches!(now, Ok(Offer::Hashing { .. }));
        drop(timeout(PATIENCE, progress.wait_for(has_ended)).await);
        progress.borrow().clone()
    }

    /// Starts to hash `object` unless that has been done. Gives `None` if no thread is free.
    fn progress(
        &self,
        name: Option<&ObjectName>,
        object: &Arc<Object>,
    ) -> Option<watch::Receiver<Progress>> {
        let (mut known, name) = (self.known(), name.cloned());
        if let Some(entry) = known.get(&name)
            && (entry.bits, &entry.version) == (object.bits, &object.version)
            && entry.progress.borrow().is_ok()
        {
            return Some(entry.progress.clone());
        }
        let permit = self.threads.clone().try_acquire_owned().ok()?;
        if known.len() >= MAX_OBJECTS {
            // The shortest are the cheapest to hash again.
            let mut lengths: Vec<_> = known.values().map(|entry| entry.bits).collect();
            let median = *lengths.select_nth_unstable(MAX_OBJECTS / 2).1;
            known.retain(|_, entry| entry.bits > median);
        }
        let (sender, progress) = watch::channel(Ok(Offer::Hashing { done_bytes: 0 }));
        let (bits, version) = (object.bits, object.version.clone());
        let what = name.as_ref().map_or("the object".into(), |it| format!("{:?}", it.as_str()));
        debug!("computing the SHA-256 of {what}");
        known.insert(name, Entry { bits, version, progress: progress.clone() });
        let object = object.clone();
        spawn_blocking(move || {
            let ended = hash(&object, &sender);
            drop((sender.send(ended), permit));
        });
        Some(progress)
    }

    fn known(&self) -> MutexGuard<'_, HashMap<Option<ObjectName>, Entry>> {
        self.known.lock().expect("no holder panics")
    }
}

/// Blocks. Stops early once nobody could hear the result, as when the server has stopped.
fn hash(object: &Object, progress: &watch::Sender<Progress>) -> Progress {
    let whole = BitRange::new(0, object.bits);
    let mut hasher = Hasher::new(Algorithm::Sha256, whole.byte_len(), Provenance::Server);
    let mut buffer = vec![0; wire::MAX_PART_BYTES.min(whole.byte_len()) as usize];
    for part in whole.cut(8 * wire::MAX_PART_BYTES) {
        let so_far = Offer::Hashing { done_bytes: part.first_byte() };
        if progress.send(Ok(so_far)).is_err() {
            return Ok(so_far);
        }
        let bytes = &mut buffer[..part.byte_len() as usize];
        let read = object.fill(part.first_byte(), bytes);
        object.check().and(read.map_err(unreadable))?;
        part.mask(bytes);
        hasher.update(bytes);
    }
    Ok(Offer::Sha256(hasher.finish().as_bytes().try_into().expect("a SHA-256 has 32 bytes")))
}
