//! What daemons refuse, and that they go on afterwards.

use bucketline_net::{Dialer, SecretKey, Service};
use bucketline_node::cluster::Cluster;

use super::{Fleet, PATIENT};
use crate::{cluster::PEER, support::finish};

/// Sends one frame to daemon 1 with the key of `owner`, and gives the reply or the error.
fn send(fleet: &Fleet, owner: &str, frame: &str) -> String {
    let cluster = Cluster::load(fleet.sandbox().path("c/cluster.toml")).unwrap();
    let (key, daemon) = (SecretKey::load(cluster.key_path(owner)).unwrap(), &cluster.peers()[0]);
    let reply = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (dialer, address) = (Dialer::new(&key, Service::Control), daemon.address().to_string());
        let (mut reader, mut writer) =
            dialer.dial(&address, daemon.public_key()).await?.split(1 << 20);
        let _ = writer.send(frame.as_bytes()).await;
        reader.recv().await
    });
    match reply {
        Ok(frame) => String::from_utf8(frame.unwrap_or_default().into()).unwrap(),
        Err(error) => error.to_string(),
    }
}

fn order(name: &str) -> String {
    let order = serde_json::json!({"task": {"object": name}, "asked_at_micros": 1});
    serde_json::json!({"version": 1, "request": {"run": order}}).to_string()
}

#[test]
fn bad_jobs_are_refused_and_the_daemons_go_on() {
    let fleet = Fleet::new("--peers 2");
    let _up = (fleet.source(""), fleet.daemons(2, PATIENT));
    fleet.publish("a", 1000, 1);
    fleet.sandbox().write("x", "outside");

    fleet.command("get ../x").exits(2).says("bad object name");
    assert!(send(&fleet, "operator", &order("../x")).contains("bad object name"));
    fleet.command("get a --key c/keys/peer-2.key").exits(2).says("this key is peer 2's");
    let reply = send(&fleet, "peer-2", &order("a"));
    assert!(reply.contains("refused our key"), "{reply}");
    assert!(send(&fleet, "operator", "nonsense").contains("cannot read the request"));
    assert!(send(&fleet, "operator", &" ".repeat(20_000)).contains("too long"));
    assert_eq!(fleet.status(1)["jobs"], serde_json::json!([]));

    fleet.command("get no/such").exits(1).says("\"no/such\" does not exist");
    fleet.command(&format!("get a --sha256 {:064}", 0)).exits(1).says("SHA-256");
    assert_eq!(fleet.sandbox().list("d-1"), ["..bucketline"]);
    assert_eq!(fleet.metric(1, "jobs_total{outcome=\"failed\"}"), 2.0);

    fleet.get("a");
    assert!(fleet.has(1, "a") && fleet.has(2, "a"));
    fleet.command("get a/b").exits(1).says("\"a\" is a file here");
    assert!(send(&fleet, "operator", &order("a")).contains("accepted"));
}

#[test]
fn a_data_directory_has_one_daemon() {
    let fleet = Fleet::new("--peers 2");
    let _first = fleet.daemon(1, "");
    let mut second = fleet.sandbox().command(PEER, "--config c/cluster.toml --id 2 --data-dir d-1");
    finish(&mut second).exits(2).says("another daemon is using it");
    fleet.command("status").exits(1).says("1 of 2 daemons are down");
}
