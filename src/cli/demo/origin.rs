//! A weak web server, like a small content management system: few workers and slow pages.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, SET_COOKIE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::site;

pub(crate) const WORKERS: usize = 4;
pub(crate) const PAGE_TIME: Duration = Duration::from_millis(50);
/// How many requests may wait for a worker. The rest get 503.
const BACKLOG: usize = 128;

/// The running server. Dropping it closes its port.
pub(crate) struct Origin {
    address: SocketAddr,
    workers: Arc<Workers>,
    _accepting: JoinSet<()>,
}

impl Origin {
    pub(crate) async fn start(ip: IpAddr) -> Result<Self> {
        let listener = TcpListener::bind((ip, 0))
            .await
            .with_context(|| format!("the demo's origin cannot listen on {ip}"))?;
        let (address, workers) = (listener.local_addr()?, Arc::new(Workers::new()));
        let mut accepting = JoinSet::new();
        accepting.spawn(accept(listener, workers.clone()));
        Ok(Self { address, workers, _accepting: accepting })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Every request so far, whoever sent it, and whether or not it was turned away.
    pub(crate) fn requests(&self) -> usize {
        self.workers.requests.load(Ordering::Relaxed)
    }

    /// The requests that are now waiting for a worker.
    pub(crate) fn waiting(&self) -> usize {
        BACKLOG.saturating_sub(self.workers.admitted.available_permits())
    }
}

async fn accept(listener: TcpListener, workers: Arc<Workers>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(serve(stream, workers.clone()))),
            // Probably out of file descriptors. Some are freed as pages finish.
            Err(_) => sleep(PAGE_TIME).await,
        }
    }
}

async fn serve(stream: TcpStream, workers: Arc<Workers>) -> hyper::Result<()> {
    let workers = &workers;
    let service = service_fn(|request: Request<_>| async move {
        Ok::<_, Infallible>(workers.answer(request.uri().path()).await.map(Full::new))
    });
    http1::Builder::new().serve_connection(TokioIo::new(stream), service).await
}

struct Workers {
    requests: AtomicUsize,
    /// A permit for each worker, and for each request that the backlog holds.
    admitted: Semaphore,
    idle: Semaphore,
}

impl Workers {
    fn new() -> Self {
        let (admitted, idle) = (Semaphore::new(WORKERS + BACKLOG), Semaphore::new(WORKERS));
        Self { requests: AtomicUsize::new(0), admitted, idle }
    }

    async fn answer(&self, path: &str) -> Response<Bytes> {
        self.requests.fetch_add(1, Ordering::Relaxed);
        let Ok(_admitted) = self.admitted.try_acquire() else {
            return refusal(StatusCode::SERVICE_UNAVAILABLE);
        };
        let _worker = self.idle.acquire().await;
        sleep(PAGE_TIME).await;

        let (body, caching) = match site::pages().iter().find(|page| page.path == path) {
            Some(page) => (page.body.clone(), "max-age=60"),
            None if site::SESSION.contains(&path) => (path.to_owned().into(), "private"),
            None => return refusal(StatusCode::NOT_FOUND),
        };
        let mut response = Response::new(body);
        if path == site::SESSION[0] {
            response.headers_mut().insert(SET_COOKIE, HeaderValue::from_static("session=1"));
        }
        response.headers_mut().extend([
            (CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8")),
            (CACHE_CONTROL, HeaderValue::from_static(caching)),
        ]);
        response
    }
}

fn refusal(status: StatusCode) -> Response<Bytes> {
    let mut response = Response::new(format!("{status}\n").into());
    *response.status_mut() = status;
    response
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_fills_the_backlog_and_the_rest_is_turned_away() {
        let (workers, start) = (Workers::new(), Instant::now());
        let answers = join_all((0..200).map(|_| workers.answer("/"))).await;

        let with = |status| answers.iter().filter(|answer| answer.status() == status).count();
        assert_eq!((with(200), with(503)), (132, 68));
        assert_eq!(workers.requests.into_inner(), 200);
        assert_eq!(start.elapsed(), PAGE_TIME * 132 / 4);
    }
}
