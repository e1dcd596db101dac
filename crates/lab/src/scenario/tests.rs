use std::{collections::VecDeque, path::Path, time::Duration};

use bucketline_node::{
    Event, Report,
    cluster::{ConfigError, Table},
};
use bucketline_protocol::{PeerId, ProtocolKind};
use bucketline_source::Usage;

use super::*;

fn parse(rest: &str) -> Result<Scenario, ConfigError> {
    let path = Path::new("dir/s.toml");
    read::scenario(path, Table::parse(&format!("version = 1\npeers = 3\n{rest}"), path)?)
}

fn peer(number: usize) -> PeerId {
    PeerId::from_number(number).unwrap()
}

#[test]
fn every_shipped_file_loads() {
    let files = |dir| {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(dir);
        let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
        let found = Vec::from_iter(paths.filter(|path| path.extension() == Some("toml".as_ref())));
        assert!(!found.is_empty());
        found
    };
    for path in files("config") {
        bucketline_node::cluster::Cluster::load(path).unwrap();
    }
    let scenarios =
        files("config/scenarios").into_iter().map(|path| Scenario::load(&path).unwrap());
    let protocols = Vec::from_iter(scenarios.map(|scenario| scenario.settings.protocol()));
    assert!(ProtocolKind::ALL.iter().all(|protocol| protocols.contains(protocol)));
}

#[test]
fn mistakes_are_refused_with_their_line() {
    // Each mistake is on the last line.
    for (rest, cause) in [
        ("patiense = '1s'", "did you mean `patience`"),
        ("patience = 5", "not a duration"),
        ("faults = 3", "nobody honest"),
        ("input = 'a'\nsize = 1", "keep one"),
        ("input = 'http://localhost/a'\nrate = 1", "no source server"),
        ("source-fault = 'crash'", "bad source fault"),
        ("[[events]]", "did you mean `event`"),
        ("[[peer]]\nid = '2-4'", "there is no peer 4"),
        ("[[peer]]\nid = '3-2'", "runs backwards"),
        ("[[peer]]\nid = 1\nfault = 'crsh'", "bad fault"),
        ("[[event]]", "needs one of kill"),
        ("[[event]]\nkil = 1", "did you mean `kill`"),
        ("[[event]]\nkill = []", "name a peer"),
        ("[[event]]\nkill = 'source-2'", "has no \"source-2\""),
        ("[[event]]\nkill = 1\nat = '101%'", "neither progress"),
        ("[[event]]\nkill = 1\nat = 50", "neither progress"),
        ("[[event]]\nkill = 1\nat = '1s'\nafter = '1s'", "keep one"),
        ("[[event]]\npause = 1\nkill = 2", "does one thing"),
        ("[[event]]\ncut = 1\n[[event]]\nheal = 2", "cannot heal peer 2"),
        ("[[event]]\nkill = 1\n[[event]]\npause = 1", "it is killed"),
        ("[expect]\noutcome = 'fine'", "exact, wrong or failed"),
        ("[expect]\nmax-query = '1,1 floor'", "is no bound"),
        ("[expect]\nconvited = []", "did you mean `convicted`"),
    ] {
        let error = parse(rest).unwrap_err().to_string();
        let place = format!("dir/s.toml, line {}: ", 2 + rest.lines().count());
        assert!(error.starts_with(&place) && error.contains(cause), "{rest}: {error}");
    }
}

#[test]
fn paths_start_at_the_files_directory() {
    let scenario = parse("input = 'a.bin'\nca-file = 'ca.pem'").unwrap();
    assert_eq!(scenario.input, Input::File("dir/a.bin".into()));
    assert_eq!(Vec::from_iter(scenario.peer_flags.words()), ["--ca-file=dir/ca.pem"]);
}

#[test]
fn those_are_awaited_who_end_up_well() {
    let awaited = |rest| Vec::from_iter(parse(rest).unwrap().script.awaited());
    assert_eq!(awaited("[[event]]\nkill = [1, 2]\n[[event]]\nrestart = 2"), [peer(2), peer(3)]);
    assert_eq!(awaited("[[peer]]\nid = '1-2'\nfault = 'drip'"), [peer(3)]);
    assert_eq!(awaited("[[peer]]\nid = '1-3'\nfault = 'drip'").len(), 3);
    assert_eq!(awaited("[[peer]]\nid = '1-2'\nfault = 'drip'\n[expect]\nfinish = 1").len(), 2);
    assert!(parse("[[peer]]\nid = '1-3'\nfault = 'silent'").is_err());
}

/// A cluster that tells its news in order, and then nothing.
struct Recording {
    news: VecDeque<Notice>,
    /// Each action, and how much news was then still to come.
    done: Vec<(Action, usize)>,
}

impl Backend for Recording {
    async fn next(&mut self) -> Notice {
        match self.news.pop_front() {
            Some(notice) => notice,
            None => std::future::pending().await,
        }
    }

    async fn apply(&mut self, action: Action, _: Node) -> anyhow::Result<()> {
        self.done.push((action, self.news.len()));
        Ok(())
    }

    async fn stop_peers(&mut self) -> Vec<Notice> {
        Vec::new()
    }

    async fn counts(&mut self, _: usize) -> anyhow::Result<Vec<Usage>> {
        let mut usage = Usage::default();
        usage.bits = 10;
        Ok(vec![usage; 3])
    }
}

fn progress(id: usize, percent: u64) -> Notice {
    let event = serde_json::json!({
        "event": "progress", "known_bits": percent, "bits": 100, "waiting_for": [],
    });
    Notice::Said(peer(id), serde_json::from_value::<Event>(event).unwrap())
}

fn finished(id: usize) -> Notice {
    let mut report = Report::new(peer(id), ProtocolKind::Witness, 3);
    (report.ok, report.bits) = (true, 100);
    Notice::Said(peer(id), Event::Finished(Box::new(report)))
}

async fn replay(rest: &str, news: Vec<Notice>) -> (Trace, Vec<(Action, usize)>) {
    let mut backend = Recording { news: news.into(), done: Vec::new() };
    let script = parse(rest).unwrap().script;
    (play(&mut backend, &script, 1, tokio::time::Instant::now()).await.unwrap(), backend.done)
}

#[tokio::test]
async fn events_follow_honest_progress_and_counts_span_a_restart() {
    let rest = "[[peer]]\nid = 3\nfault = 'bait'\n\
                [[event]]\nat = '50%'\nkill = 'source'\n[[event]]\nrestart = 'source'\n\
                [[event]]\nat = '1h'\npause = 3";
    let news = vec![progress(3, 90), progress(1, 49), progress(2, 50), finished(1), finished(2)];
    let (trace, done) = replay(rest, news).await;
    assert_eq!(done, [(Action::Kill, 2), (Action::Restart, 2)]);
    assert_eq!(trace.missed[0].to_string(), "pause peer 3 at 1h");
    assert_eq!((trace.drawn[0].bits, trace.fully_counted), (20, false));
    assert_eq!(trace.broken_off, None);
}

#[tokio::test]
async fn a_dead_peer_is_waited_for_only_if_it_will_be_restarted() {
    let (trace, _) =
        replay("[[event]]\nkill = 3\n[expect]\nfinish = 3", vec![finished(1), finished(2)]).await;
    assert_eq!(trace.broken_off, None);

    let crash = Notice::Exited(Node::Peer(peer(3)), Exit::Killed);
    let rest = "timeout = '200ms'\n[[event]]\nat = '1h'\nrestart = 3";
    assert!(replay(rest, vec![crash, finished(1), finished(2)]).await.0.broken_off.is_some());
}

#[tokio::test]
async fn a_stalled_run_times_out_and_a_dead_source_ends_one() {
    let (trace, _) = replay("timeout = '200ms'", vec![finished(2)]).await;
    assert_eq!(trace.broken_off.unwrap(), "timed out after 200ms, waiting for peer 1, peer 3");
    assert!(trace.elapsed >= Duration::from_millis(200));

    let death = Notice::Exited(Node::Source(1), Exit::Failure("no disk".into()));
    assert_eq!(replay("", vec![death]).await.0.broken_off.unwrap(), "the source failed: no disk");
}
