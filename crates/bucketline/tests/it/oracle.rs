//! An oracle's cluster file, and `bucketline oracle publish`.

use std::{os::unix::fs::symlink, time::Duration};

use bucketline_node::cluster::Cluster;
use bucketline_oracle::{Cells, DecimalMark, sign_report};
use bucketline_protocol::PeerId;

use crate::support::{Finished, Sandbox};

const INIT: &str = "init --dir c --peers 4 --liars 1 --keys keys.txt --bad-sources 1";
const VALUES: &str = "key,value\nEUR,1.2\n'=JPY,151\n";

/// A cluster of four peers, one of which may lie.
fn oracle() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", "EUR\n=JPY\n");
    sandbox.bucketline(INIT).exits(0);
    sandbox
}

/// Writes `r/NAME.report`. An empty value is a missing cell.
fn report(sandbox: &Sandbox, name: &str, peer: usize, round: u64, values: [&str; 2]) {
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    let (feed, peer) = (cluster.load_feed().unwrap(), PeerId::from_number(peer).unwrap());
    let member = cluster.peer(peer);
    let key = member.load_key(&cluster.key_path(&member.name())).unwrap();
    let parse = |text| feed.precision().parse(text, DecimalMark::Point).ok();
    let cells: Cells = values.into_iter().map(parse).collect();
    sandbox.write(format!("r/{name}.report"), sign_report(&feed, round, peer, &key, &cells));
}

/// An oracle with just enough reports for round 7, of which one is a lie.
fn reported() -> Sandbox {
    let sandbox = oracle();
    report(&sandbox, "one", 1, 7, ["1.1", "151"]);
    report(&sandbox, "two", 2, 7, ["1.2", "152"]);
    report(&sandbox, "liar", 4, 7, ["999", "-999"]);
    sandbox
}

fn publish(sandbox: &Sandbox, words: &str) -> Finished {
    sandbox.bucketline(&format!("oracle publish --config c/cluster.toml --round 7 {words}"))
}

#[test]
fn init_makes_a_directory_that_holds_the_whole_oracle() {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", b"EUR\r\nZ\xFCrich\r\n");
    sandbox.bucketline(INIT).exits(2).says("keys.txt, line 2");
    let flags = "--keys-encoding cp1252 --feed f\"x --precision 2 --deadline 90s";
    sandbox.bucketline(&format!("{INIT} {flags}")).exits(0);
    std::fs::remove_file(sandbox.path("keys.txt")).unwrap();

    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    let feed = cluster.load_feed().unwrap();
    assert_eq!(feed.keys().iter().collect::<Vec<_>>(), ["EUR", "Zürich"]);
    assert_eq!((feed.name(), feed.precision().places()), ("f\"x", 2));
    assert_eq!(cluster.oracle().unwrap().deadline, Duration::from_secs(90));
    assert_eq!(cluster.sources().len(), 4);
}

#[test]
fn a_silent_source_is_named_as_init_named_it() {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", "EUR");
    let made = sandbox.bucketline(&format!("{INIT} --source-names north,south,east"));
    made.exits(0).says("silence from 1 of them fails a round");
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    let mut collector = cluster.collector(&cluster.load_feed().unwrap()).unwrap();
    collector.finished(0, &[1; 8]);
    collector.finished(2, &[1; 8]);
    let error = collector.deadline().unwrap_err().to_string();
    assert!(error.ends_with(": source 2 (south) did not finish by the deadline"), "{error}");
}

#[test]
fn init_refuses_an_oracle_that_could_not_work() {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", "EUR");
    for (flags, cause) in [
        ("--peers 6 --liars 2 --keys keys.txt --bad-sources 1", "at least 7 peers"),
        ("--peers 4 --keys keys.txt --bad-sources 1 --sources 2", "takes 3 sources, not 2"),
        ("--peers 4 --keys keys.txt --bad-sources 1 --deadline 0", "deadline of 0"),
        ("--peers 4 --keys keys.txt --bad-sources 1 --feed=", "the feed: a name"),
        ("--peers 4 --keys absent.txt --bad-sources 1", "absent.txt"),
        ("--peers 4 --keys keys.txt", "--bad-sources"),
        ("--peers 4 --feed rates", "--keys"),
        ("--peers 4 --sources 3 --source-names a,b", "2 names for 3 sources"),
        ("--peers 4 --source-names a,,b", "source 2: a name"),
    ] {
        sandbox.bucketline(&format!("init --dir c {flags}")).exits(2).says(cause);
        assert!(!sandbox.path("c").exists(), "{flags}");
    }
}

#[test]
fn a_mistake_in_the_section_is_refused_with_its_line() {
    let sandbox = reported();
    let text = sandbox.read("c/cluster.toml");
    for (old, new, blamed, cause) in [
        ("bad-sources = 1", "bad-sources = 2", "[oracle]", "takes 5 sources, not 4"),
        ("faults = 1", "faults = 2", "[oracle]", "only 2 are sure to come"),
        ("bad-sources = 1", "bad-source = 1", "bad-source =", "did you mean `bad-sources`"),
        ("precision = 8", "precision = 19", "precision =", "from 0 to 18"),
        ("deadline = \"1m\"", "deadline = 60", "deadline =", "write it like"),
        ("deadline =", "dedline =", "dedline =", "did you mean `deadline`"),
    ] {
        let text = text.replace(old, new);
        sandbox.write("c/cluster.toml", &text);
        let line = text.lines().position(|line| line.starts_with(blamed)).unwrap() + 1;
        publish(&sandbox, "r").exits(2).says(&format!("toml, line {line}: ")).says(cause);
    }
    sandbox.bucketline("init --dir c --peers 4 --force").exits(0);
    publish(&sandbox, "r").exits(2).says("has no [oracle] section");
}

#[test]
fn the_median_of_the_reports_is_written_as_csv_or_json() {
    let sandbox = reported();
    sandbox.write("r/notes.txt", "not a report");
    let printed = publish(&sandbox, "r").exits(0).says("2 of 2 keys").says("peers 1, 2, 4");
    assert_eq!(printed.stdout, VALUES);
    assert!(!printed.stderr.contains("WARN"), "{}", printed.stderr);

    assert_eq!(publish(&sandbox, "r --output out/v.csv").exits(0).stdout, "");
    assert_eq!(sandbox.read("out/v.csv"), VALUES);
    publish(&sandbox, "r --output out/v.json").exits(0);
    assert_eq!(sandbox.read("out/v.json"), publish(&sandbox, "r --json").exits(0).stdout);
    let json: serde_json::Value = serde_json::from_str(&sandbox.read("out/v.json")).unwrap();
    assert_eq!(json["values"][1], serde_json::json!({"key": "=JPY", "value": "151"}));
    assert_eq!(sandbox.list("out"), ["v.csv", "v.json"]);
}

#[test]
fn too_few_valid_reports_leave_the_old_values_alone() {
    let sandbox = oracle();
    sandbox.write("v.csv", "old");
    report(&sandbox, "one", 1, 7, ["1.1", "151"]);
    report(&sandbox, "liar", 4, 7, ["999", "-999"]);
    report(&sandbox, "liar-again", 4, 7, ["999", "-999"]);
    report(&sandbox, "stale", 2, 6, ["5", "5"]);
    sandbox.write("r/junk\u{1b}.report", "junk");
    let run = || publish(&sandbox, "r gone.report --output v.csv");
    run()
        .exits(1)
        .says("3 are needed and 2 count")
        .says("counts once")
        .says("for round 6, not round 7")
        .says("junk\\u{1b}.report was set aside")
        .says("gone.report was set aside: it cannot be read");
    assert_eq!(sandbox.read("v.csv"), "old");

    report(&sandbox, "two", 2, 7, ["1.2", "152"]);
    run().exits(0).says("r/stale.report was set aside");
    assert_eq!(sandbox.read("v.csv"), VALUES);
}

#[test]
fn reports_over_another_key_list_or_by_another_cluster_do_not_count() {
    let sandbox = reported();
    sandbox.write("c/feed-keys.txt", "=JPY\nEUR\n");
    publish(&sandbox, "r").exits(1).says("it is for another feed");
    sandbox.bucketline(&format!("{INIT} --force")).exits(0);
    publish(&sandbox, "r").exits(1).says("the signature is not that peer's");
}

#[test]
fn a_key_without_enough_values_is_empty_or_on_request_an_error() {
    let sandbox = reported();
    report(&sandbox, "liar", 4, 7, ["999", ""]);
    let partial = publish(&sandbox, "r").exits(0).says("1 of 2 keys: \"=JPY\"");
    assert_eq!(partial.stdout, "key,value\nEUR,1.2\n'=JPY,\n");
    assert_eq!(publish(&sandbox, "r --require-all").exits(1).says("\"=JPY\"").stdout, "");
}

#[test]
fn the_output_replaces_no_input_and_no_link() {
    let sandbox = reported();
    publish(&sandbox, "--output r/one.report r/two.report").exits(2).says("named as a report");
    for input in ["c/cluster.toml", "r/../c/feed-keys.txt"] {
        publish(&sandbox, &format!("r --output {input}")).exits(2).says("is an input");
    }
    publish(&sandbox, "r --output c").exits(2).says("is a directory");

    sandbox.write("real.csv", "old");
    symlink("real.csv", sandbox.path("link.csv")).unwrap();
    publish(&sandbox, "r --output link.csv").exits(0);
    assert_eq!(sandbox.read("real.csv"), VALUES);
}
