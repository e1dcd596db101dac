//! Falling back on mirrors.

use std::time::Duration;

use bucketline_source::{ErrorKind, Provenance, Source};
use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use crate::origin::{Ending, Origin, Response, source};
use crate::support::*;

fn mirrored(first: &Origin, mirrors: &[&Origin]) -> Source {
    source(&first.url("/a"), |it| {
        it.mirrors = mirrors.iter().map(|mirror| mirror.url("/b").parse().unwrap()).collect();
        it.headers.push("X-Key: k".parse().unwrap());
    })
}

fn tagged(data: &Bytes, etag: &'static str) -> Origin {
    Origin::serving(data, move |_, response| response.with("etag", etag))
}

/// Gives 1000 bytes of the first range, and then refuses all.
fn failing(data: &Bytes, etag: &'static str) -> Origin {
    Origin::serving(data, move |request, response| match request.index {
        0 => response.with("etag", etag),
        1 => response.with("etag", etag).ending(Ending::DropAfter(1000)),
        _ => Response::status(403),
    })
}

#[tokio::test]
async fn any_trouble_at_opening_leads_to_the_next_mirror_without_the_headers() {
    let data = noise(1000, 1);
    let troubles: [fn() -> Response; 5] = [
        || Response::status(404),
        || Response::status(503),
        || Response::status(429).with("retry-after", 600),
        || Response::status(416),
        || Response::new(200, noise(1000, 1)),
    ];
    for trouble in troubles {
        let (first, mirror) = (Origin::new(move |_| trouble()), tagged(&data, "\"two\""));
        let source = mirrored(&first, &[&mirror]);
        let mut reader = soon(source.open(None)).await.unwrap();
        fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
        assert_eq!(source.stated_wait(), None, "nothing is being waited for");
        let id = source.content_id(reader.info()).unwrap();
        assert_eq!((id, &*reader.info().identity), (mirror.url("/b? ETag \"two\""), "/a"));

        let asked = first.log().len();
        soon(source.open(None)).await.unwrap();
        assert_eq!(first.log().len(), asked, "the next object starts at the mirror");
        assert!(first.log().iter().all(|request| request.header("x-key").is_some()));
        assert!(mirror.log().iter().all(|request| request.header("x-key").is_none()));
    }
}

#[tokio::test]
async fn a_silent_source_is_passed_over() {
    let (data, never) = (noise(1000, 1), CancellationToken::new());
    let silent = Origin::serving(&data, move |_, response| response.head_after(&never));
    let mirror = Origin::good(&data);
    let opening = silent.open_with(|it| {
        (it.timeout, it.mirrors) = (Duration::from_secs(5), vec![mirror.url("/").parse().unwrap()]);
    });
    fetch(&mut opening.await.unwrap(), &data, &[all(&data)]).await.unwrap();
    assert_eq!(silent.log().len(), 1);
}

#[tokio::test]
async fn with_a_digest_any_mirror_of_the_right_length_takes_over_at_any_time() {
    let data = noise(100_000, 1);
    let (first, longer) = (failing(&data, "\"one\""), Origin::good(&noise(100_001, 2)));
    let mirror = tagged(&data, "\"two\"");
    let digest = Some(sha256(&data, Provenance::User));
    let mut reader = mirrored(&first, &[&longer, &mirror]).open_with(None, digest).await.unwrap();
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert_eq!(mirror.log()[0].range(), 1000..100_000);
    assert_eq!(reader.usage().bits, 8 * 100_001);
}

#[tokio::test]
async fn without_a_digest_only_a_mirror_with_the_same_version_takes_over() {
    let data = noise(100_000, 1);
    let read = async |first: &Origin, mirrors: &[&Origin]| {
        fetch(&mut mirrored(first, mirrors).open(None).await?, &data, &[all(&data)]).await
    };
    let (other, same) = (tagged(&noise(100_000, 2), "\"two\""), tagged(&data, "\"one\""));
    read(&failing(&data, "\"one\""), &[&other, &same]).await.unwrap();
    let message =
        fails(read(&failing(&data, "\"one\""), &[&other]).await, ErrorKind::Denied, "403");
    assert!(message.contains("the mirror http") && message.contains("--sha256"), "{message}");
    let unversioned = tagged(&noise(100_000, 2), "");
    fails(read(&failing(&data, ""), &[&unversioned]).await, ErrorKind::Denied, "no ETag or date");

    // What has come from a source that then changes may be of either version.
    let changing = Origin::serving(&data, |request, response| match request.index {
        0 | 1 => response,
        _ => response.with("etag", "\"two\""),
    });
    fails(read(&changing, &[&same]).await, ErrorKind::Changed, "source changed");
}
