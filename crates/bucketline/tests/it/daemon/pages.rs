//! `--status-addr`.

use std::net::TcpStream;

use super::{Fleet, PATIENT};
use crate::cluster::PEER;

#[test]
fn metrics_agree_with_the_source_and_readiness_follows_the_links() {
    let fleet = Fleet::new("--peers 2");
    let _up = (fleet.source(""), fleet.daemon(1, PATIENT));
    let code = |id, path| fleet.page(id, path).unwrap().0;
    assert_eq!([code(0, "/readyz"), code(1, "/readyz"), code(1, "/x")], [200, 503, 404]);
    let _second = fleet.daemon(2, PATIENT);
    fleet.linked(2);

    let connect = |_| TcpStream::connect(("127.0.0.1", fleet.status_port(1))).unwrap();
    let _idle: Vec<_> = (0..80).map(connect).collect();
    assert_eq!(code(1, "/readyz"), 200);

    fleet.publish("a", 100_001, 1);
    fleet.get("a");
    for id in 1..=2 {
        for (ours, theirs) in
            [("source_bytes", "served_bytes"), ("source_requests", "served_requests")]
        {
            let counted = fleet.metric(0, &format!("{theirs}_total{{peer=\"{id}\"}}"));
            assert_eq!(fleet.metric(id, &format!("{ours}_total")), counted);
            assert!(counted > 0.0);
        }
    }
    assert!(fleet.metric(1, "peer_received_bytes_total{peer=\"2\"}") > 50_000.0);
    assert_eq!(fleet.metric(1, "jobs_total{outcome=\"done\"}"), 1.0);
}

#[test]
fn a_peer_that_fetches_one_file_has_the_pages_too() {
    let fleet = Fleet::new("--peers 1");
    let _waiting = fleet.start(PEER, 1, "--id 1 --output out --object a --source-timeout 10m");
    let object = || fleet.status(1)["downloads"][0]["object"].as_str().map(String::from);
    assert_eq!(crate::support::eventually("its download", object), "a");
}
