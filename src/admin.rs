//! The admin port: `/healthz`, `/status.json` and `/metrics`, all read-only.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use http::{Method, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{Registry, TextEncoder};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::sleep;
use tracing::debug;

use crate::node::Pool;
use crate::status::Status;

/// The oldest connection makes way, so that idle ones cannot keep a health check out.
const MAX_CONNECTIONS: usize = 64;

/// For a request's head to arrive, which also ends an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD: usize = 32 * 1024;

/// After a failed accept, which would fail again at once while descriptors are short.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

const TEXT: &str = "text/plain; charset=utf-8";

type Page = Response<Full<Bytes>>;

pub(crate) async fn serve(listener: TcpListener, pool: Pool, registry: Registry) {
    let mut oldest_first = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        oldest_first.retain(|connection| !connection.is_finished());
        if oldest_first.len() >= MAX_CONNECTIONS
            && let Some(oldest) = oldest_first.pop_front()
        {
            oldest.abort();
        }
        let connection = tokio::spawn(converse(socket, pool.clone(), registry.clone()));
        oldest_first.push_back(connection.abort_handle());
    }
}

async fn converse(socket: TcpStream, pool: Pool, registry: Registry) {
    let service = service_fn(|request| {
        let page = match request.uri().path() {
            "/healthz" if pool.is_leaving() => {
                page(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n")
            }
            path => respond(request.method(), path, || pool.status(), &registry),
        };
        async { Ok::<_, Infallible>(page) }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    if let Err(error) = http.half_close(true).serve_connection(TokioIo::new(socket), service).await
    {
        debug!(%error, "an admin connection ended");
    }
}

fn respond(method: &Method, path: &str, status: impl Fn() -> Status, registry: &Registry) -> Page {
    if !matches!(*method, Method::GET | Method::HEAD) {
        let mut refusal = page(StatusCode::METHOD_NOT_ALLOWED, TEXT, "This port is read-only.\n");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    match path {
        "/healthz" => page(StatusCode::OK, TEXT, "ok\n"),
        "/status.json" => page(StatusCode::OK, "application/json", status().to_json()),
        "/metrics" => match TextEncoder::new().encode_to_string(&registry.gather()) {
            Ok(text) => page(StatusCode::OK, prometheus::TEXT_FORMAT, text),
            Err(error) => page(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
        },
        _ => page(StatusCode::NOT_FOUND, TEXT, "Try /healthz, /status.json or /metrics.\n"),
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_three_pages_are_served_and_only_to_readers() {
        for (method, path, status, media_type) in [
            (Method::GET, "/healthz", 200, TEXT),
            (Method::HEAD, "/status.json", 200, "application/json"),
            (Method::GET, "/metrics", 200, "text/plain; version=0.0.4"),
            (Method::GET, "/metrics/x", 404, TEXT),
            (Method::POST, "/healthz", 405, TEXT),
        ] {
            let page = respond(&method, path, Status::example, &Registry::new());
            assert_eq!(page.status(), status, "{method} {path}");
            assert_eq!(page.headers()[CONTENT_TYPE], media_type);
            assert_eq!(page.headers().contains_key(ALLOW), status == 405);
        }
    }
}
