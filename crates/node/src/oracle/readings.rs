//! Drives a round's exchanges, one for each live provider, over one channel and real requests.
//!
//! It runs until the round stops it, since others may need this peer's readings after it has signed.
//! If some never say that their round is over, it leaves once it has been idle for the linger.

use std::{sync::Arc, time::Duration};

use bucketline_net::{Absence, Channel, ChannelEvent, Sender};
use bucketline_oracle::{
    CELL_BYTES, Feed, fault,
    live::{Batch, Exchange, Message, Params, Violation},
    provider::Quote,
};
use bucketline_protocol::PeerId;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::plan::{News, Plan};
use crate::{
    Error, Event, Report,
    provider::{ProviderClient, Spending},
};

/// The version of the messages, and of the assignment of keys to peers.
const VERSION: u32 = 1;
/// After this many failed requests in a row, a provider is not asked again in this round.
const MAX_FAILURES: usize = 3;

type Answers = Result<Vec<Result<Quote, String>>, String>;

/// One provider's part of the round.
struct Lane {
    exchange: Exchange,
    client: Option<Arc<ProviderClient>>,
    spending: Arc<Spending>,
    in_flight: usize,
    failures: usize,
    last_failure: Option<String>,
    has_warned_of_keys: bool,
    /// The percentage and the phase that the round was last told of.
    told: Option<(usize, usize)>,
    has_result: bool,
}

pub(super) struct Readings {
    plan: Arc<Plan>,
    feed: Arc<Feed>,
    channel: Channel,
    links: Vec<Option<Sender>>,
    lanes: Vec<Lane>,
    requests: JoinSet<(usize, Batch, Answers)>,
    news: mpsc::UnboundedSender<(usize, News)>,
    began: Instant,
    last_read: Instant,
}

impl Readings {
    pub(super) fn open(
        plan: Arc<Plan>,
        feed: Feed,
        news: mpsc::UnboundedSender<(usize, News)>,
    ) -> Result<Self, Error> {
        let (peer, settings) = (&plan.peer, plan.peer.cluster().settings());
        let names: Vec<_> = peer.cluster().providers().iter().map(|it| &it.name).collect();
        let digest = blake3::hash(format!("{names:?}").as_bytes()).to_hex();
        let terms = [
            ("the version of the protocol for live providers", VERSION.to_string()),
            ("the digest of the feed's name, keys and precision", feed.id()),
            ("the digest of the providers' names, in order", digest[..16].into()),
            ("the number of faults", settings.max_faults().to_string()),
            ("the number of liars", settings.max_liars().to_string()),
        ];
        let channel = peer.mesh.open(&format!("readings:{}", plan.number), terms);
        let params = Params {
            patience: plan.options.patience,
            give_up_after: plan.give_up_after(),
            ..Params::new(settings, peer.id(), feed.keys().count())
        };
        let lane = |(client, name): (&Result<Arc<ProviderClient>, String>, _)| {
            let mut exchange = Exchange::new(params);
            if let Err(why) = client {
                warn!("cannot ask provider {name}: {why}");
                exchange.stop_reading();
            }
            Lane {
                exchange,
                client: client.clone().ok(),
                spending: Arc::default(),
                in_flight: 0,
                failures: 0,
                last_failure: client.clone().err(),
                has_warned_of_keys: false,
                told: None,
                has_result: false,
            }
        };
        Ok(Self {
            channel: channel.map_err(Error::settings)?,
            links: vec![None; settings.peers()],
            lanes: peer
                .providers
                .get(peer.cluster().providers(), &plan.sources)
                .iter()
                .zip(names)
                .map(lane)
                .collect(),
            feed: Arc::new(feed),
            requests: JoinSet::new(),
            began: Instant::now(),
            last_read: Instant::now(),
            plan,
            news,
        })
    }

    /// What is being asked of each provider.
    pub(super) fn spending(&self) -> impl Iterator<Item = Arc<Spending>> {
        self.lanes.iter().map(|lane| lane.spending.clone())
    }

    /// `decided` says that the peer has signed or failed.
    pub(super) async fn run(mut self, decided: CancellationToken, stop: CancellationToken) {
        let mut is_decided = false;
        loop {
            (0..self.lanes.len()).for_each(|provider| self.advance(provider));
            let deadline = self.began + self.plan.deadline;
            let timer = self.lanes.iter().filter_map(|lane| lane.exchange.timer()).min();
            let idle = self.last_read + self.plan.options.linger.min(self.plan.deadline);
            tokio::select! {
                () = stop.cancelled() => break,
                () = sleep_until(idle.min(deadline)), if is_decided => break,
                () = decided.cancelled(), if !is_decided => {
                    (is_decided, self.last_read) = (true, Instant::now());
                }
                () = sleep_until(self.began + timer.unwrap_or(Duration::ZERO)), if timer.is_some() => {}
                event = self.channel.recv() => self.on_channel(event),
                Some(Ok((provider, batch, answers))) = self.requests.join_next() => {
                    self.on_answers(provider, batch, answers);
                }
            }
        }
        self.tell_traffic();
    }

    fn on_channel(&mut self, event: ChannelEvent) {
        match event {
            ChannelEvent::Up(peer, link) => {
                self.links[peer.index()] = Some(link);
                for provider in 0..self.lanes.len() {
                    let history = self.lanes[provider].exchange.on_link_up(peer);
                    history.iter().for_each(|message| self.send(peer, provider, message));
                }
            }
            ChannelEvent::Frame(peer, frame) => {
                let taken = Message::decode(&frame).and_then(|(provider, message)| {
                    let lane = self.lanes.get_mut(usize::from(provider));
                    lane.ok_or(Violation::OutOfRange)?.exchange.on_message(peer, &message)
                });
                if let Err(violation) = taken {
                    warn!("ignoring peer {peer} for the rest of the round: {violation}");
                    self.channel.ban(peer);
                    self.tell(
                        0,
                        News::Event(Event::Dropped { peer, reason: violation.to_string() }),
                    );
                    self.lose(peer);
                }
            }
            // One that is unreachable may be starting. One that has left has heard that the round
            // is over for all, and taking over its keys would be paid for nothing.
            ChannelEvent::Down(peer, Absence::Unreachable | Absence::Closed) => {
                self.links[peer.index()] = None;
            }
            ChannelEvent::Down(peer, why) => {
                if let Absence::TermsDiffer(how) = why {
                    warn!("peer {peer} shares no readings with this one: {how}");
                }
                self.lose(peer);
            }
        }
    }

    fn lose(&mut self, peer: PeerId) {
        self.links[peer.index()] = None;
        self.lanes.iter_mut().for_each(|lane| lane.exchange.on_link_lost(peer));
    }

    fn on_answers(&mut self, provider: usize, batch: Batch, answers: Answers) {
        let (lane, name) =
            (&mut self.lanes[provider], &self.plan.peer.cluster().providers()[provider].name);
        lane.in_flight -= 1;
        match answers {
            Ok(answers) => {
                let mut reasons = batch.keys().iter().zip(&answers);
                if let Some((&key, why)) =
                    reasons.find_map(|(key, it)| Some((key, it.as_ref().err()?)))
                    && !std::mem::replace(&mut lane.has_warned_of_keys, true)
                {
                    let key = self.feed.keys().describe([key]);
                    warn!("provider {name} has no value for some keys, such as {key}: {why}");
                }
                let values: Vec<_> =
                    answers.iter().map(|it| Some(it.as_ref().ok()?.value)).collect();
                lane.exchange.on_read(batch, Some(&values));
                (lane.failures, self.last_read) = (0, Instant::now());
            }
            Err(why) => {
                warn!("a request to provider {name} failed: {why}");
                lane.exchange.on_read(batch, None);
                (lane.failures, lane.last_failure) = (lane.failures + 1, Some(why));
                if lane.failures == MAX_FAILURES {
                    lane.exchange.stop_reading();
                }
            }
        }
    }

    /// Drains the outputs of one exchange.
    fn advance(&mut self, provider: usize) {
        for message in self.lanes[provider].exchange.advance(self.began.elapsed()) {
            PeerId::all(self.links.len()).for_each(|peer| self.send(peer, provider, &message));
        }
        let (lane, entry) =
            (&mut self.lanes[provider], &self.plan.peer.cluster().providers()[provider]);
        while lane.in_flight < entry.concurrency
            && let Some(client) = lane.client.clone()
            && let Some(batch) = lane.exchange.next_batch(entry.batch)
        {
            let (feed, spending) = (self.feed.clone(), lane.spending.clone());
            let deadline = self.began + self.plan.deadline;
            lane.in_flight += 1;
            self.requests.spawn(async move {
                let keys: Vec<_> = batch.keys().iter().map(|&key| feed.keys().get(key)).collect();
                let answers = client.ask(&keys, feed.precision(), deadline, &spending).await;
                (provider, batch, answers)
            });
        }
        if !lane.has_result {
            self.tell_progress(provider);
        }
    }

    fn tell_progress(&mut self, provider: usize) {
        let (lane, keys) = (&mut self.lanes[provider], self.feed.keys().count());
        let (settled, phase) = (lane.exchange.settled_keys(), lane.exchange.phase());
        let (mut events, now) = (Vec::new(), (100 * settled / keys, phase));
        if lane.told.replace(now) != Some(now) {
            let [known_bits, bits] = [settled, keys].map(|keys| (8 * CELL_BYTES * keys) as u64);
            events.push(Event::Phase { phase: phase as u32 });
            events.push(Event::Progress { known_bits, bits, waiting_for: lane.exchange.late() });
            events.extend(lane.exchange.has_given_up().then_some(Event::GaveUp));
        }
        let result = lane.exchange.result().map(|cells| match lane.last_failure.clone() {
            Some(why) if cells.iter().all(Option::is_none) => Err(why),
            _ => Ok(cells),
        });
        lane.has_result = result.is_some();
        events.into_iter().for_each(|event| self.tell(provider, News::Event(event)));
        if let Some(result) = result {
            self.tell_traffic();
            self.tell(provider, News::Cells(result));
        }
    }

    /// The channel's traffic goes to the first provider's account.
    fn tell_traffic(&self) {
        let peer = &self.plan.peer;
        let mut report =
            Report::new(peer.id(), peer.cluster().settings().protocol(), self.links.len());
        for other in PeerId::all(self.links.len()) {
            let traffic = self.channel.traffic(other);
            report.messages_sent += traffic.frames_sent;
            report.bytes_sent += traffic.bytes_sent;
            report.bytes_received += traffic.bytes_received;
            report.bytes_received_from[other.index()] = traffic.bytes_received;
        }
        self.tell(0, News::Event(Event::Left(Box::new(report))));
    }

    /// The round numbers the providers after the source servers.
    fn tell(&self, provider: usize, news: News) {
        drop(self.news.send((self.plan.peer.cluster().sources().len() + provider, news)));
    }

    fn send(&self, to: PeerId, provider: usize, message: &Message) {
        let Some(link) = &self.links[to.index()] else { return };
        let (peer, mut messages) = (&self.plan.peer, vec![message.clone()]);
        for &fault in &self.plan.options.faults {
            messages =
                messages.iter().flat_map(|it| fault::falsify(fault, peer.id(), to, it)).collect();
        }
        let max_bytes = peer.cluster().settings().max_message_bytes();
        let frames = messages.iter().flat_map(|message| message.encode(provider as u8, max_bytes));
        frames.for_each(|frame| link.send(frame));
    }
}
