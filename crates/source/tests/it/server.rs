//! The server: its files, limits, counts and faults.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::time::{Duration, Instant, SystemTime};

use bucketline_net::{Dialer, FrameReader, FrameWriter, Service};
use bucketline_protocol::{BitRange, PeerId};
use bucketline_source::ErrorKind;
use bucketline_source::server::{Content, SourceFault};
use bytes::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::*;

#[tokio::test]
async fn a_directory_is_served_by_name_and_counted_by_object() {
    let (dir, data) = (tempfile::tempdir().unwrap(), noise(1000, 1));
    fs::create_dir(dir.path().join("sub")).unwrap();
    fs::write(dir.path().join("sub/a"), &data).unwrap();
    fs::write(dir.path().join("empty"), "").unwrap();
    symlink("sub/a", dir.path().join("alias")).unwrap();
    let server = Running::new(Content::dir(dir.path()).unwrap());
    let (source, operator) = (server.client(1), server.client(OPERATOR));

    for (object, bits) in [("sub/a", 100), ("alias", 7), ("sub/a", 20)] {
        let mut reader = source.open(Some(&name(object))).await.unwrap();
        fetch(&mut reader, &data, &[BitRange::new(0, bits)]).await.unwrap();
    }
    assert_eq!(source.open(Some(&name("empty"))).await.unwrap().info().bits, 0);
    for (object, expected) in
        [(Some("sub/a"), (120, 2)), (Some("alias"), (7, 1)), (Some("no"), (0, 0)), (None, (127, 3))]
    {
        let counts = operator.counts(object.map(name).as_ref()).await.unwrap();
        let usage = counts.of(PeerId::from_index(0));
        assert_eq!((usage.bits, usage.requests), expected, "{object:?}");
    }
    fails(source.open(None).await, ErrorKind::NotFound, "no object was named");
}

#[tokio::test]
async fn only_regular_files_inside_the_directory_are_served() {
    let outer = tempfile::tempdir().unwrap();
    let dir = outer.path().join("served");
    fs::create_dir_all(dir.join("sub")).unwrap();
    fs::write(outer.path().join("private"), "private").unwrap();
    for (target, link) in [("../private", "file"), ("..", "up"), ("../new", "dangling")] {
        symlink(target, dir.join(link)).unwrap();
    }
    assert!(std::process::Command::new("mkfifo").arg(dir.join("pipe")).status().unwrap().success());
    let server = Running::new(Content::dir(&dir).unwrap());

    for (object, kind, words) in [
        ("file", ErrorKind::Denied, "symbolic link"),
        ("up/private", ErrorKind::Denied, "symbolic link"),
        ("dangling", ErrorKind::Denied, "symbolic link"),
        ("sub", ErrorKind::NotFound, "not a regular file"),
        ("pipe", ErrorKind::NotFound, "not a regular file"),
        ("sub/absent", ErrorKind::NotFound, "\"sub/absent\" does not exist"),
    ] {
        let message = fails(soon(server.client(1).open(Some(&name(object)))).await, kind, words);
        assert!(!message.contains("served"), "the server's paths are its own: {message}");
    }
    assert_eq!(name("new/a").under(&dir).unwrap(), dir.canonicalize().unwrap().join("new/a"));
    fails(Content::file(&dir), ErrorKind::Settings, "not a regular file");
    fails(Content::dir(dir.join("absent")), ErrorKind::Settings, "absent");
}

#[tokio::test]
async fn a_file_that_changes_is_never_served_under_its_old_version() {
    let (dir, data) = (tempfile::tempdir().unwrap(), noise(1000, 1));
    let path = dir.path().join("file");
    let changes: [&dyn Fn(&fs::File); 3] = [
        &|file| file.write_all_at(&[!data[500]], 500).unwrap(),
        &|file| file.set_len(10).unwrap(),
        &|_| {
            fs::write(dir.path().join("new"), noise(1000, 2)).unwrap();
            fs::rename(dir.path().join("new"), &path).unwrap();
        },
    ];
    for change in changes {
        fs::write(&path, &data).unwrap();
        let file = fs::File::options().write(true).open(&path).unwrap();
        // A coarse clock must not give the change the same time as the writing.
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let server = Running::new(Content::file(&path).unwrap());
        let (mut one, mut two) = (server.open(1).await, server.open(2).await);
        assert_eq!(one.info(), two.info());
        fetch(&mut one, &data, &[all(&data)]).await.unwrap();

        change(&file);
        fails(fetch(&mut one, &data, &[all(&data)]).await, ErrorKind::Changed, "source changed");
        fails(probe(&mut two, &data, &[0]).await, ErrorKind::Changed, "source changed");
        assert_ne!(server.open(3).await.info().version, one.info().version);
        assert_eq!(server.counted(1).bits, 8000);
    }
}

#[tokio::test]
async fn a_peers_rate_is_shared_by_its_connections_and_by_no_other_peer() {
    let data = noise(25_000, 1);
    let content = Content::memory(data.clone());
    let server = Running::on(bind(), content.clone(), |it| it.rate = 100_000.try_into().ok());
    let read = async || fetch(&mut server.open(1).await, &data, &[all(&data)]).await.unwrap();
    let start = Instant::now();
    tokio::join!(read(), read());
    assert!(start.elapsed() >= Duration::from_millis(500));

    // At a byte a second, this probe spends over half an hour of peer 1's allowance.
    let server = Running::on(bind(), content, |it| it.rate = 1.try_into().ok());
    let (mut spender, mut other) = (server.open(1).await, server.open(2).await);
    spender.probe(vec![0; 16_000]);
    let twice = async {
        probe(&mut other, &data, &[1]).await.unwrap();
        probe(&mut other, &data, &[2]).await.unwrap();
    };
    tokio::select! {
        answer = spender.next() => panic!("{answer:?} came too soon"),
        () = twice => {}
    }
}

fn faulty(data: &Bytes, fault: SourceFault) -> Running {
    Running::on(bind(), Content::memory(data.clone()), |it| it.faults.push(fault))
}

#[tokio::test]
async fn lies_are_consistent_between_ranges_and_bits() {
    let data = noise(100, 1);
    let xored = |mask: u8| data.iter().map(|byte| byte ^ mask).collect::<Bytes>();
    let per_peer = Content::per_peer(&data, |peer| noise(100, peer.number() as u64));
    for (server, views) in [
        (faulty(&data, SourceFault::Skew), [xored(0xff), xored(0xff)]),
        (faulty(&data, SourceFault::Equivocate), [data.clone(), xored(0x80)]),
        (Running::new(per_peer), [noise(100, 1), noise(100, 2)]),
    ] {
        for (peer, view) in (1..).zip(views) {
            let mut reader = server.open(peer).await;
            fetch(&mut reader, &view, &[BitRange::new(3, 797)]).await.unwrap();
            probe(&mut reader, &view, &(0..800).collect::<Vec<_>>()).await.unwrap();
        }
        assert_eq!(server.open(1).await.info(), server.open(2).await.info());
    }
}

#[tokio::test]
async fn a_slow_source_gets_through_and_a_silent_one_times_out() {
    let (data, start) = (noise(100, 1), Instant::now());
    let slow = faulty(&data, SourceFault::Slow(Duration::from_millis(100)));
    fetch(&mut slow.open(1).await, &data, &[all(&data)]).await.unwrap();
    assert!(start.elapsed() >= Duration::from_millis(200));

    let silent = faulty(&data, SourceFault::Silent);
    let source = client(silent.address, 1, &options(|it| it.timeout = Duration::from_millis(300)));
    fails(soon(source.open(None)).await, ErrorKind::Unavailable, "it does not answer");
    assert_eq!(silent.client(OPERATOR).counts(None).await.unwrap().iter().count(), 4);
}

async fn dial(server: &Running) -> (FrameReader, FrameWriter) {
    let (dialer, address) = (Dialer::new(&key(1), Service::Source), server.address.to_string());
    dialer.dial(&address, key(SERVER).public()).await.unwrap().split(1 << 20)
}

#[tokio::test]
async fn bad_requests_are_refused_with_a_reason_and_cost_nothing() {
    let server = Running::new(Content::memory("ab"));
    let too_many = format!("01fb0120{}", "0001".repeat(8193));
    let too_long = "00".repeat(300_000);
    for (frames, reason) in [
        (vec!["0000", "010200080811"], "bits 8..17 is out of range: the object has 16 bits"),
        (vec!["0000", "01010904"], "bits 9..4 is out of range"),
        (vec!["0000", "020110"], "bit 16 is out of range"),
        (vec!["0000", "0100"], "1 to 8192 items, not 0"),
        (vec!["0000", &too_many], "1 to 8192 items, not 8193"),
        (vec!["0000", "0000"], "opens one object"),
        (vec!["020100"], "opens one object"),
        (vec!["0001042e2e2f78"], "bad object name"),
        (vec!["02fdffffffffffffff0f"], "undecodable"),
        (vec![&too_long], "over the limit"),
    ] {
        let (mut reader, mut writer) = dial(&server).await;
        let mut last = Bytes::new();
        for frame in frames {
            writer.send(&hex::decode(frame).unwrap()).await.unwrap();
            last = soon(reader.recv()).await.unwrap().unwrap();
        }
        assert!(last[0] == 4 && String::from_utf8_lossy(&last).contains(reason), "{last:?}");
    }
    assert_eq!(server.counted(1), Default::default());
}

#[tokio::test]
async fn a_peer_with_too_many_connections_waits_and_delays_nobody_else() {
    // Both ends of every connection are in this process.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(4096)), maximum }).unwrap();
    crate::logs::capture();
    let server = Running::new(Content::memory("ab"));
    let mut held = Vec::new();
    for _ in 0..256 {
        held.push(dial(&server).await);
    }
    server.open(2).await;
    let make_room = async {
        until(|| crate::logs::text().contains("failed: it allows one key 256 connections")).await;
        held.pop();
    };
    tokio::join!(server.open(1), make_room);
}
