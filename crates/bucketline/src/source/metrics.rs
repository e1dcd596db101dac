//! What a source server shows on `--status-addr`.

use std::time::Instant;

use bucketline_protocol::PeerId;
use bucketline_source::server::Counters;
use serde::Serialize;

use crate::status_server::{Metrics, Snapshot};

/// What `/status` gives, so fields are only ever added.
#[derive(Serialize)]
pub(super) struct SourceStatus {
    version: u32,
    release: &'static str,
    id: usize,
    uptime_seconds: f64,
    peers: Vec<Drawn>,
}

#[derive(Serialize)]
struct Drawn {
    id: PeerId,
    query_bits: u64,
    source_requests: u64,
}

impl SourceStatus {
    pub(super) fn of(id: usize, started: Instant, counters: &Counters) -> Self {
        let counts = counters.snapshot(None);
        let peers = counts.iter().map(|(id, usage)| Drawn {
            id,
            query_bits: usage.bits,
            source_requests: usage.requests,
        });
        let (release, uptime_seconds) =
            (env!("CARGO_PKG_VERSION"), started.elapsed().as_secs_f64());
        Self { version: 1, release, id, uptime_seconds, peers: peers.collect() }
    }
}

impl Snapshot for SourceStatus {
    fn why_not_ready(&self) -> Option<String> {
        None
    }

    fn measure(&self, metrics: &mut Metrics) {
        metrics.gauge("uptime_seconds", "Time since the start").is(self.uptime_seconds);
        metrics
            .counter("served_bytes_total", "Bytes served to a peer")
            .by("peer", self.peers.iter().map(|peer| (peer.id, peer.query_bits as f64 / 8.0)));
        metrics
            .counter("served_requests_total", "Requests from a peer")
            .by("peer", self.peers.iter().map(|peer| (peer.id, peer.source_requests)));
    }
}
