//! One user at a time of a task's files and channel: a job, a serving session, or a deletion.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use bucketline_node::status::lock;
use tokio::sync::{OwnedMutexGuard, watch};

use crate::order::Task;

#[derive(Debug, Default)]
pub(crate) struct Locks(Mutex<HashMap<Task, Weak<Slot>>>);

#[derive(Debug, Default)]
struct Slot {
    mutex: Arc<tokio::sync::Mutex<()>>,
    waiting: Count,
}

type Count = watch::Sender<usize>;

/// Adds one to a count for as long as it lives.
#[derive(Debug)]
pub(crate) struct Counted(Count);

impl Counted {
    pub(crate) fn new(count: &Count) -> Self {
        count.send_modify(|count| *count += 1);
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

#[derive(Debug)]
pub(crate) struct Guard {
    _held: OwnedMutexGuard<()>,
    slot: Arc<Slot>,
}

impl Locks {
    pub(crate) async fn lock(&self, task: &Task) -> Guard {
        let slot = self.slot(task);
        let _waiting = Counted::new(&slot.waiting);
        Guard { _held: slot.mutex.clone().lock_owned().await, slot }
    }

    pub(crate) fn try_lock(&self, task: &Task) -> Option<Guard> {
        let slot = self.slot(task);
        Some(Guard { _held: slot.mutex.clone().try_lock_owned().ok()?, slot })
    }

    fn slot(&self, task: &Task) -> Arc<Slot> {
        let mut slots = lock(&self.0);
        slots.get(task).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slot = Arc::default();
            slots.retain(|_, slot| slot.strong_count() > 0);
            slots.insert(task.clone(), Arc::downgrade(&slot));
            slot
        })
    }
}

impl Guard {
    /// Resolves when something else is waiting for the lock.
    pub(crate) async fn contested(&self) {
        let _ = self.slot.waiting.subscribe().wait_for(|&count| count > 0).await;
    }
}
