//! The HTTP client against origins that are slow, far, or set limits.

use std::time::{Duration, Instant};

use bucketline_source::{ErrorKind, SourceOptions};
use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use crate::logs;
use crate::origin::{Ending, Origin, Response, source};
use crate::support::*;

/// A third of it passes soon, and the rest is room for a loaded machine.
fn hasty(options: &mut SourceOptions) {
    options.timeout = Duration::from_secs(6);
}

#[tokio::test]
async fn a_slow_first_byte_is_waited_for_and_a_dead_connection_is_replaced() {
    let data = noise(1000, 1);
    // Request `slow` is held until a second is made beside it. Only one of the two is ever answered.
    let case = async |slow: usize, in_body: bool, first_wins: bool| {
        let (second_came, never) = (CancellationToken::new(), CancellationToken::new());
        let origin = Origin::serving(&data, move |request, response| {
            let hold = if in_body { Response::body_after } else { Response::head_after };
            if request.index == slow + 1 {
                second_came.cancel();
            }
            match request.index.checked_sub(slow) {
                Some(place @ (0 | 1)) if (place == 0) != first_wins => hold(response, &never),
                Some(0) => hold(response, &second_came),
                _ => response,
            }
        });
        let mut reader = origin.open_with(hasty).await.unwrap();
        fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
        assert_eq!((origin.log().len(), reader.usage().bits), (3, 8 * 1001));
    };
    let cases = (0..8).map(|it| case(it & 1, it & 2 > 0, it & 4 > 0));
    join_all(cases).await;
}

#[tokio::test]
async fn a_stated_wait_longer_than_the_timeout_is_obeyed_and_announced() {
    logs::capture();
    let data = noise(1000, 1);
    let case = async |status, name, value| {
        let origin = Origin::serving(&data, move |request, response| match request.index {
            1 => Response::status(status).with(name, value),
            _ => response,
        });
        let source = source(&origin.url("/"), |it| it.timeout = Duration::from_secs(3));
        let (mut reader, start) = (source.open(None).await.unwrap(), Instant::now());
        let meanwhile = async {
            until(|| source.stated_wait().is_some()).await;
            source.open(None).await.unwrap();
            start.elapsed()
        };
        let whole = [all(&data)];
        let (fetched, other_opened) = tokio::join!(fetch(&mut reader, &data, &whole), meanwhile);
        fetched.unwrap();
        assert!(other_opened >= Duration::from_secs(4), "the wait is for all objects");
        assert_eq!(origin.log().len(), 4);
    };
    tokio::join!(
        case(429, "ratelimit", "\"x\";r=0;t=4"),
        case(429, "x-ratelimit-reset", "4"),
        case(503, "retry-after", "4"),
        case(403, "retry-after", "4"),
    );
    assert_eq!(logs::text().matches("waiting 4s for source").count(), 4);
}

#[tokio::test]
async fn an_origin_that_asks_for_waits_for_ever_is_given_up_on() {
    let origin = Origin::new(|_| Response::status(429).with("retry-after-ms", 500));
    let opened = origin.open_with(|it| it.timeout = Duration::from_millis(200)).await;
    fails(opened, ErrorKind::Unavailable, "--source-timeout");
    assert!(origin.log().len() <= 5, "ten timeouts are four waits");
}

#[tokio::test]
async fn an_origin_that_allows_one_connection_is_read_on_one() {
    let data = noise(4 << 20, 1);
    let refusals: [fn() -> Response; 3] =
        [|| Response::status(503), || Response::status(429), || Response::status(403)];
    for refusal in refusals {
        let refused = CancellationToken::new();
        let origin = Origin::serving(&data, move |request, response| match request {
            _ if request.crowd > 0 => {
                refused.cancel();
                refusal()
            }
            _ if request.index == 0 => response,
            _ => response.body_after(&refused),
        });
        let four = |it: &mut SourceOptions| it.connections = 4.try_into().unwrap();
        let mut reader = origin.open_with(four).await.unwrap();
        reader.read(all(&data));
        gather(&mut reader, &data, &[all(&data)]).await.unwrap();
        assert_eq!(reader.usage().bits, all(&data).len() + 8);
        assert!(origin.log().iter().filter(|request| request.crowd > 0).count() <= 9);
    }
}

#[tokio::test]
async fn progress_on_one_connection_keeps_another_from_timing_out() {
    let (data, start) = (noise(10_000, 1), Instant::now());
    // The range takes longer than the timeout, and probes are refused for as long.
    let origin = Origin::serving(&data, move |request, response| match request.range() {
        range if range.len() > 1 => response.ending(Ending::Drip),
        range if range.start > 0 && start.elapsed() < Duration::from_secs(4) => {
            Response::status(500)
        }
        _ => response,
    });
    let mut reader = origin.open_with(|it| it.timeout = Duration::from_secs(3)).await.unwrap();
    reader.read(all(&data));
    reader.probe([77]);
    while let bucketline_source::Delivery::Data { .. } = soon(reader.next()).await.unwrap() {}
}

#[tokio::test]
async fn a_connection_that_crawls_is_replaced_with_a_warning() {
    logs::capture();
    let data = noise(1 << 20, 1);
    let case = async |framed: fn(Response) -> Response| {
        let origin = Origin::serving(&data, move |request, response| match request.index {
            1 => framed(response).ending(Ending::Drip),
            _ => response,
        });
        let mut reader = origin.open_with(hasty).await.unwrap();
        fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
        reader.usage().bits
    };
    let (declared, _) = tokio::join!(case(|response| response), case(Response::chunked));
    assert_eq!(logs::text().matches("bytes a second; trying a new connection").count(), 2);
    assert_eq!(declared, all(&data).len() + 8);
}

#[tokio::test]
async fn an_edge_that_falls_silent_is_left_for_the_one_that_the_origin_names_next() {
    let data = noise(1000, 1);
    let case = async |hold: fn(Response) -> Response| {
        let origin = Origin::serving(&data, move |it, response| match (&*it.target, it.index) {
            ("/object", index) => Response::redirect(format!("/edge-{index}")),
            ("/edge-0", 2..) => hold(response),
            _ => response,
        });
        fetch(&mut origin.open_with(hasty).await.unwrap(), &data, &[all(&data)]).await.unwrap();
        assert_eq!(origin.log().len(), 5);
    };
    tokio::join!(
        case(|response| response.head_after(&CancellationToken::new())),
        case(|response| response.ending(Ending::StallAfter(10))),
    );
}

#[tokio::test]
async fn each_slow_hop_of_a_redirect_has_the_timeout_to_itself() {
    let origin = Origin::serving(&noise(1000, 1), |request, response| {
        let release = CancellationToken::new();
        let later = release.clone();
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            later.cancel();
        });
        match &*request.target {
            "/object" => Response::redirect("/second"),
            "/second" => Response::redirect("/third"),
            _ => response,
        }
        .head_after(&release)
    });
    origin.open_with(|it| it.timeout = Duration::from_secs(4)).await.unwrap();
}

#[tokio::test]
async fn separate_runs_from_a_far_origin_are_requested_together() {
    let data = noise(1 << 20, 1);
    let (far, four_came) = (CancellationToken::new(), CancellationToken::new());
    let release = far.clone();
    let origin = Origin::serving(&data, move |request, response| match request.index {
        0 => response.head_after(&far),
        1..4 => response.head_after(&four_came),
        _ => {
            four_came.cancel();
            response
        }
    });
    let distance = async {
        until(|| !origin.log().is_empty()).await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        release.cancel();
    };
    let mut reader = tokio::join!(origin.open(), distance).0.unwrap();
    let runs: Vec<_> = (0..4).map(|it| bytes(it * 200_000, it * 200_000 + 100_000)).collect();
    runs.iter().for_each(|&run| reader.read(run));
    // In turn, the first would be held until its replacement came, 40 seconds later.
    gather(&mut reader, &data, &runs).await.unwrap();
    assert_eq!((origin.ranges().len(), origin.log().len()), (5, 6));
}
