//! Room for an object, on the disk and within the data directory's limit.

use std::sync::Arc;

use bucketline_node::{Error, ErrorKind, cluster::format_size};

use super::health;
use crate::{
    order::Task,
    shared::Shared,
    state::{Entry, State},
};

/// Sets `bytes` aside for the job of `entry`, or says why they do not fit.
pub(super) async fn reserve(shared: &Arc<Shared>, entry: &Entry, bytes: u64) -> Result<(), Error> {
    let reserve = async || {
        let free = shared.blocking(|shared| shared.data_dir.free_bytes()).await;
        let state = shared.state();
        let known = entry.job.borrow().known_bits / 8;
        // Most of what a tree has is files that stay, and are counted already.
        let kept = if entry.order.tree.is_some() {
            known.saturating_sub(state.catalog.get(&entry.order.task).partial_bytes)
        } else {
            0
        };
        let (bytes, known) = (bytes.saturating_sub(kept), known - kept);
        check(shared, &state, &entry.order.task, (bytes, known), free)?;
        entry.needs().bytes = bytes;
        Ok(())
    };
    if reserve().await.is_ok() {
        return Ok(());
    }
    shared.blocking(health::forget_deleted).await;
    reserve().await
}

/// Whether an object of `bytes` for `task` fits, if `known` of them are on disk and `free` are free.
pub(super) fn check(
    shared: &Shared,
    state: &State,
    task: &Task,
    (bytes, known): (u64, u64),
    free: u64,
) -> Result<(), Error> {
    let refuse = |why| Err(Error::new(ErrorKind::Storage, why));
    let used = state.used_bytes().saturating_sub(state.catalog.get(task).partial_bytes);
    if let Some(limit) = shared.max_data_bytes.filter(|&limit| used.saturating_add(bytes) > limit) {
        let [bytes, used, limit] = [bytes, used, limit].map(format_size);
        return refuse(format!(
            "no room for {bytes}: the data directory holds {used}, and --max-data-size is {limit}; \
             raise that, or free some with `bucketline remove`"
        ));
    }
    let free =
        state.queue.unfinished().map(|it| it.bytes_to_come()).fold(free, u64::saturating_sub);
    if bytes.saturating_sub(known) > free {
        let [lacking, free] = [bytes - known, free].map(format_size);
        return refuse(format!(
            "no room for {lacking}: the disk has space for {free} more; free some with \
             `bucketline remove`"
        ));
    }
    Ok(())
}
