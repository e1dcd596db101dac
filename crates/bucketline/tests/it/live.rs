//! An oracle on values that change: live providers, rewritten tables, and rounds on a schedule.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::{Arc, Mutex},
    thread,
};

use serde_json::{Value, json};

use crate::{
    cluster::{PEER, Ports, SOURCE},
    support::{BUCKETLINE, Running, Sandbox, finish},
};

const CONFIG: &str = "--config c/cluster.toml";

/// Serves `reply(path, number of the request)` for as long as the test runs, and logs the paths.
fn provider(reply: fn(&str, usize) -> (&'static str, String)) -> (u16, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, log) = (listener.local_addr().unwrap().port(), Arc::<Mutex<Vec<String>>>::default());
    let paths = log.clone();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else { continue };
            let mut paths = paths.lock().unwrap();
            paths.push(path.into());
            let (status, body) = reply(path, paths.len());
            let head = format!("Connection: close\r\nContent-Length: {}", body.len());
            let _ = write!(stream, "HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}");
        }
    });
    (port, log)
}

fn entry(name: &str, port: u16, rest: &str) -> String {
    let url = format!("http://127.0.0.1:{port}/{name}/{{keys}}");
    format!("[[provider]]\nname = '{name}'\nurl = '{url}'\nbatch = 4\nvalue = '/{{key}}'\n{rest}\n")
}

/// Every key of the path costs the number of the request.
fn rising(path: &str, number: usize) -> (&'static str, String) {
    let keys = path.rsplit('/').next().unwrap().split(',');
    ("200 OK", Value::from_iter(keys.map(|key| (key, json!(number)))).to_string())
}

fn oracle(keys: usize, providers: &str, flags: &str) -> (Sandbox, Ports) {
    let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
    sandbox.write("keys.txt", String::from_iter((0..keys).map(|key| format!("k{key}\n"))));
    sandbox.write("p.toml", providers);
    let init = format!("init --dir c --keys keys.txt --base-port {} {flags}", ports.base);
    sandbox.bucketline(&init).exits(0);
    (sandbox, ports)
}

fn daemon(sandbox: &Sandbox, id: usize, flags: &str) -> Running {
    sandbox.start(PEER, &format!("{CONFIG} --id {id} --data-dir d-{id} --patience 60s {flags}"))
}

/// Runs a schedule of one round, and gives its summary and its values.
fn one_round(sandbox: &Sandbox, code: i32) -> (Value, Vec<usize>) {
    let flags = "--every 1h --rounds 1 --keep 2 --output v.csv --connect-timeout 60s --json";
    let summary = sandbox.bucketline(&format!("oracle round {CONFIG} {flags}")).exits(code).json();
    let value = |line: &str| line.split_once(',').unwrap().1.parse().unwrap();
    (summary, sandbox.read("v.csv").lines().skip(1).map(value).collect())
}

#[test]
fn each_round_has_fresh_values_in_range_though_a_peer_lies() {
    let (port, log) = provider(rising);
    let flags = "--peers 5 --faults 1 --liars 1 --deadline 10m --bad-sources 0 --providers p.toml";
    let (sandbox, _ports) = oracle(20, &entry("a", port, ""), flags);
    let lie = |id| if id == 2 { "--fault collude" } else { "" };
    let _daemons: Vec<_> = (1..=5).map(|id| daemon(&sandbox, id, lie(id))).collect();
    // As if the clock had been set back.
    sandbox.write("rounds/9000000000000/values.json", "");
    for round in 1..=2 {
        let (summary, values) = one_round(&sandbox, 0);
        // Each of five peers reads 3/5 of 20 keys, in three batches.
        assert_eq!(log.lock().unwrap().len(), 15 * round);
        assert!(values.iter().all(|value| (15 * round - 14..=15 * round).contains(value)));
        assert_eq!((values.len(), &summary["round"]), (20, &json!(9_000_000_000_000 + round)));
    }
    assert_eq!(sandbox.list("rounds"), [".lock", "9000000000001", "9000000000002"]);
}

#[test]
fn a_source_serves_its_table_as_it_is_in_each_round() {
    let (sandbox, _ports) = oracle(1, "", "--peers 2 --bad-sources 0");
    sandbox.write("t.csv", "key,value\nk0,10\n");
    let _source = sandbox.start(SOURCE, &format!("{CONFIG} --table t.csv"));
    let _daemons = [1, 2].map(|id| daemon(&sandbox, id, ""));
    assert_eq!(one_round(&sandbox, 0).1, [10]);

    sandbox.write("t.csv", "key,value\nk0,2");
    let (summary, values) = one_round(&sandbox, 1);
    let error = summary["error"].as_str().unwrap();
    assert!(error.contains("its table: it looks half written"), "{error}");
    assert_eq!(values, [10]);

    sandbox.write("t.csv", "key,value\nk0,20\n");
    assert_eq!(one_round(&sandbox, 0).1, [20]);
}

#[test]
fn a_check_shows_what_each_provider_gave_and_no_api_key() {
    let (port, log) = provider(|path, _| match path.split('/').nth(1).unwrap() {
        "good" => ("200 OK", r#"{"zero": "1.50", "k1": null}"#.into()),
        "rude" => ("200 OK", r#"{"error": "key sk-0123456789 is revoked"}"#.into()),
        _ => ("429 Too Many Requests\r\nRetry-After: 600", String::new()),
    });
    let providers = [
        entry("good", port, "names = { k0 = 'zero', k2 = '' }"),
        entry("rude", port, "error = '/error'\nheaders = ['X-Key: ${THE_KEY}']"),
        entry("busy", port, ""),
        entry("keyless", port, "headers = ['X-Key: ${NO_SUCH_KEY}']"),
    ];
    let (sandbox, _ports) =
        oracle(4, &providers.concat(), "--peers 2 --bad-sources 1 --providers p.toml");
    let mut check = sandbox.command(BUCKETLINE, &format!("oracle check {CONFIG} --json"));
    let checked = finish(check.env("THE_KEY", "sk-0123456789")).exits(1);
    let results = checked.json()["providers"].take();
    checked.says("rude, busy, keyless");

    let good = &results[0]["keys"];
    assert_eq!((&good[0]["asked_as"], &good[0]["value"]), (&json!("zero"), &json!("1.5")));
    assert_eq!(good[1]["reason"], "its value is null, empty or absent");
    assert_eq!(
        (&good[2]["key"], &good[2]["reason"]),
        (&json!("k3"), &json!("it is not in the reply"))
    );
    assert_eq!(results[1]["error"], "it reported an error: key [hidden] is revoked");
    assert!(results[2]["error"].as_str().unwrap().contains("the wait that it asked for"));
    assert_eq!(results[3]["error"], "the variable NO_SUCH_KEY is not set");
    assert_eq!(log.lock().unwrap().len(), 3, "a stated wait is obeyed");
}
