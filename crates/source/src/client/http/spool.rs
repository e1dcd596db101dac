//! The whole object on a local disk, for an origin that ignores `Range`.
//!
//! The file has no name, so it goes when the process does, however that ends. The read is made once:
//! it cannot be resumed, and repeating it would multiply a cost that the user agreed to once.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use reqwest::Response;
use reqwest::header::TRANSFER_ENCODING;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::warn;

use super::route::Route;
use crate::{ErrorKind, SourceError};

pub(super) struct Spool {
    file: Arc<File>,
    dir: Arc<Path>,
    pub(super) bytes: u64,
}

impl Spool {
    /// Keeps the body of a 200 response, if the user allows that.
    pub(super) async fn fill(route: &Route, mut response: Response) -> Result<Self, SourceError> {
        let refuse = |why| Err(SourceError::new(ErrorKind::Protocol, why));
        let Some(dir) = route.http.spool_dir.clone() else {
            return refuse(
                "it ignores Range and answers 200 with the whole object, so peers cannot share the \
                 cost; use an origin that serves ranges, or pass --allow-whole-read",
            );
        };
        let (meter, length) = (&route.meter, response.content_length());
        if length.is_none() && !response.headers().contains_key(TRANSFER_ENCODING) {
            return refuse("it ignores Range and gives no length, so a cut could not be noticed");
        }
        meter.afford(length.unwrap_or(0).saturating_mul(8))?;
        warn!("{} ignores Range; reading the whole object, once", meter.source.label);

        let file = tempfile::tempfile_in(&dir).map_err(|error| unusable(&dir, &error))?;
        let mut spool = Self { file: file.into(), dir, bytes: 0 };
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
            spool.bytes += chunk.len() as u64;
            spool.with_file(move |mut file| file.write_all(&chunk)).await?;
        }
        meter.mark_prepaid();
        Ok(spool)
    }

    pub(super) async fn read(&self, start: u64, length: u64) -> Result<Bytes, SourceError> {
        let mut bytes = vec![0; length as usize];
        self.with_file(move |file| file.read_exact_at(&mut bytes, start).map(|()| bytes.into()))
            .await
    }

    async fn with_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T, SourceError> {
        let file = self.file.clone();
        let done = spawn_blocking(move || work(&file)).await;
        done.map_err(io::Error::other).flatten().map_err(|error| unusable(&self.dir, &error))
    }
}

fn unusable(dir: &Path, error: &io::Error) -> SourceError {
    let why = format!("cannot keep the whole object in {}: {error}", dir.display());
    SourceError::new(ErrorKind::Io, why)
}
