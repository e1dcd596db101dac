//! Carrying out a cancellation or a removal, whether the operator or a peer brings it.

use std::sync::Arc;

use bucketline_node::Error;
use tokio::task::JoinHandle;
use tracing::{info, warn};

use crate::{
    job::JobState,
    order::{Action, Task, Withdrawal},
    shared::Shared,
    state::State,
};

/// Notes a genuine `withdrawal`, and cancels the job that it is later than.
pub(super) fn note(state: &mut State, withdrawal: Withdrawal) {
    let (task, date) = (withdrawal.task.clone(), withdrawal.asked_at_micros);
    state.catalog.edit(&task).note(withdrawal);
    if let Some(entry) = state.queue.find(&task).filter(|it| it.order.asked_at_micros <= date) {
        entry.cancel();
    }
}

/// Saves the withdrawals of `task`, and deletes what they ask for once its job has ended.
pub(crate) fn tidy(shared: &Arc<Shared>, task: Task) -> JoinHandle<Result<(), Error>> {
    let shared = shared.clone();
    shared.tasks.clone().spawn(async move {
        let tidied = shared.closing.run_until_cancelled(carry_out(&shared, &task)).await;
        tidied.unwrap_or(Err(Error::stopped())).inspect_err(|error| {
            if !shared.closing.is_cancelled() {
                warn!("{error}");
            }
        })
    })
}

async fn carry_out(shared: &Arc<Shared>, task: &Task) -> Result<(), Error> {
    let saved = task.clone();
    // On a full disk this fails, and succeeds below when there is space again.
    let _ = shared.blocking(move |shared| shared.save_record(&saved)).await;
    let entry = shared.state().queue.find(task).cloned();
    if let Some(entry) = entry.filter(|entry| entry.cancelled.is_cancelled()) {
        entry.reached(JobState::Done).await;
    }
    let Some(name) = task.name().cloned() else { return Ok(()) };
    let (task, guard) = (task.clone(), shared.locks.lock(task).await);
    let deleting = shared.blocking(move |shared| {
        let (_guard, state) = (guard, shared.state());
        let record = state.catalog.get(&task).clone();
        // What is on disk may already be that of a later order.
        let is_resumed = state.queue.find(&task).is_some();
        drop(state);
        let held_micros = record.held.as_ref().map_or(0, |held| held.order.asked_at_micros);
        let is_due = |date| date > record.tidied_micros;
        let removes = is_due(record.removed_micros()) && record.removed_micros() >= held_micros;
        let cancels =
            record.withdrawals().any(|it| it.action != Action::Stop && is_due(it.asked_at_micros));
        if removes && (record.held.is_some() || !is_resumed) {
            shared.data_dir.delete(&name, record.held.is_some())?;
            record.held.as_ref().inspect(|_| info!("removed {:?}", name.as_str()));
        } else if cancels && !is_resumed {
            shared.data_dir.delete_partial(&name);
        }
        let partial_bytes = shared.data_dir.partial_bytes(&name);
        shared.record(&task, |now| {
            now.held.take_if(|_| removes);
            now.partial_bytes = partial_bytes;
            // One that came meanwhile has a task of its own.
            if now.withdrawals().eq(record.withdrawals()) {
                now.tidied_micros = now.withdrawn_micros();
            }
        })
    });
    deleting.await
}
