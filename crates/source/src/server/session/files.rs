//! The requests that serve a tree: the listing of a directory, and reads of what was listed.

use std::sync::Arc;
use std::time::Duration;

use bucketline_protocol::{BitRange, PeerId};
use tokio::time::{Instant, sleep};

use super::{End, Session, blocking, refuse};
use crate::server::content::Object;
use crate::server::listing::Walk;
use crate::wire::{Listed, Offer, Reply};
use crate::{ErrorKind, ObjectName, SourceError};

/// While digests are computed, the client hears from the server this often.
const SPEAK_EVERY: Duration = Duration::from_millis(250);

/// The pause before asking again for a digest that is not ready.
const PAUSE: Duration = Duration::from_millis(10);

impl Session<'_> {
    pub(super) async fn list(&mut self, dir: Option<ObjectName>, peer: PeerId) -> Result<(), End> {
        let (served, wanted) = (self.shared.content.directory()?, dir.clone());
        let mut walk = blocking(move || Walk::new(served, wanted.as_ref())).await??;
        self.shared.counters.account(peer, dir.clone()).add(0, 1);
        let mut spoke = Instant::now();
        loop {
            let batch;
            (batch, walk) = blocking(move || (walk.batch(), walk)).await?;
            let mut entries = batch?;
            for entry in &mut entries {
                self.add_digest(dir.as_ref(), entry, peer, &mut spoke).await?;
            }
            let is_last = entries.is_empty();
            self.send(&Reply::Listed { entries, is_last }).await?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// Gives `entry` its SHA-256, if the server offers those.
    async fn add_digest(
        &mut self,
        dir: Option<&ObjectName>,
        entry: &mut Listed,
        peer: PeerId,
        spoke: &mut Instant,
    ) -> Result<(), End> {
        let (Some(digests), Listed::File { path, version, sha256, .. }) =
            (&self.shared.digests, entry)
        else {
            return Ok(());
        };
        // The client will refuse such a name, or leave it out.
        let Ok(name) = under(dir, path) else { return Ok(()) };
        let object = self.open_listed(&name, version, peer).await?;
        while sha256.is_none() {
            match digests.offer(Some(&name), &object).await? {
                Offer::Sha256(value) => *sha256 = Some(value),
                Offer::Hashing { .. } => sleep(PAUSE).await,
            }
            if spoke.elapsed() >= SPEAK_EVERY {
                self.send(&Reply::Listed { entries: Vec::new(), is_last: false }).await?;
                *spoke = Instant::now();
            }
        }
        Ok(())
    }

    pub(super) async fn read_listed(
        &mut self,
        dir: Option<ObjectName>,
        path: &ObjectName,
        version: &str,
        range: BitRange,
        peer: PeerId,
    ) -> Result<(), End> {
        let object = self.open_listed(&under(dir.as_ref(), path.as_str())?, version, peer).await?;
        self.read(vec![range], self.as_seen_by(peer, object, dir)).await
    }

    async fn open_listed(
        &mut self,
        name: &ObjectName,
        version: &str,
        peer: PeerId,
    ) -> Result<Arc<Object>, End> {
        let (content, wanted) = (self.shared.content.clone(), name.clone());
        let changed = |how| SourceError::changed(format_args!("{:?} was {how}", name.as_str()));
        match blocking(move || content.open(Some(&wanted), peer, None)).await? {
            Ok(object) if object.version == version => Ok(Arc::new(object)),
            Ok(_) => Err(changed("written or replaced").into()),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(changed("removed").into()),
            Err(error) => Err(error.into()),
        }
    }
}

fn under(dir: Option<&ObjectName>, path: &str) -> Result<ObjectName, End> {
    let name = dir.map_or(path.into(), |dir| format!("{dir}/{path}"));
    name.parse().map_err(|error| refuse(ErrorKind::Protocol, error))
}
