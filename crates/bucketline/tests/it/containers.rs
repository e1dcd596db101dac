//! What can be checked of containers without Docker. `scripts/check` has the rest.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::{BUCKETLINE, Sandbox, finish};

#[test]
fn compose_without_docker_says_so_and_leaves_nothing() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(BUCKETLINE, "run --peers 2 --compose");
    finish(command.env("PATH", sandbox.path("tmp"))).exits(2).says("--compose needs Docker");
    assert!(sandbox.list("tmp").is_empty());
}

#[test]
fn stations_refuse_a_missing_member_and_events() {
    let sandbox = Sandbox::new();
    for name in ["source", "peer-1"] {
        fs::create_dir_all(sandbox.path("stations").join(name)).unwrap();
    }
    sandbox.bucketline("run --peers 2 --stations stations").exits(2).says("stations/peer-2");
    sandbox.write("kill.toml", "version = 1\npeers = 4\n[[event]]\nkill = 2\n");
    let run = sandbox.bucketline("run --scenario kill.toml --stations stations");
    run.exits(2).says("events need --compose");
    assert!(sandbox.list("stations/source").is_empty());
}

const KUBERNETES: &str = "kubernetes --dir k --peers 3 --image example/bucketline:1";

#[test]
fn manifests_keep_secrets_apart_and_give_each_pod_its_key() {
    let sandbox = Sandbox::new();
    let words = format!("{KUBERNETES} --name fleet --source https://example.com/m/?token=hush");
    sandbox.bucketline(&words).exits(0);
    let (secrets, public) = (sandbox.read("k/secrets.yaml"), sandbox.read("k/manifests.yaml"));
    let mode = sandbox.path("k/secrets.yaml").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o077, 0);
    assert!(secrets.contains("token=hush") && !public.contains("hush"));
    for id in 1..=3 {
        let key = sandbox.read(format!("k/keys/peer-{id}.key"));
        assert!(secrets.contains(&format!("fleet-peer-{id}: \"{}\"", key.trim())));
        assert!(!public.contains(key.trim()));
        assert!(public.contains(&format!("address = \"fleet-peer-{id}.fleet:7400\"")));
    }
    assert!(!public.contains("operator-key\""), "no peer mounts the operator's Secret");
    assert!(!(public + &sandbox.read("k/get.yaml")).contains('%'), "a template is not filled");

    let job = sandbox.read("k/get.yaml");
    assert!(job.contains("backoffLimit: 6"), "the Job must outlast the start of the peers");

    sandbox.bucketline(&words).exits(2).says("--force");
    assert_eq!(sandbox.read("k/secrets.yaml"), secrets);
}

#[test]
fn what_kubernetes_would_refuse_is_refused_first() {
    let sandbox = Sandbox::new();
    for (flags, cause) in [
        ("", "--source"),
        ("--source ftp://example.com", "--source"),
        ("--source-claim a\"b", "--source-claim"),
        ("--source-claim a --name Fleet", "--name"),
        ("--source-claim a --name 1st", "--name"),
    ] {
        sandbox.bucketline(&format!("{KUBERNETES} {flags}")).exits(2).says(cause);
    }
    assert!(!sandbox.path("k").exists());
}
