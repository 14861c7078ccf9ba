//! The admin port: `/healthz`, `/status.json`, [`metrics`] and the status [`mod@page`], all read-only.
//!
//! The page shows an [`overview`]. That and `/status.json` draw on a [`survey`] of the nodes, and
//! on a [`census`] of the store.

mod census;
mod metrics;
mod overview;
mod page;
mod survey;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{Method, Response, StatusCode, Uri};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::Registry;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep;
use tracing::debug;

use self::census::Censuses;
use self::overview::Overview;
use self::survey::Surveys;
use super::history::History;
use super::pool::Pool;
use crate::process::descriptor_limit;
use crate::status::Summary;

/// How long a request's head may take. This also ends an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD: usize = 32 * 1024;

/// The pause after a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

type Page = Response<Full<Bytes>>;

struct Admin {
    pool: Pool,
    history: Arc<History>,
    registry: Registry,
    surveys: Surveys,
    censuses: Censuses,
    /// Scrapes run one at a time, since each takes a thread that the disk cache might need.
    scraping: Arc<Mutex<()>>,
}

/// At this limit the oldest connection is closed, so that idle ones cannot keep a health check out.
pub(crate) fn max_connections() -> usize {
    (descriptor_limit() / 32).clamp(8, 64)
}

pub(crate) async fn serve(
    listener: TcpListener,
    pool: Pool,
    history: Arc<History>,
    registry: Registry,
) {
    let admin = Arc::new(Admin {
        pool,
        history,
        registry,
        surveys: Surveys::default(),
        censuses: Censuses::default(),
        scraping: Arc::default(),
    });
    let Admin { pool, history, surveys, censuses, .. } = &*admin;
    tokio::join!(accept(listener, &admin), surveys.run(pool, history), censuses.run(pool));
}

async fn accept(listener: TcpListener, admin: &Arc<Admin>) {
    let (mut oldest_first, limit) = (VecDeque::<JoinHandle<()>>::new(), max_connections());
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        oldest_first.retain(|connection| !connection.is_finished());
        if oldest_first.len() >= limit
            && let Some(oldest) = oldest_first.pop_front()
        {
            oldest.abort();
            // Its socket closes only when its task is next run, which a flood would outpace.
            let _ = oldest.await;
        }
        oldest_first.push_back(tokio::spawn(serve_connection(socket, admin.clone())));
    }
}

async fn serve_connection(socket: TcpStream, admin: Arc<Admin>) {
    let service = service_fn(|request| {
        let (admin, (head, _)) = (admin.clone(), request.into_parts());
        async move { Ok::<_, Infallible>(admin.respond(&head.method, &head.uri).await) }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    if let Err(error) = http.half_close(true).serve_connection(TokioIo::new(socket), service).await
    {
        debug!(%error, "an admin connection ended");
    }
}

impl Admin {
    async fn respond(self: Arc<Self>, method: &Method, uri: &Uri) -> Page {
        if !matches!(*method, Method::GET | Method::HEAD) {
            let mut refusal =
                page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "This port is read-only.\n");
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        match uri.path() {
            "/" => status_page(),
            "/healthz" if self.pool.snapshot().is_leaving => {
                page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n")
            }
            "/healthz" => page(StatusCode::OK, TEXT, "ok\n"),
            "/status.json" => page(StatusCode::OK, JSON, self.status().await),
            "/overview.json" => {
                page(StatusCode::OK, JSON, self.overview(uri.query() == Some("now")).await)
            }
            "/metrics" => match self.scrape().await {
                Ok(text) => page(StatusCode::OK, prometheus::TEXT_FORMAT, text),
                Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
            },
            _ => page(StatusCode::NOT_FOUND, TEXT, "Try /, /healthz, /status.json or /metrics.\n"),
        }
    }

    async fn status(&self) -> String {
        let config = self.pool.config();
        let ((), census) = tokio::join!(self.surveys.refresh(), self.censuses.latest(&config));
        let status = self.pool.status().await;
        Summary::of(&config, &status, &self.surveys.pool_stats(&status), census.as_deref())
            .to_json()
    }

    /// Unless the page wants figures at once, this waits for the next survey (long polling).
    async fn overview(&self, is_wanted_now: bool) -> Vec<u8> {
        let survey = async {
            if is_wanted_now { self.surveys.refresh().await } else { self.surveys.next().await }
        };
        let config = self.pool.config();
        let ((), census) = tokio::join!(survey, self.censuses.latest(&config));
        let status = self.pool.status().await;
        Overview::to_json(&config, &status, &self.surveys.pool_stats(&status), census.as_deref())
    }

    async fn scrape(self: Arc<Self>) -> anyhow::Result<String> {
        let permit = self.scraping.clone().lock_owned().await;
        let status = self.pool.status().await;
        let scrape = spawn_blocking(move || {
            let _permit = permit;
            metrics::scrape(&self.registry, &status, &self.pool.config(), &self.history)
        });
        Ok(scrape.await??)
    }
}

fn status_page() -> Page {
    let (document, policy) = page::render();
    let mut page = page(StatusCode::OK, "text/html; charset=utf-8", document);
    let policy = HeaderValue::try_from(policy).expect("a policy is printable ASCII");
    page.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
    page
}

fn page(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()));
    *page.status_mut() = status;
    let fields = [
        (CONTENT_TYPE, media_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    page.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    page
}
