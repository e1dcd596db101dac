//! The read-only pages of `--status-addr`: `/healthz`, `/readyz`, `/status` and `/metrics`.
//!
//! Anyone who reaches the port may read them, so a connection gets one request and little time.

mod metrics;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use bucketline_console::exit::usage;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use prometheus_client::encoding::prometheus_text;
use serde::Serialize;
use tokio::{
    net::TcpListener,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

pub use self::metrics::Metrics;

/// Far more than probes and scrapers make at once. Past it the oldest makes way, so idle
/// connections cannot fail a probe.
const MAX_CONNECTIONS: usize = 64;
/// Prometheus's own default for a scrape.
const REQUEST_LIMIT: Duration = Duration::from_secs(10);
/// Room for the headers that proxies add.
const MAX_REQUEST_BYTES: usize = 32 << 10;

/// A process's state at one moment. As JSON it is `/status`.
pub trait Snapshot: Serialize + Send + 'static {
    /// Why the process is not ready, if it is not.
    fn why_not_ready(&self) -> Option<String>;

    /// Writes its metrics.
    fn measure(&self, metrics: &mut Metrics);
}

/// A bound status port.
#[derive(Debug)]
pub struct StatusServer(TcpListener);

impl StatusServer {
    /// Listens on `address`, and logs the port that it got.
    pub async fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let refuse = |error| usage(format_args!("--status-addr {address}: cannot listen: {error}"));
        let listener = TcpListener::bind(address).await.map_err(refuse)?;
        tracing::info!("status is at http://{}/status", listener.local_addr()?);
        Ok(Self(listener))
    }

    /// Serves what `look` sees, until the result is dropped.
    pub fn serve<S: Snapshot>(
        self,
        look: impl Fn() -> S + Send + Sync + 'static,
    ) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(accept(self.0, pages(Arc::new(look)))))
    }
}

fn pages<S: Snapshot>(look: Arc<dyn Fn() -> S + Send + Sync>) -> Router {
    let (for_ready, for_status) = (look.clone(), look.clone());
    let ready = move || {
        std::future::ready(match for_ready().why_not_ready() {
            None => (StatusCode::OK, "ready\n".into()),
            Some(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
        })
    };
    let measure = move || {
        let mut page = Metrics::new();
        let release = [(env!("CARGO_PKG_VERSION"), 1)];
        page.gauge("build_info", "The release that is running").by("version", release);
        look().measure(&mut page);
        std::future::ready(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], page.encode()))
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/status", get(move || std::future::ready(Json(for_status()))))
        .route("/metrics", get(measure))
        .fallback(async || (StatusCode::NOT_FOUND, "try /healthz, /readyz, /status or /metrics\n"))
}

async fn accept(listener: TcpListener, pages: Router) {
    let (mut tasks, mut open) = (JoinSet::new(), Vec::<AbortHandle>::new());
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely, which spinning does not mend.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            open.remove(0).abort();
        }
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(pages.clone()));
        open.push(tasks.spawn(timeout(REQUEST_LIMIT, connection)));
    }
}
