//! A small web server whose every answer a test may spoil.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bucketline_source::{Reader, Source, SourceError, SourceOptions};
use bytes::Bytes;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::{net::TcpListener, task::JoinSet};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::support::{options, soon};

#[derive(Clone, Debug)]
pub struct Request {
    /// How many came before it.
    pub index: usize,
    /// How many other connections were open when its own was made.
    pub crowd: usize,
    pub method: String,
    pub target: String,
    headers: HashMap<String, String>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Whether it is a `GET` with no range.
    pub fn is_plain(&self) -> bool {
        self.method == "GET" && self.header("range").is_none()
    }

    /// A `HEAD` is treated as asking for the first byte.
    pub fn range(&self) -> Range<usize> {
        let range = self.header("range").unwrap_or("bytes=0-0").strip_prefix("bytes=").unwrap();
        let (first, last) = range.split_once('-').unwrap();
        first.parse().unwrap()..last.parse::<usize>().unwrap() + 1
    }
}

#[derive(Clone, Copy)]
pub enum Ending {
    Whole,
    DropAfter(usize),
    StallAfter(usize),
    /// A hundred bytes a second.
    Drip,
}

pub struct Response {
    status: u16,
    headers: HashMap<&'static str, String>,
    body: Bytes,
    ending: Ending,
    /// What the headers wait for, and what the body does.
    holds: [Option<CancellationToken>; 2],
}

impl Response {
    pub fn new(status: u16, body: Bytes) -> Self {
        let headers = [("content-length", body.len().to_string()), ("etag", "\"one\"".into())];
        Self { status, headers: headers.into(), body, ending: Ending::Whole, holds: [None, None] }
    }

    pub fn status(status: u16) -> Self {
        Self::new(status, Bytes::new())
    }

    pub fn redirect(to: impl ToString) -> Self {
        Self::status(302).with("location", to)
    }

    /// What a good origin says when asked for `range` of `data`.
    pub fn range(data: &Bytes, range: Range<usize>) -> Self {
        let (start, end, total) = (range.start, range.end.min(data.len()), data.len());
        if start >= total {
            return Self::status(416).with("content-range", format!("bytes */{total}"));
        }
        Self::new(206, data.slice(start..end))
            .with("content-range", format!("bytes {start}-{}/{total}", end - 1))
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(name, value.to_string());
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub fn chunked(mut self) -> Self {
        let size = format!("{:x}\r\n", self.body.len());
        let end: &[u8] = if self.body.is_empty() { b"\r\n" } else { b"\r\n0\r\n\r\n" };
        self.body = [size.as_bytes(), &self.body, end].concat().into();
        self.without("content-length").with("transfer-encoding", "chunked")
    }

    pub fn head_after(mut self, release: &CancellationToken) -> Self {
        self.holds[0] = Some(release.clone());
        self
    }

    pub fn body_after(mut self, release: &CancellationToken) -> Self {
        self.holds[1] = Some(release.clone());
        self
    }

    pub fn ending(self, ending: Ending) -> Self {
        Self { ending, ..self }
    }
}

struct State {
    answer: Box<dyn Fn(&Request) -> Response + Send + Sync>,
    log: Mutex<Vec<Request>>,
    connections: AtomicUsize,
}

pub struct Origin {
    scheme: &'static str,
    pub address: SocketAddr,
    state: Arc<State>,
    _task: AbortOnDropHandle<()>,
}

/// A file in `certificates`. All but the authority's are for the Ed25519 key whose seed is all sevens.
pub fn certificate(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/it/certificates/{name}.pem"))
}

impl Origin {
    pub fn new(answer: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Self {
        Self::start(None, Box::new(answer))
    }

    /// Serves `data` as a good origin does, and then lets `spoil` have each response.
    pub fn serving(
        data: &Bytes,
        spoil: impl Fn(&Request, Response) -> Response + Send + Sync + 'static,
    ) -> Self {
        let data = data.clone();
        Self::new(move |request| match request.is_plain() {
            true => spoil(request, Response::new(200, data.clone())),
            false => spoil(request, Response::range(&data, request.range())),
        })
    }

    pub fn good(data: &Bytes) -> Self {
        Self::serving(data, |_, response| response)
    }

    pub fn secure(
        name: &str,
        answer: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> Self {
        let key = [hex::decode("302e020100300506032b657004220420").unwrap(), vec![7; 32]].concat();
        let chain = vec![CertificateDer::from_pem_file(certificate(name)).unwrap()];
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange but builds anywhere")]
        let provider = rustls::crypto::ring::default_provider();
        let config = rustls::ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::Pkcs8(key.into()));
        Self::start(Some(Arc::new(config.unwrap()).into()), Box::new(answer))
    }

    fn start(
        tls: Option<TlsAcceptor>,
        answer: Box<dyn Fn(&Request) -> Response + Send + Sync>,
    ) -> Self {
        let socket = crate::support::bind();
        socket.set_nonblocking(true).unwrap();
        let socket = TcpListener::from_std(socket).unwrap();
        let state = Arc::new(State { answer, log: Mutex::default(), connections: 0.into() });
        let (address, shared) = (socket.local_addr().unwrap(), state.clone());
        let scheme = if tls.is_some() { "https" } else { "http" };
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (stream, _) = socket.accept().await.unwrap();
                stream.set_nodelay(true).unwrap();
                let (tls, state) = (tls.clone(), shared.clone());
                let crowd = state.connections.fetch_add(1, SeqCst);
                connections.spawn(async move {
                    match tls {
                        Some(tls) => serve(tls.accept(stream).await.ok()?, crowd, &state).await,
                        None => serve(stream, crowd, &state).await,
                    };
                    Some(state.connections.fetch_sub(1, SeqCst))
                });
            }
        });
        Self { scheme, address, state, _task: AbortOnDropHandle::new(task) }
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    pub fn log(&self) -> Vec<Request> {
        self.state.log.lock().unwrap().clone()
    }

    /// What each `GET` asked for.
    pub fn ranges(&self) -> Vec<Range<usize>> {
        self.log().iter().filter(|request| request.method == "GET").map(Request::range).collect()
    }

    pub async fn open(&self) -> Result<Reader, SourceError> {
        self.open_with(|_| {}).await
    }

    pub async fn open_with(
        &self,
        change: impl FnOnce(&mut SourceOptions),
    ) -> Result<Reader, SourceError> {
        soon(source(&self.url("/object"), change).open(None)).await
    }
}

pub fn source(url: &str, change: impl FnOnce(&mut SourceOptions)) -> Source {
    Source::http(&url.parse().unwrap(), &options(change)).unwrap()
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    crowd: usize,
    state: &State,
) -> Option<()> {
    let mut lines = BufReader::new(stream).lines();
    loop {
        let first = lines.next_line().await.ok()??;
        let mut words = first.split(' ').map(String::from);
        let mut headers = HashMap::new();
        while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
            headers.insert(name.to_lowercase(), value.into());
        }
        let response = {
            let mut log = state.log.lock().unwrap();
            let index = log.len();
            log.push(Request {
                index,
                crowd,
                method: words.next()?,
                target: words.next()?,
                headers,
            });
            (state.answer)(&log[index])
        };
        let fields = response.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n"));
        let head = format!("HTTP/1.1 {} \r\n{}\r\n", response.status, fields.collect::<String>());
        let sent = match response.ending {
            _ if first.starts_with("HEAD") => 0,
            Ending::Whole => response.body.len(),
            Ending::Drip => 0,
            Ending::DropAfter(bytes) | Ending::StallAfter(bytes) => bytes.min(response.body.len()),
        };
        let stream = lines.get_mut();
        for (hold, bytes) in response.holds.iter().zip([head.as_bytes(), &response.body[..sent]]) {
            if let Some(release) = hold {
                release.cancelled().await;
            }
            stream.write_all(bytes).await.ok()?;
            stream.flush().await.ok()?;
        }
        match response.ending {
            Ending::Whole => {}
            Ending::Drip => {
                for bytes in response.body.chunks(2) {
                    stream.write_all(bytes).await.ok()?;
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
            Ending::DropAfter(_) => return None,
            Ending::StallAfter(_) => std::future::pending().await,
        }
    }
}
