//! `bucketline init`, `keygen` and `completions`.

use std::os::unix::fs::PermissionsExt;

use bucketline_node::cluster::Cluster;

use crate::support::Sandbox;

fn addresses(sandbox: &Sandbox, flags: &str) -> Vec<String> {
    sandbox.bucketline(&format!("init --dir c --force {flags}")).exits(0);
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    cluster.sources().iter().chain(cluster.peers()).map(|m| m.address().to_string()).collect()
}

#[test]
fn keys_match_the_file_and_only_their_owner_reads_them() {
    let sandbox = Sandbox::new();
    sandbox.bucketline("init --dir a/c --peers 2 --faults 1 --liars 1").exits(0);
    assert_eq!(sandbox.list("a/c"), ["cluster.toml", "keys"]);
    assert_eq!(
        sandbox.list("a/c/keys"),
        ["operator.key", "peer-1.key", "peer-2.key", "source.key"]
    );
    let cluster = Cluster::load(sandbox.path("a/c/cluster.toml")).unwrap();
    assert_eq!(cluster.settings().max_liars(), 1);
    for member in cluster.peers().iter().chain(cluster.sources()) {
        let path = cluster.key_path(&member.name());
        member.load_key(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_cluster_is_replaced_only_on_request() {
    let sandbox = Sandbox::new();
    let state = || (sandbox.read("c/cluster.toml"), sandbox.read("c/keys/peer-1.key"));
    sandbox.bucketline("init --dir c --peers 2").exits(0);
    let before = state();
    sandbox.bucketline("init --dir c --peers 3").exits(2).says("--force");
    assert_eq!(state(), before);
    sandbox.bucketline("init --dir c --peers 3 --force").exits(0);
    assert!(state().0 != before.0 && state().1 != before.1);
}

#[test]
fn hosts_may_be_names_or_either_family_with_or_without_ports() {
    let sandbox = Sandbox::new();
    let at = |flags| addresses(&sandbox, flags);
    assert_eq!(at("--peers 2 --base-port 90"), ["127.0.0.1:90", "127.0.0.1:91", "127.0.0.1:92"]);
    assert_eq!(at("--peers 2 --hosts a:5,fd00::2"), ["a:7400", "a:5", "[fd00::2]:7402"]);
    assert_eq!(at("--peers 2 --hosts s,10.0.0.1,[::1]:6"), ["s:7400", "10.0.0.1:7401", "[::1]:6"]);
    assert_eq!(at("--peers 1 --sources 2 --hosts s,t,p"), ["s:7400", "t:7402", "p:7401"]);
}

#[test]
fn bad_flags_write_nothing() {
    let sandbox = Sandbox::new();
    for (flags, cause) in [
        ("--peers 4 --faults 4", "nobody honest"),
        ("--peers 4 --faults 2 --protocol committee", "use witness"),
        ("--peers 4 --base-port 65533", "no port for peer 3"),
        ("--peers 3 --hosts a,b", "--hosts names 2, but needs 3 hosts"),
        ("--peers 3 --hosts node[1-3]", "is a range"),
        ("--peers 2 --hosts a:1,a:1", "duplicate address"),
        ("--peers 1 --hosts a\"b", "neither a name nor an IP address"),
        ("--peers 1 --public-key 1=ed25519:00", "64 hexadecimal digits"),
    ] {
        sandbox.bucketline(&format!("init --dir c {flags}")).exits(2).says(cause);
        assert!(!sandbox.path("c").exists(), "{flags}");
    }
}

#[test]
fn a_key_made_locally_gives_init_only_its_public_half() {
    let sandbox = Sandbox::new();
    let public = sandbox.bucketline("keygen home/me.key").exits(0).stdout;
    sandbox.bucketline("keygen home/me.key").exits(2).says("already exists");
    assert_eq!(sandbox.bucketline("keygen --show home/me.key").exits(0).stdout, public);
    sandbox.write("me.pub", public);

    let init = |given| sandbox.bucketline(&format!("init --dir c --peers 2 --public-key {given}"));
    init("2=home/me.key").exits(2).says("this is a secret key");
    init("3=me.pub").exits(2).says("has no \"peer-3\"");
    init("2=me.pub").exits(0);
    assert_eq!(sandbox.list("c/keys"), ["operator.key", "peer-1.key", "source.key"]);
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    cluster.peers()[1].load_key(&sandbox.path("home/me.key")).unwrap();
}

#[test]
fn completions_know_the_flags() {
    assert!(Sandbox::new().bucketline("completions bash").exits(0).stdout.contains("--base-port"));
}

#[test]
fn each_machine_is_told_its_address_and_its_command() {
    let sandbox = Sandbox::new();
    let told = sandbox.bucketline("init --dir c --peers 4 --hosts a,b,c,d").exits(0).stdout;
    let rows: Vec<_> =
        told.lines().map(|it| Vec::from_iter(it.split_whitespace()).join(" ")).collect();
    for row in [
        "source 1 a:7400 source.key bucketline-source --config cluster.toml --id 1 --dir DIR",
        "peer 4 d:7404 peer-4.key bucketline-peer --config cluster.toml --id 4 --data-dir data-4",
    ] {
        assert!(rows.iter().any(|found| found == row), "no {row:?} in\n{told}");
    }
    assert!(told.contains("The source server runs on a too"), "{told}");
    let told = sandbox.bucketline("init --dir it's --peers 1 --sources 0").exits(0).stdout;
    assert!(
        told.contains(r"--config 'it'\''s/cluster.toml' --id 1 --data-dir data-1 --source URL")
    );
}

#[test]
fn a_key_beside_the_cluster_file_is_found() {
    let cluster = crate::cluster::Cluster::new("--peers 1", 1000);
    let at = |name| cluster.sandbox.path("c").join(name);
    for name in ["source.key", "peer-1.key"] {
        std::fs::rename(at("keys").join(name), at(name)).unwrap();
    }
    let _source = cluster.source("");
    cluster.exact(&cluster.peer(1, ""));
    // A new cluster's keys go to keys/, where they come first.
    cluster.sandbox.bucketline("init --dir c --peers 1 --force").exits(0);
    assert_eq!(cluster.sandbox.list("c/keys"), ["operator.key", "peer-1.key", "source.key"]);
}
