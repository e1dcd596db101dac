//! The client of an HTTP or HTTPS origin, which needs only to honour `Range`.
//!
//! Each run of adjacent reads is one `GET`, however long, and is passed on as it streams in. With
//! several connections, what is waiting is shared evenly among them. A probe is a one-byte range.

mod headers;
mod object;
mod route;
mod spool;
mod trust;
mod url;

use std::convert::Infallible;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Once};
use std::time::Duration;

use bucketline_protocol::BitRange;
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use reqwest::header::HeaderMap;
use reqwest::{Client, redirect};
use tracing::warn;

use self::object::Object;
use self::route::Route;
pub use self::url::{Header, SourceUrl};
use super::work::{Probes, Reads, Sink, Work, bytes_holding};
use super::{Meter, ObjectInfo, Reader, SourceOptions};
use crate::{ErrorKind, ObjectName, SourceError, wire};

/// The version of an object for which the origin gives no validator.
pub(super) const UNVERSIONED: &str = "unversioned";

/// More would look like an attack to an origin, and each may hold half a MiB here.
const MAX_CONNECTIONS: usize = 64;

/// A run is not split among connections into less than this: a request would cost more than it saves.
const MIN_SHARE_BYTES: u64 = 1 << 20;

/// A shorter response leaves an origin in about one write, so it is not checked again at its end.
const MIN_CONFIRMED_BYTES: u64 = 64 * 1024;

/// Probes are tiny and wait only on round trips, so at least this many go at once.
const MIN_PROBES_AT_ONCE: usize = 4;

/// Shorter than the time after which common origins close an idle connection themselves.
const IDLE_LIMIT: Duration = Duration::from_secs(15);

/// How to reach one origin.
#[derive(Debug)]
pub(super) struct Http {
    url: SourceUrl,
    headers: HeaderMap,
    client: Client,
    connections: usize,
    /// `None` unless a whole read is allowed.
    spool_dir: Option<Arc<Path>>,
    weakness_told: Once,
}

impl Http {
    pub(super) fn url(&self) -> &SourceUrl {
        &self.url
    }

    pub(super) fn new(url: &SourceUrl, options: &SourceOptions) -> Result<Self, SourceError> {
        let connections = options.connections.get().min(MAX_CONNECTIONS);
        let mut builder = Client::builder()
            .tls_backend_preconfigured(trust::config(options.ca_file.as_deref())?)
            .user_agent(concat!("bucketline/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .pool_idle_timeout(IDLE_LIMIT)
            .pool_max_idle_per_host(connections + MIN_PROBES_AT_ONCE);
        if !options.use_proxy_variables {
            builder = builder.no_proxy();
        }
        let client = builder.build().map_err(|error| {
            SourceError::new(ErrorKind::Settings, format_args!("cannot set up HTTP: {error}"))
        })?;
        let spool_dir = || options.spool_dir.clone().unwrap_or_else(std::env::temp_dir).into();
        Ok(Self {
            url: url.clone(),
            headers: options.headers.iter().map(|it| (it.name.clone(), it.value.clone())).collect(),
            client,
            connections,
            spool_dir: options.allow_whole_read.then(spool_dir),
            weakness_told: Once::new(),
        })
    }

    pub(super) async fn open(
        self: Arc<Self>,
        name: Option<&ObjectName>,
        meter: Arc<Meter>,
    ) -> Result<Reader, SourceError> {
        let object = Object::open(Route::new(self.clone(), name, meter.clone())).await?;
        // Origins describe an empty object in many ways, and there is only one.
        let version = if object.bytes == 0 { "empty".into() } else { object.validators.version() };
        if let Some(weakness) = object.validators.weakness().filter(|_| object.bytes > 0) {
            self.weakness_told.call_once(|| {
                let label = &meter.source.label;
                warn!("{label} {weakness} must show a change; do not replace it during a download");
            });
        }
        let info = ObjectInfo { bits: 8 * object.bytes, unit_bits: 8, version };
        Ok(Reader::spawn(info, meter, |Work { reads, sink, probes }| async move {
            tokio::select! {
                failed = probe_lane(&object, probes) => failed,
                failed = read_lane(&object, reads, &sink) => failed,
            }
        }))
    }
}

async fn read_lane(
    object: &Object,
    mut reads: Reads,
    sink: &Sink,
) -> Result<Infallible, SourceError> {
    let connections = object.route.http.connections;
    let (mut running, mut share) = (FuturesUnordered::new(), u64::MAX);
    loop {
        while running.len() < connections
            && let Some(range) = reads.waiting.0.pop_front()
        {
            let first = wire::front(range, share);
            if first != range {
                reads.waiting.0.push_front(BitRange::new(first.end, range.end));
            }
            // A run that another will follow is checked by that one's response.
            let is_last = reads.waiting.0.len() < connections;
            let confirm = is_last && first.byte_len() >= MIN_CONFIRMED_BYTES;
            running.push(read(object, first, confirm, sink));
        }
        tokio::select! {
            biased;
            () = reads.more() => if connections > 1 {
                let lengths = reads.waiting.0.iter().map(|range| range.byte_len());
                let waiting = lengths.fold(0, u64::saturating_add);
                share = waiting.div_ceil(connections as u64).max(MIN_SHARE_BYTES);
            },
            Some(done) = running.next() => done?,
        }
    }
}

/// With `confirm`, the end of `range` is held back until the object is known to be unchanged.
async fn read(
    object: &Object,
    range: BitRange,
    confirm: bool,
    sink: &Sink,
) -> Result<(), SourceError> {
    let mut run = object.run(range.first_byte()..range.first_byte() + range.byte_len());
    while let Some((start, bytes)) = run.next().await? {
        let covered = BitRange::new(8 * start, 8 * (start + bytes.len() as u64));
        if confirm && covered.end >= range.end {
            object.confirm().await?;
        }
        sink.deliver(range.intersect(covered), bytes).await;
    }
    Ok(())
}

async fn probe_lane(object: &Object, mut probes: Probes) -> Result<Infallible, SourceError> {
    let at_once = object.route.http.connections.max(MIN_PROBES_AT_ONCE);
    loop {
        let asked = probes.take().await;
        let bits = asked.concat();
        let offsets = bytes_holding(&bits);
        let adjacent = offsets.chunk_by(|before, after| before + 1 == *after);
        let runs: Vec<_> = adjacent.map(|run| run[0]..run[0] + run.len() as u64).collect();
        let fetches = stream::iter(runs).map(|run| collect(object, run));
        let bytes = fetches.buffered(at_once).try_concat().await?;
        let value = |bit: &u64| {
            bytes[offsets.partition_point(|&offset| offset < bit / 8)] & (0x80 >> (bit % 8)) != 0
        };
        probes.answer(asked, bits.iter().map(value).collect()).await;
    }
}

async fn collect(object: &Object, range: Range<u64>) -> Result<Vec<u8>, SourceError> {
    let (mut run, mut all) = (object.run(range), Vec::new());
    while let Some((_, bytes)) = run.next().await? {
        all.extend_from_slice(&bytes);
    }
    Ok(all)
}
