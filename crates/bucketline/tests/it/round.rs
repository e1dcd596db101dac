//! An oracle's round with real processes: `oracle run`, and peers started by hand.
//!
//! Ranges are checked here too, against the tables that the tests made.

use std::{fmt::Write, net::TcpListener, path::Path};

use serde_json::{Value, json};

use crate::{
    cluster::{PEER, Ports, SOURCE},
    support::{BUCKETLINE, Finished, Running, Sandbox, finish},
};

const KEYS: usize = 200;
const THREE: &str = "--keys keys.txt --bad-sources 1 --table a.csv --table b.csv --table c.csv";

/// Tables that differ by up to two, each being the lowest for some keys.
fn value(table: usize, key: usize) -> usize {
    10 * key + (key + table) % 3
}

fn markets() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", String::from_iter((0..KEYS).map(|key| format!("k{key}\n"))));
    for (table, name) in ["a.csv", "b.csv", "c.csv"].into_iter().enumerate() {
        let mut text = String::from("key,value\n");
        (0..KEYS).for_each(|key| writeln!(text, "k{key},{}", value(table, key)).unwrap());
        sandbox.write(name, text);
    }
    sandbox
}

fn run(sandbox: &Sandbox, flags: &str) -> Finished {
    sandbox.bucketline(&format!("oracle run {THREE} --output out.csv --timeout 2m {flags}"))
}

#[track_caller]
fn assert_in_range(csv: &str) {
    let lines: Vec<_> = csv.lines().collect();
    assert_eq!((lines[0], lines.len()), ("key,value", KEYS + 1));
    for (key, line) in lines[1..].iter().enumerate() {
        let is = |table| *line == format!("k{key},{}", value(table, key));
        assert!((0..3).any(is), "{line}");
    }
}

#[test]
fn a_bad_fourth_source_and_two_liars_move_no_value_out_of_range() {
    for (fault, lies) in [
        ("skew", "--fault 6-7=collude"),
        ("silent", "--fault 1=garbage --fault 4=flip-bit"),
        ("equivocate", "--fault 2=equivocate --fault 3=malformed"),
    ] {
        let sandbox = markets();
        let flags = format!("--peers 7 --liars 2 --table a.csv --source-fault 4={fault} {lies}");
        let result = run(&sandbox, &format!("{flags} --json")).exits(0).json();
        assert_in_range(&sandbox.read("out.csv"));
        assert_eq!((&result["ok"], &result["values"]), (&json!(true), &json!(KEYS)));
        assert_eq!(result["sources"][3]["faults"], json!([fault]));
        if fault == "silent" {
            assert_eq!(result["sources"][3]["delivered"], json!([]));
            assert_eq!(result["naive_query_bits"], 3 * 64 * KEYS);
        }
        assert!(sandbox.list("tmp").is_empty());
    }
}

#[test]
fn every_protocol_can_carry_a_round() {
    for protocol in
        ["naive", "single-crash", "multi-crash", "committee", "two-cycle", "multi-cycle"]
    {
        let sandbox = markets();
        let flags = "--peers 4 --table a.csv --source-fault 4=equivocate";
        run(&sandbox, &format!("{flags} --protocol {protocol}")).exits(0);
        assert_in_range(&sandbox.read("out.csv"));
    }
}

#[test]
fn three_sources_outvote_a_skewed_one() {
    let sandbox = markets();
    let flags = "--peers 4 --liars 1 --fault 4=collude --source-fault 2=skew --patience 1m";
    let shown = run(&sandbox, flags).exits(0).stdout;
    assert_in_range(&sandbox.read("out.csv"));
    assert!(shown.contains("200 of 200 keys are published from 4 reports"), "{shown}");
    assert!(shown.lines().any(|line| line.contains("skew") && line.ends_with("delivered")));
}

#[test]
fn a_silent_one_of_three_fails_the_round_by_name() {
    let sandbox = markets();
    sandbox.write("out.csv", "last round");
    let failed = run(&sandbox, "--peers 3 --source-fault 2=silent --deadline 1s --json").exits(1);
    assert_eq!(failed.json()["sources"][1]["timed_out"], json!([1, 2, 3]));
    failed.says("source 2 (b) did not finish by the deadline");
    assert_eq!(sandbox.read("out.csv"), "last round");
}

#[test]
fn the_range_check_catches_too_many_bad_sources_or_liars() {
    for flags in ["--peers 2 --source-fault 1-2=skew", "--peers 3 --fault 2-3=collude"] {
        let sandbox = markets();
        let wrong = run(&sandbox, &format!("{flags} --json")).exits(1);
        let result = wrong.json();
        assert_eq!((&result["outcome"], &result["outside_range"]), (&json!("wrong"), &json!(KEYS)));
        wrong.says("200 of 200 values lie outside the honest range: \"k0\" is ");
        assert!(!sandbox.path("out.csv").exists());
    }
}

#[test]
fn a_healthy_round_costs_each_peer_its_share_of_naive() {
    for (flags, readers) in [("--liars 0", 1), ("--liars 1", 2), ("--protocol naive", 4)] {
        let flags = format!("--peers 4 --patience 1m --json {flags}");
        let result = run(&markets(), &flags).exits(0).json();
        assert_eq!(result["naive_query_bits"], 3 * 64 * KEYS);
        let share = (3 * 64 * KEYS * readers / 4) as u64;
        let drawn = result["max_query_bits"].as_u64().unwrap();
        assert!((share..=share * 105 / 100).contains(&drawn), "{flags}: {drawn}");
        assert_eq!(result["counted_by"], "source");
    }
}

#[test]
fn mistakes_are_refused_before_anything_starts() {
    let sandbox = markets();
    sandbox.write("odd.csv", "key;value\nk1;1,234\n");
    for (flags, cause) in [
        ("--peers 4 --source-fault 4=skew", "there is no source 4"),
        ("--peers 4 --source-fault slow=1s", "write it as J=SPEC"),
        ("--peers 4 --liars 2", "reports to outvote the liars"),
        ("--peers 4 --table odd.csv", "--decimal-mark"),
        ("--peers 4 --table absent.csv", "absent.csv"),
        ("--peers 4 --table a.csv,odd.csv", "spaces between tables"),
    ] {
        run(&sandbox, flags).exits(2).says(cause);
    }
    for (output, cause) in [("a.csv", "is an input"), ("tmp", "is a directory")] {
        let words = format!("oracle run --peers 1 {THREE} --output {output}");
        sandbox.bucketline(&words).exits(2).says(cause);
    }
    run(&sandbox, "--peers 1 --table odd.csv --decimal-mark 4=comma").exits(0);
    run(&sandbox, "--peers 1 --table ./a.csv").exits(0).says("sources 1 and 4 both serve");
}

#[test]
fn the_shipped_scenario_passes() {
    let sandbox = Sandbox::new();
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../config/scenarios/oracle.toml");
    finish(sandbox.command(BUCKETLINE, "run --out o --scenario").arg(file)).exits(0);
    assert_eq!(sandbox.read("o/values.csv").lines().count(), 65);
}

/// Starts four sources by hand, of which the last has `fault`.
fn by_hand(shape: &str, fault: &str) -> (Sandbox, Ports, Vec<Running>) {
    let (sandbox, ports) = (markets(), Ports::reserve());
    let init = "init --dir c --keys keys.txt --bad-sources 1 --deadline 1h";
    sandbox.bucketline(&format!("{init} --base-port {} {shape}", ports.base)).exits(0);
    std::fs::create_dir(sandbox.path("r")).unwrap();
    let serve = |(id, table)| {
        sandbox.start(SOURCE, &format!("--config c/cluster.toml --id {id} --table {table}"))
    };
    let tables = ["a.csv", "b.csv", "c.csv", &format!("a.csv --fault {fault}")];
    let sources = (1..).zip(tables).map(serve).collect();
    (sandbox, ports, sources)
}

/// Nobody stops this peer, and it would linger, or wait for a source, for an hour.
fn start_peer(sandbox: &Sandbox, id: usize, flags: &str) -> Running {
    let patient = "--linger 1h --source-timeout 1h --give-up-after 1h --events";
    sandbox.start(PEER, &format!("--id {id} --round 7 --output r/{id}.report {patient} {flags}"))
}

/// The last report of a peer that leaves by itself, and the fates in it.
fn leaves(peer: Running) -> (Value, Vec<Value>) {
    let events = peer.finish().exits(0).stdout;
    assert_eq!(events.matches(r#""event":"source""#).count(), 3, "{events}");
    let left: Value = serde_json::from_str(events.lines().last().unwrap()).unwrap();
    let sources = left["sources"].as_array().unwrap();
    let drawn = sources.iter().map(|source| source["query_bits"].as_u64().unwrap());
    assert_eq!(left["query_bits"], drawn.sum::<u64>());
    let fates = sources.iter().map(|source| source["fate"].clone()).collect();
    (left, fates)
}

#[test]
fn peers_leave_together_while_a_source_is_still_silent() {
    let (sandbox, _ports, _sources) = by_hand("--peers 3", "silent");
    let config = "--config c/cluster.toml";
    let roundless = sandbox.start(PEER, &format!("{config} --id 1 --output r/1.report"));
    roundless.finish().exits(2).says("--round");

    for peer in [1, 2, 3].map(|id| start_peer(&sandbox, id, config)) {
        assert_eq!(leaves(peer).1, ["delivered", "delivered", "delivered", "unfinished"]);
    }
    assert_eq!(sandbox.list("r"), ["1.report", "2.report", "3.report"]);
    let publish = format!("oracle publish {config} r --round");
    assert_in_range(&sandbox.bucketline(&format!("{publish} 7")).exits(0).stdout);
    sandbox.bucketline(&format!("{publish} 8")).exits(1);
}

#[test]
fn peers_that_have_their_medians_serve_one_that_needs_another_source() {
    let (sandbox, ports, _sources) = by_hand("--peers 4 --faults 1", "slow=1s");
    // Where peer 1 looks for source 1, nothing ever answers.
    let void = TcpListener::bind("127.0.0.1:0").unwrap();
    let [real, void] = [ports.base, void.local_addr().unwrap().port()].map(|at| format!(":{at}\""));
    sandbox.write("c/astray.toml", sandbox.read("c/cluster.toml").replace(&real, &void));
    let astray = start_peer(&sandbox, 1, "--config c/astray.toml --patience 0");
    let rest = [2, 3, 4].map(|id| start_peer(&sandbox, id, "--config c/cluster.toml --patience 0"));

    let (report, fates) = leaves(astray);
    assert_eq!(fates, ["unfinished", "delivered", "delivered", "delivered"]);
    assert!(report["sources"][3]["query_bits"].as_u64().unwrap() < 64 * KEYS as u64 / 2);
    assert!(rest.into_iter().all(|peer| leaves(peer).0["ok"] == true));
}
