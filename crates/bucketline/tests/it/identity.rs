//! Which peers take each other to be fetching the same object.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    thread,
};

use crate::{cluster::Cluster, support::eventually};

const BYTES: usize = 40_000;
const PATIENT: &str = "--patience 2m --give-up-after 2m --linger 2m";

/// Serves ranges of `data` at every path, under `etag`. Gives its URL.
fn origin(data: &[u8], etag: &'static str) -> String {
    let (listener, data) = (TcpListener::bind("127.0.0.1:0").unwrap(), data.to_vec());
    let url = format!("http://{}", listener.local_addr().unwrap());
    let answer = move |mut stream: TcpStream| -> io::Result<()> {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> =
            lines.take_while(|it| !it.is_empty()).map(|it| it.to_lowercase()).collect();
        let range = head.iter().find_map(|it| it.strip_prefix("range: bytes=")?.split_once('-'));
        let (first, last) = range.ok_or(io::ErrorKind::InvalidInput)?;
        let body = &data[first.parse().unwrap()..=last.parse().unwrap()];
        write!(
            stream,
            "HTTP/1.1 206 Part\r\nconnection: close\r\netag: {etag}\r\ncontent-length: {}\r\n\
             last-modified: Tue, 01 Sep 2026 00:00:00 GMT\r\n\
             content-range: bytes {first}-{last}/{BYTES}\r\n\r\n",
            body.len()
        )?;
        stream.write_all(body)
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    url
}

#[test]
fn another_path_with_the_same_length_and_etag_is_another_object() {
    let cluster = Cluster::new("--peers 4 --liars 1", BYTES);
    let next_shard = cluster.sandbox.noise("next", BYTES).iter().map(|it| !it).collect::<Vec<_>>();
    let (first, next) = (origin(&cluster.data, "\"1\""), origin(&next_shard, "\"1\""));
    let flags = format!("--source {next}/shard-01 --patience 0 --linger 2m");
    let ahead = [1, 2, 3].map(|id| cluster.peer(id, &flags));
    eventually("the next shard", || (1..=3).all(|id| cluster.output(id).is_some()).then_some(()));

    let late = cluster.peer(4, &format!("--source {first}/shard-00 --give-up-after 200ms"));
    assert_eq!(cluster.exact(&late)["bytes_received"], 0);
    let warning = "the object is \"/shard-00\" there and \"/shard-01\" here (if both name the same \
                   bytes, give all peers one --object-id";
    eventually("the warning", || ahead[0].stderr().contains(warning).then_some(()));
}

#[test]
fn peers_share_one_object_however_they_reach_it() {
    let sha256 = |data: &[u8]| hex::encode(ring::digest::digest(&ring::digest::SHA256, data));
    for (etags, paths, flag) in [
        (["\"1\"", "\"1\""], ["a?X-Amz-Signature=1", "a?X-Amz-Signature=2"], ""),
        (["\"1\"", "W/\"1\""], ["a", "a"], ""),
        (["\"1\"", "\"1\""], ["a", "b"], "--object-id one"),
        (["\"1\"", "\"2\""], ["a", "b"], "--sha256 DIGEST"),
    ] {
        let cluster = Cluster::new("--peers 2", BYTES);
        let flag = flag.replace("DIGEST", &sha256(&cluster.data));
        let peers = [0, 1].map(|index| {
            let url = format!("{}/{}", origin(&cluster.data, etags[index]), paths[index]);
            cluster.peer(index + 1, &format!("--source {url} {flag} {PATIENT}"))
        });
        for peer in &peers {
            let drawn = cluster.exact(peer)["query_bits"].as_u64().unwrap() as usize / 8;
            // Opening the object may cost a byte.
            assert!(drawn <= BYTES / 2 + 1, "{drawn} with {etags:?}, {paths:?} and {flag:?}");
        }
    }
}
