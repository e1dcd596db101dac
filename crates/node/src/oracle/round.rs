//! A round's task: start the downloads and the readings, decide, serve the others, leave.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bucketline_oracle::{CollectError, Collector, Feed, FeedDigest, Medians, Progress};
use bucketline_source::SourceOptions;
use tokio::{
    sync::{mpsc, watch},
    task::JoinHandle,
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, info, warn, warn_span};

use super::{
    ledger::{Ledger, Meter},
    plan::{News, Plan},
    readings::Readings,
    roll::Roll,
    signer::Signer,
};
use crate::{
    Download, DownloadOptions, Error, ErrorKind, Event, Report, blocking,
    download::{Outcome, Target},
};

/// No protocol probes more than a bit or two for each peer and cycle, and there are few cycles.
const PROBE_BYTES_PER_PEER: u64 = 16;
/// Timers take no longer wait.
const LONGEST_NAP: Duration = Duration::from_secs(3600);

pub(super) async fn run(
    plan: Arc<Plan>,
    outcome: watch::Sender<Option<Outcome>>,
    stop: CancellationToken,
) -> Report {
    let mut ledger = Ledger::new(&plan, outcome);
    match Round::start(&plan, &mut ledger).await {
        Ok(round) => round.run(&stop).await,
        Err(error) => ledger.decide(Err(error)),
    }
    ledger.leave()
}

/// One source's download.
struct Lane {
    download: Download,
    /// It has neither ended nor been told to.
    is_fetching: bool,
    /// When it last got further, or the peer decided if that is later.
    last_progress: Duration,
}

struct Round<'a> {
    ledger: &'a mut Ledger,
    lanes: Vec<Lane>,
    /// Downloads wait for their observer, so this has no limit; each has some hundreds of events.
    events: mpsc::UnboundedReceiver<(usize, News)>,
    /// The task that reads the live providers, if there are any, and what stops it.
    readings: Option<(JoinHandle<()>, CancellationToken)>,
    decided: CancellationToken,
    roll: Roll,
    signer: Arc<Signer>,
    /// Until the peer has decided.
    collector: Option<Collector>,
    array_bytes: usize,
    began: Instant,
    deadline: Duration,
    linger: Duration,
}

impl<'a> Round<'a> {
    async fn start(plan: &Arc<Plan>, ledger: &'a mut Ledger) -> Result<Self, Error> {
        let Plan { peer, feed, number, .. } = &**plan;
        let collector = peer.cluster().collector(*feed)?;
        let (signer, roll) = (Arc::new(Signer::claim(plan)?), Roll::open(plan)?);
        let early = signer.clone();
        blocking(move || early.sign_early_lie()).await?;

        info!("round {number}: reading {} sources", collector.sources().len());
        let (sender, events) = mpsc::unbounded_channel();
        let mut readings = None;
        if !peer.cluster().providers().is_empty() {
            readings = Some(Readings::open(plan.clone(), load_keys(plan).await?, sender.clone())?);
        }
        let (servers, providers) = collector.sources().split_at(peer.cluster().sources().len());
        let mut lanes = Vec::new();
        for (index, fate) in servers.iter().enumerate() {
            let (id, sender) = (index + 1, sender.clone());
            let source = peer.source_server(id, &capped(plan))?.for_round(*number);
            let mut options = download_options(plan, id)
                .on_event(move |event| drop(sender.send((index, News::Event(event.clone())))));
            options.target = Target::Temporary(signer.dir());
            let download = warn_span!("source", id).in_scope(|| peer.download(&source, options));
            lanes.push(Lane { download, is_fetching: true, last_progress: Duration::ZERO });
            ledger.open(Meter::Server(source), fate.clone());
        }
        let (decided, stop) = (CancellationToken::new(), CancellationToken::new());
        let readings = readings.map(|readings| {
            for (spending, fate) in readings.spending().zip(providers) {
                ledger.open(Meter::Provider(spending), fate.clone());
            }
            (tokio::spawn(readings.run(decided.clone(), stop.clone()).in_current_span()), stop)
        });
        Ok(Self {
            ledger,
            lanes,
            events,
            readings,
            decided,
            roll,
            signer,
            collector: Some(collector),
            array_bytes: feed.array_bytes() as usize,
            began: Instant::now(),
            deadline: plan.deadline,
            linger: plan.options.linger,
        })
    }

    async fn run(mut self, stop: &CancellationToken) {
        while !self.roll.is_over_for_all() {
            let alarm = self.next_alarm();
            let nap = alarm.unwrap_or_default().saturating_sub(self.began.elapsed());
            tokio::select! {
                () = stop.cancelled() => break,
                event = self.events.recv() => match event {
                    Some((index, news)) => self.on_news(index, news).await,
                    // Every download has left, and so have the readings.
                    None => break,
                },
                () = self.roll.listen() => {}
                () = sleep(nap.min(LONGEST_NAP)), if alarm.is_some() => self.on_alarm().await,
            }
        }
        self.lanes.iter().for_each(|lane| lane.download.stop());
        if let Some((task, stop)) = self.readings {
            stop.cancel();
            task.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
            while let Ok((index, news)) = self.events.try_recv() {
                if let News::Event(traffic @ Event::Left(_)) = news {
                    self.ledger.note(index, traffic);
                }
            }
        }
        for (index, lane) in self.lanes.into_iter().enumerate() {
            self.ledger.note(index, Event::Left(Box::new(lane.download.leave().await)));
        }
        if !self.ledger.is_decided() {
            self.ledger.decide(Err(Error::stopped()));
        }
    }

    async fn on_news(&mut self, index: usize, news: News) {
        let event = match news {
            News::Event(event) => event,
            News::Cells(cells) => return self.collect(index, || Ok(cells?.to_bytes())).await,
        };
        let has_ended = matches!(event, Event::Finished(_));
        let is_further = self.ledger.note(index, event);
        let Some(lane) = self.lanes.get_mut(index) else { return };
        if is_further {
            lane.last_progress = self.began.elapsed();
        }
        if has_ended {
            lane.is_fetching = false;
            let (outcome, length) = (lane.download.outcome().await, self.array_bytes);
            let read = move || {
                let ((_, data), mut array) = (outcome?, vec![0; length]);
                data.latch("read", data.read_at(&mut array, 0));
                data.check().map(|()| array)
            };
            self.collect(index, || read().map_err(|error| error.to_string())).await;
        }
    }

    /// Hands a source's `array` to the collector, if that is still waiting.
    async fn collect(
        &mut self,
        index: usize,
        array: impl FnOnce() -> Result<Vec<u8>, String> + Send + 'static,
    ) {
        let Some(mut collector) = self.collector.take() else { return };
        let (collector, progress) = blocking(move || {
            let progress = match array() {
                Ok(array) => collector.finished(index, &array),
                Err(reason) => collector.failed(index, reason),
            };
            (collector, progress)
        })
        .await;
        self.ledger.set_fates(collector.sources());
        match progress {
            Progress::Wait => self.collector = Some(collector),
            Progress::Done(medians) => {
                drop(collector);
                self.decide(medians).await;
            }
        }
    }

    /// When to give up a download that is still fetching. Once the peer has decided, it is kept
    /// going for the others only while it gets somewhere.
    fn last_moment(&self, lane: &Lane) -> Option<Duration> {
        let idle = self.ledger.is_decided().then(|| lane.last_progress.saturating_add(self.linger));
        lane.is_fetching.then(|| idle.map_or(self.deadline, |idle| idle.min(self.deadline)))
    }

    fn next_alarm(&self) -> Option<Duration> {
        let deadline = self.collector.is_some().then_some(self.deadline);
        self.lanes.iter().filter_map(|lane| self.last_moment(lane)).chain(deadline).min()
    }

    async fn on_alarm(&mut self) {
        let now = self.began.elapsed();
        // The deadline must not overtake a download that ended in time.
        while let Ok((index, news)) = self.events.try_recv() {
            self.on_news(index, news).await;
        }
        if let Some(mut collector) = self.collector.take_if(|_| now >= self.deadline) {
            let (medians, collector) = blocking(move || (collector.deadline(), collector)).await;
            self.ledger.set_fates(collector.sources());
            self.decide(medians).await;
        }
        for index in 0..self.lanes.len() {
            if self.last_moment(&self.lanes[index]).is_some_and(|last| last <= now) {
                self.lanes[index].download.stop();
                self.lanes[index].is_fetching = false;
            }
        }
    }

    async fn decide(&mut self, medians: Result<Medians, CollectError>) {
        let signed = match medians {
            Ok(Medians { cells, deviations_ppm, .. }) => {
                self.ledger.set_deviations(deviations_ppm);
                let (missing, all) = (cells.missing().count(), cells.len());
                if missing > 0 {
                    warn!("too few sources have a value for {missing} of {all} keys");
                }
                let signer = self.signer.clone();
                blocking(move || signer.sign(&cells)).await
            }
            Err(error) => Err(Error::new(ErrorKind::Source, error)),
        };
        self.ledger.decide(signed);
        self.roll.announce();
        self.decided.cancel();
        let now = self.began.elapsed();
        self.lanes.iter_mut().for_each(|lane| lane.last_progress = now);
    }
}

/// Providers are asked by name, so the peer needs the keys themselves.
async fn load_keys(plan: &Arc<Plan>) -> Result<Feed, Error> {
    let peer = plan.peer.clone();
    let feed = blocking(move || peer.cluster().load_feed()).await?;
    if FeedDigest::from(&feed) != plan.feed {
        return Err(Error::settings("the key list changed as the round began; run it again"));
    }
    Ok(feed)
}

/// However a source and the liars play together, it is paid for one whole read and some probes.
fn capped(plan: &Plan) -> SourceOptions {
    let peers = plan.peer.cluster().settings().peers() as u64;
    let cap = plan.feed.array_bytes() + peers * PROBE_BYTES_PER_PEER;
    let mut options = plan.sources.clone();
    options.max_bytes = Some(options.max_bytes.map_or(cap, |own| own.min(cap)));
    options
}

fn download_options(plan: &Plan, source: usize) -> DownloadOptions {
    let (feed, mut options) = (plan.feed.id(), plan.options.clone());
    options.channel = Some(format!("oracle:{feed}:{}:{source}", plan.number));
    options.object = Some(feed.parse().expect("hexadecimal digits are a valid name"));
    options.exact_bits = Some(plan.feed.array_bytes() * 8);
    options.give_up_after = plan.give_up_after();
    options.sha256 = None;
    options
}
