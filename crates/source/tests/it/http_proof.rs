//! What the HTTP client believes: nothing that a response has not proved.

use bucketline_source::ErrorKind;
use bytes::Bytes;

use crate::origin::{Ending, Origin, Request, Response, source};
use crate::support::*;

#[tokio::test]
async fn a_claim_that_an_object_is_empty_or_one_byte_needs_a_plain_request() {
    let data = noise(1000, 1);
    let claims: [fn() -> Response; 8] = [
        || Response::status(416),
        || Response::status(416).with("content-range", "bytes */0"),
        || Response::new(206, noise(1, 1)).with("content-range", "bytes 0-0/0"),
        || Response::new(206, noise(1, 1)).with("content-range", "bytes 0-0/1"),
        || Response::status(206).with("content-range", "bytes 0--1/0"),
        || Response::status(200),
        || Response::status(200).chunked(),
        || Response::new(200, noise(1, 1)),
    ];
    for claim in claims {
        let origin =
            Origin::serving(&data, move |it, whole| if it.is_plain() { whole } else { claim() });
        fails(origin.open().await, ErrorKind::Protocol, "but it has more");
        let mut reader = origin.open_with(|it| it.allow_whole_read = true).await.unwrap();
        assert_eq!(reader.info().bits, 8000);
        fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    }
}

#[tokio::test]
async fn a_plain_answer_that_shows_no_length_proves_nothing() {
    let answers: [fn() -> Response; 5] = [
        || {
            Response::status(200)
                .without("content-length")
                .with("transfer-encoding", "identity")
                .ending(Ending::DropAfter(0))
        },
        || Response::status(416),
        || Response::status(204),
        || Response::status(200).without("content-length").ending(Ending::DropAfter(0)),
        || Response::status(200).with("x-linked-size", 1000),
    ];
    for answer in answers {
        let origin =
            Origin::new(move |it| if it.is_plain() { answer() } else { Response::status(416) });
        fails(origin.open().await, ErrorKind::Protocol, "source http");
    }
}

/// The two ways to send a body without declaring its length.
const UNDECLARED: [fn(Response) -> Response; 2] = [Response::chunked, |response| {
    response.without("content-length").ending(Ending::DropAfter(usize::MAX))
}];

#[tokio::test]
async fn nothing_of_an_undeclared_body_is_delivered_unless_it_ends_rightly() {
    let data = noise(4 << 20, 1);
    // Held in memory, and on disk.
    for (undeclared, length) in UNDECLARED.into_iter().flat_map(|it| [(it, 300_000), (it, 2 << 20)])
    {
        let whole = data.clone();
        let origin = Origin::serving(&data, move |request, response| {
            if request.index == 0 {
                return response;
            }
            let range = request.range();
            let said = format!("bytes {}-{}/{}", range.start, range.end - 1, whole.len());
            undeclared(Response::new(206, whole.clone()).with("content-range", said))
        });
        let mut reader = origin.open().await.unwrap();
        reader.read(bytes(1000, 1000 + length));
        fails(next_data(&mut reader).await, ErrorKind::Protocol, "more bytes than");
    }
}

#[tokio::test]
async fn an_undeclared_body_that_breaks_off_is_discarded_and_less_is_asked_for() {
    let data = noise(3 << 20, 1);
    for undeclared in UNDECLARED {
        let origin = Origin::serving(&data, move |request, response| match request.index {
            0 => response,
            // The right headers over other bytes, which stop short.
            1 => undeclared(Response::range(&noise(3 << 20, 2), request.range()))
                .ending(Ending::DropAfter(500_000)),
            _ => undeclared(response),
        });
        fetch(&mut origin.open().await.unwrap(), &data, &[all(&data)]).await.unwrap();
        assert_eq!(origin.ranges()[2..], [0..1 << 20, 1 << 20..2 << 20, 2 << 20..3 << 20]);
    }
    let hopeless = Origin::serving(&data, |request, response| match request.index {
        0 => response,
        _ => response.chunked().ending(Ending::DropAfter(100)),
    });
    let result = fetch(&mut hopeless.open().await.unwrap(), &data, &[all(&data)]).await;
    fails(result, ErrorKind::Unavailable, "keep breaking off");
}

#[tokio::test]
async fn one_short_body_that_breaks_off_does_not_shorten_all_later_requests() {
    let data = noise(8 << 20, 1);
    let origin = Origin::serving(&data, |request, response| match request.index {
        1 => response.chunked().ending(Ending::DropAfter(100)),
        _ => response.chunked(),
    });
    let mut reader = origin.open().await.unwrap();
    fetch(&mut reader, &data, &[bytes(0, 5000)]).await.unwrap();
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert!(origin.ranges().len() <= 3 + 10, "{:?}", origin.ranges());
}

#[tokio::test]
async fn a_document_whose_end_is_not_marked_must_be_json_or_come_twice() {
    let origin = Origin::new(|request| {
        let text = if request.target == "/json" { "{\"USD\": 1.2345}" } else { "USD,1.2345" };
        let cut = if request.index == 0 { 7 } else { usize::MAX };
        Response::new(200, text.into()).without("content-length").ending(Ending::DropAfter(cut))
    });
    let client = source(&origin.url("/"), |_| {});
    let get = async |path| client.get_once(&origin.url(path).parse().unwrap(), 99).await;
    fails(get("/csv").await.map_err(|it| it.error), ErrorKind::Unavailable, "cut short");
    assert_eq!(get("/csv").await.unwrap().body, "USD,1.2345");
    assert!(get("/json").await.is_ok() && origin.log().len() == 5);
}

#[tokio::test]
async fn files_that_only_a_token_chooses_are_told_apart_by_their_names() {
    let origin = Origin::serving(&noise(9, 1), |request, response| {
        let name = request.target.split(['=', '.']).nth(1).unwrap();
        response.with("content-disposition", format!("attachment; filename=\"{name}\""))
    });
    let identity = async |token| {
        let source = source(&origin.url(&format!("/file?token={token}")), |_| {});
        source.open(None).await.unwrap().info().identity.clone()
    };
    assert_ne!(identity("a.1").await, identity("b.1").await);
    assert_eq!(identity("a.1").await, identity("a.2").await);
    assert_eq!(identity("file.1").await, "/file");
}

/// Serves `data` without ever stating its total, and answers `HEAD` with a length of `head`.
fn without_totals(data: &Bytes, head: Option<usize>) -> impl Fn(&Request) -> Response + use<> {
    let data = data.clone();
    move |request| {
        let (start, end) = (request.range().start, request.range().end.min(data.len()));
        match (&*request.method, head) {
            ("HEAD", Some(length)) => Response::status(200).with("content-length", length),
            ("HEAD", None) => Response::status(403),
            _ if request.is_plain() => Response::new(200, data.clone()),
            _ if start >= end => Response::status(416),
            _ => Response::range(&data, start..end)
                .with("content-range", format!("bytes {start}-{}/*", end - 1)),
        }
    }
}

#[tokio::test]
async fn a_total_that_is_not_stated_is_found_and_proved() {
    for length in [1, 2, 65_537, 300_001] {
        let data = noise(length, 1);
        for head in [Some(length), None, Some(length / 2), Some(length + 7)] {
            let origin = Origin::new(without_totals(&data, head));
            let mut reader = origin.open().await.unwrap();
            assert_eq!(reader.info().bits, 8 * length as u64);
            assert!(origin.log().len() <= if head == Some(length) { 5 } else { 32 });
            fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
        }
    }
    // One refusal out of turn must not shorten the object.
    let good = without_totals(&noise(300_001, 1), None);
    let origin =
        Origin::new(move |it| if it.index == 2 { Response::status(416) } else { good(it) });
    fails(origin.open().await, ErrorKind::Protocol, "disagree on where it ends");
}
