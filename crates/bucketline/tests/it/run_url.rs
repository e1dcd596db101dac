//! `bucketline run --input URL`.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use crate::{
    cluster::PEER,
    support::{Sandbox, finish},
};

pub const BYTES: usize = 100_000;

/// Serves ranges of `data` to those who send `Token: 1`. Gives its URL, and a count of bytes served.
pub fn origin(data: Vec<u8>) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/data?signature=secret", listener.local_addr().unwrap());
    let served = Arc::new(AtomicUsize::new(0));
    let count = served.clone();
    let answer = move |mut stream: TcpStream| -> io::Result<()> {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let range =
            head.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
        let Some((first, last)) = range.filter(|_| head.contains(&"token: 1".into())) else {
            return stream.write_all(b"HTTP/1.1 403 No\r\nconnection: close\r\n\r\n");
        };
        let body = &data[first.parse().unwrap()..=last.parse().unwrap()];
        count.fetch_add(body.len(), SeqCst);
        write!(
            stream,
            "HTTP/1.1 206 Part\r\nconnection: close\r\netag: \"1\"\r\ncontent-length: {}\r\n\
             content-range: bytes {first}-{last}/{BYTES}\r\n\r\n",
            body.len()
        )?;
        stream.write_all(body)
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    (url, served)
}

#[test]
fn the_url_is_read_again_only_if_there_is_no_copy_to_check_against() {
    let sandbox = Sandbox::new();
    let (url, served) = origin(sandbox.noise("copy", BYTES));
    let flags = format!("run --peers 4 --input {url} --header Token:1 --patience 1m --json");
    for (more, extra) in [("--compare-with copy", 0), ("--html page --out out", BYTES)] {
        let result = sandbox.bucketline(&format!("{flags} {more}")).exits(0).json();
        assert_eq!(
            (&result["counted_by"], &result["bits"]),
            (&"peers".into(), &(8 * BYTES).into())
        );
        let paid = (0..4).map(|index| result["nodes"][index]["query_bits"].as_u64().unwrap() / 8);
        let (paid, served) = (paid.sum::<u64>() as usize, served.swap(0, SeqCst));
        // Each reader also asks for one byte, to learn the size.
        assert!((BYTES..=BYTES + 4).contains(&paid), "{paid}");
        assert!((paid + extra..=paid + extra + 1).contains(&served), "{served}");
    }
    assert_eq!(sandbox.list("out").len(), 4);
    assert!(!sandbox.read("page").contains("secret"));

    sandbox.write("copy", "something else");
    sandbox.bucketline(&format!("{flags} --compare-with copy")).exits(1).says("differs");
}

#[test]
fn a_refusal_is_shown_without_the_signature() {
    let (url, _) = origin(Vec::new());
    let run = Sandbox::new().bucketline(&format!("run --peers 2 --input {url}"));
    assert!(!run.exits(1).says("403").stderr.contains("secret"));
}

#[test]
fn a_further_source_is_a_mirror() {
    let sandbox = Sandbox::new();
    sandbox.bucketline("init --dir c --peers 1").exits(0);
    let (first, second) = (origin(Vec::new()).0, origin(Vec::new()).0);
    let flags = "--config c/cluster.toml --id 1 --listen 127.0.0.1:0 --output out";
    let peer = |more: &str| finish(&mut sandbox.command(PEER, &format!("{flags} {more}")));
    peer(&format!("--source {first} --source {second}")).exits(1).says("the mirror http");
    peer(&format!("--source {first} --source secret")).exits(2).says("mirror 1: bad source URL");
    peer(&format!("--mirror {second}")).exits(2).says("--mirror needs a --source");
}
