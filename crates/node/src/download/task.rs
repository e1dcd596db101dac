//! A download from start to end: claim the output, open the source, resume, drive, tidy up.

use std::{sync::Arc, time::Duration};

use bucketline_protocol::{
    Fault, cost,
    machine::{Actor, Params, Runs},
};
use bucketline_source::{Digest, Provenance, Source};
use ring::rand::{SystemRandom, generate};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    driver::{Driver, crash},
    options::{DownloadOptions, Target},
    reporter::Reporter,
    terms::{identity, terms},
};
use crate::{
    Error, ErrorKind, Peer, Report, blocking,
    store::{FileStore, OutputFiles},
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
    let target = options.target.clone();
    let claim = blocking(move || match &target {
        Target::Output(output) => OutputFiles::claim(output, None).map(Some),
        Target::Kept { output, stem } => OutputFiles::claim(output, Some(stem)).map(Some),
        Target::Temporary(_) | Target::Whole(_) => Ok(None),
    });
    let files = match claim.await {
        Ok(files) => files.map(Arc::new),
        Err(error) => return reporter.leave(Err(error)),
    };
    let ended = match stop.run_until_cancelled(open(&peer, &source, &options, files.clone())).await
    {
        Some(Ok(driver)) => driver.run(&mut reporter, &stop).await,
        Some(Err(error)) => Err(error),
        None => Err(Error::stopped()),
    };
    if let Some(files) = files {
        let is_spent = reporter.is_finished() && matches!(options.target, Target::Output(_));
        let is_tainted = ended.as_ref().is_err_and(|error| error.kind() == ErrorKind::Untrusted);
        if is_spent || is_tainted || files.is_blank() {
            files.clear();
        }
        // File work that cannot be cancelled still holds the lock, which the next download will need.
        while options.controls.is_some() && Arc::strong_count(&files) > 1 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    reporter.leave(ended)
}

async fn open(
    peer: &Peer,
    source: &Source,
    options: &DownloadOptions,
    files: Option<Arc<OutputFiles>>,
) -> Result<Driver, Error> {
    let settings = peer.cluster().settings();
    let (info, reader) = match &options.offline {
        Some(info) => (info.clone(), None),
        None => {
            let digest = options.sha256.map(|hash| Digest::sha256(hash, Provenance::User));
            let reader = source.open_with(options.object.as_ref(), digest).await?;
            (reader.info().clone(), Some(reader))
        }
    };
    if let Some(controls) = &options.controls {
        let _ = controls.opened.set(info.clone());
    }
    if let Some(exact) = options.exact_bits.filter(|&exact| exact != info.bits) {
        let message = format!("{source} has {} bits, where {exact} were expected", info.bits);
        return Err(Error::new(ErrorKind::Source, message));
    }
    let object = options.object.as_ref().map_or("", |name| name.as_str());
    let (store, known) = match (&options.target, files.clone()) {
        (Target::Temporary(dir), _) => {
            (FileStore::temporary(dir.clone(), info.bits)?, Runs::default())
        }
        (Target::Whole(file), _) => FileStore::whole(file, object.into(), info.bits)?,
        (_, files) => {
            let files = files.expect("every target with an output has files");
            let (identity, bits) = (identity(&settings, source, object, &info), info.bits);
            blocking(move || files.open(identity, bits)).await?
        }
    };
    if let Some(controls) = &options.controls {
        let _ = controls.prepared.set(known.iter().map(|run| run.end - run.start).sum());
        controls.start.cancelled().await;
    }
    cost::warnings(&settings, info.bits).iter().for_each(|warning| warn!("{warning}"));
    let params = Params {
        unit_bits: info.unit_bits,
        patience: options.patience,
        give_up_after: Some(options.give_up_after.max(Duration::from_millis(1))),
        ..Params::new(settings, peer.id(), info.bits, seed(peer, options)?)
    };
    let name = options.channel.clone().unwrap_or_else(|| format!("object:{object}"));
    let terms = terms(&settings, &info, options.object_id.as_deref());
    let channel = peer.mesh.open(&name, terms).map_err(Error::settings)?;
    let actor = Actor::new(params, store, known, &options.faults);
    Ok(Driver::new(actor, peer.mesh.clone(), channel, reader, files, options))
}

fn seed(peer: &Peer, options: &DownloadOptions) -> Result<u64, Error> {
    match options.seed {
        Some(seed) => Ok(seed ^ (peer.id().number() as u64) << 48),
        None => generate(&SystemRandom::new())
            .map(|random| u64::from_le_bytes(random.expose()))
            .map_err(|_| Error::settings("the system's random generator failed")),
    }
}
