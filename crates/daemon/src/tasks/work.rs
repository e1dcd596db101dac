//! One job from its record to its end.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bucketline_net::NetError;
use bucketline_node::{Error, ErrorKind};
use tracing::{Instrument, debug, info, info_span, warn};

use super::{
    fetch, health, round, serve,
    turn::{Finished, Turn},
};
use crate::{
    job::{Job, JobState},
    locks::Guard,
    order::Task,
    shared::Shared,
    state::{Entry, Holding, State},
};

/// Copies that may fail before the source is brought in. A holder may just have restarted.
const MAX_COPIES: u32 = 3;
/// How often to try a source server that refuses this daemon's key. It may not have read the new
/// cluster file yet, or this daemon may not.
const MAX_KEY_REFUSALS: u32 = 10;
const PAUSE: Duration = Duration::from_secs(1);

/// Queues `job` and starts its task.
pub(crate) fn spawn(shared: &Arc<Shared>, state: &mut State, job: Job) -> Arc<Entry> {
    let entry = state.queue.add(job, &shared.closing);
    state.queue.admit();
    let span = info_span!(parent: None, "job", object = entry.order.task.to_string());
    shared.tasks.spawn(run(shared.clone(), entry.clone()).instrument(span));
    entry
}

async fn run(shared: Arc<Shared>, entry: Arc<Entry>) {
    let task = &entry.order.task;
    let (finished, guard) = match carry_out(&shared, &entry).await {
        Ok(finished) => finished,
        Err(error) => return fail(&shared, &entry, error).await,
    };
    let mut job = entry.job.borrow().clone();
    (job.state, job.sha256) = (JobState::Done, finished.held.as_ref().and_then(|it| it.sha256));
    if let Some(held) = finished.held {
        shared.blocking(move |shared| hold(shared, held)).await;
    }
    let staying = finished.download.map(|(download, controls)| {
        serve::after_job(&shared, task, guard, download, controls, finished.is_open)
    });
    end(&shared, &entry, job).await;
    if let Some(staying) = staying {
        staying.await;
    }
}

/// Takes turns until one succeeds, or fails for good.
async fn carry_out(shared: &Arc<Shared>, entry: &Entry) -> Result<(Finished, Guard), Error> {
    let job = entry.as_queued();
    shared
        .blocking(move |it| health::restore(it).and_then(|()| it.data_dir.save_job(&job)))
        .await?;
    let (mut split_deadline, mut copies, mut refusals) = (None, 0, 0);
    loop {
        let taking = entry.stop.run_until_cancelled(Turn::take(shared, entry, &mut split_deadline));
        let turn =
            taking.await.filter(|_| !entry.stop.is_cancelled()).ok_or_else(Error::stopped)?;
        let copy = choose_copy(&shared.state(), entry)?.filter(|_| copies < MAX_COPIES);
        let result = match &entry.order.task {
            Task::Object(name) => match &entry.order.tree {
                Some(asked) => fetch::tree(&turn, name, asked).await,
                None => fetch::file(&turn, name, copy.as_ref()).await,
            },
            Task::Round(number) => round::sign(&turn, *number).await,
        };
        let error = match result {
            Ok(finished) => return Ok((finished, turn.guard)),
            Err(error) => error,
        };
        *entry.needs() = Default::default();
        entry.job.send_modify(|job| job.waiting_for_source = None);
        let is_key_refused = error.to_string().contains(&NetError::KeyRefused.to_string());
        match error.kind() {
            ErrorKind::Stopped => {}
            ErrorKind::Source | ErrorKind::Untrusted if copy.is_some() => copies += 1,
            ErrorKind::Source if is_key_refused && refusals < MAX_KEY_REFUSALS => refusals += 1,
            // With a digest, the data is as good from the others as from the source.
            ErrorKind::Source
                if entry.order.sha256.is_some() && copies == 0 && turn.stand_by().await =>
            {
                warn!("{error}; copying it from the other daemons");
            }
            _ => return Err(error),
        }
        turn.advance(JobState::Checking);
        *entry.needs() = Default::default();
        drop(turn);
        if error.kind() != ErrorKind::Stopped {
            debug!("trying again: {error}");
            entry.stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await;
        }
    }
}

/// What to copy from the other daemons, if they have fulfilled this order or a later one.
fn choose_copy(state: &State, entry: &Entry) -> Result<Option<Holding>, Error> {
    let (order, is_unattended) = (&entry.order, *entry.followers.borrow() == 0);
    // The date of an order that is not signed was not checked against those before it.
    let is_current = |held: &&Holding| {
        order.signature.is_some() && held.order.asked_at_micros >= order.asked_at_micros
    };
    let give_up = |why| Err(Error::new(ErrorKind::Source, why));
    match state.roster.vouched_holding(&order.task).filter(is_current) {
        Some(held) if order.sha256.is_some_and(|asked| held.sha256 != Some(asked)) => {
            give_up("a later order has replaced it with other data")
        }
        Some(held) => Ok(Some(held.clone()).filter(|held| {
            held.info.is_some() && held.order.tree.is_none() && order.tree.is_none()
        })),
        None if entry.job.borrow().catch_up
            && is_unattended
            && state.roster.vouched_order(&order.task).is_none() =>
        {
            give_up("too few of the daemons that have it are up")
        }
        None => Ok(None),
    }
}

/// Puts a new object in the catalog. This blocks.
fn hold(shared: &Shared, held: Holding) {
    let task = held.order.task.clone();
    let output = task.name().and_then(|name| shared.data_dir.output(name).ok());
    let stamp = output.and_then(|output| output.metadata().ok()).map(Into::into);
    let saved = shared.record(&task, |record| {
        (record.held, record.partial_bytes) = (Some(held), 0);
        record.verified = stamp.map(|stamp| (stamp, Instant::now()));
    });
    if let Err(error) = saved {
        warn!("the object will not be served after a restart: {error}");
    }
}

async fn fail(shared: &Arc<Shared>, entry: &Arc<Entry>, error: Error) {
    let mut job = entry.job.borrow().clone();
    if entry.cancelled.is_cancelled() {
        info!("cancelled by the operator");
        job.state = JobState::Cancelled;
    } else if error.kind() == ErrorKind::Stopped {
        // The daemon is stopping. The record stands, so the next start takes the job up again.
        return;
    } else {
        warn!("failed: {error}");
        (job.state, job.error) = (JobState::Failed, Some(error.to_string()));
    }
    if let Some(name) = job.order.task.name().cloned() {
        let (order, is_cancelled) = (job.order.clone(), job.state == JobState::Cancelled);
        let saved = shared.blocking(move |shared| {
            // Left on a full disk, it would keep out every later job.
            if error.kind() == ErrorKind::Storage {
                shared.data_dir.delete_partial(&name);
            }
            let partial_bytes = shared.data_dir.partial_bytes(&name);
            shared.record(&order.task, |record| {
                record.partial_bytes = partial_bytes;
                record.note_failure(&order, Instant::now());
                if is_cancelled {
                    record.declined_micros = record.declined_micros.max(order.asked_at_micros);
                }
            })
        });
        saved.await.unwrap_or_else(|error| warn!("{error}"));
    }
    end(shared, entry, job).await;
}

async fn end(shared: &Arc<Shared>, entry: &Arc<Entry>, mut job: Job) {
    (job.waiting_for, job.waiting_for_source, job.throughput) = (Vec::new(), None, None);
    let entry = entry.clone();
    let ending = shared.blocking(move |shared| {
        if let Err(error) = shared.data_dir.save_job(&job) {
            warn!("the job may run again after a restart: {error}");
        }
        let forgotten = shared.change(&entry.order.task, |state| state.queue.end(&entry, job));
        forgotten.into_iter().for_each(|number| shared.data_dir.forget_job(number));
    });
    ending.await;
}
