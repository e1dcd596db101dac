//! Listing a directory of a source server, and reading the files that were listed.
//!
//! A read names its file and version itself, so one connection serves any number of files, with one
//! round trip for each.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bucketline_protocol::BitRange;
use bytes::Bytes;
use tokio::time::Instant;

use super::{Link, Native, receive, unasked};
use crate::client::meter::Meter;
use crate::client::retry::{Failure, Retry};
use crate::client::tree::{Entry, Listing, ListingBuilder, Selection};
use crate::wire::{self, Listed, Reply, Request};
use crate::{Digest, ErrorKind, ObjectName, Provenance, SourceError};

/// A listing that breaks off starts again. Each try is progress, so the timeout would never end them.
const MAX_LISTINGS: usize = 5;

/// A directory of one server.
pub(in crate::client) struct Directory {
    native: Arc<Native>,
    name: Option<ObjectName>,
    /// Connections that owe nothing, with when each was last used.
    idle: Mutex<Vec<(Link, Instant)>>,
}

impl Directory {
    pub(in crate::client) fn new(native: Arc<Native>, name: Option<ObjectName>) -> Self {
        Self { native, name, idle: Mutex::default() }
    }

    pub(in crate::client) async fn list(
        &self,
        selection: &Selection,
        meter: &Meter,
    ) -> Result<Listing, SourceError> {
        let (mut retry, mut tries) = (Retry::new(meter), 0);
        loop {
            let (link, reply) = self.ask(&Request::List(self.name.clone()), &mut retry).await?;
            meter.pay(0, 1);
            tries += 1;
            match take_listing(link, reply, selection, &mut retry).await {
                Ok(listing) => return Ok(listing),
                Err(failure) if tries == MAX_LISTINGS => return Err(failure.into_error()),
                Err(failure) => retry.after(failure).await?,
            }
        }
    }

    /// Gives `take` the `bytes` of the file `entry`, in order and with their offsets, for as long as
    /// it says to go on.
    pub(in crate::client) async fn read<F: Future<Output = bool>>(
        &self,
        entry: &Entry,
        bytes: Range<u64>,
        meter: &Meter,
        mut take: impl FnMut(u64, Bytes) -> F,
    ) -> Result<(), SourceError> {
        let (mut left, mut retry) =
            (BitRange::new(8 * bytes.start, 8 * bytes.end), Retry::new(meter));
        loop {
            let (dir, path) = (self.name.clone(), entry.path.clone());
            let request =
                Request::ReadListed { dir, path, version: entry.version.to_string(), range: left };
            let (mut link, mut reply) = self.ask(&request, &mut retry).await?;
            meter.pay(0, 1);
            let failure = loop {
                let (Reply::Data(part), body) = reply else { return Err(unasked()) };
                let is_next = part.start == left.start && part.fits(left.end);
                if !is_next || part.len() != 8 * body.len() as u64 {
                    return Err(unasked());
                }
                meter.pay(part.len(), 0);
                left.start = part.end;
                if left.is_empty() {
                    self.idle.lock().expect("no holder panics").push((link, Instant::now()));
                    retry.progressed();
                    take(part.first_byte(), body).await;
                    return Ok(());
                }
                if !take(part.first_byte(), body).await {
                    return Ok(());
                }
                retry.progressed();
                match retry.within(Duration::ZERO, receive(&mut link.reader)).await.flatten() {
                    Ok(next) => reply = next,
                    Err(failure) => break failure,
                }
            };
            retry.after(failure).await?;
        }
    }

    /// Sends `request` until its first reply comes, on an idle connection if there is one.
    async fn ask(
        &self,
        request: &Request,
        retry: &mut Retry<'_>,
    ) -> Result<(Link, (Reply, Bytes)), SourceError> {
        loop {
            let attempt = async {
                let idle = self.idle.lock().expect("no holder panics").pop();
                let mut link = match idle.filter(|(_, used)| used.elapsed() < wire::IDLE_LIMIT / 2)
                {
                    Some((link, _)) => link,
                    None => self.connect().await?,
                };
                link.ask(request).await.map(|reply| (link, reply))
            };
            match retry.within(Duration::ZERO, attempt).await.flatten() {
                Ok(answered) => return Ok(answered),
                Err(failure) => retry.after(failure).await?,
            }
        }
    }

    async fn connect(&self) -> Result<Link, Failure> {
        let Native { address, server_key, dialer, .. } = &*self.native;
        let connection = dialer.dial(address, *server_key).await?;
        if connection.wire_version() < 2 {
            let why = "it is of a release that cannot list a directory; upgrade it";
            return Err(Failure::fatal(ErrorKind::Protocol, why));
        }
        let (reader, writer) = connection.split(wire::MAX_FRAME_BYTES);
        Ok(Link { reader, writer })
    }
}

async fn take_listing(
    mut link: Link,
    (mut reply, _): (Reply, Bytes),
    selection: &Selection,
    retry: &mut Retry<'_>,
) -> Result<Listing, Failure> {
    let mut listing = ListingBuilder::new(selection)?;
    loop {
        let Reply::Listed { entries, is_last } = reply else { return Err(unasked().into()) };
        listing.turn_page()?;
        entries.into_iter().try_for_each(|entry| add(entry, &mut listing))?;
        retry.progressed();
        if is_last {
            return Ok(listing.finish(None)?);
        }
        let timeout = retry.meter.source.timeout;
        (reply, _) = retry.within(timeout, receive(&mut link.reader)).await??;
    }
}

fn add(listed: Listed, listing: &mut ListingBuilder<'_>) -> Result<(), SourceError> {
    let (path, why) = match listed {
        Listed::File { path, bytes, version, sha256 } => {
            let Some(path) = listing.admit(&path)? else { return Ok(()) };
            let mut entry = Entry::new(path, bytes, &version);
            entry.digest = sha256.map(|value| Box::new(Digest::sha256(value, Provenance::Server)));
            return listing.push(entry);
        }
        Listed::Link(path) => (path, "it is a symbolic link"),
        Listed::Other(path) => (path, "it is not a regular file with a name in UTF-8"),
    };
    listing.admit(&path)?.map_or(Ok(()), |_| Err(ListingBuilder::refusal(&path, why)))
}

impl std::fmt::Debug for Directory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Directory").field(&self.name).finish()
    }
}
