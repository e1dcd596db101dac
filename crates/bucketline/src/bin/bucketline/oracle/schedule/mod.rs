//! `bucketline oracle round --every`: rounds without end, each published as soon as it is signed.
//!
//! A round that fails is reported and leaves the last values in place, and the next one starts on
//! time. Rounds do not overlap: one that overruns the interval delays the next.

mod archive;
mod metrics;
mod summary;

use std::{
    net::SocketAddr,
    num::{NonZeroU64, NonZeroUsize},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{anyhow, ensure};
use bucketline::status_server::StatusServer;
use bucketline_console::{
    exit::{OrUsage, usage},
    files, output, runtime, units,
};
use bucketline_daemon::{Answer, Operator, Order, Task};
use bucketline_node::{PeerId, Report};
use bucketline_oracle::{Feed, Publisher};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::watch,
    time::{self, MissedTickBehavior, interval, timeout_at},
};

use self::{archive::Archive, metrics::Status, summary::Summary};
use super::{
    collect,
    publish::describe_missing,
    values::{self, Format},
};

/// How long the last daemons get, once all but the fault budget have reported.
const GRACE: Duration = Duration::from_secs(2);
/// What a round may take beyond the oracle's deadline, for starting and for fetching reports.
const MARGIN: Duration = Duration::from_secs(15);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "On a schedule")]
pub(super) struct ScheduleArgs {
    /// Start a round this often, and publish each. A round's number is then the Unix time of its
    /// start in milliseconds, and never repeats
    #[arg(long, value_name = "D", value_parser = units::parse_duration)]
    pub(super) every: Option<Duration>,
    /// Replace this file with each round's values: as JSON if the name ends in .json, else as CSV
    #[arg(long, value_name = "PATH", requires = "every")]
    output: Option<PathBuf>,
    /// Stop after this many rounds, and fail if any did [default: go on until a signal]
    #[arg(long, value_name = "N", requires = "every")]
    rounds: Option<NonZeroU64>,
    /// How many rounds keep their reports and values under --reports
    #[arg(long, value_name = "N", requires = "every", default_value = "100")]
    keep: NonZeroUsize,
    /// Serve /healthz, /readyz, /status and /metrics here, such as 127.0.0.1:9400
    #[arg(long, value_name = "IP:PORT", requires = "every")]
    status_addr: Option<SocketAddr>,
}

/// What one daemon gave for a round.
struct Delivery {
    id: PeerId,
    signed: anyhow::Result<Vec<u8>>,
    /// What it says of its round, which nothing vouches for.
    claims: Option<Report>,
}

pub(super) struct Schedule<'a> {
    pub(super) operator: &'a Operator,
    pub(super) feed: &'a Feed,
    pub(super) args: &'a ScheduleArgs,
    /// For each round. By default, the oracle's deadline and a margin.
    pub(super) timeout: Option<Duration>,
    pub(super) json: bool,
}

impl Schedule<'_> {
    pub(super) fn run(&self, every: Duration, dir: &Path) -> anyhow::Result<()> {
        if every.is_zero() {
            return Err(usage("--every must be above zero, such as 10s"));
        }
        let cluster = self.operator.cluster();
        if let Some(output) = &self.args.output {
            files::check_target("--output", output, files::of_cluster(cluster))?;
            values::check_writable(output).or_usage()?;
        }
        let mut archive = Archive::claim(dir, self.args.keep.get()).or_usage()?;
        let deadline = cluster.oracle().map(|oracle| oracle.deadline).unwrap_or_default();
        let limit = self.timeout.unwrap_or(deadline + MARGIN);
        let status = watch::Sender::new(Status::new(every + limit));
        runtime::block_on(Some(2), async {
            let signal = runtime::shutdown_signal()?;
            let mut _server = None;
            if let Some(address) = self.args.status_addr {
                let status = status.subscribe();
                _server =
                    Some(StatusServer::bind(address).await?.serve(move || status.borrow().now()));
            }
            let rounds = async {
                let mut ticks = interval(every);
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                for _ in 0..self.args.rounds.map_or(u64::MAX, NonZeroU64::get) {
                    ticks.tick().await;
                    let summary = self.round(&mut archive, limit).await;
                    if self.json { output::print_json(&summary) } else { output::print(&summary) }?;
                    status.send_modify(|status| status.record(summary));
                }
                let failed = status.borrow().rounds_failed;
                ensure!(failed == 0, "{failed} of the rounds failed");
                Ok(())
            };
            tokio::select! {
                () = signal => Ok(()),
                result = rounds => result,
            }
        })
    }

    async fn round(&self, archive: &mut Archive, limit: Duration) -> Summary {
        let (began, number) = (Instant::now(), archive.next_number());
        let mut summary = Summary::new(number, self.feed.keys().count());
        let run = async {
            let dir = archive.begin(number)?;
            let deliveries = self.gather(number, limit).await;
            let claims = deliveries.iter().filter_map(|delivery| delivery.claims.as_ref());
            summary.add_claims(self.operator.cluster(), &claims.collect::<Vec<_>>());
            self.publish(&deliveries, &dir, &mut summary)
        };
        let error = run.await.err();
        summary.ok = error.is_none();
        summary.error = error.map(|error| output::printable(&format!("{error:#}")));
        summary.seconds = began.elapsed().as_secs_f64();
        summary
    }

    /// Runs the round, and fetches each report as soon as it is signed. Only a valid report brings
    /// the end nearer, so no daemon can cut a round short or hold it up by what it claims.
    async fn gather(&self, number: u64, limit: Duration) -> Vec<Delivery> {
        let settings = self.operator.cluster().settings();
        let (sender, answers) = watch::channel(vec![Answer::default(); settings.peers()]);
        let follow = async move {
            let order = Order::new(Task::Round(number));
            let last = self.operator.run(&order, |now| drop(sender.send_replace(now.into()))).await;
            sender.send_replace(last.peers);
            drop(sender);
            std::future::pending::<()>().await;
        };
        let deliver = async |id: PeerId| {
            let is_over = |all: &Vec<Answer>| {
                all[id.index()].job.as_ref().is_some_and(|it| it.state.is_over())
            };
            drop(answers.clone().wait_for(is_over).await);
            let answer = answers.borrow()[id.index()].clone();
            let signed = collect::fetch(self.operator, self.feed, number, id, &answer).await;
            Delivery { id, signed, claims: answer.job.and_then(|job| job.report) }
        };
        let mut deliveries = Vec::<Delivery>::new();
        let receive = async {
            let mut pending: FuturesUnordered<_> =
                PeerId::all(settings.peers()).map(deliver).collect();
            let mut end = time::Instant::now() + limit;
            while let Ok(Some(delivery)) = timeout_at(end, pending.next()).await {
                deliveries.push(delivery);
                let valid = deliveries.iter().filter(|it| it.signed.is_ok()).count();
                if valid >= settings.peers() - settings.max_faults() {
                    end = end.min(time::Instant::now() + GRACE);
                }
            }
        };
        tokio::select! {
            () = follow => {}
            () = receive => {}
        }
        deliveries
    }

    fn publish(
        &self,
        deliveries: &[Delivery],
        dir: &Path,
        summary: &mut Summary,
    ) -> anyhow::Result<()> {
        let (cluster, round) = (self.operator.cluster(), summary.round);
        let keys = collect::peer_keys(cluster);
        let mut publisher = Publisher::new(self.feed, round, &keys, cluster.settings().max_liars());
        let mut first_failure = None;
        for Delivery { id, signed, .. } in deliveries {
            match signed {
                Ok(report) => {
                    publisher.add(collect::save(dir, round, *id, report)?, report);
                    summary.reports += 1;
                }
                Err(error) => {
                    first_failure = first_failure.or(Some(format!("; peer {id}: {error:#}")))
                }
            }
        }
        let publication = publisher
            .publish()
            .map_err(|error| anyhow!("{error}{}", first_failure.unwrap_or_default()))?;
        if let Some(missing) = describe_missing(&publication) {
            tracing::warn!("round {round}: {missing}");
        }
        values::save(&publication, Format::Json, &dir.join("values.json"))?;
        if let Some(output) = &self.args.output {
            values::save(&publication, Format::of(output), output)?;
        }
        summary.add_publication(&publication);
        Ok(())
    }
}
