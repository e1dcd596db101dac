//! A cluster made by `init`, whose members a test starts by hand.

use std::{fs::File, net::TcpListener};

use serde_json::Value;

use crate::support::{Running, Sandbox, eventually};

pub const PEER: &str = env!("CARGO_BIN_EXE_bucketline-peer");
pub const SOURCE: &str = env!("CARGO_BIN_EXE_bucketline-source");

/// A run of free ports, below those that the system hands out. A lock keeps other tests off them
/// while a member is down.
pub struct Ports {
    pub base: u16,
    _lock: File,
}

impl Ports {
    const COUNT: u16 = 20;

    pub fn reserve() -> Self {
        let reserve = |base: u16| {
            let name = format!("bucketline-test-ports-{base}.lock");
            let lock = File::create(std::env::temp_dir().join(name)).ok()?;
            lock.try_lock().ok()?;
            let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
            (base..base + Self::COUNT).all(is_free).then_some(Self { base, _lock: lock })
        };
        (23_000..30_000).step_by(Self::COUNT.into()).find_map(reserve).expect("free ports")
    }
}

pub struct Cluster {
    pub sandbox: Sandbox,
    pub ports: Ports,
    /// What the file `in` holds.
    pub data: Vec<u8>,
}

impl Cluster {
    /// `shape` is the flags of `init`, such as `--peers 3`.
    pub fn new(shape: &str, bytes: usize) -> Self {
        let (sandbox, ports) = (Sandbox::new(), Ports::reserve());
        sandbox.bucketline(&format!("init --dir c --base-port {} {shape}", ports.base)).exits(0);
        Self { data: sandbox.noise("in", bytes), sandbox, ports }
    }

    pub fn source(&self, flags: &str) -> Running {
        self.sandbox.start(SOURCE, &format!("--config c/cluster.toml --file in {flags}"))
    }

    /// The flags of peer `id`, which writes to `out-ID`.
    pub fn flags(&self, id: usize, flags: &str) -> String {
        format!("--config c/cluster.toml --id {id} --output out-{id} --events {flags}")
    }

    pub fn peer(&self, id: usize, flags: &str) -> Running {
        self.sandbox.start(PEER, &self.flags(id, flags))
    }

    pub fn output(&self, id: usize) -> Option<Vec<u8>> {
        std::fs::read(self.sandbox.path(format!("out-{id}"))).ok()
    }

    /// Waits for `peer` to finish with the exact data, and gives its report.
    #[track_caller]
    pub fn exact(&self, peer: &Running) -> Value {
        let report = event(peer, "finished", |_| true);
        assert_eq!(report["ok"], true, "{}", peer.stderr());
        let id = report["id"].as_u64().unwrap() as usize;
        assert!(self.output(id).unwrap() == self.data, "peer {id} has the wrong data");
        report
    }
}

/// Waits for an event of this `kind` that `fits`.
#[track_caller]
pub fn event(peer: &Running, kind: &str, fits: impl Fn(&Value) -> bool) -> Value {
    eventually(&format!("the event {kind}"), || {
        let stdout = peer.stdout();
        let mut events = stdout.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.find(|event| event["event"] == kind && fits(event))
    })
}

/// Waits until `peer` has at least `bytes`, and gives how many it has.
#[track_caller]
pub fn has_settled(peer: &Running, bytes: u64) -> u64 {
    let known = |event: &Value| event["known_bits"].as_u64().unwrap() / 8;
    known(&event(peer, "progress", |event| known(event) >= bytes))
}
