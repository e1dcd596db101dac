//! A schedule's `/status`, `/readyz` and `/metrics`.

use std::time::{Duration, Instant};

use bucketline::status_server::{Metrics, Snapshot};
use serde::Serialize;

use super::summary::Summary;

/// What `/status` shows, so fields are only ever added.
#[derive(Clone, Serialize)]
pub(super) struct Status {
    version: u32,
    rounds_published: u64,
    pub(super) rounds_failed: u64,
    /// Since the start of the last round that was published, or of this process if none was.
    age_seconds: f64,
    last_published_round: Option<u64>,
    last_round: Option<Summary>,
    #[serde(skip)]
    values_date_from: Instant,
    /// How long after one round's start the next should have been published.
    #[serde(skip)]
    overdue_after: Duration,
}

impl Status {
    pub(super) fn new(overdue_after: Duration) -> Self {
        Self {
            version: 1,
            rounds_published: 0,
            rounds_failed: 0,
            age_seconds: 0.0,
            last_published_round: None,
            last_round: None,
            values_date_from: Instant::now(),
            overdue_after,
        }
    }

    pub(super) fn record(&mut self, summary: Summary) {
        if summary.ok {
            self.rounds_published += 1;
            self.last_published_round = Some(summary.round);
            self.values_date_from = Instant::now() - Duration::from_secs_f64(summary.seconds);
        } else {
            self.rounds_failed += 1;
        }
        self.last_round = Some(summary);
    }

    pub(super) fn now(&self) -> Self {
        Self { age_seconds: self.values_date_from.elapsed().as_secs_f64(), ..self.clone() }
    }
}

impl Snapshot for Status {
    fn why_not_ready(&self) -> Option<String> {
        let is_overdue = self.age_seconds > self.overdue_after.as_secs_f64();
        match self.last_published_round {
            None => Some("no round has been published yet".into()),
            Some(_) => is_overdue.then(|| format!("the values are {:.0} s old", self.age_seconds)),
        }
    }

    fn measure(&self, page: &mut Metrics) {
        let rounds = [("published", self.rounds_published), ("failed", self.rounds_failed)];
        page.counter("oracle_rounds_total", "Rounds that have ended").by("result", rounds);
        page.gauge("oracle_age_seconds", "Time since the start of the last published round")
            .is(self.age_seconds);
        let Some(last) = &self.last_round else { return };
        page.gauge("oracle_round", "The number of the last round").is(last.round);
        page.gauge("oracle_round_seconds", "How long the last round took").is(last.seconds);
        page.gauge("oracle_reports", "Valid reports in the last round").is(last.reports);
        page.gauge("oracle_missing_keys", "Keys that the last round gave no value")
            .is(last.keys - last.values);
        page.gauge(
            "oracle_spread_ratio",
            "The widest that reports of one key differ, over its value",
        )
        .is(last.spread);

        let sources = || last.sources.iter();
        let fates = sources().flat_map(|it| {
            let fates = ["delivered", "failed", "unfinished", "timed-out"].into_iter();
            let counts = fates.zip([it.delivered, it.failed, it.unfinished, it.timed_out]);
            counts.map(|(fate, peers)| ([it.name.as_str(), fate], peers))
        });
        page.gauge(
            "oracle_source_peers",
            "Peers at which a source had this fate in the last round",
        )
        .by_each(["source", "fate"], fates);
        page.gauge(
            "oracle_source_deviation_ratio",
            "The furthest that a source was from a median, over it",
        )
        .by("source", sources().filter_map(|it| Some((&it.name, it.deviation?))));
        page.gauge(
            "oracle_source_missing_keys",
            "Keys that a source gave no value in the last round",
        )
        .by("source", sources().filter_map(|it| Some((&it.name, it.missing_keys?))));
    }
}
