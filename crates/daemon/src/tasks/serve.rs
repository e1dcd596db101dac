//! Serving whole objects to any member that wants one, at any time.
//!
//! A daemon says what it wants; any other peer shows it by opening the object's channel. A session
//! runs from the catalog and only reads the file, so no peer can make a daemon contact the source
//! or write to its disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::Read,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bucketline_node::{
    Download,
    download::{Controls, Target},
};
use bucketline_protocol::PeerId;
use bucketline_source::ObjectName;
use ring::digest::{Context, SHA256};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, debug, info_span, warn};

use super::{gossip, health};
use crate::{
    locks::Guard,
    order::{Digest, Task},
    shared::Shared,
    state::{Holding, Session, Stamp, State},
};

/// How long a file that nobody has touched is served without being read through again.
const TRUST_LIMIT: Duration = Duration::from_secs(600);
/// How long peers that are taking data can keep a job or a removal waiting.
const HANDOVER_LIMIT: Duration = Duration::from_secs(10);
/// How often a session looks whether its file has been deleted, to give the space back.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The least time between two looks at what peers want, however often they change their minds.
const PACE: Duration = Duration::from_millis(10);

/// Opens and keeps sessions for what peers want.
pub(crate) async fn run(shared: Arc<Shared>) {
    let (mut changes, mut openings) =
        (shared.changes.subscribe(), shared.peer.mesh().watch_openings());
    loop {
        review(&shared);
        sleep(PACE).await;
        tokio::select! {
            _ = changes.changed() => {}
            _ = openings.changed() => {}
            // A lock may have come free.
            () = sleep(LOOK_EVERY) => {}
        }
    }
}

fn review(shared: &Arc<Shared>) {
    let openings = shared.peer.mesh().openings();
    // Two daemons that went by each other's openings would keep each other's sessions for ever.
    let daemons: BTreeSet<_> =
        openings.iter().filter(|it| &*it.name == gossip::CHANNEL).map(|it| it.peer).collect();
    let shown = openings.iter().filter(|it| !daemons.contains(&it.peer)).filter_map(|it| {
        Some((Task::Object(it.name.strip_prefix("object:")?.parse().ok()?), it.peer))
    });
    let mut state = shared.state();
    let peers = state.roster.peers.iter();
    let said = peers.flat_map(|(&peer, it)| it.wants.iter().map(move |task| (task.clone(), peer)));
    let mut wanted = BTreeMap::<Task, BTreeSet<PeerId>>::new();
    said.chain(shown).for_each(|(task, peer)| _ = wanted.entry(task).or_default().insert(peer));
    for (task, peers) in &wanted {
        if let Some(&peer) = peers.iter().find(|&&peer| state.sessions.may_open(task, peer)) {
            open(shared, &mut state, task, peer);
        }
    }
    let changed = state.sessions.keep_for(&wanted);
    changed.iter().for_each(|task| state.roster.announce(task));
    if !changed.is_empty() {
        shared.changes.send_replace(());
    }
}

/// Starts a session for `peer`, if the object is here and nothing else is about to use it.
fn open(shared: &Arc<Shared>, state: &mut State, task: &Task, peer: PeerId) -> Option<()> {
    let record = state.catalog.get(task);
    let is_busy = state.queue.find(task).is_some_and(|it| it.state() > crate::JobState::Queued);
    let held =
        record.held.clone().filter(|it| it.info.is_some() && !is_busy && !record.is_untidy())?;
    let (name, guard) = (task.name()?.clone(), shared.locks.try_lock(task)?);
    let (controls, stop) = (Controls::default(), shared.closing.child_token());
    controls.start.cancel();
    controls.skip_absent.cancel();
    controls.stay.store(true, Relaxed);
    let session = Session { controls, stop, asked_by: Some(peer) };
    state.sessions.add(task, session.clone());
    let (shared, task) = (shared.clone(), task.clone());
    let span = info_span!(parent: None, "serving", object = task.to_string());
    let tasks = shared.tasks.clone();
    let serve = async move {
        let begun = tokio::select! {
            begun = begin(&shared, &name, &held, &session) => begun,
            () = guard.contested() => None,
            () = session.stop.cancelled() => None,
        };
        match begun {
            Some(download) => stay(&shared, &task, guard, download, &session).await,
            None => {
                drop(guard);
                // Keeping its place a while stops a peer from having it tried without pause.
                session.stop.run_until_cancelled(sleep(LOOK_EVERY)).await;
                shared.change(&task, |state| state.sessions.remove_if(&task, &session));
            }
        }
    };
    tasks.spawn(serve.instrument(span));
    Some(())
}

async fn begin(
    shared: &Arc<Shared>,
    name: &ObjectName,
    held: &Holding,
    session: &Session,
) -> Option<Download> {
    let file = verified(shared, name, held).await?;
    let mut options = shared.template.clone();
    options.target = Target::Whole(Arc::new(file));
    options.object = Some(name.clone());
    options.sha256 = held.order.sha256.map(|digest| digest.0);
    options.offline.clone_from(&held.info);
    options.controls = Some(session.controls.clone());
    let download = shared.peer.download(shared.source.as_ref().ok()?, options);
    download.finished().await.inspect_err(|error| warn!("cannot serve it: {error}")).ok()?;
    shared.change(&held.order.task, |state| state.sessions.open(&held.order.task));
    Some(download)
}

/// The file of `held`, if it still has its digest. If it does not, the catalog forgets it.
async fn verified(shared: &Arc<Shared>, name: &ObjectName, held: &Holding) -> Option<File> {
    let task = held.order.task.clone();
    let known = shared.state().catalog.get(&task).verified;
    let trusted = known.filter(|(_, at)| at.elapsed() < TRUST_LIMIT).map(|(stamp, _)| stamp);
    let _permit = match trusted {
        Some(_) => None,
        None => shared.verifying.acquire().await.ok(),
    };
    let (name, expected, unwanted) = (name.clone(), held.sha256, CancellationToken::new());
    let _on_drop = unwanted.clone().drop_guard();
    let checking = shared.blocking(move |shared| {
        let check = || {
            let file = File::open(shared.data_dir.output(&name).map_err(std::io::Error::other)?)?;
            let stamp = Stamp::from(file.metadata()?);
            if trusted == Some(stamp) {
                return Ok(Some(file));
            }
            let is_intact = Some(digest(&file, &unwanted)?) == expected
                && Stamp::from(file.metadata()?) == stamp;
            let verified = is_intact.then(|| (stamp, Instant::now()));
            shared.state().catalog.edit(&task).verified = verified;
            std::io::Result::Ok(is_intact.then_some(file))
        };
        match check() {
            Ok(Some(file)) => return Some(file),
            _ if unwanted.is_cancelled() => {}
            Ok(None) => {
                warn!("it has been changed or damaged here; `bucketline get` repairs it");
                let _ = shared.record(&task, |record| record.disown());
            }
            Err(_) if shared.data_dir.is_missing(&name) => health::forget_deleted(shared),
            Err(error) => debug!("cannot read it: {error}"),
        }
        None
    });
    checking.await
}

fn digest(mut file: &File, unwanted: &CancellationToken) -> std::io::Result<Digest> {
    let (mut hasher, mut buffer) = (Context::new(&SHA256), vec![0; 256 << 10]);
    while let length @ 1.. = file.read(&mut buffer)? {
        if unwanted.is_cancelled() {
            return Err(std::io::ErrorKind::Interrupted.into());
        }
        hasher.update(&buffer[..length]);
    }
    Ok(Digest(hasher.finish().as_ref().try_into().expect("a SHA-256 has 32 bytes")))
}

/// Makes a session of a finished job's download. It is listed at once, and lasts until the future
/// ends.
pub(super) fn after_job<'a>(
    shared: &'a Shared,
    task: &'a Task,
    guard: Guard,
    download: Download,
    controls: Controls,
    is_open: bool,
) -> impl Future<Output = ()> + 'a {
    let session = Session { controls, stop: shared.closing.child_token(), asked_by: None };
    shared.change(task, |state| {
        state.sessions.add(task, session.clone());
        if is_open {
            state.sessions.open(task);
        }
    });
    async move { stay(shared, task, guard, download, &session).await }
}

async fn stay(shared: &Shared, task: &Task, guard: Guard, download: Download, session: &Session) {
    let hand_over = async {
        guard.contested().await;
        shared.change(task, |state| state.sessions.close(task));
        sleep(HANDOVER_LIMIT).await;
    };
    let deleted = async {
        while !task.name().is_some_and(|name| shared.data_dir.is_missing(name)) {
            sleep(LOOK_EVERY).await;
        }
    };
    tokio::select! {
        () = download.left() => {}
        () = session.stop.cancelled() => {}
        () = hand_over => {}
        () = deleted => {}
        // A round has many downloads and ends by itself soon, so it gets no grace.
        () = session.controls.skip_absent.cancelled(), if task.name().is_none() => {}
    }
    download.stop();
    download.leave().await;
    drop(guard);
    shared.change(task, |state| state.sessions.remove_if(task, session));
}
