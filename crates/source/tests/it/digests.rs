//! Digests from the user, from origins and from the source server.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bucketline_source::server::Content;
use bucketline_source::{ErrorKind, Provenance, RandomArray};

use crate::logs;
use crate::origin::{Origin, Response, source};
use crate::support::*;

#[tokio::test]
async fn with_a_digest_servers_may_differ_in_all_but_length() {
    let data = noise(100_000, 1);
    let digest = sha256(&data, Provenance::User);
    let balanced = Origin::serving(&data, |it, response| response.with("etag", it.index));
    let result = fetch(&mut balanced.open().await.unwrap(), &data, &[all(&data)]).await;
    fails(result, ErrorKind::Changed, "--sha256");
    let mut reader =
        source(&balanced.url("/"), |_| {}).open_with(None, Some(digest)).await.unwrap();
    assert_eq!((reader.info().digest, reader.may_mix_versions()), (Some(digest), false));
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert!(reader.may_mix_versions());

    let growing = Origin::new(|it| Response::range(&noise(1000 + it.index, 1), it.range()));
    let mut reader = source(&growing.url("/"), |_| {}).open_with(None, Some(digest)).await.unwrap();
    fails(probe(&mut reader, &data, &[9]).await, ErrorKind::Changed, "it had 1000 bytes");
}

#[tokio::test]
async fn a_digest_that_every_response_states_is_the_version() {
    let data = noise(1000, 1);
    let digest = sha256(&data, Provenance::Header("Repr-Digest"));
    let origin = Origin::serving(&data, move |request, response| {
        let value = if request.index < 2 { digest.as_bytes() } else { &[0; 32] };
        let stated = format!("sha-256=:{}:", STANDARD.encode(value));
        response.with("etag", request.index).with("repr-digest", stated)
    });
    let mut reader = origin.open().await.unwrap();
    assert_eq!(reader.info().digest, Some(digest));
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert!(!reader.may_mix_versions());
    fails(probe(&mut reader, &data, &[9]).await, ErrorKind::Changed, "its digest is no longer");
}

#[tokio::test]
async fn a_hubs_digest_is_taken_from_its_redirect_and_not_from_the_cdn() {
    let data = noise(1000, 1);
    let digest = sha256(&data, Provenance::Header("X-Linked-Etag"));
    let cdn = Origin::serving(&data, |_, response| response.with("etag", format!("\"{:064}\"", 7)));
    let target = cdn.url("/blob");
    let hub = Origin::new(move |_| {
        let tag = format!("\"{}\"", hex::encode(digest.as_bytes()));
        Response::redirect(&target).with("x-linked-etag", tag).with("x-linked-size", 1000)
    });
    assert_eq!(hub.open().await.unwrap().info().digest, Some(digest));
    assert_eq!(cdn.open().await.unwrap().info().digest, None);
}

#[tokio::test]
async fn s3_is_asked_for_a_checksum_only_where_it_could_be_the_files() {
    let data = noise(1000, 1);
    let digest = sha256(&data, Provenance::Header("x-amz-checksum-sha256"));
    for (path, etag, expected, requests) in [
        ("/a", "\"ab\"", Some(digest), 2),
        ("/a", "\"ab-2\"", None, 1),
        ("/a?X-Amz-Signature=f00", "\"ab\"", None, 1),
    ] {
        let origin = Origin::serving(&data, move |request, response| {
            let response = match request.header("x-amz-checksum-mode") {
                Some("ENABLED") => Response::new(200, noise(1000, 1))
                    .with("x-amz-checksum-sha256", STANDARD.encode(digest.as_bytes())),
                _ => response,
            };
            response.with("etag", etag).with("x-amz-request-id", 1)
        });
        let reader = source(&origin.url(path), |_| {}).open(None).await.unwrap();
        assert_eq!((reader.info().digest, origin.log().len()), (expected, requests));
    }
}

#[tokio::test]
async fn a_server_offers_digests_only_if_told_to_and_hashes_each_version_once() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("file");
    fs::write(&path, "").unwrap();
    let content = Content::file(&path).unwrap();
    assert_eq!(Running::new(content.clone()).open(1).await.info().digest, None);

    let server = Running::on(bind(), content, |it| it.digests = true);
    logs::capture();
    for data in [noise(0, 1), noise(700_000, 1), noise(700_001, 2)] {
        fs::write(&path, &data).unwrap();
        for peer in 1..=3 {
            assert_eq!(
                server.open(peer).await.info().digest,
                Some(sha256(&data, Provenance::Server))
            );
        }
    }
    assert_eq!(logs::text().matches("computing the SHA-256").count(), 3);
    assert_eq!(server.counted(1).bits, 0);
}

#[tokio::test]
async fn with_a_digest_a_server_may_come_back_with_another_copy() {
    let (dir, data, socket) = (tempfile::tempdir().unwrap(), noise(1000, 1), bind());
    let start = |file: &str, seconds: u64| {
        let path = dir.path().join(file);
        fs::write(&path, &data).unwrap();
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
        fs::File::open(&path).unwrap().set_modified(time).unwrap();
        Running::on(socket.try_clone().unwrap(), Content::file(path).unwrap(), |_| {})
    };
    let (first, digest) = (start("one", 1), Some(sha256(&data, Provenance::User)));
    let mut reader = first.client(1).open_with(None, digest).await.unwrap();
    first.stop().await;
    let _second = start("two", 2);
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert!(reader.may_mix_versions());
}

#[tokio::test]
async fn only_a_client_with_no_digest_of_its_own_waits_for_a_long_hash() {
    logs::capture();
    let endless = Content::random(RandomArray::new(1 << 60, 1));
    let server = Running::on(bind(), endless, |it| it.digests = true);
    let (source, own) = (server.client(1), Some(sha256(b"", Provenance::User)));
    assert_eq!(soon(source.open_with(None, own)).await.unwrap().info().digest, own);
    tokio::select! {
        opened = source.open(None) => panic!("{opened:?} came too soon"),
        () = until(|| logs::text().contains("to compute the object's digest")) => {}
    }
}
