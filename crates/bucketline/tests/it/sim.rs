//! `bucketline sim`.

use serde_json::Value;

use crate::support::Sandbox;

fn json(sandbox: &Sandbox, words: &str, code: i32) -> Value {
    serde_json::from_str(&sandbox.bucketline(&format!("{words} --json")).exits(code).stdout)
        .unwrap()
}

#[test]
fn the_simulator_and_a_real_cluster_agree_on_the_cost_of_a_healthy_run() {
    let sandbox = Sandbox::new();
    // A prime, so that no share is a whole number of bytes.
    let bytes = 10_007;
    for cluster in [
        "--peers 5 --liars 1",
        "--peers 3 --protocol single-crash",
        "--peers 4 --protocol multi-crash",
        "--peers 4 --protocol committee",
    ] {
        // A real peer on a busy machine must not be taken for a late one.
        let real = json(&sandbox, &format!("run {cluster} --size {bytes} --patience 10m"), 0);
        let words = format!("sim {cluster} --bits {} --adversary none --seeds 0..3", 8 * bytes);
        let simulated = json(&sandbox, &words, 0);
        assert_eq!(simulated["max_query_bits"], real["max_query_bits"], "{cluster}");
        assert!(real["max_query_bits"].as_u64().unwrap() < 8 * bytes, "{cluster}");
    }
}

#[test]
fn a_batch_gives_the_same_result_on_any_number_of_threads() {
    let sandbox = Sandbox::new();
    for (words, runs) in [("--peers 4 --liars 1 --bits 64", 30), ("swarm", 30), ("oracle", 5)] {
        let words = format!("sim {words} --seeds 0..{runs}");
        let alone = json(&sandbox, &words, 0);
        assert_eq!((&alone["ok"], &alone["runs"]), (&true.into(), &runs.into()));
        assert!(!words.contains("swarm") || alone["bounded_runs"].as_u64() > Some(runs / 2));
        assert_eq!(alone["failures"], Value::Array(Vec::new()));
        assert_eq!(alone, json(&sandbox, &format!("{words} --threads 3"), 0));
    }
}

#[test]
fn a_failure_comes_with_a_command_that_replays_it() {
    let sandbox = Sandbox::new();
    let words = "sim --protocol multi-crash --peers 4 --bits 99 --adversary garbage,mixed \
                 --max-message 300 --patience 5ms --seeds 0..20";
    let batch = json(&sandbox, words, 1);
    assert_eq!(batch["ok"], false);
    let failure = &batch["failures"][2];
    let replay = failure["replay"].as_str().unwrap().strip_prefix("bucketline ").unwrap();
    assert_eq!(&json(&sandbox, replay, 1)["failures"][0], failure);
    let reason = failure["reason"].as_str().unwrap();
    sandbox.bucketline(replay).exits(1).says(&format!("FAILURE: {reason}"));
}

#[test]
fn an_attack_names_its_victim_and_the_bit() {
    let words = "sim attack deterministic --protocol multi-crash --peers 4 --faults 2";
    let sandbox = Sandbox::new();
    let victim = &json(&sandbox, words, 0)["attacks"][0]["victim"];
    let line = format!("peer {} got bit {} wrong", victim["peer"], victim["bit"].as_u64().unwrap());
    assert!(sandbox.bucketline(words).exits(0).stdout.contains(&line));
}

#[test]
fn bad_usage_is_refused_with_its_cause() {
    let sandbox = Sandbox::new();
    for (words, cause) in [
        ("--peers 4", "--bits"),
        ("--bits 8", "--peers"),
        ("--peers 4 --bits 8 --adversary stal", "choose from"),
        ("--peers 4 --bits 8 --seeds 100", "0..100"),
        ("--peers 4 --bits 8 --faults 2 --protocol committee", "honest majority"),
        ("--peers 60000 --bits 8", "lower --peers or --bits"),
        ("--peers 4 --bits 9000000000000", "lower --peers or --bits"),
        ("attack deterministic --faults 2", "--peers"),
    ] {
        sandbox.bucketline(&format!("sim {words}")).exits(2).says(cause);
    }
}
