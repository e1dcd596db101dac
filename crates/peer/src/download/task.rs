//! A download from start to end: claim the output, open the source, resume, drive, tidy up.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bucketline_protocol::{
    Fault, Segmenting, Settings, cost,
    machine::{Actor, Params, Runs},
};
use bucketline_source::{ObjectInfo, Source};
use ring::rand::{SystemRandom, generate};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{DownloadOptions, Reporter, driver::Driver, options::Target, stopped};
use crate::{
    Error, ErrorKind, Peer, Report,
    store::{FileStore, Identity, Site},
};

pub(super) async fn run(
    peer: Peer,
    source: Source,
    options: DownloadOptions,
    mut reporter: Reporter,
    stop: CancellationToken,
) -> Report {
    if options.faults.contains(&Fault::Crash) {
        crash();
    }
    let site = match &options.target {
        Target::Output(output) => Site::claim(output, None).map(Some),
        Target::Kept { output, stem } => Site::claim(output, Some(stem)).map(Some),
        Target::Temporary(_) => Ok(None),
    };
    let site = match site {
        Ok(site) => site.map(Arc::new),
        Err(error) => return reporter.leave(Err(error)),
    };
    let ended = match stop.run_until_cancelled(open(&peer, &source, &options, site.clone())).await {
        Some(Ok(driver)) => driver.run(&mut reporter, &stop).await,
        Some(Err(error)) => Err(error),
        None => Err(stopped()),
    };
    if let Some(site) = site {
        let is_spent = reporter.is_finished() && matches!(options.target, Target::Output(_));
        let is_tainted = ended.as_ref().is_err_and(|error| error.kind() == ErrorKind::Untrusted);
        if is_spent || is_tainted || site.is_blank() {
            site.clear();
        }
        // File work that cannot be cancelled still holds the lock, which the next job will need.
        while options.steering.is_some() && Arc::strong_count(&site) > 1 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    reporter.leave(ended)
}

async fn open(
    peer: &Peer,
    source: &Source,
    options: &DownloadOptions,
    site: Option<Arc<Site>>,
) -> Result<Driver, Error> {
    let settings = peer.cluster().settings();
    let reader = source.open(options.object.as_ref()).await?;
    let info = reader.info().clone();
    if let Some(exact) = options.exact_bits.filter(|&exact| exact != info.bits) {
        let message = format!("{source} has {} bits, where {exact} were expected", info.bits);
        return Err(Error::new(ErrorKind::Source, message));
    }
    let object = options.object.as_ref().map_or("", |name| name.as_str());
    let (store, known) = match (&options.target, site.clone()) {
        (Target::Temporary(dir), _) => {
            (FileStore::temporary(dir.clone(), info.bits)?, Runs::default())
        }
        (_, site) => {
            let site = site.expect("every target with an output has a site");
            let identity = identity(&settings, source, object, &info);
            blocking(move || site.open(identity, info.bits)).await?
        }
    };
    if let Some(steering) = &options.steering {
        steering.ready.cancel();
        steering.go.cancelled().await;
    }
    cost::warnings(&settings, info.bits).iter().for_each(|warning| warn!("{warning}"));
    let params = Params {
        unit_bits: info.unit_bits,
        patience: options.patience,
        give_up_after: Some(options.give_up_after.max(Duration::from_millis(1))),
        ..Params::new(settings, peer.id(), info.bits, seed(peer, options)?)
    };
    let name = options.channel.clone().unwrap_or_else(|| format!("object:{object}"));
    let channel = peer.mesh.open(&name, terms(&settings, &info)).map_err(Error::settings)?;
    let actor = Actor::new(params, store, known, &options.faults);
    Ok(Driver::new(actor, peer.mesh.clone(), channel, reader, site, options))
}

/// What peers must agree on to work together. A URL is not among it, since signed ones differ.
fn terms(settings: &Settings, info: &ObjectInfo) -> [(&'static str, String); 8] {
    let segmenting = match settings.segmenting() {
        Segmenting::ExactTails { epsilon } => format!("epsilon {epsilon:e}"),
        Segmenting::Paper => "the paper's".into(),
        Segmenting::Count(count) => count.to_string(),
    };
    [
        ("the length in bits", info.bits.to_string()),
        ("the source's version", info.version.clone()),
        ("the source's unit in bits", info.unit_bits.to_string()),
        ("the protocol", settings.protocol().to_string()),
        ("the number of peers", settings.peers().to_string()),
        ("the fault budget", settings.max_faults().to_string()),
        ("the liar budget", settings.max_liars().to_string()),
        ("the segmenting", segmenting),
    ]
}

/// What resume state must match. Data that was taken on more trust than is now allowed does not.
fn identity(settings: &Settings, source: &Source, object: &str, info: &ObjectInfo) -> Identity {
    let content = source.content_id(info).unwrap_or_else(|| {
        // Nothing would show that the object had been replaced, so no earlier state may match.
        format!("{:?} {}", SystemTime::now(), std::process::id())
    });
    let parts = [&content, object, &info.bits.to_string(), settings.protocol().name()];
    Identity::new(&parts, settings.max_liars())
}

fn seed(peer: &Peer, options: &DownloadOptions) -> Result<u64, Error> {
    match options.seed {
        Some(seed) => Ok(seed ^ (peer.id().number() as u64) << 48),
        None => generate(&SystemRandom::new())
            .map(|random| u64::from_le_bytes(random.expose()))
            .map_err(|_| Error::settings("the system's random generator failed")),
    }
}

/// Runs slow file work off the runtime's threads. It starts at once, and cannot be cancelled.
pub(crate) fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    let span = tracing::Span::current();
    let task = tokio::task::spawn_blocking(move || span.in_scope(work));
    async move {
        match task.await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop the caller too.
            Err(_) => std::future::pending().await,
        }
    }
}

/// Ends the process as a power cut would: nothing is closed, flushed or tidied.
pub(super) fn crash() -> ! {
    use rustix::process::{Signal, getpid, kill_process};
    let _ = kill_process(getpid(), Signal::KILL);
    // A container's first process is shielded from its own signals.
    std::process::exit(128 + 9)
}
