//! A snapshot of a peer, for `bucketline status` and `/status`, and the ledger behind it.
//!
//! It is JSON that other programs read, so fields are only ever added.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use bucketline_net::Mesh;
use bucketline_protocol::PeerId;
use bucketline_source::Usage;
use serde::{Deserialize, Serialize};

use crate::Event;

/// What a peer is doing, and what it has done since it started.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of this format, [`Status::VERSION`] when written.
    pub version: u32,
    /// The release of Bucketline that it runs.
    pub release: String,
    /// Which peer it is.
    pub id: PeerId,
    /// How long it has run.
    pub uptime_seconds: f64,
    /// Whether the peers that it has no link to are within the fault budget.
    pub ready: bool,
    /// Its link to each other peer.
    pub links: Vec<Link>,
    /// Counts over all its downloads.
    pub totals: Totals,
    /// The downloads that it is fetching or still serving.
    pub downloads: Vec<Transfer>,
}

/// The link to one other peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Link {
    /// The other end.
    pub peer: PeerId,
    /// Whether it is up now.
    pub up: bool,
    /// Where the link came from, or else the address that is dialed.
    pub address: String,
    /// Why it is down, if that is known.
    pub problem: Option<String>,
    /// Whether it is down because the two ends do not expect each other's keys.
    #[serde(default)]
    pub wrong_key: bool,
    /// Links made after the first.
    pub reconnects: u64,
    /// Bytes sent to that peer.
    pub bytes_sent: u64,
    /// Bytes received from it.
    pub bytes_received: u64,
}

/// Counts since a peer started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Totals {
    /// Bits drawn from sources.
    pub query_bits: u64,
    /// Requests made for objects that could be opened.
    pub source_requests: u64,
    /// Phases or cycles entered.
    pub phases: u64,
    /// Rungs entered above rung 0, in downloads with a digest.
    #[serde(default)]
    pub rungs: u64,
    /// Downloads that were put right from a verified peer's version.
    #[serde(default)]
    pub repairs: u64,
    /// Downloads in which it stopped waiting for the others.
    pub give_ups: u64,
    /// The downloads in which each peer was proved to lie, starting with peer 1.
    pub convictions: Vec<u64>,
    /// Jobs that succeeded.
    pub jobs_done: u64,
    /// Jobs that failed.
    pub jobs_failed: u64,
    /// Jobs that the operator cancelled.
    pub jobs_cancelled: u64,
}

/// How far one download has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transfer {
    /// Its object, or nothing for a source's only one.
    pub object: String,
    /// Bits settled here.
    pub known_bits: u64,
    /// The size of the data, once the source has told it.
    pub bits: u64,
    /// Its phase or cycle, counted from 0.
    pub phase: u32,
    /// Its rung, if it has a digest: how many liars it allows for.
    #[serde(default)]
    pub rung: u32,
    /// The peers that it is waiting for.
    pub waiting_for: Vec<PeerId>,
    /// Whether it is whole, and stays only for the others.
    pub serving: bool,
}

impl Status {
    /// The version of the format that this release writes.
    pub const VERSION: u32 = 1;
}

/// Where all of a peer's downloads write down what they do.
#[derive(Debug)]
pub(crate) struct Ledger {
    started: Instant,
    books: Mutex<Books>,
}

#[derive(Debug, Default)]
struct Books {
    totals: Totals,
    transfers: BTreeMap<u64, Transfer>,
    last_number: u64,
}

/// One download's place in the [`Ledger`]. It is listed until this is dropped.
pub(crate) struct Account {
    ledger: Arc<Ledger>,
    number: u64,
    paid: Usage,
}

impl Ledger {
    pub(crate) fn new(peers: usize) -> Arc<Self> {
        let totals = Totals { convictions: vec![0; peers], ..Totals::default() };
        let books = Mutex::new(Books { totals, ..Books::default() });
        Arc::new(Self { started: Instant::now(), books })
    }

    pub(crate) fn open(self: &Arc<Self>, object: String) -> Account {
        let mut books = lock(&self.books);
        books.last_number += 1;
        let number = books.last_number;
        books.transfers.insert(number, Transfer { object, ..Transfer::default() });
        Account { ledger: self.clone(), number, paid: Usage::default() }
    }

    /// A snapshot of peer `id`, whose links are `mesh`.
    pub(crate) fn status(&self, id: PeerId, mesh: &Mesh, max_faults: usize) -> Status {
        let links = mesh.links().into_iter().map(|link| Link {
            peer: link.peer,
            up: link.up,
            address: link.address,
            problem: link.problem,
            wrong_key: link.wrong_key,
            reconnects: link.reconnects,
            bytes_sent: link.traffic.bytes_sent,
            bytes_received: link.traffic.bytes_received,
        });
        let links: Vec<_> = links.collect();
        let down = links.iter().filter(|link| !link.up).count();
        let books = lock(&self.books);
        Status {
            version: Status::VERSION,
            release: env!("CARGO_PKG_VERSION").into(),
            id,
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            ready: down <= max_faults,
            links,
            totals: books.totals.clone(),
            downloads: books.transfers.values().cloned().collect(),
        }
    }

    fn count(&self, change: impl FnOnce(&mut Totals)) {
        change(&mut lock(&self.books).totals);
    }
}

impl Account {
    /// Notes that the download has cost `usage` in all.
    pub(crate) fn pay(&mut self, usage: Usage) {
        let before = std::mem::replace(&mut self.paid, usage);
        self.ledger.count(|totals| {
            totals.query_bits += usage.bits - before.bits;
            totals.source_requests += usage.requests - before.requests;
        });
    }

    pub(crate) fn note(&self, event: &Event) {
        let Books { totals, transfers, .. } = &mut *lock(&self.ledger.books);
        let transfer = transfers.entry(self.number).or_default();
        match event {
            Event::Progress { known_bits, bits, waiting_for } => {
                (transfer.known_bits, transfer.bits) = (*known_bits, *bits);
                transfer.waiting_for.clone_from(waiting_for);
            }
            Event::Phase { phase } => {
                transfer.phase = *phase;
                totals.phases += 1;
            }
            Event::Convicted(conviction) => totals.convictions[conviction.peer.index()] += 1,
            Event::Rung { rung } => {
                transfer.rung = *rung;
                totals.rungs += 1;
            }
            Event::Repaired { .. } => totals.repairs += 1,
            Event::GaveUp => totals.give_ups += 1,
            Event::Finished(report) => transfer.serving = report.ok,
            _ => {}
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        lock(&self.ledger.books).transfers.remove(&self.number);
    }
}

/// Locks even after a panic elsewhere, because drops take these locks while unwinding.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
