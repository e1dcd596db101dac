//! `bucketline fetch` and `bucketline secret`.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use crate::{
    cluster::Ports,
    run_url::{BYTES, origin},
    support::{BUCKETLINE, Running, Sandbox, eventually},
};

const SECRET: &str = "BUCKETLINE_SECRET=0123456789abcdef0123456789abcdef";

/// An origin, and machines on loopback that fetch from it.
struct Fetch {
    sandbox: Sandbox,
    data: Vec<u8>,
    url: String,
    served: Arc<AtomicUsize>,
    ports: Ports,
}

impl Fetch {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        let data = sandbox.noise("in", BYTES);
        let (url, served) = origin(data.clone());
        Self { sandbox, data, url, served, ports: Ports::reserve() }
    }

    /// `--hosts` for this many machines, with a port each.
    fn hosts(&self, count: u16) -> String {
        format!("--hosts 127.0.0.1:[{}-{}]", self.ports.base, self.ports.base + count - 1)
    }

    /// Starts one task, with the space-separated `variables`.
    fn start(&self, variables: &str, dest: &str, flags: &str) -> Running {
        let mut command =
            self.sandbox.command(BUCKETLINE, &format!("fetch {} {dest} {flags}", self.url));
        command.envs(variables.split_whitespace().map(|pair| pair.split_once('=').unwrap()));
        Running::start(command.env("BUCKETLINE_HEADER", "Token: 1"))
    }

    #[track_caller]
    fn is_exact(&self, dest: &str) {
        assert!(fs::read(self.sandbox.path(dest)).unwrap() == self.data, "{dest} is wrong");
    }

    /// Waits for tasks that write to `out-0` and on, and checks that they drew the data once.
    #[track_caller]
    fn all_share(&self, tasks: Vec<Running>) {
        for (index, task) in tasks.into_iter().enumerate() {
            task.finish().exits(0);
            self.is_exact(&format!("out-{index}"));
        }
        // Opening the object costs a byte.
        let served = self.served.load(SeqCst);
        assert!((BYTES..BYTES + 20).contains(&served), "the origin served {served}");
    }
}

fn has_said(task: &Running, words: &str) {
    eventually(words, || task.stderr().contains(words).then_some(()));
}

#[test]
fn alone_it_is_a_plain_download() {
    let fetch = Fetch::new();
    fetch.all_share(vec![fetch.start("BUCKETLINE_PORT=tcp://127.0.0.1:80", "out-0", "")]);
    assert_eq!(fetch.sandbox.list("."), ["in", "out-0", "tmp"]);
}

#[test]
fn machines_find_their_places_and_share() {
    let fetch = Fetch::new();
    let flags = format!("{} --patience 1m", fetch.hosts(4));
    let tasks = (0..4).map(|index| fetch.start(SECRET, &format!("out-{index}"), &flags));
    fetch.all_share(tasks.collect());
}

#[test]
fn those_that_have_finished_stay_for_one_that_starts_late() {
    let fetch = Fetch::new();
    let flags = format!("{} --faults 1 --linger 0 --join-window 5m", fetch.hosts(2));
    let first = fetch.start(SECRET, "out-0", &format!("{flags} --id 1"));
    has_said(&first, "the data is ready to use; staying up to 4m");
    fetch.is_exact("out-0");
    fetch.all_share(vec![first, fetch.start(SECRET, "out-1", &format!("{flags} --id 2"))]);
}

#[test]
fn nobody_is_awaited_past_the_join_window() {
    let fetch = Fetch::new();
    let flags =
        format!("{} --faults 1 --id 1 --patience 0 --linger 0 --join-window 200ms", fetch.hosts(2));
    fetch.all_share(vec![fetch.start(SECRET, "out-0", &flags)]);
}

#[test]
fn a_machine_with_another_secret_says_so_and_gets_nothing() {
    let fetch = Fetch::new();
    let start = |variables, id: usize| {
        fetch.start(variables, &format!("out-{id}"), &format!("{} --id {id}", fetch.hosts(4)))
    };
    let right = [1, 2, 3].map(|id| start(SECRET, id));
    right.iter().for_each(|task| has_said(task, "this is peer"));
    let wrong = start("BUCKETLINE_SECRET=another-secret-altogether", 4).finish();
    let wrong = wrong.exits(1).says("this machine's secret is not the one that peer 1");
    assert!(
        !wrong.stderr.contains("altogether") && !wrong.stderr.contains("fetching"),
        "{wrong:?}"
    );
    assert!(fetch.sandbox.list(".").iter().all(|name| !name.contains("out-4")));
    for (id, task) in (1..).zip(&right) {
        has_said(task, "the data is ready to use");
        fetch.is_exact(&format!("out-{id}"));
    }
}

#[test]
fn tasks_on_one_machine_fetch_once_whether_or_not_they_share_a_destination() {
    let fetch = Fetch::new();
    let step = "SLURM_JOB_ID=9 SLURM_STEP_ID=0 SLURM_STEP_NODELIST=127.0.0.[1-2] \
                SLURM_STEP_TASKS_PER_NODE=3,1";
    let start = |(node, dest): (usize, &str)| {
        let variables =
            format!("{SECRET} {step} SLURM_NODEID={node} SLURMD_NODENAME=127.0.0.{}", node + 1);
        fetch.start(&variables, dest, &format!("--port {} --patience 1m", fetch.ports.base))
    };
    let twin = start((0, "out-0"));
    fetch.all_share([(0, "out-0"), (0, "out-1"), (1, "out-2")].map(start).into());
    twin.finish().exits(0);
}

#[test]
fn the_tasks_of_a_single_machine_need_no_secret() {
    let fetch = Fetch::new();
    let ranks = "OMPI_COMM_WORLD_SIZE=3 OMPI_COMM_WORLD_LOCAL_SIZE=3";
    let start = |dest| fetch.start(ranks, dest, &format!("--port {}", fetch.ports.base));
    let twin = start("out-0");
    fetch.all_share(vec![start("out-0"), start("out-1")]);
    twin.finish().exits(0);
}

#[test]
fn a_task_never_takes_what_another_endpoint_gave() {
    let fetch = Fetch::new();
    let flags = format!("{} --id 1 --faults 0 --join-window 5m", fetch.hosts(2));
    let start = |endpoint: u8, dest, flags: &str| {
        fetch.start(&format!("{SECRET} HF_ENDPOINT=http://127.0.0.{endpoint}"), dest, flags)
    };
    let first = start(1, "out-0", &flags);
    has_said(&first, "this is peer 1");
    let other = start(2, "other", &flags);
    has_said(&other, "waiting for another task");
    fetch.all_share(vec![first, start(1, "out-1", &flags.replace("--id 1", "--id 2"))]);
    has_said(&other, "this is peer 1");
    assert!(!fetch.sandbox.path("other").exists());
}

#[test]
fn two_jobs_on_the_same_machines_keep_apart_even_if_they_derive_one_port() {
    let jobs = [Fetch::new(), Fetch::new()];
    let name = format!("test-{}", jobs[0].ports.base);
    let start = |job: usize, id: usize| {
        let flags = format!("--hosts 127.0.0.1,127.0.0.2 --id {id} --job {name} --patience 1m");
        let task = jobs[job].start(&format!("{SECRET}-{job}"), &format!("out-{}", id - 1), &flags);
        has_said(&task, "this is peer");
        task
    };
    let (waiting, first, second) = (start(0, 1), start(1, 1), start(1, 2));
    jobs[1].all_share(vec![first, second]);
    jobs[0].all_share(vec![waiting, start(0, 2)]);
}

#[test]
fn bad_settings_are_refused_with_their_reason_before_anything_is_drawn() {
    let fetch = Fetch::new();
    let hosts = fetch.hosts(4);
    fetch.sandbox.write("hosts", "# two\n203.0.113.1 slots=8\n203.0.113.2\n");
    for (variables, flags, cause) in [
        ("", hosts.clone(), "the 4 machines need a secret"),
        ("BUCKETLINE_SECRET=hunter2", hosts.clone(), "too short"),
        (SECRET, format!("{hosts} --id 5"), "the ids are 1 to 4"),
        // With no secret, it could not go on to dial them even if one were this machine's.
        ("", "--hosts hosts".into(), "none of the names or addresses"),
        (SECRET, "--hosts ./missing".into(), "missing"),
        (SECRET, "--hosts n[3-1]".into(), "backwards"),
        (SECRET, "--hosts 127.0.0.1,127.0.0.2 --listen 203.0.113.1:7000".into(), "cannot listen"),
        ("BUCKETLINE_JOIN_WINDOW=soon", String::new(), "BUCKETLINE_JOIN_WINDOW"),
    ] {
        let refused = fetch.start(variables, "out", &flags).finish().exits(2).says(cause);
        assert!(!refused.stderr.contains("hunter2"));
    }
    assert_eq!(fetch.served.load(SeqCst), 0);
    Sandbox::new().bucketline("fetch ./model/ out").exits(2).says("does not read local paths");
    let liars = fetch.start(SECRET, "out", &format!("{hosts} --liars 1")).finish();
    liars.exits(2).says("the origin gives none").says("can pose as every other machine");
}

#[test]
fn with_a_digest_a_liar_that_holds_the_secret_does_no_harm() {
    let fetch = Fetch::new();
    let sha256 = hex::encode(ring::digest::digest(&ring::digest::SHA256, &fetch.data));
    let flags = format!("{} --liars 1 --sha256 {sha256} --linger 1m", fetch.hosts(3));
    let _liar = fetch.start(SECRET, "lies", &format!("{flags} --id 3 --fault garbage"));
    let honest =
        [1, 2].map(|id| fetch.start(SECRET, &format!("out-{id}"), &format!("{flags} --id {id}")));
    for (id, task) in (1..).zip(&honest) {
        eventually("the result", || task.stdout().contains("from the source").then_some(()));
        fetch.is_exact(&format!("out-{id}"));
    }
}

#[test]
fn a_secret_is_new_each_time_and_its_file_is_private() {
    let sandbox = Sandbox::new();
    let printed = sandbox.bucketline("secret").exits(0).stdout;
    sandbox.bucketline("secret file").exits(0);
    let saved = sandbox.read("file");
    assert!(printed.len() == 65 && saved.len() == 65 && saved != printed);
    assert_eq!(sandbox.path("file").metadata().unwrap().permissions().mode() & 0o077, 0);
    sandbox.bucketline("secret file").exits(2).says("exists");
    assert_eq!(sandbox.read("file"), saved);
}
