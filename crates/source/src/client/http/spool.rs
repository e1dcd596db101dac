//! Bytes that are kept aside: a response that cannot be believed until it has ended, or the whole
//! object from an origin that ignores `Range`.
//!
//! A file here has no name, so it goes when the process does, however that ends.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::warn;

use super::pool::Response;
use super::route::Route;
use crate::{ErrorKind, SourceError};

pub(super) struct Spool {
    place: Place,
    pub(super) bytes: u64,
}

enum Place {
    Memory(Vec<u8>),
    File { file: Arc<File>, dir: Arc<Path> },
}

impl Spool {
    pub(super) fn in_memory() -> Self {
        Self { place: Place::Memory(Vec::new()), bytes: 0 }
    }

    pub(super) fn on_disk(dir: &Arc<Path>) -> Result<Self, SourceError> {
        let file = tempfile::tempfile_in(dir).map_err(|error| unusable(dir, &error))?;
        Ok(Self { place: Place::File { file: file.into(), dir: dir.clone() }, bytes: 0 })
    }

    /// Keeps the body of a 200 response, if the user allows that. The read is made once: it cannot be
    /// resumed, and repeating it would multiply a cost that the user agreed to once.
    pub(super) async fn whole(route: &Route, mut response: Response) -> Result<Self, SourceError> {
        if !route.http.allow_whole_read {
            return Err(ignores_range());
        }
        if !response.marks_its_end() {
            let why = "it ignores Range and gives no length, so a cut could not be noticed";
            return Err(SourceError::new(ErrorKind::Protocol, why));
        }
        let meter = &route.meter;
        meter.afford(response.length.unwrap_or(0).saturating_mul(8))?;
        warn!("{} ignores Range; reading the whole object, once", meter.source.label);

        let mut spool = Self::on_disk(&route.http.spool_dir)?;
        loop {
            let Ok(Ok(chunk)) = timeout(meter.source.timeout, response.chunk()).await else {
                let why = format!(
                    "the whole read broke off after {} bytes, and without Range it cannot be \
                     resumed; run it again",
                    spool.bytes
                );
                return Err(SourceError::new(ErrorKind::Unavailable, why));
            };
            let Some(chunk) = chunk else { break };
            meter.pay(8 * chunk.len() as u64, 0);
            meter.afford(0)?;
            meter.pace(chunk.len()).await;
            meter.clock.progressed();
            spool.append(chunk).await?;
        }
        meter.mark_prepaid();
        Ok(spool)
    }

    pub(super) async fn append(&mut self, bytes: Bytes) -> Result<(), SourceError> {
        let start = self.bytes;
        self.bytes += bytes.len() as u64;
        match &mut self.place {
            Place::Memory(kept) => kept.extend_from_slice(&bytes),
            Place::File { file, dir } => {
                with_file(file, dir, move |file| file.write_all_at(&bytes, start)).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn read(&self, start: u64, length: u64) -> Result<Bytes, SourceError> {
        let (file, dir) = match &self.place {
            Place::Memory(kept) => {
                return Ok(Bytes::copy_from_slice(&kept[start as usize..][..length as usize]));
            }
            Place::File { file, dir } => (file, dir),
        };
        let mut bytes = vec![0; length as usize];
        with_file(file, dir, move |file| {
            file.read_exact_at(&mut bytes, start).map(|()| bytes.into())
        })
        .await
    }
}

pub(super) fn ignores_range() -> SourceError {
    let why = "it ignores Range and answers 200 with the whole object, so peers cannot share the \
               cost; use an origin that serves ranges, or pass --allow-whole-read";
    SourceError::new(ErrorKind::Protocol, why)
}

async fn with_file<T: Send + 'static>(
    file: &Arc<File>,
    dir: &Path,
    work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
) -> Result<T, SourceError> {
    let file = file.clone();
    let done = spawn_blocking(move || work(&file)).await;
    done.map_err(io::Error::other).flatten().map_err(|error| unusable(dir, &error))
}

fn unusable(dir: &Path, error: &io::Error) -> SourceError {
    let why = format!("cannot keep a response in {}: {error}", dir.display());
    SourceError::new(ErrorKind::Io, why)
}
