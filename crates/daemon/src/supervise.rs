//! Seeing one job through on every daemon.
//!
//! The operator says go when all are ready, and is done when all have ended. It never waits long
//! for daemons that the fault budget can spare: they may be down, stuck or lying.

use std::time::Duration;

use bucketline_net::NetError;
use bucketline_node::{Error, ErrorKind};
use bucketline_protocol::PeerId;
use bucketline_source::{Counts, Source, SourceOptions, Usage};
use futures_util::future::join_all;
use tokio::{
    sync::watch,
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Job, JobState, Operator, Order, Task,
    operator::{Line, lost, out_of_turn},
    wire::{self, Cue, HEARTBEAT, Reply, Request, SILENCE},
};

/// How often a daemon that refuses connections is tried, in case it is just starting.
const REDIAL: Duration = Duration::from_millis(100);
/// The least wait for the last few daemons to be ready, to which half the wait so far is added.
const READY_GRACE: Duration = Duration::from_secs(2);
/// The least time that the last few may go without progress, to which the job's time is added.
/// Twice what a download takes by default to give up on the others.
const STALL_GRACE: Duration = Duration::from_secs(60);
/// The source's counts only adorn the result, so they are not waited for long.
const COUNT_LIMIT: Duration = Duration::from_secs(2);

/// What the operator has heard from one daemon about a job.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Answer {
    /// The job as the daemon last told it.
    pub job: Option<Job>,
    /// Why the daemon has told no more.
    pub error: Option<Error>,
    /// Whether the job was there before this order.
    pub joined: bool,
    counted: bool,
    /// Whether the operator has stopped listening to it.
    closed: bool,
}

/// How a job went on every daemon.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answers {
    /// Starting with peer 1.
    pub peers: Vec<Answer>,
    /// What the source server counted for each peer, if it saw the whole job.
    pub counted: Option<Vec<Usage>>,
}

impl Answer {
    fn has_reached(&self, state: JobState) -> bool {
        self.closed || self.job.as_ref().is_some_and(|job| job.state >= state)
    }

    fn is_redialed(&self) -> bool {
        !self.closed && self.error.is_some()
    }
}

impl Operator {
    /// Has every daemon carry out `order`, and calls `observer` whenever there is news.
    ///
    /// Dropping the future leaves the job running, and the same order joins it again.
    pub async fn run(&self, order: &Order, mut observer: impl FnMut(&[Answer])) -> Answers {
        let peers = self.cluster.peers().len();
        let (answers, go) =
            (watch::Sender::new(vec![Answer::default(); peers]), CancellationToken::new());
        let attend = async |peer: PeerId| {
            let note = |change: &dyn Fn(&mut Answer)| {
                answers.send_modify(|answers| change(&mut answers[peer.index()]));
            };
            let error = self.attend(peer, order, &go, note).await.err();
            note(&|answer| (answer.error, answer.closed) = (error.clone(), true));
        };
        let mut news = answers.subscribe();
        let supervise = async {
            let grace = |waited: Duration| READY_GRACE + waited / 2;
            self.wait(&mut news, JobState::Ready, grace, &mut observer).await;
            let is_fresh =
                |answer: &Answer| answer.job.is_none() || (answer.counted && !answer.joined);
            let is_countable = news.borrow().iter().all(is_fresh)
                && news.borrow().iter().any(|answer| !answer.closed);
            let before = if is_countable { self.counts(order).await } else { None };
            go.cancel();
            self.wait(&mut news, JobState::Done, |waited| STALL_GRACE + waited, &mut observer)
                .await;
            before
        };
        let listen = async {
            join_all(PeerId::all(peers).map(attend)).await;
            std::future::pending().await
        };
        let before = tokio::select! {
            before = supervise => before,
            never = listen => never,
        };
        let counted = async {
            let (before, after) = (before?, self.counts(order).await?);
            PeerId::all(peers).map(|peer| since(before.of(peer), after.of(peer))).collect()
        };
        Answers { counted: counted.await, peers: answers.send_replace(Vec::new()) }
    }

    /// Waits until every daemon has reached `state`, or those that have not can be spared and have
    /// made no progress for the `grace` that the wait until then has earned them.
    async fn wait(
        &self,
        news: &mut watch::Receiver<Vec<Answer>>,
        state: JobState,
        grace: impl Fn(Duration) -> Duration,
        observer: &mut impl FnMut(&[Answer]),
    ) {
        let (began, spare) = (Instant::now(), self.cluster.settings().max_faults());
        let (mut allowed, mut best) = (None, (0, Instant::now()));
        loop {
            {
                let answers = news.borrow_and_update();
                observer(&answers);
                let behind: Vec<_> = answers.iter().filter(|it| !it.has_reached(state)).collect();
                if behind.len() <= spare {
                    if behind.iter().all(|answer| answer.is_redialed()) {
                        return;
                    }
                    let jobs = answers.iter().filter_map(|answer| answer.job.as_ref());
                    let known = jobs.map(|job| u128::from(job.known_bits)).sum();
                    if allowed.is_none() || (state.is_over() && known > best.0) {
                        best = (known, Instant::now());
                    }
                    if best.1.elapsed() >= *allowed.get_or_insert_with(|| grace(began.elapsed())) {
                        return;
                    }
                }
            }
            let _ = timeout(REDIAL, news.changed()).await;
        }
    }

    /// Gives `order` to `peer`, and follows its job to the end.
    async fn attend(
        &self,
        peer: PeerId,
        order: &Order,
        go: &CancellationToken,
        note: impl Fn(&dyn Fn(&mut Answer)),
    ) -> Result<(), Error> {
        let (request, began) = (Request::Run(order.clone()), Instant::now());
        let mut line = loop {
            match self.call(peer, &request).await {
                Ok((line, Reply::Accepted { joined, counted })) => {
                    note(&|answer| *answer = Answer { joined, counted, ..Answer::default() });
                    break line;
                }
                Ok(_) => return Err(out_of_turn()),
                Err(error)
                    if error.kind() == ErrorKind::Unreachable && began.elapsed() < self.timeout =>
                {
                    note(&|answer| answer.error = Some(error.clone()));
                    sleep(REDIAL).await;
                }
                Err(error) => return Err(error),
            }
        };
        follow(&mut line, go, |job| note(&|answer| answer.job = Some(job.clone()))).await
    }

    async fn counts(&self, order: &Order) -> Option<Counts> {
        let Task::Object(name) = &order.task else { return None };
        let server = self.cluster.sources().first()?;
        let (address, options) = (server.address().to_string(), SourceOptions::default());
        let source = Source::native(&address, server.public_key(), &self.key, &options);
        timeout(COUNT_LIMIT, source.counts(Some(name))).await.ok()?.ok()
    }
}

async fn follow(line: &mut Line, go: &CancellationToken, tell: impl Fn(&Job)) -> Result<(), Error> {
    let mut beats = interval(HEARTBEAT);
    // Silence is counted in beats, so a pause of this process is not held against the daemon.
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut silence, mut is_urged) = (Duration::ZERO, false);
    loop {
        let cue = tokio::select! {
            reply = line.recv() => {
                let Reply::Job(job) = reply? else { return Err(out_of_turn()) };
                tell(&job);
                if job.state.is_over() {
                    return Ok(());
                }
                silence = Duration::ZERO;
                continue;
            }
            () = go.cancelled(), if !is_urged => {
                is_urged = true;
                Cue::Go
            }
            _ = beats.tick() => {
                silence += HEARTBEAT;
                Cue::Wait
            }
        };
        if silence > SILENCE {
            return Err(lost(NetError::TimedOut(SILENCE)));
        }
        wire::send(&mut line.writer, &cue).await.map_err(lost)?;
    }
}

/// What was drawn between two counts, unless the source restarted and lost them.
fn since(before: Usage, mut after: Usage) -> Option<Usage> {
    after.bits = after.bits.checked_sub(before.bits)?;
    after.requests = after.requests.checked_sub(before.requests)?;
    Some(after)
}
