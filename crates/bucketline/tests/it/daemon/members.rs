//! A cluster that changes while it runs.

use std::{os::unix::net::UnixDatagram, time::Duration};

use super::{Fleet, MIB, PATIENT, column};
use crate::{cluster::PEER, support::eventually};

impl Fleet {
    fn edit(&self, words: &str) -> crate::support::Finished {
        self.sandbox().bucketline(&format!("cluster {words} --config c/cluster.toml"))
    }

    /// Waits until the daemons on the status ports of `ids` are linked to each other alone.
    fn is_made_of(&self, ids: &[usize]) {
        let fits = |&id: &usize| {
            let links = self.status(id)["links"].as_array().unwrap().clone();
            links.len() == ids.len() - 1 && links.iter().all(|link| link["up"] == true)
        };
        eventually("the new cluster", || ids.iter().all(fits).then_some(()));
    }

    /// What the source has served to all of its present peers.
    fn served(&self) -> f64 {
        let page = self.page(0, "/metrics").unwrap().1;
        let lines = page.lines().filter(|line| line.starts_with("bucketline_served_bytes_total"));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

#[test]
fn a_cluster_grows_shrinks_and_rotates_a_key_while_jobs_run() {
    let fleet = Fleet::new("--peers 4");
    let (_source, mut daemons) = (fleet.source("--rate 256KiB"), fleet.daemons(4, PATIENT));
    fleet.publish("old", 100_000, 1);
    fleet.get("old");
    let straddle = |name: &str, change: &mut dyn FnMut()| {
        fleet.publish(name, 2 * MIB, name.len() as u64);
        let get = fleet.ask(&format!("get {name}"));
        eventually("its start", || {
            let job = fleet.status(1)["jobs"].as_array()?.last()?.clone();
            (job["order"]["task"]["object"] == name && job["known_bits"].as_u64() > Some(0))
                .then_some(())
        });
        change();
        get.finish().exits(0);
    };

    straddle("a", &mut || {
        fleet.edit("add").exits(0);
        daemons.push(fleet.daemon(5, PATIENT));
    });
    fleet.is_made_of(&[1, 2, 3, 4, 5]);
    (1..=5).for_each(|id| ["old", "a"].iter().for_each(|name| fleet.comes_to_have(id, name)));
    let cost = fleet.served() - 100_000.0;
    assert!(cost < 1.5 * (2 * MIB) as f64, "{cost}");

    straddle("bb", &mut || {
        assert!(fleet.edit("remove 2").exits(0).stdout.contains("is now peer 2"))
    });
    fleet.is_made_of(&[1, 3, 4, 5]);
    straddle("ccc", &mut || drop(fleet.edit("rotate-key 3").exits(0)));

    // The peer that was renumbered starts with the command line that it had.
    daemons.pop();
    daemons.push(fleet.daemon(5, PATIENT));
    fleet.is_made_of(&[1, 3, 4, 5]);
    for name in ["old", "a", "bb", "ccc"] {
        [1, 3, 4, 5].into_iter().for_each(|id| fleet.comes_to_have(id, name));
        assert_eq!(column(&fleet.get(&format!("{name} --require-all")), "query_bits"), [0; 4]);
    }
    daemons.remove(1).finish().exits(0).says("peer 2 is no longer in the cluster file");
}

#[test]
fn a_job_waits_while_only_half_the_daemons_have_the_new_file() {
    let fleet = Fleet::new("--peers 4");
    let copy = |dir: &str| {
        for file in fleet.sandbox().list("c/keys") {
            let to = fleet.sandbox().path(format!("{dir}/keys/{file}"));
            std::fs::create_dir_all(to.parent().unwrap()).unwrap();
            std::fs::copy(fleet.sandbox().path(format!("c/keys/{file}")), to).unwrap();
        }
        fleet
            .sandbox()
            .write(format!("{dir}/cluster.toml"), fleet.sandbox().read("c/cluster.toml"));
    };
    copy("late");
    let start = |id| {
        fleet.start_with(
            if id > 2 { "late" } else { "c" },
            PEER,
            id,
            &format!("--id {id} --data-dir d-{id} {PATIENT}"),
        )
    };
    let (_source, daemons) = (fleet.source("--rate 128KiB"), [1, 2, 3, 4].map(start));
    fleet.linked(4);
    fleet.publish("a", 2 * MIB, 1);
    let get = fleet.ask("get a --require-all");
    fleet.has_settled(1, 1000);
    fleet.edit("add").exits(0);
    let waits = || daemons.iter().all(|it| it.stderr().contains("to have the same cluster file"));
    eventually("the jobs to wait", || waits().then_some(()));

    // A file that is wrong changes nothing.
    fleet.sandbox().write("late/cluster.toml", "version = 1\nnonsense");
    eventually("the warning", || daemons[2].stderr().contains("keeping the last").then_some(()));
    copy("late");
    let _newcomer = fleet.daemon(5, PATIENT);
    get.finish().exits(0);
    (1..=5).for_each(|id| fleet.comes_to_have(id, "a"));
    assert!(fleet.served() < 1.5 * (2 * MIB) as f64, "{}", fleet.served());
}

#[test]
fn edits_keep_comments_flags_and_keys_and_a_refused_one_changes_nothing() {
    let fleet = Fleet::new("--peers 3 --faults 2 --sources 0");
    let (sandbox, file) = (fleet.sandbox(), "c/cluster.toml");
    let text = sandbox.read(file).replace("id = 3\n", "id = 3 # the last\nlinger = \"3s\"\n");
    let text = text.replace('\n', "\r\n");
    sandbox.write(file, &text);
    let keys = || {
        sandbox
            .list("c/keys")
            .into_iter()
            .map(|it| sandbox.read(format!("c/keys/{it}")))
            .collect::<Vec<_>>()
    };
    let before = keys();
    let taken = format!("add 127.0.0.1:{}", fleet.0.ports.base + 1);
    for (words, why) in [
        (&*taken, "duplicate address"),
        ("remove 1", "--faults"),
        ("remove 4", "there is no peer 4"),
        ("rotate-key source", "is no member"),
        ("add host --public-key nonsense", "--public-key"),
    ] {
        fleet.edit(words).exits(2).says(why);
        assert_eq!((sandbox.read(file), keys()), (text.clone(), before.clone()), "{words}");
    }
    fleet.edit("add node4.example").exits(0);
    assert!(sandbox.read(file).starts_with(&text));
    fleet.edit("remove 4").exits(0);
    assert_eq!(sandbox.read(file), text);

    fleet.edit("remove 1 --faults 1").exits(0);
    fleet.edit("rotate-key operator").exits(0);
    let after = sandbox.read(file);
    assert!(after.contains("id = 1 # the last\r\nlinger = \"3s\"\r\n"), "{after}");
    assert!(
        text.lines().filter(|line| line.starts_with('#')).all(|line| after.contains(line)),
        "{after}"
    );
    assert!(before.iter().all(|key| keys().contains(key)));
    assert_eq!(sandbox.read("c/keys/peer-1.key"), sandbox.read("c/keys/peer-3.key"));
}

#[test]
fn systemd_is_told_when_a_daemon_is_ready() {
    let fleet = Fleet::new("--peers 2");
    let socket = UnixDatagram::bind(fleet.sandbox().path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    let mut command = fleet
        .sandbox()
        .command(PEER, "--config c/cluster.toml --id 1 --data-dir d --log-level off");
    let mut daemon = command.env("NOTIFY_SOCKET", fleet.sandbox().path("notify")).spawn().unwrap();
    let mut message = [0; 100];
    let length = socket.recv(&mut message);
    let listens = std::net::TcpStream::connect(("127.0.0.1", fleet.0.ports.base + 1)).is_ok();
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
    assert!(message[..length.unwrap()].starts_with(b"READY=1\n") && listens);
}
