//! `bucketline run`: its results, its refusals, and what it leaves behind.

use std::fs;

use serde_json::json;

use crate::support::{BUCKETLINE, Sandbox, column, finish};

#[test]
fn every_peer_gets_the_file_for_its_share() {
    let sandbox = Sandbox::new();
    let data = sandbox.noise("in", 1 << 20);
    let run = sandbox.bucketline("run --peers 4 --input in --out out --patience 1m --json");
    let result = run.exits(0).json();
    for (field, value) in [
        ("ok", json!(true)),
        ("protocol", json!("witness")),
        ("peers", json!(4)),
        ("faults", json!(1)),
        ("liars", json!(0)),
        ("bits", json!(8 << 20)),
        ("max_query_bits", json!(2 << 20)),
        ("floor_bits", json!(2_796_203)),
        ("counted_by", json!("source")),
    ] {
        assert_eq!(result[field], value, "{field}");
    }
    assert_eq!(column(&result, "correct"), [true; 4]);
    assert_eq!(column(&result, "convicted"), vec![json!([]); 4]);
    for node in result["nodes"].as_array().unwrap() {
        assert!(node["bytes_received"].as_u64() >= Some(3 << 18), "{node}");
        assert!(node["messages_sent"].as_u64() > Some(0), "{node}");
        assert!(node["source_requests"].as_u64() > Some(0), "{node}");
        assert!(node["seconds"].as_f64() <= result["seconds"].as_f64(), "{node}");
    }
    assert_eq!(sandbox.list("out"), ["peer-1.out", "peer-2.out", "peer-3.out", "peer-4.out"]);
    assert!(
        sandbox
            .list("out")
            .iter()
            .all(|name| fs::read(sandbox.path("out").join(name)).unwrap() == data)
    );
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn the_table_shows_each_fate_beside_the_floor() {
    let run = Sandbox::new().bucketline("run --peers 2 --faults 1 --size 1KiB --fault 2=crash");
    let table = run.exits(0).stdout;
    let rows: Vec<_> = table.lines().map(|line| Vec::from_iter(line.split_whitespace())).collect();
    for start in [
        &["1", "exact", "1.00", "KiB", "100.0%"][..],
        &["Q", "1.00", "KiB", "100.0%", "the", "most"],
        &["floor", "1.00", "KiB", "100.0%", "the", "best", "guarantee"],
        &["n", "1.00", "KiB", "100.0%", "the", "whole"],
    ] {
        assert!(rows.iter().any(|row| row.starts_with(start)), "no {start:?} in\n{table}");
    }
    for other_unit in ["bits", " B ", "MiB", "worst"] {
        assert!(!table.contains(other_unit), "{table}");
    }
}

#[test]
fn sizes_need_not_be_whole_bytes() {
    for (size, bits) in [("0", 0), ("1bit", 1), ("13bits", 13), ("1009", 8072)] {
        let run =
            Sandbox::new().bucketline(&format!("run --peers 3 --size {size} --seed 5 --json"));
        assert_eq!(run.exits(0).json()["bits"], bits);
    }
}

#[test]
fn a_wrong_file_fails_the_run() {
    let flags = "--peers 3 --size 64KiB --fault 3=flip-bit --patience 1m --json";
    let run = Sandbox::new().bucketline(&format!("run {flags}")).exits(1);
    let result = run.says("liar budget is exceeded").says("differs from the input at byte").json();
    assert_eq!((&result["ok"], &result["outcome"]), (&json!(false), &json!("wrong")));
    assert_eq!(result["nodes"][0]["correct"], false);
}

#[test]
fn a_liar_is_named_with_the_bit_that_proved_it() {
    let flags = "--peers 3 --liars 1 --size 64KiB --fault 3=garbage --patience 1m --json";
    let result = Sandbox::new().bucketline(&format!("run {flags}")).exits(0).json();
    assert_eq!(column(&result, "faulty"), [false, false, true]);
    assert_eq!(result["nodes"][2]["unfired_faults"], json!([]));
    assert_eq!(result["nodes"][0]["convicted"], json!([3]));
    assert!(result["nodes"][0]["convictions"][0]["bit"].as_u64().unwrap() < 8 << 16);
}

#[test]
fn the_peers_reason_for_failing_is_given_once() {
    let flags = format!("--peers 4 --size 1KiB --sha256 {}", "0".repeat(64));
    let run = Sandbox::new().bucketline(&format!("run {flags}")).exits(1).says("peers 1-4: ");
    assert_eq!(run.stderr.lines().filter(|line| line.contains("0000")).count(), 1, "{run:?}");
}

#[test]
fn a_run_that_stalls_ends_at_its_timeout() {
    let run = Sandbox::new().bucketline("run --peers 2 --source-fault silent --timeout 300ms");
    run.exits(1).says("timed out after 300ms, waiting for peer 1, peer 2");
}

#[test]
fn variables_meant_for_a_real_peer_do_not_reach_the_run() {
    let sandbox = Sandbox::new();
    let mut run = sandbox.command(BUCKETLINE, "run --peers 2 --size 1KiB");
    finish(run.env("BUCKETLINE_FAULT", "crash").env("BUCKETLINE_KEY", "nowhere")).exits(0);
}

#[test]
fn an_earlier_runs_output_is_never_taken_for_this_ones() {
    let sandbox = Sandbox::new();
    sandbox.noise("out/in", 1000);
    let run = |more| sandbox.bucketline(&format!("run --peers 4 --input out/in --out out {more}"));
    run("").exits(0);
    let result = run("--fault 2=crash --json").exits(0).json();
    assert_eq!(column(&result, "correct"), [true, false, true, true]);
    assert_eq!(sandbox.list("out"), ["in", "peer-1.out", "peer-3.out", "peer-4.out"]);
}

#[test]
fn an_input_is_never_overwritten() {
    let sandbox = Sandbox::new();
    sandbox.write("out/peer-2.out", "precious");
    std::os::unix::fs::symlink("out/peer-2.out", sandbox.path("link")).unwrap();
    for flags in ["out/peer-2.out --out out", "link --out tmp/../out", "link --html out/peer-2.out"]
    {
        sandbox.bucketline(&format!("run --peers 2 --input {flags}")).exits(2).says("is an input");
        assert_eq!(sandbox.read("out/peer-2.out"), "precious");
    }
}

#[test]
fn bad_flags_get_one_line_and_leave_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "x");
    sandbox.write("taken/peer-1.out/x", "x");
    for (flags, cause) in [
        ("--peers 0", "1 to 256 peers"),
        ("--peers 9999", "1 to 256 peers"),
        ("--peers 4 --faults 4", "nobody honest"),
        ("--peers 4 --protocol multi-crash --liars 1", "use witness"),
        ("--peers 4 --fault 5=crash", "there is no peer 5"),
        ("--peers 4 --fault 0=crash", "there is no peer 0"),
        ("--peers 4 --fault crash", "ID=SPEC"),
        ("--peers 4 --fault crash-after=3", "not a peer's id"),
        ("--peers 4 --fault 1=explode", "choose from"),
        ("--peers 2 --fault 1-2=crash", "no output to check"),
        ("--peers 4 --input missing", "cannot read missing"),
        ("--peers 4 --input /dev/null", "not a regular file"),
        ("--peers 4 --input tmp", "inside the input"),
        ("--peers 4 --input http://127.0.0.1:1/a --rate 1MiB", "--source-rate"),
        ("--peers 4 --out file/out", "cannot write outputs to file/out"),
        ("--peers 4 --out taken", "is a directory"),
        ("--peers 4 --html missing/page.html", "cannot write missing/page.html"),
        ("--scenario missing.toml", "missing.toml"),
    ] {
        let run = sandbox.bucketline(&format!("run {flags}")).exits(2).says(cause);
        assert_eq!((run.stderr.lines().count(), run.stdout.as_str()), (1, ""), "{run:?}");
    }
    for flags in
        ["", "--peers 2 --scenario s", "--peers 2 --size 1 --input file", "--peers 2 --patience 5"]
    {
        sandbox.bucketline(&format!("run {flags}")).exits(2);
    }
    assert_eq!(sandbox.list("."), ["file", "taken", "tmp"]);
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn a_setting_that_only_a_peer_can_refuse_is_still_bad_usage() {
    let run = Sandbox::new().bucketline("run --peers 3 --size 1KiB --header no-colon");
    assert_eq!(run.exits(2).says("header").stderr.lines().count(), 1);
}

#[cfg(target_os = "linux")]
mod signals {
    use rustix::process::{Pid, Signal, kill_process};
    use tokio::signal::unix::{SignalKind, signal};

    use super::*;
    use crate::support::eventually;

    /// The live members of clusters in this sandbox, with their command lines.
    fn members(sandbox: &Sandbox) -> Vec<(Pid, String)> {
        let config = format!("--config\0{}", sandbox.path("tmp").display());
        let process = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            let words = fs::read_to_string(entry.path().join("cmdline")).ok()?;
            words.contains(&config).then(|| (pid, words.replace('\0', " ")))
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(process).collect()
    }

    #[tokio::test]
    async fn no_process_outlives_the_run() {
        // Children inherit an ignored hangup, as when the tests run under nohup, but not a handler.
        let _handler = signal(SignalKind::hangup()).unwrap();
        for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL] {
            let sandbox = Sandbox::new();
            let run = sandbox.start(BUCKETLINE, "run --peers 3 --rate 1KiB --out out");
            eventually("the cluster", || (members(&sandbox).len() == 4).then_some(()));
            run.signal(signal);
            if signal == Signal::KILL {
                eventually("its end", || members(&sandbox).is_empty().then_some(()));
            } else {
                run.finish().exits(1).says("interrupted");
                assert_eq!(members(&sandbox), []);
                assert_eq!([sandbox.list("tmp"), sandbox.list("out")].concat(), [""; 0]);
            }
        }
    }

    #[test]
    fn a_run_under_nohup_outlives_a_hangup() {
        let sandbox = Sandbox::new();
        std::os::unix::fs::symlink(BUCKETLINE, sandbox.path("program")).unwrap();
        let run =
            sandbox.start("nohup", "./program run --peers 2 --size 1KiB --source-fault slow=1s");
        eventually("the cluster", || (!members(&sandbox).is_empty()).then_some(()));
        run.signal(Signal::HUP);
        run.finish().exits(0);
    }

    #[test]
    fn a_peer_killed_from_outside_counts_as_a_crash() {
        let sandbox = Sandbox::new();
        let flags = "--peers 2 --faults 1 --size 1KiB --source-fault slow=1s --patience 0 --json";
        let run = sandbox.start(BUCKETLINE, &format!("run {flags}"));
        let find = || members(&sandbox).into_iter().find(|(_, words)| words.contains("--id 2"));
        kill_process(eventually("peer 2", find).0, Signal::KILL).unwrap();
        let result = run.finish().exits(0).says("peer 2 was killed from outside").json();
        assert_eq!(column(&result, "faulty"), [false, true]);
    }
}

#[test]
fn a_fault_that_never_fires_is_named() {
    let flags = "run --peers 3 --faults 2 --size 1KiB --patience 1m --fault 2=crash-after=500";
    let table =
        Sandbox::new().bucketline(&format!("{flags} --fault 3=crash-at-phase=9")).exits(0).stdout;
    for sentence in ["crash-after=500 never fired on peer 2", "crash-at-phase=9 (never fired)"] {
        assert!(table.contains(sentence), "{table}");
    }
    let flags =
        "run --peers 3 --faults 2 --size 1KiB --fault 2=crash-after=1 --fault 3=crash --json";
    let result = Sandbox::new().bucketline(flags).exits(0).json();
    assert_eq!(column(&result, "unfired_faults"), vec![json!([]); 3]);
}
