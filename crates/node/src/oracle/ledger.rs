//! Adds up a round's downloads into one stream of events and one report.
//!
//! Convictions stay with their source. They are not the round's, since a bad source can frame an
//! honest peer.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use bucketline_oracle::{CELL_BYTES, Fate, SourceFate};
use bucketline_protocol::PeerId;
use bucketline_source::Source;
use tokio::sync::watch;
use tracing::{info, warn};

use super::plan::Plan;
use crate::{
    Error, Event, Report, SourceReport,
    download::{Observer, Outcome, peak_memory_bytes},
    provider::Spending,
    store::DataFile,
};

/// What counts the cost of a source.
pub(super) enum Meter {
    Server(Source),
    Provider(Arc<Spending>),
}

impl Meter {
    /// A key that a provider is asked for counts as one cell.
    fn bits(&self) -> u64 {
        match self {
            Self::Server(source) => source.usage().bits,
            Self::Provider(spending) => spending.keys.load(Relaxed) * 8 * CELL_BYTES as u64,
        }
    }

    fn requests(&self) -> u64 {
        match self {
            Self::Server(source) => source.usage().requests,
            Self::Provider(spending) => spending.requests.load(Relaxed),
        }
    }
}

/// What is known of one source.
struct Account {
    meter: Meter,
    known_bits: u64,
    waiting_for: Vec<PeerId>,
    /// Its latest. A download tells its traffic only when it finishes, and when it leaves.
    report: Option<Box<Report>>,
}

pub(super) struct Ledger {
    report: Report,
    accounts: Vec<Account>,
    dropped: BTreeSet<PeerId>,
    observer: Option<Observer>,
    outcome: watch::Sender<Option<Outcome>>,
    array_bits: u64,
    began: Instant,
}

impl Ledger {
    pub(super) fn new(plan: &Plan, outcome: watch::Sender<Option<Outcome>>) -> Self {
        let settings = plan.peer.cluster().settings();
        Self {
            report: Report::new(plan.peer.id(), settings.protocol(), settings.peers()),
            accounts: Vec::new(),
            dropped: BTreeSet::new(),
            observer: plan.options.observer.clone(),
            outcome,
            array_bits: plan.feed.array_bytes() * 8,
            began: Instant::now(),
        }
    }

    /// Adds the next source.
    pub(super) fn open(&mut self, meter: Meter, fate: SourceFate) {
        let (waiting_for, convictions) = Default::default();
        self.accounts.push(Account { meter, known_bits: 0, waiting_for, report: None });
        let id = self.accounts.len();
        self.report.sources.push(SourceReport {
            id,
            fate,
            query_bits: 0,
            convictions,
            deviation_ppm: None,
        });
        self.report.bits += self.array_bits;
    }

    /// Takes an event of the download from source `index`, and says whether that got further.
    pub(super) fn note(&mut self, index: usize, event: Event) -> bool {
        let account = &mut self.accounts[index];
        match event {
            Event::Progress { known_bits, waiting_for, .. } => {
                let is_further = known_bits > account.known_bits;
                (account.known_bits, account.waiting_for) = (known_bits, waiting_for);
                self.tell_progress();
                return is_further;
            }
            Event::Finished(report) | Event::Left(report) => {
                account.waiting_for.clear();
                account.report = Some(report);
            }
            Event::Convicted(conviction) => {
                self.report.sources[index].convictions.push(conviction);
            }
            Event::Phase { phase } if phase > self.report.phase && !self.is_decided() => {
                self.report.phase = phase;
                self.emit(&event);
            }
            Event::Dropped { peer, .. } if self.dropped.insert(peer) => self.emit(&event),
            Event::GaveUp if !self.report.gave_up => {
                self.report.gave_up = true;
                self.emit(&event);
            }
            _ => {}
        }
        false
    }

    fn tell_progress(&self) {
        if !self.is_decided() {
            let late = self.accounts.iter().flat_map(|account| account.waiting_for.clone());
            self.emit(&Event::Progress {
                known_bits: self.accounts.iter().map(|account| account.known_bits).sum(),
                bits: self.report.bits,
                waiting_for: Vec::from_iter(BTreeSet::from_iter(late)),
            });
        }
    }

    /// Tells of each fate that is new.
    pub(super) fn set_fates(&mut self, fates: &[SourceFate]) {
        self.count();
        for (index, fate) in fates.iter().enumerate() {
            if self.report.sources[index].fate != *fate {
                match fate.fate {
                    Fate::Delivered { .. } => info!("{fate}"),
                    _ => warn!("{fate}"),
                }
                self.report.sources[index].fate = fate.clone();
                self.emit(&Event::Source(self.report.sources[index].clone()));
            }
        }
    }

    pub(super) fn set_deviations(&mut self, deviations_ppm: Vec<Option<u64>>) {
        for (line, deviation) in self.report.sources.iter_mut().zip(deviations_ppm) {
            line.deviation_ppm = deviation;
        }
    }

    fn count(&mut self) {
        let Self { report, accounts, .. } = self;
        for (line, account) in report.sources.iter_mut().zip(&*accounts) {
            line.query_bits = account.meter.bits();
        }
        report.query_bits = report.sources.iter().map(|line| line.query_bits).sum();
        report.source_requests = accounts.iter().map(|each| each.meter.requests()).sum();
        let sum = |field: &dyn Fn(&Report) -> u64| {
            accounts.iter().filter_map(|account| account.report.as_deref()).map(field).sum()
        };
        report.messages_sent = sum(&|part| part.messages_sent);
        report.bytes_sent = sum(&|part| part.bytes_sent);
        report.bytes_received = sum(&|part| part.bytes_received);
        for (from, bytes) in report.bytes_received_from.iter_mut().enumerate() {
            *bytes = sum(&|part| part.bytes_received_from[from]);
        }
        report.peak_memory_bytes = peak_memory_bytes();
    }

    /// Whether the round has its outcome.
    pub(super) fn is_decided(&self) -> bool {
        self.report.ok || self.report.error.is_some()
    }

    pub(super) fn decide(&mut self, result: Result<Arc<DataFile>, Error>) {
        self.count();
        self.report.ok = result.is_ok();
        self.report.error = result.as_ref().err().map(Error::to_string);
        self.report.seconds = self.began.elapsed().as_secs_f64();
        self.emit(&Event::Finished(Box::new(self.report.clone())));
        self.outcome.send_replace(Some(result.map(|data| (self.report.clone(), data))));
    }

    pub(super) fn leave(mut self) -> Report {
        self.count();
        self.emit(&Event::Left(Box::new(self.report.clone())));
        self.report
    }

    fn emit(&self, event: &Event) {
        if let Some(Observer(observer)) = &self.observer {
            observer(event);
        }
    }
}
