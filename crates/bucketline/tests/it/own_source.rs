//! A peer whose own connection to the origin fails it, while the others' work.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use crate::cluster::Cluster;

const BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Service {
    Good,
    HundredBytesASecond,
    /// It lets the object be opened, and then answers 403.
    Refuses,
}

/// Serves ranges of `data`. Gives the flag that names it.
fn origin(data: &[u8], service: Service) -> String {
    let (listener, data) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(data.to_vec()));
    let flag = format!("--source http://{}/data", listener.local_addr().unwrap());
    let answer = move |mut stream: TcpStream| -> io::Result<()> {
        let head = BufReader::new(&stream).lines().map_while(Result::ok);
        let head = Vec::from_iter(head.take_while(|line| !line.is_empty())).join("\n");
        let range = head.to_lowercase().split_once("range: bytes=").and_then(|(_, rest)| {
            let (first, last) = rest.lines().next()?.split_once('-')?;
            Some((first.parse::<usize>().ok()?, last.parse::<usize>().ok()?))
        });
        let (first, last) = range.ok_or(io::ErrorKind::InvalidInput)?;
        if service == Service::Refuses && last > first {
            return stream.write_all(b"HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n");
        }
        let (length, span) = (last + 1 - first, format!("{first}-{last}/{BYTES}"));
        write!(stream, "HTTP/1.1 206 Part\r\nconnection: close\r\netag: \"1\"\r\n")?;
        write!(stream, "content-length: {length}\r\ncontent-range: bytes {span}\r\n\r\n")?;
        let step = if service == Service::HundredBytesASecond { 10 } else { BYTES };
        data[first..=last].chunks(step).try_for_each(|part| {
            stream.write_all(part)?;
            thread::sleep(Duration::from_millis(100));
            Ok(())
        })
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || answer(stream));
        }
    });
    flag
}

#[test]
fn a_peer_whose_source_crawls_or_refuses_finishes_from_the_others() {
    for (shape, service, warning) in [
        ("--peers 4", Service::HundredBytesASecond, "its share is coming from other peers"),
        ("--peers 4 --liars 1", Service::Refuses, "trying to finish from the other peers"),
    ] {
        let cluster = Cluster::new(shape, BYTES);
        let (good, bad) = (origin(&cluster.data, Service::Good), origin(&cluster.data, service));
        // The others' source is slow enough for all four to be at work before any has finished.
        let flags = format!("{good} --source-rate 1MiB --linger 2m");
        let others = [1, 2, 3].map(|id| cluster.peer(id, &flags));
        let unlucky = cluster.peer(4, &format!("{bad} --patience 0"));
        let report = cluster.exact(&unlucky);
        assert_eq!(report["gave_up"], false);
        assert!(report["query_bits"].as_u64().unwrap() < BYTES as u64 / 8, "{report}");
        assert!(unlucky.stderr().contains(warning), "{}", unlucky.stderr());
        others.iter().for_each(|peer| assert_eq!(cluster.exact(peer)["gave_up"], false));
    }
}

#[test]
fn peers_that_are_all_refused_fail_with_the_origins_answer() {
    let cluster = Cluster::new("--peers 3", BYTES);
    let flags = format!("{} --give-up-after 10m", origin(&cluster.data, Service::Refuses));
    for peer in [1, 2, 3].map(|id| cluster.peer(id, &flags)) {
        peer.finish().exits(1).says("403");
    }
}
