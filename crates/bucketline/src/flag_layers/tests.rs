use std::path::PathBuf;

use bucketline_net::SecretKey;
use bucketline_protocol::Fault;

use super::*;

#[derive(Debug, clap::Parser)]
#[command(group = clap::ArgGroup::new("data").required(true))]
struct Flags {
    #[arg(long)]
    config: PathBuf,
    #[arg(long)]
    id: usize,
    #[arg(long, group = "data")]
    file: Option<PathBuf>,
    #[arg(long, group = "data")]
    random: Option<u64>,
    #[arg(long, default_value_t = 9)]
    give_up_after: u8,
    #[arg(long)]
    fault: Vec<Fault>,
    #[arg(long)]
    events: bool,
}

/// Parses `words` as peer 1 of a file whose line 3 is `defaults` and whose line 5 is `own`.
fn parse(words: &str, set: &[(&str, &str)], own: &str, defaults: &str) -> anyhow::Result<Flags> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.toml");
    let key = SecretKey::generate().public();
    let member = format!("id = 1\naddress = 'a:1'\npublic-key = '{key}'");
    let text = format!("version = 1\n[peer-defaults]\n{defaults}\n[[peer]]\n{own}\n{member}");
    std::fs::write(&path, text).unwrap();
    let mut set = set.to_vec();
    set.extend([("BUCKETLINE_CONFIG", path.to_str().unwrap()), ("BUCKETLINE_ID", "1")]);
    let words = ["peer"].into_iter().chain(words.split_whitespace()).map(Into::into).collect();
    let variables = |name: &str| set.iter().find(|(key, _)| *key == name).map(|(_, v)| v.into());
    Ok(parse_from(Role::Peer, &|_, id, _| id, words, variables)?.0)
}

#[test]
fn the_highest_layer_wins() {
    let variable = [("BUCKETLINE_GIVE_UP_AFTER", "2")];
    let (own, defaults) = ("give_up_after = 3", "give-up-after = '4'");
    let value = |words: &str, set, own, defaults| {
        parse(&format!("--random 1 {words}"), set, own, defaults).unwrap().give_up_after
    };
    assert_eq!(value("--give-up-after 1", &variable, own, defaults), 1);
    assert_eq!(value("", &variable, own, defaults), 2);
    assert_eq!(value("", &[("BUCKETLINE_GIVE_UP_AFTER", "")], own, defaults), 3);
    assert_eq!(value("", &[], "", defaults), 4);
    assert_eq!(value("", &[], "", ""), 9);
}

#[test]
fn lists_and_switches_replace_lower_layers() {
    let faults = |set, own| parse("--random 1", set, own, "fault = 'drip'").unwrap().fault;
    assert_eq!(faults(&[], ""), [Fault::Drip]);
    assert_eq!(faults(&[], "fault = []"), []);
    assert_eq!(faults(&[], "fault = ['crash', 'bait']"), [Fault::Crash, Fault::Bait]);
    assert_eq!(faults(&[("BUCKETLINE_FAULT", "silent\nflood")], ""), [Fault::Silent, Fault::Flood]);

    let events = |set| parse("--random 1", set, "", "events = true").unwrap().events;
    assert!(events(&[]));
    assert!(!events(&[("BUCKETLINE_EVENTS", "0")]));
}

#[test]
fn a_flag_overrules_its_rivals_and_paths_start_at_the_file() {
    let flags = parse("", &[], "file = 'data/x'", "random = 5").unwrap();
    assert_eq!((flags.file, flags.random), (Some(flags.config.with_file_name("data/x")), None));
    let flags = parse("--random 1", &[], "file = 'data/x'", "").unwrap();
    assert_eq!((flags.file, flags.random), (None, Some(1)));
}

#[test]
fn an_error_says_where_the_value_stands() {
    let error =
        |words, set, own, defaults| parse(words, set, own, defaults).unwrap_err().to_string();
    for (error, expected) in [
        (
            error("", &[], "fualt = 'crash'", ""),
            "line 5: unknown key `fualt`; did you mean `fault`?",
        ),
        (error("", &[], "", "fault = 'crsh'"), "line 3: `fault`: bad fault \"crsh\""),
        (error("", &[], "", "random = [1, 2]"), "line 3: `random`: expected a single value"),
        (error("", &[], "", "id = 2"), "line 3: unknown key `id`"),
        (error("", &[("BUCKETLINE_EVENTS", "y")], "", ""), "BUCKETLINE_EVENTS: expected true or"),
        (error("--id 2", &[], "", ""), "there is no peer 2"),
        (error("", &[], "", ""), "required arguments were not provided"),
    ] {
        assert!(error.contains(expected), "{error}");
    }
}
