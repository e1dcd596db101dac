//! `bucketline-source --table`.

use std::{
    net::TcpListener,
    os::fd::OwnedFd,
    process::{Child, Stdio},
    time::Duration,
};

use bucketline_node::cluster::Cluster;
use bucketline_oracle::{Cells, Value};
use bucketline_protocol::BitRange;
use bucketline_source::{Delivery, Source, SourceError, SourceOptions};

use crate::{
    cluster::SOURCE,
    support::{Sandbox, finish},
};

const FLAGS: &str = "--config c/cluster.toml --id 2 --listen stdin";
const CLEAN: &str = "key,value\nEUR,1.25\nJPY,-1510.5\n";

fn oracle(table: impl AsRef<[u8]>) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("keys.txt", "EUR\nCHF\nJPY\n");
    sandbox.write("t.csv", table);
    let init = "init --dir c --peers 2 --keys keys.txt --bad-sources 1 --precision 2";
    sandbox.bucketline(init).exits(0);
    sandbox
}

fn truth() -> Cells {
    [Value::from_units(125), None, Value::from_units(-151_050)].into_iter().collect()
}

/// Source 2, which is killed when this is dropped.
struct Serving<'a> {
    sandbox: &'a Sandbox,
    address: String,
    process: Child,
}

impl<'a> Serving<'a> {
    fn start(sandbox: &'a Sandbox, flags: &str) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let mut command = sandbox.command(SOURCE, &format!("{FLAGS} {flags}"));
        let process = command.stdin(OwnedFd::from(socket)).stderr(Stdio::null()).spawn().unwrap();
        Self { sandbox, address, process }
    }

    /// The version and cells that a peer gets when it asks for its own feed.
    async fn read(&self, peer: usize) -> Result<(String, Cells), SourceError> {
        let cluster = Cluster::load(self.sandbox.path("c/cluster.toml")).unwrap();
        let member = &cluster.peers()[peer - 1];
        let key = member.load_key(&cluster.key_path(&member.name())).unwrap();
        let mut options = SourceOptions::default();
        options.timeout = Duration::from_secs(120);
        let source =
            Source::native(&self.address, cluster.sources()[1].public_key(), &key, &options);
        let feed = cluster.load_feed().unwrap();
        let mut reader = source.open(Some(&feed.id().parse().unwrap())).await?;
        reader.read(BitRange::new(0, reader.info().bits));
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < feed.array_bytes() {
            let Delivery::Data { body, .. } = reader.next().await? else { panic!("not data") };
            bytes.extend(body);
        }
        Ok((format!("{:?}", reader.info().version), Cells::from_bytes(&bytes)))
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[tokio::test]
async fn a_spreadsheets_export_is_served_just_as_a_clean_table() {
    let export = "\u{FEFF}Kurse\r\n\r\nValue;KEY\r\n-1.510,5;JPY\r\n1,25;EUR\r\n9;Summe\r\n";
    let sandbox = oracle(export.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    sandbox.write("clean.csv", CLEAN);
    let served = Serving::start(&sandbox, "--table t.csv").read(1).await.unwrap();
    assert_eq!(served.1, truth());
    assert_eq!(Serving::start(&sandbox, "--table clean.csv").read(2).await.unwrap(), served);
}

#[tokio::test]
async fn the_table_and_its_settings_may_come_from_the_cluster_file() {
    let sandbox = oracle("pair;bid;ask\nEUR;1,250;2\nJPY;-1510,5;3\n");
    let entry = "[[source]]\nid = 2\n";
    let flags = format!("{entry}table = '../t.csv'\nvalue-column = 'bid'\n");
    sandbox.write("c/cluster.toml", sandbox.read("c/cluster.toml").replace(entry, &flags));
    assert_eq!(Serving::start(&sandbox, "").read(1).await.unwrap().1, truth());
}

#[tokio::test]
async fn a_peer_with_another_key_list_gets_no_cells() {
    let sandbox = oracle(CLEAN);
    let source = Serving::start(&sandbox, "--table t.csv");
    source.read(1).await.unwrap();
    sandbox.write("c/feed-keys.txt", "JPY\nCHF\nEUR\n");
    let error = source.read(1).await.unwrap_err().to_string();
    assert!(error.contains("it serves another feed"), "{error}");
}

#[tokio::test]
async fn lies_are_far_off_values_under_one_version() {
    let sandbox = oracle(CLEAN);
    for (fault, is_consistent) in [("skew", true), ("equivocate", false)] {
        let source = Serving::start(&sandbox, &format!("--table t.csv --fault {fault}"));
        let (first, second) = (source.read(1).await.unwrap(), source.read(2).await.unwrap());
        assert_eq!(first.0, second.0);
        assert_eq!(first.1 == second.1, is_consistent);
        assert_eq!(source.read(2).await.unwrap(), second);
        for (lie, truth) in
            [first.1, second.1].iter().flat_map(|cells| cells.iter().zip(truth().to_vec()))
        {
            let distance = lie.zip(truth).map(|(a, b)| a.units().abs_diff(b.units()));
            assert_eq!(lie.is_some(), truth.is_some(), "{fault}");
            assert!(distance.is_none_or(|distance| distance > 1_000_000_000), "{fault}");
        }
    }
}

#[test]
fn a_table_that_cannot_be_served_stops_the_source_with_its_line_and_the_cure() {
    let sandbox = oracle("");
    let start = |flags| finish(&mut sandbox.command(SOURCE, &format!("{FLAGS} {flags}")));
    for (table, cause) in [
        ("key,value\nEUR,1\nEUR,2", "duplicate key \"EUR\""),
        ("key,value\nEUR,1\nJPY,0.125", "3 decimal places and the feed keeps 2"),
        ("key;value\nEUR;1\nJPY;1,234", "with --decimal-mark"),
        ("\npair,bid,ask\nEUR,1,2", "with --value-column"),
    ] {
        sandbox.write("t.csv", table);
        start("--table t.csv").exits(2).says("t.csv, line 3: ").says(cause);
    }
    start("--table absent.csv").exits(2).says("cannot read absent.csv");
    start("--random 8 --decimal-mark comma").exits(2).says("cannot be used with");
    sandbox.bucketline("init --dir c --peers 2 --sources 2 --force").exits(0);
    start("--table t.csv").exits(2).says("has no [oracle] section");
}
