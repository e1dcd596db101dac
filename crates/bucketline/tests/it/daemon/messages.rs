//! What the operator is told when things go wrong.

use super::{Fleet, PATIENT};
use crate::support::eventually;

#[test]
fn status_and_get_name_a_source_that_is_down() {
    let fleet = Fleet::new("--peers 2");
    let _daemons = fleet.daemons(2, PATIENT);
    let (source, get) = (format!("source 127.0.0.1:{}", fleet.0.ports.base), fleet.ask("get a"));
    let status = fleet.command("status").exits(1).says(&format!("error: {source}"));
    assert_eq!(status.stdout.matches("cannot connect").count(), 2, "{}", status.stdout);
    eventually("its name", || {
        get.stderr().contains(&format!("waiting for {source}")).then_some(())
    });
}

#[test]
fn get_says_the_true_thing_first_and_logs_repeat_no_key() {
    let fleet = Fleet::new("--peers 1");
    let (_source, daemon) = (fleet.source(""), fleet.daemon(1, "--log-format json"));
    let url = fleet.command("get https://example.com/a?secret=1").exits(2).says("not a URL");
    assert!(!url.stderr.contains("secret"));
    let missing = fleet.command("get nothing").exits(1).says("does not exist");
    assert_eq!(missing.stdout, "");

    fleet.publish("a", 1000, 1);
    fleet.get("a");
    let wrong = fleet.command(&format!("get a --sha256 {:064}", 0)).exits(1).says("is unchanged");
    assert!(fleet.has(1, "a") && !wrong.stderr.contains("discarded"), "{}", wrong.stderr);
    assert!(
        daemon.stderr().contains(r#""span":{"object":"a","name":"job"}"#),
        "{}",
        daemon.stderr()
    );
}
