//! A peer that breaks the link's rules loses the link, with a log line, and may come back.

use bucketline_net::{Absence, MAX_CHANNELS};

use crate::support::*;

#[tokio::test]
async fn each_violation_drops_the_link() {
    let too_many = (0..MAX_CHANNELS as u64).map(|n| opening(n + 2, &n.to_string())).collect();
    let cases: [(Vec<Vec<u8>>, &str); 8] = [
        (vec![vec![]], "cannot be parsed"),
        (vec![vec![99]], "cannot be parsed"),
        (vec![opening(2, &"n".repeat(5000))], "cannot be parsed"),
        (vec![vec![6; 9 + (256 << 10) + 65]], "over the limit"),
        (vec![vec![2]], "second greeting"),
        (vec![opening(2, "x")], "one channel twice"),
        (vec![vec![5; 9]], "unknown channel"),
        (too_many, "too many channels"),
    ];
    for (messages, complaint) in cases {
        let warnings = Warnings::capture();
        let (config, address) = lone_config();
        let mesh = start(config);
        let mut channel = open(&mesh, "x");
        for attempt in 0..2 {
            let (mut puppet, _) = Puppet::greet(&address, 1, attempt).await;
            puppet.writer.send(&opening(1, "x")).await.unwrap();
            up(&mut channel).await;
            messages.iter().for_each(|message| puppet.writer.push(message).unwrap());
            // The link may be dropped before all is written.
            let _ = puppet.writer.flush().await;
            assert_eq!(down(&mut channel).await, Absence::LinkLost);
            puppet.dropped().await;
        }
        assert_eq!(warnings.count(complaint), 1, "{complaint}");
    }
}

#[tokio::test]
async fn opening_and_closing_without_end_is_held_back_like_data() {
    let (config, address) = lone_config();
    let mesh = start(config);
    let mut channel = open(&mesh, "x");
    let (mut puppet, _) = Puppet::greet(&address, 1, 0).await;
    for number in 0..2000u64 {
        puppet.writer.push(&opening(number, "x")).unwrap();
        puppet.writer.push(&[&[5][..], &number.to_be_bytes()].concat()).unwrap();
    }
    let _writing = tokio::spawn(async move { (puppet.writer.flush().await, puppet) });
    let received = || mesh.links()[0].traffic.frames_received;
    until(|| received() > 1000).await;
    for taken in 0..2000 {
        assert!(received() < 2 * taken + 1700);
        up(&mut channel).await;
        assert_eq!(down(&mut channel).await, Absence::Closed);
    }
}
