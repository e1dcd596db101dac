//! A cluster file. It is refused by name, or else what is written from it reads back the same.
#![no_main]

use bucketline_node::cluster::{Cluster, parse_duration, parse_size};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    match Cluster::parse(&text, "c.toml") {
        Ok(cluster) => {
            let written = cluster.to_toml();
            let again = Cluster::parse(&written, "c.toml").expect("what is written loads");
            assert_eq!((again.settings(), again.oracle()), (cluster.settings(), cluster.oracle()));
            assert_eq!(again.to_toml(), written);
        }
        Err(error) => assert!(error.to_string().contains("c.toml"), "{error}"),
    }
    // The programs parse the values of flags later.
    for value in text.split('"').skip(1).step_by(2) {
        let _ = (parse_duration(value), parse_size(value));
    }
});
