//! One version of an HTTP object, and runs of its bytes.
//!
//! Every response is checked against what opening found: validators, total length, and the start
//! and end of its range. No conditional header is sent, since origins with weak validators answer
//! those wrongly.
//!
//! A file that is overwritten in place changes in the middle of a response, under headers that were
//! right when they were sent. Only a later response shows that, so after the last one comes a `HEAD`.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use reqwest::header::CONTENT_RANGE;
use reqwest::{Response, StatusCode};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout_at};

use super::headers::{ContentRange, Validators, text};
use super::route::Route;
use super::spool::Spool;
use crate::client::retry::{Failure, Retry};
use crate::{ErrorKind, SourceError, wire};

/// An origin may cap its responses, and the rest is then asked for. A cap below this would mean a
/// flood of requests, and is taken for a fault.
const MIN_CAPPED_BYTES: u64 = 64 * 1024;

/// TLS yields 16 KiB at a time. Pieces are gathered up to this size, for at most this long, so that
/// a fast origin is not passed on in crumbs and a slow one is not held up.
const GATHER: (usize, Duration) = (64 * 1024, Duration::from_millis(2));

pub(super) struct Object {
    pub(super) route: Route,
    pub(super) bytes: u64,
    pub(super) validators: Validators,
    spool: OnceCell<Spool>,
    head_is_useless: AtomicBool,
}

impl Object {
    /// Asks for the first byte. Unlike `HEAD`, that works on a URL signed for `GET`, and shows
    /// whether ranges are served.
    pub(super) async fn open(route: Route) -> Result<Self, SourceError> {
        let meter = route.meter.clone();
        meter.commit(8)?;
        let mut retry = Retry::new(&meter.source);
        let response = loop {
            match route.get(0..1, &retry).await {
                Ok(response) => break response,
                Err(failure) => retry.after(failure).await?,
            }
        };
        let validators = Validators::of(response.headers());
        let mut object = Self {
            route,
            bytes: 0,
            validators,
            spool: OnceCell::new(),
            head_is_useless: false.into(),
        };
        let range = text(response.headers(), CONTENT_RANGE);
        let total_is_zero = range.as_ref().map(|range| range.ends_with("/0"));
        object.bytes = match (response.status().as_u16(), response.content_length()) {
            (416, _) if total_is_zero != Some(false) => return Ok(object),
            (206, _) if total_is_zero == Some(true) => return Ok(object),
            (200, Some(length @ (0 | 1))) if range.is_none() => length,
            (200, _) if range.is_none() => {
                let spool = Spool::fill(&object.route, response).await?;
                return Ok(Self { bytes: spool.bytes, spool: spool.into(), ..object });
            }
            _ => served(&response, &(0..1))?.total,
        };
        // Reading the byte frees the connection for the next request. Its value is not needed.
        meter.pay(8 * object.bytes.min(1), 0);
        let mut response = response;
        retry.progressed();
        let _ = retry.within(async { (response.chunk().await, response.chunk().await) }).await;
        Ok(object)
    }

    /// The bytes in `range`, which must lie within the object.
    pub(super) fn run(&self, range: Range<u64>) -> Run<'_> {
        Run { object: self, left: range, body: None }
    }

    /// Fails if the object has changed since it was opened, as far as `HEAD` can tell. The URLs that
    /// refuse `HEAD` are mostly those of object stores, which never write in place.
    pub(super) async fn confirm(&self) -> Result<(), SourceError> {
        if self.spool.initialized() || self.head_is_useless.load(Relaxed) {
            return Ok(());
        }
        if let Ok(head) = self.route.head(&Retry::new(&self.route.meter.source)).await {
            let status = head.status();
            if status.is_success() && self.validators.check(&Validators::of(head.headers())).is_ok()
            {
                return Ok(());
            }
            if status.is_success() {
                // Some origins describe an object otherwise to `HEAD`, so a `GET` has the last word.
                self.route.meter.commit(8)?;
                self.run(0..1).next().await?;
            }
            self.head_is_useless.store(!status.is_server_error(), Relaxed);
        }
        Ok(())
    }

    /// A body that starts with the first of `wanted`, or `None` if the whole object has been kept.
    async fn request(
        &self,
        wanted: Range<u64>,
        retry: &Retry<'_>,
    ) -> Result<Option<Body>, Failure> {
        let response = self.route.get(wanted.clone(), retry).await.map_err(Failure::once_opened)?;
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(SourceError::changed("it has become shorter").into());
        }
        self.validators.check(&Validators::of(response.headers()))?;
        if response.status() == StatusCode::OK && !response.headers().contains_key(CONTENT_RANGE) {
            if let Some(length) = response.content_length() {
                self.check_length(length)?;
                if wanted == (0..length) {
                    return Ok(Some(Body { response, left: length }));
                }
            }
            let fill = || async {
                let spool = Spool::fill(&self.route, response).await?;
                self.check_length(spool.bytes).map(|()| spool)
            };
            self.spool.get_or_try_init(fill).await?;
            return Ok(None);
        }
        let range = served(&response, &wanted)?;
        self.check_length(range.total)?;
        Ok(Some(Body { response, left: range.end - range.start }))
    }

    fn check_length(&self, now: u64) -> Result<(), SourceError> {
        if now == self.bytes {
            return Ok(());
        }
        Err(SourceError::changed(format_args!("it had {} bytes, and has {now}", self.bytes)))
    }
}

/// The range in a response, if that is `wanted` or a fair start of it.
fn served(response: &Response, wanted: &Range<u64>) -> Result<ContentRange, SourceError> {
    let said = text(response.headers(), CONTENT_RANGE).unwrap_or_default();
    let fits = |range: &ContentRange| {
        let length = range.end - range.start;
        let capped = range.end < wanted.end && length >= MIN_CAPPED_BYTES;
        response.status().is_success()
            && range.start == wanted.start
            && (range.end == wanted.end || capped || range.total < wanted.end)
            && response.content_length().is_none_or(|stated| stated == length)
    };
    ContentRange::parse(&said).filter(fits).ok_or_else(|| {
        let length = response.content_length().map(|length| format!(" and {length} bytes"));
        let why = format!(
            "asked for bytes {}-{}, it answers {} with Content-Range {said:?}{}; its ranges cannot \
             be trusted",
            wanted.start,
            wanted.end - 1,
            response.status(),
            length.unwrap_or_default()
        );
        SourceError::new(ErrorKind::Protocol, why)
    })
}

/// A checked response, with the number of bytes that it has yet to give.
struct Body {
    response: Response,
    left: u64,
}

impl Body {
    /// Cancel safe.
    async fn piece(&mut self) -> Result<Bytes, Failure> {
        let ended = || Failure::Broken("its response ended early".into());
        let piece = self.response.chunk().await?.ok_or_else(ended)?;
        self.left = self.left.checked_sub(piece.len() as u64).ok_or_else(overlong)?;
        Ok(piece)
    }
}

fn overlong() -> Failure {
    Failure::fatal(ErrorKind::Protocol, "it sends more bytes than its Content-Range says")
}

/// Consecutive bytes, fetched with as few requests as the origin allows.
pub(super) struct Run<'a> {
    object: &'a Object,
    left: Range<u64>,
    body: Option<Body>,
}

impl Run<'_> {
    /// The next bytes, with their offset. After a failure, only what is missing is asked for.
    pub(super) async fn next(&mut self) -> Result<Option<(u64, Bytes)>, SourceError> {
        let mut retry = Retry::new(&self.object.route.meter.source);
        while !self.left.is_empty() {
            match self.attempt(&retry).await {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => {
                    let start = self.left.start;
                    self.left.start += bytes.len() as u64;
                    return Ok(Some((start, bytes)));
                }
                Err(failure) => retry.after(failure).await?,
            }
        }
        Ok(None)
    }

    async fn attempt(&mut self, retry: &Retry<'_>) -> Result<Bytes, Failure> {
        let mut body = match (self.body.take(), self.object.spool.get()) {
            (_, Some(spool)) => {
                let length = wire::MAX_PART_BYTES.min(self.left.end - self.left.start);
                return Ok(spool.read(self.left.start, length).await?);
            }
            (Some(body), None) => body,
            (None, None) => match self.object.request(self.left.clone(), retry).await? {
                Some(body) => body,
                None => return Ok(Bytes::new()),
            },
        };
        let mut bytes = retry.within(body.piece()).await??;
        let mut sound = true;
        if bytes.len() < GATHER.0 && body.left > 0 {
            let (mut gathered, until) = (BytesMut::from(&bytes[..]), Instant::now() + GATHER.1);
            while sound && gathered.len() < GATHER.0 && body.left > 0 {
                match timeout_at(until, body.piece()).await {
                    Ok(Ok(piece)) => gathered.extend_from_slice(&piece),
                    Ok(Err(fatal @ Failure::Fatal(_))) => return Err(fatal),
                    Ok(Err(_)) => sound = false,
                    Err(_) => break,
                }
            }
            bytes = gathered.freeze();
        }
        self.object.route.meter.pay(8 * bytes.len() as u64, 0);
        if body.left > 0 {
            self.body = sound.then_some(body);
        } else if let Ok(Ok(Some(_))) = retry.within(body.response.chunk()).await {
            return Err(overlong());
        }
        Ok(bytes)
    }
}
