//! The two sites of a replay, and the web server behind both.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::Response;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

/// The crowd's site, and the one that keeps some proxies busy.
pub(super) const SITES: [&str; 2] = ["crowd.test", "foreign.test"];
pub(super) const OBJECTS: usize = 10;
pub(super) const OBJECT_BYTES: usize = 100_000;

pub(super) fn path(object: usize) -> String {
    format!("/{object}.jpg")
}

/// Answers every request with an image, until it is dropped.
pub(super) struct Origin {
    pub(super) address: SocketAddr,
    _serving: JoinSet<()>,
}

impl Origin {
    pub(super) async fn start() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let listener = listener.context("cannot open a port on 127.0.0.1 for the origin")?;
        let (address, mut serving) = (listener.local_addr()?, JoinSet::new());
        serving.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let answer = service_fn(|_| async { Ok::<_, Infallible>(image()) });
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), answer));
            }
        });
        Ok(Self { address, _serving: serving })
    }
}

fn image() -> Response<Full<Bytes>> {
    let head = Response::builder().header(CONTENT_TYPE, "image/jpeg");
    let head = head.header(CACHE_CONTROL, "max-age=3600");
    head.body(vec![0; OBJECT_BYTES].into()).expect("the fields are valid")
}
